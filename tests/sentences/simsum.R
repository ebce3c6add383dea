# Runs call.R in the working folder, and saves what it returns as found.csv.
# Without rsimsum, simsum() is the stand-in below: Morris et al.'s (2019) formulas, with the
# arguments as rsimsum's manual describes them. `df` names a column and serves coverage alone;
# power uses control$power_df, one number, and is a z test without it.
stand_in <- function(data, estvarname, se = NULL, true = NULL, df = NULL, control = list()) {
  stopifnot(all(names(control) %in% c("level", "power_df")), length(control$power_df) <= 1)
  stopifnot(!anyNA(control$power_df), all(c(estvarname, se, df) %in% names(data)))
  data <- data[complete.cases(data[c(estvarname, se)]), ]
  n <- nrow(data)
  estimate <- data[[estvarname]]
  error <- estimate - if (is.character(true)) data[[true]] else true
  found <- list(
    bias = c(mean(error), sd(estimate) / sqrt(n)),
    empse = sd(estimate) * c(1, 1 / sqrt(2 * (n - 1))),
    mse = c(mean(error^2), sd(error^2) / sqrt(n))
  )
  if (!is.null(se)) {
    level <- if (is.null(control$level)) 0.95 else control$level
    margin <- function(df) qt((1 + level) / 2, if (is.null(df)) Inf else df) * data[[se]]
    rate <- function(hits) c(mean(hits), sqrt(mean(hits) * mean(!hits) / n))
    found$relerror <- c(100 * (sqrt(mean(data[[se]]^2)) / sd(estimate) - 1), NA)
    found$cover <- rate(abs(error) <= margin(if (!is.null(df)) data[[df]]))
    found$power <- rate(abs(estimate) >= margin(control$power_df))
  }
  list(summ = data.frame(stat = names(found), est = sapply(found, `[`, 1), mcse = sapply(found, `[`, 2)))
}

call <- readLines("call.R")
if (!requireNamespace("rsimsum", quietly = TRUE)) call <- sub("rsimsum::simsum", "stand_in", call)
found <- Filter(is.data.frame, eval(parse(text = call)))
write.csv(do.call(rbind, Map(cbind, method = names(found), found)), "found.csv", row.names = FALSE)
