# Writes this folder's R files, and R's values for the shapes. Run it from here.
set.seed(18)
trial <- read.table("../trials/r_write_table.txt")
trial$outcome[3] <- NA
for (kind in c("gzip", "bzip2", "xz")) saveRDS(trial, paste0(kind, ".rds"), compress = kind)
saveRDS(trial, "plain.rds", compress = FALSE, version = 2)
saveRDS(trial, "ascii.rds", ascii = TRUE)
save(trial, file = "ascii.RData", ascii = TRUE)
saveRDS(as.matrix(trial), "matrix.rds")
write.table(trial, "commas.txt", sep = ",")
write.table(trial, "tabs.txt", sep = "\t", quote = FALSE)
write.table(trial, "decimal_commas.txt", dec = ",")

n <- nrow(trial)
rich <- structure(list(
  cluster = iconv(paste("Zürich", trial$cluster), "UTF-8", "latin1"),
  treated = factor(trial$treated, 1:0, c("intervention", "control")),
  outcome = structure(replace(trial$outcome, 3, 99), labels = c(refused = 99), na_values = 99,
                      class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")),
  score = scale(trial$score), id = as.character(1:n), seen = rep(c(TRUE, NA), n / 2),
  day = as.Date("2023-01-31") + c(NA, 2:n), nested = as.list(1:n),
  clock = as.POSIXct("2023-06-01 00:30", tz = "Europe/Berlin") + 0 * (1:n)
), row.names = c(NA, -n), class = c("tbl_df", "tbl", "data.frame"))
saveRDS(rich, "tibble.rds")
sites <- data.frame(site = 1:3)
helper <- function(x) stop("never run")
delayedAssign("promise", stop("never run"))
bytes <- c(a = as.raw(1))
model <- lm(outcome ~ treated, trial)
borrowed <- base::nrow
save(sites, helper, promise, bytes, model, borrowed, trial,
     file = "several.RData", eval.promises = FALSE)
saveRDS(list(sites = sites, trial = trial), "list.rds")
saveRDS(1:3, "vector.rds")
saveRDS(data.frame(x = numeric(2e7)), "bomb.rds", compress = "bzip2")
saveRDS(data.frame(x = 1:2e9), "sequence.rds")

values <- NULL
keep <- function(case, quantity, value) values <<- rbind(values, data.frame(case, quantity, value))
fixed <- function(case, fit) {
  keep(case, c("estimate", "se_model"), coef(summary(fit))["treated", 1:2])
}
days <- read.csv("../trials/person_days.csv")
for (kind in c("independence", "exchangeable")) {
  fit <- geepack::geeglm(outcome ~ treated + offset(log(days)), poisson, days, id = cluster,
                         corstr = kind, control = geepack::geese.control(epsilon = 1e-10))
  found <- c(coef(fit)[2], sqrt(c(fit$geese$vbeta.naiv[2, 2], vcov(fit)[2, 2])), fit$geese$gamma)
  keep(kind, c("estimate", "se_model", "se_CR0", "scale"), found)
}
keep("exchangeable", "alpha", fit$geese$alpha)
fit <- lme4::glmer(outcome ~ treated + offset(log(days)) + (1 | cluster), days, poisson)
keep("days", c("loglik", "bic"), c(logLik(fit), BIC(fit)))
shares <- read.csv("../trials/shares.csv")
fit <- lmerTest::lmer(share ~ treated + factor(period) + (1 | cluster), shares, weights = n)
keep("shares", c("var_residual", "reml_loglik", "df_satterthwaite"),
     c(sigma(fit)^2, logLik(fit), coef(summary(fit))["treated", "df"]))
three <- read.csv("../trials/three_level.csv")
fit <- lmerTest::lmer(outcome ~ treated + (1 | cluster / class), three,
                      control = lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
keep("three", c("var_division", "var_cluster", "var_residual"), data.frame(lme4::VarCorr(fit))$vcov)
fixed("three binary", lme4::glmer(outcome > 0.5 ~ treated + (1 | cluster / class), three, binomial))
write.csv(values, "values.csv", row.names = FALSE)
