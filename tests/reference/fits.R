# The fits behind regenerate.R. Each takes a trial, the row that describes the fit and the
# quantities wanted, and returns those that R's packages give.
suppressMessages(library(lme4))

from <- function(package, ...) {
  values <- c(...)
  data.frame(quantity = names(values), value = signif(unname(values), 10),
             source = paste(package, packageVersion(package)))
}

RANDOM <- c(
  EXCH = "(1 | cluster)",
  NE = "(1 | cluster) + (1 | cluster:period)",
  `NE-RI` = "(1 | cluster) + (1 | cluster:period) + (0 + treated | cluster)",
  COHORT = "(1 | cluster) + (1 | cluster:person)",
  BLOCK = "(1 | cluster) + (1 | cluster:period) + (1 | cluster:person)",
  DTD = "ar1(factor(period) + 0 | cluster)",
  `DTD-RI` = "ar1(factor(period) + 0 | cluster) + (0 + treated | cluster)"
)

# Treatment is always the second coefficient.
formula_of <- function(trial, ...) {
  terms <- c("treated", if ("period" %in% names(trial)) "factor(period)", ...)
  reformulate(terms[nzchar(terms)], "outcome")
}

family_of <- function(case) get(case$family)(case$link)

decay_values <- function(trial, formula) {
  fit <- glmmTMB::glmmTMB(formula, trial, REML = TRUE)
  from("glmmTMB", estimate = fixef(fit)$cond[[2]], reml_loglik = as.numeric(logLik(fit)),
       var_residual = sigma(fit)^2, decay = attr(VarCorr(fit)$cond[[1]], "correlation")[1, 2])
}

sandwich_values <- function(fit, cluster, wanted) {
  types <- c(CR0 = "CR0", CR1 = "CR1", CR1P = "CR1p", CR1S = "CR1S", CR2 = "CR2", CR3 = "CR3")
  values <- NULL
  for (name in names(types)[paste0("se_", names(types)) %in% wanted]) {
    variance <- clubSandwich::vcovCR(fit, cluster = cluster, type = types[[name]])
    values[paste0("se_", name)] <- sqrt(variance[2, 2])
    if (paste0("df_BM_", name) %in% wanted) {
      values[paste0("df_BM_", name)] <- clubSandwich::coef_test(fit, variance, coefs = 2)$df_Satt
    }
  }
  from("clubSandwich", values)
}

linear_values <- function(trial, case, wanted) {
  formula <- formula_of(trial, case$covariate, RANDOM[[case$model]])
  if (startsWith(case$model, "DTD")) return(decay_values(trial, formula))
  tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10),
                       check.conv.singular = "ignore")
  fit <- lmer(formula, trial, control = tight)
  effect <- as.numeric(seq_along(fixef(fit)) == 2)
  rbind(
    from("lme4", estimate = fixef(fit)[[2]], se_model = sqrt(vcov(fit)[2, 2]),
         reml_loglik = as.numeric(logLik(fit)), var_residual = sigma(fit)^2,
         singular = isSingular(fit)),
    if ("df_satterthwaite" %in% wanted) {
      tested <- lmerTest::lmer(formula, trial, control = tight)
      from("lmerTest", df_satterthwaite = lmerTest::contest1D(tested, effect)$df)
    },
    if ("se_KR" %in% wanted) {
      adjusted <- pbkrtest::vcovAdj(fit)
      from("pbkrtest", se_KR = sqrt(adjusted[2, 2]),
           df_KR = pbkrtest::Lb_ddf(effect, vcov(fit), adjusted))
    },
    sandwich_values(fit, trial$cluster, wanted)
  )
}

gee_values <- function(trial, case, wanted) {
  structure <- sub("GEE-", "", case$model)
  # geepack has no matrix-adjusted equations.
  if (structure == "nested") return(from("geepack", none = 0)[0, ])
  trial <- trial[order(trial$cluster), ]
  formula <- formula_of(trial)
  fit <- geepack::geeglm(formula, family_of(case), trial, id = cluster, corstr = structure,
                         control = geepack::geese.control(epsilon = 1e-12, maxit = 100))
  rbind(
    from("geepack", estimate = coef(fit)[[2]], alpha = unname(fit$geese$alpha),
         scale = fit$geese$gamma[[1]], se_model = sqrt(fit$geese$vbeta.naiv[2, 2]),
         se_CR0 = sqrt(fit$geese$vbeta[2, 2])),
    # clubSandwich 0.5.8 takes no geeglm fit, but under independence a GLM is the same fit.
    if (structure == "independence") {
      plain <- glm(formula, family_of(case), trial, control = list(epsilon = 1e-12))
      error <- function(type) sqrt(clubSandwich::vcovCR(plain, trial$cluster, type)[2, 2])
      from("clubSandwich", se_CR3 = error("CR3"), se_MW = error("CR1p"))
    }
  )
}

laplace_values <- function(trial, case, wanted) {
  fit <- glmer(formula_of(trial, RANDOM[[case$model]]), trial, family_of(case),
               control = glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12))
  from("lme4", estimate = fixef(fit)[[2]], se_model = sqrt(vcov(fit)[2, 2]),
       loglik = as.numeric(logLik(fit)))
}

real_values <- function(trial, case, wanted) {
  if (startsWith(case$file, "haines")) {
    trial <- with(subset(trial, study1 == 1), data.frame(
      cluster = index_ward, period = block, treated = no_we_exposure, outcome = los_greater_elos
    ))
    return(linear_values(trial, case, wanted))
  }
  screened <- with(trial, cbind(smoking_screened_num, smoking_screened_denom - smoking_screened_num))
  fit <- glm(screened ~ I(phase %in% 1:2) + factor(quarter), binomial, trial)
  variance <- sandwich::vcovCL(fit, trial$site_id, type = "HC0", cadjust = FALSE)
  rbind(from("stats", estimate = coef(fit)[[2]]), from("sandwich", se_CR0 = sqrt(variance[2, 2])))
}
