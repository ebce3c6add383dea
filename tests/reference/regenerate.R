# Recomputes the reference values that Debian's R packages give, into FOLDER.
# Usage: Rscript tests/reference/regenerate.R FOLDER [PATTERN] [--real=FOLDER]
#
# The frozen tables say which fits to make; no value is read from them. PATTERN chooses fits by
# "TABLE FILE MODEL", such as "lmm balanced.csv NE". The real trials are fitted only with --real,
# a folder with each workbook saved as CSV.
arguments <- commandArgs(trailingOnly = TRUE)
flagged <- startsWith(arguments, "--real=")
real_folder <- sub("--real=", "", arguments[flagged], fixed = TRUE)
arguments <- arguments[!flagged]
if (!length(arguments) %in% 1:2) stop("Usage: Rscript regenerate.R FOLDER [PATTERN] [--real=FOLDER]")
folder <- arguments[1]
pattern <- c(arguments[-1], "")[1]

script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE)[1], fixed = TRUE)
here <- normalizePath(dirname(gsub("~+~", " ", script, fixed = TRUE)))
dir.create(folder, showWarnings = FALSE, recursive = TRUE)
if (normalizePath(folder) == here) stop("That folder holds the frozen values. Choose another.")
source(file.path(here, "fits.R"))

tables <- list(lmm = linear_values, gee = gee_values, glmm = laplace_values)
if (length(real_folder)) tables$real <- real_values

written <- 0
for (name in names(tables)) {
  rows <- read.csv(file.path(here, paste0(name, ".csv")), colClasses = "character")
  rows <- rows[grepl(pattern, paste(name, rows$file, rows$model)), ]
  if (!nrow(rows)) next
  rows$value <- NA_real_
  keys <- setdiff(names(rows), c("quantity", "value", "source"))
  for (places in split(seq_len(nrow(rows)), do.call(paste, rows[keys]))) {
    case <- rows[places[1], keys]
    trials <- if (name == "real") real_folder else file.path(here, "trials")
    trial <- read.csv(file.path(trials, sub("xlsx$", "csv", case$file)))
    found <- tables[[name]](trial, case, rows$quantity[places])
    found <- found[match(rows$quantity[places], found$quantity), ]
    rows[places, c("value", "source")] <- found[c("value", "source")]
  }
  given <- !is.na(rows$source)
  write.csv(rows[given, ], file.path(folder, paste0(name, ".csv")), row.names = FALSE)
  cat(sprintf("%s.csv: %d of %d rows\n", name, sum(given), nrow(rows)))
  written <- written + 1
}
if (!written) stop("No fit matches the pattern.")
