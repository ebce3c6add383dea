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
tasks <- list(
  robust = function(trial) {
    with_errors(outcome ~ treated + period + (1 | cluster), trial, six)
    with_errors(outcome ~ treated + period + (1 | cluster) + (1 | cluster:period), trial, six)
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
  glmer = function(trial) {
    glmer(outcome ~ treated + period + (1 | cluster) + (1 | cluster:period), trial, binomial)
  }
)

task <- tasks[[arguments[1]]]
for (package in list(dtd_ri = "glmmTMB", geepack = "geepack")[[arguments[1]]]) {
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
