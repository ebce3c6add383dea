"""A result in forms that R can check: estimates for rsimsum, and one trial with a script."""

import io
import json
import zipfile
from collections.abc import Mapping

import numpy as np

from swcore.errors import InputError
from swcore.io.exports import to_csv
from swcore.simulation.result import SimulationResult, replicates_of, study_of
from swcore.simulation.trial_frames import draw_people
from swcore.study.prepare import Study, WorkingModel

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
_PREAMBLE = """\
# Refits the simulated trial in trial.csv, and prints R's numbers beside swcore's.
# Run it in the folder that holds both files:  Rscript refit.R
# It needs the packages lme4, clubSandwich and geepack.
trial <- read.csv("trial.csv")
trial$cluster <- factor(trial$cluster)

compare <- function(model, quantity, r, swcore) {
  cat(sprintf("%-30s %-9s R %12.6f   swcore %12.6f\\n", model, quantity, r, swcore))
}
# The estimate is a weighted sum of the effect terms.
combine <- function(values, weights) sum(values[names(weights)] * weights)
error_of <- function(covariance, weights) {
  sqrt(drop(weights %*% as.matrix(covariance)[names(weights), names(weights)] %*% weights))
}
tight <- list(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
"""


def estimates_csv(result: SimulationResult) -> str:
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


def _vector(values: np.ndarray) -> str:
    return f"c({', '.join(f'{value:.17g}' for value in values)})"


def _fixed_part(study: Study, model: WorkingModel) -> tuple[list[str], str]:
    """Lines that make the effect's columns and weights, and the fixed part of the formula."""
    spec, mean, schedule = model.spec, model.mean, study.schedule
    names, lines = ["treated"], []
    if spec.effect != "constant" or spec.anticipation_term:
        names = [f"effect{index + 1}" for index in range(mean.effect_terms)]
        step = "period" if mean.by_period else "exposure"
        for name, column in zip(names, mean.curve.T, strict=True):
            by_step = np.zeros(max(mean.steps.max(), schedule.periods) + 1)
            by_step[mean.steps] = column
            lines.append(f"trial${name} <- trial$treated * {_vector(by_step)}[trial${step} + 1]")
    if spec.anticipation_term:
        cells = _vector(1 * schedule.anticipating(spec.anticipation_term).ravel())
        place = f"(as.integer(trial$cluster) - 1) * {schedule.periods} + trial$period"
        lines[-1] = f"trial${names[-1]} <- {cells}[{place}]"
    weights = ", ".join(
        f"{name} = {w:.17g}" for name, w in zip(names, model.mean.contrast, strict=True)
    )
    merged = "period" if spec.merge_periods == 1 else f"(period - 1) %/% {spec.merge_periods}"
    if mean.batch.any():
        lines.append(f"trial$batch <- {_vector(mean.batch)}[as.integer(trial$cluster)]")
        merged = f"paste(batch, {merged})"
    time = {
        "categorical": f"factor({merged})",
        "linear": "period",
        "polynomial": f"poly(period, {spec.degree})",
    }
    timed = (
        study.schedule.nesting is None
        and model.mean.columns.shape[-1] > model.mean.effect_terms + 1
    )
    terms = names + ([time[spec.time]] if timed else [])
    terms += {"none": [], "baseline": ["entry_age"], "current": ["age"]}[spec.covariate]
    return [*lines, f"weights <- c({weights})"], f"outcome ~ {' + '.join(terms)}"


def refit_script(result: SimulationResult) -> str:
    study, lines = study_of(result), [_PREAMBLE]
    for model, found in zip(study.models, replicates_of(result), strict=True):
        name = json.dumps(model.label.encode("ascii", "replace").decode())
        setup, fixed = _fixed_part(study, model)
        in_r = model.fitter.in_r(fixed, model.mean)
        if in_r is None or not found["converged"][0]:
            why = (
                "these packages have no such model"
                if in_r is None
                else "its fit to this trial failed"
            )
            lines += [f'cat({name}, "is left out: {why}.\\n")', ""]
            continue
        call, coefficients, covariances = in_r
        lines += [*setup, f"fit <- {call}"]
        lines.append(
            f'compare({name}, "estimate", combine({coefficients}, weights), '
            f"{found['estimate'][0]:.9g})"
        )
        for se in model.spec.se:
            if se in covariances and np.isfinite(ours := found["se", se][0]):
                lines.append(
                    f'compare({name}, "se_{se}", error_of({covariances[se]}, weights), {ours:.9g})'
                )
        lines.append("")
    return "\n".join(lines)


def refit_archive(result: SimulationResult) -> bytes:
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
