# Writes peer_values.csv. From the repository's root: Rscript tests/core/peer_values.R
suppressMessages({library(lmerTest); library(pbkrtest); library(clubSandwich); library(geepack)})

trial <- function(file) {
  d <- read.csv(file.path("tests/reference/trials", file))
  start <- ave(ifelse(d$treated == 1, d$period, Inf), d$cluster, FUN = min)
  d$exposure <- ifelse(d$treated == 1, d$period - start + 1, 0)
  d$wave <- (seq_len(nrow(d)) * 7) %% 11 / 5  # A covariate that the test can rebuild.
  d
}
rows <- NULL
keep <- function(file, model, option, package, ...) {
  values <- c(...)
  source <- paste(package, packageVersion(package))
  rows <<- rbind(rows, data.frame(file, model, option, quantity = names(values),
                                  value = signif(unname(values), 10), source))
}
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
random <- c(
  EXCH = "(1 | cluster)", NE = "(1 | cluster) + (1 | cluster:period)",
  `EXCH-RIC` = "(treated | cluster)", RC = "(period | cluster)",
  BLOCK = "(1 | cluster) + (1 | cluster:period) + (1 | cluster:person)"
)

for (case in list(c("balanced.csv", "EXCH"), c("unequal_incomplete.csv", "NE"),
                  c("open_cohort.csv", "BLOCK"))) {
  d <- trial(case[1])
  fit <- lmer(paste("outcome ~ factor(exposure) + factor(period) +", random[case[2]]), d,
              control = tight)
  effects <- diag(length(fixef(fit)))[grep("exposure", names(fixef(fit))), ]
  note <- function(...) keep(case[1], case[2], "general", ...)
  note("lme4", estimate = mean(effects %*% fixef(fit)))
  kr <- KRmodcomp(fit, effects)$stats
  note("pbkrtest", p_KR = kr$p.value, df_KR = kr$ddf)
  satterthwaite <- contest(fit, effects)
  note("lmerTest", p_satterthwaite = satterthwaite$`Pr(>F)`, df_satterthwaite = satterthwaite$DenDF)
  htz <- Wald_test(as(fit, "lmerMod"), effects, vcov = "CR2", cluster = d$cluster, test = "HTZ")
  note("clubSandwich", p_BM = htz$p_val, df_BM = htz$df_denom)
}

for (model in c("EXCH-RIC", "RC")) {
  file <- if (model == "RC") "many_periods.csv" else "unequal_incomplete.csv"  # Not singular.
  fit <- lmer(paste("outcome ~ treated + factor(period) +", random[model]), trial(file),
              control = tight)
  row <- coef(summary(fit))["treated", ]
  keep(file, model, "", "lmerTest", estimate = row[[1]], se_model = row[[2]],
       df_satterthwaite = row[[3]], reml_loglik = as.numeric(logLik(fit)))
  keep(file, model, "", "pbkrtest", se_KR = sqrt(vcovAdj(fit)[2, 2]))
}

for (case in list(c("binary_unequal.csv", "binomial"), c("count_unequal.csv", "poisson"))) {
  d <- trial(case[1])
  fixed <- "outcome ~ treated + factor(period) + wave"
  for (model in c("EXCH", "NE")) {
    fit <- glmer(as.formula(paste(fixed, "+", random[model])), d, family = case[2],
                 control = glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12))
    row <- coef(summary(fit))["treated", ]
    keep(case[1], model, "wave", "lme4", estimate = row[[1]], se_model = row[[2]],
         loglik = as.numeric(logLik(fit)))
  }
  fit <- geeglm(as.formula(fixed), case[2], d, id = cluster, corstr = "exchangeable",
                control = geese.control(epsilon = 1e-12))
  keep(case[1], "GEE-exchangeable", "wave", "geepack", estimate = coef(fit)[[2]],
       se_CR0 = sqrt(vcov(fit)[2, 2]), alpha = fit$geese$alpha[[1]])
}
write.csv(rows, "tests/core/peer_values.csv", row.names = FALSE, quote = FALSE)
