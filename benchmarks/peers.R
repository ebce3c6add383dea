# Times one task on each trial file, and prints the seconds that each took.
# Usage: Rscript peers.R TASK FILE...
suppressMessages({
  library(lme4)
  library(clubSandwich)
})
arguments <- commandArgs(trailingOnly = TRUE)

with_errors <- function(formula, trial, types) {
  fit <- lmer(formula, trial)
  for (type in types) {
    # CR1p is undefined with few clusters; R then gives NaN or stops.
    try(vcovCR(fit, cluster = trial$cluster, type = type), silent = TRUE)
  }
}

six <- c("CR0", "CR1", "CR1p", "CR1S", "CR2", "CR3")
two <- c("CR2", "CR3")
exchangeable <- outcome ~ treated + period + (1 | cluster)
nested <- outcome ~ treated + period + (1 | cluster) + (1 | cluster:period)
tasks <- list(
  robust = function(trial) {
    for (formula in c(exchangeable, nested)) with_errors(formula, trial, six)
  },
  ne_ri = function(trial) {
    lmer(outcome ~ treated + period + (1 | cluster) + (1 | cluster:period) + (0 + treated | cluster), trial)
  },
  dtd_ri = function(trial) {
    glmmTMB::glmmTMB(outcome ~ treated + period + ar1(period + 0 | cluster) + (0 + treated | cluster),
                     trial, REML = TRUE)
  },
  cohort = function(trial) {
    with_errors(outcome ~ treated + period + age + (1 | cluster) + (1 | cluster:person), trial,
                c("CR0", "CR2", "CR3"))
  },
  geepack = function(trial) {
    geepack::geeglm(outcome ~ treated + period, binomial, trial, id = cluster, corstr = "exchangeable")
  },
  glmer = function(trial) glmer(nested, trial, binomial),
  unequal_sizes = function(trial) {
    for (formula in c(exchangeable, nested)) with_errors(formula, trial, two)
  },
  continuous_time = function(trial) {
    nlme::gls(outcome ~ treated + period, trial,
              nlme::corExp(form = ~ arrival | cluster, nugget = TRUE))
  },
  exposure_time = function(trial) {
    with_errors(update(nested, ~ . - treated + factor(exposure)), trial, two)
  },
  block = function(trial) with_errors(update(nested, ~ . + (1 | cluster:person)), trial, two),
  logistic = function(trial) {
    for (formula in c(exchangeable, nested)) glmer(formula, trial, binomial)
  },
  logistic_decay = function(trial) {
    glmmTMB::glmmTMB(outcome ~ treated + period + ar1(period + 0 | cluster) + (0 + treated | cluster),
                     trial, binomial)
  },
  logistic_cohort = function(trial) {
    glmmTMB::glmmTMB(update(nested, ~ . + (1 | cluster:person)), trial, binomial)
  },
  kenward_roger = function(trial) {
    fit <- lmer(nested, trial)
    pbkrtest::Lb_ddf(as.numeric(names(fixef(fit)) == "treated"), vcov(fit), pbkrtest::vcovAdj(fit))
    coef_test(fit, vcovCR(fit, cluster = trial$cluster, type = "CR2"), coefs = "treated")
  },
  dtd = function(trial) {
    glmmTMB::glmmTMB(outcome ~ treated + period + ar1(period + 0 | cluster), trial, REML = TRUE)
  },
  proportional_decay = function(trial) {
    # The map gives both decays one rate, and the person's term stands for the residual.
    trial$person <- interaction(trial$cluster, trial$person, drop = TRUE)
    glmmTMB::glmmTMB(outcome ~ treated + period + ar1(period + 0 | cluster) + ar1(period + 0 | person),
                     trial, dispformula = ~0, REML = TRUE, map = list(theta = factor(c(1, 2, 3, 2))))
  },
  permutation = function(trial) {
    lmer(exchangeable, trial)
    schedule <- tapply(trial$treated, trial[c("cluster", "period")], max)
    for (draw in 1:500) {
      trial$treated <- schedule[cbind(sample(nrow(schedule))[trial$cluster], trial$period)]
      lmer(exchangeable, trial, control = lmerControl(calc.derivs = FALSE))
    }
  }
)

task <- tasks[[arguments[1]]]
# Loading a package is not timed.
for (package in intersect(c("glmmTMB", "geepack", "pbkrtest"), all.names(body(task)))) {
  suppressWarnings(loadNamespace(package))
}
for (file in arguments[-1]) {
  trial <- read.csv(file)
  for (column in intersect(c("cluster", "period", "person"), names(trial))) {
    trial[[column]] <- factor(trial[[column]])
  }
  started <- Sys.time()
  suppressMessages(suppressWarnings(task(trial)))
  cat(as.numeric(Sys.time() - started, units = "secs"), "\n")
}
