"""A result in forms that R can check: estimates for rsimsum, and one trial with a script."""

import io
import zipfile
from collections.abc import Mapping

from swcore.errors import InputError
from swcore.io.exports import to_csv
from swcore.report.r_scripts.simulated import refit_script
from swcore.simulation.result import Simulation, study_of
from swcore.simulation.trial_frames import draw_people

# rsimsum reads `df` for coverage alone. Its power takes one number, hence a call for each method.
RSIMSUM_CALL = """\
estimates <- read.csv("estimates.csv")
lapply(split(estimates, estimates$method), function(rows) {
  tested <- subset(rows, !is.na(standard_error + degrees_of_freedom))
  if (nrow(tested) < 2) return("too few trials have an interval")
  df <- unique(tested$degrees_of_freedom)
  run <- function(data, stats, true = "true_value", ...) {
    found <- rsimsum::simsum(data, estvarname = "estimate", true = true, ...,
      control = list(level = rows$level[1], power_df = df[1]))$summ
    found[found$stat %in% stats, c("stat", "est", "mcse")]
  }
  wald <- function(...) run(tested, ..., se = "standard_error", df = "degrees_of_freedom")
  # Where the df differ between trials, power is how often the interval misses 0.
  power <- if (length(df) == 1) wald("power") else
    transform(wald("cover", true = 0), stat = "power", est = 1 - est)
  rbind(run(rows, c("bias", "empse", "mse")), wald(c("relerror", "cover")), power)
})"""

_MOST_ROWS = 2_000_000


def estimates_csv(result: Simulation) -> str:
    estimates = result.estimates()
    estimates.insert(
        1, "method", estimates["model"] + " " + estimates["se"] + " " + estimates["df"]
    )
    return to_csv(estimates.assign(level=1 - result.scenario.alpha))


def archive(files: Mapping[str, str]) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for name, text in files.items():
            packed.writestr(name, text)
    return content.getvalue()


def refit_archive(result: Simulation) -> bytes:
    try:
        if study_of(result).schedule.sizes.sum() > _MOST_ROWS:
            raise InputError(
                f"A trial of more than {_MOST_ROWS:,} observations is too large to write out."
            )
        files = {
            "trial.csv": to_csv(draw_people(result.scenario).drop(columns="replicate")),
            "refit.R": refit_script(result),
        }
    except InputError as error:
        files = {"README.txt": str(error)}
    return archive(files | {"scenario.toml": result.scenario.to_toml()})
