"""An R script that refits each working model to the first simulated trial."""

import json

import numpy as np

from swcore.report.r_scripts.writer import ScriptWriter, assigned, formula, vector
from swcore.simulation.result import Simulation, replicates_of, study_of
from swcore.study.prepare import Study, WorkingModel

_COMPARE = """\
# It needs the packages lme4, clubSandwich and geepack.
compare <- function(model, quantity, r, swcore) {
  cat(sprintf("%-30s %-9s R %12.6f   swcore %12.6f\\n", model, quantity, r, swcore))
}"""


def _fixed_part(study: Study, model: WorkingModel) -> tuple[list[str], list[str]]:
    """Lines that make the effect's columns, and the terms of the fixed part, the effect's first."""
    spec, mean, schedule = model.spec, model.mean, study.schedule
    names, lines = ["treated"], []
    if spec.effect != "constant" or spec.anticipation_term:
        names = [f"effect{index + 1}" for index in range(mean.effect_terms)]
        step = "period" if mean.by_period else "exposure"
        for name, column in zip(names, mean.curve.T, strict=True):
            by_step = np.zeros(max(mean.steps.max(), schedule.periods) + 1)
            by_step[mean.steps] = column
            lines.append(f"trial${name} <- trial$treated * {vector(by_step)}[trial${step} + 1]")
    if spec.anticipation_term:
        cells = vector(1 * schedule.anticipating(spec.anticipation_term).ravel())
        place = f"(as.integer(trial$cluster) - 1) * {schedule.periods} + trial$period"
        lines[-1] = f"trial${names[-1]} <- {cells}[{place}]"
    merged = "period" if spec.merge_periods == 1 else f"(period - 1) %/% {spec.merge_periods}"
    if mean.batch.any():
        lines.append(f"trial$batch <- {vector(mean.batch)}[as.integer(trial$cluster)]")
        merged = f"paste(batch, {merged})"
    time = {
        "categorical": f"factor({merged})",
        "linear": "period",
        "polynomial": f"poly(period, {spec.degree})",
    }
    timed = schedule.nesting is None and mean.columns.shape[-1] > mean.effect_terms + 1
    terms = names + ([time[spec.time]] if timed else [])
    terms += {"none": [], "baseline": ["entry_age"], "current": ["age"]}[spec.covariate]
    return lines, terms


def refit_script(result: Simulation) -> str:
    study = study_of(result)
    script = ScriptWriter("Refits a simulated trial", "refit.R", "trial.csv")
    script.add(_COMPARE)
    for model, found in zip(study.models, replicates_of(result), strict=True):
        name = json.dumps(model.label.encode("ascii", "replace").decode())
        columns, terms = _fixed_part(study, model)
        if (in_r := model.fitter.in_r(formula(terms), model.mean)) is None:
            script.add("", f'cat({name}, "is left out: these packages have no such model.\\n")')
        elif not found["converged"][0]:
            script.add("", f'cat({name}, "is left out: its fit to this trial failed.\\n")')
        else:
            script.add("", *columns)
            script.estimate(assigned(in_r), terms, model.mean.contrast)
            script.add(f'compare({name}, "estimate", estimate, {found["estimate"][0]:.9g})')
            for se in model.spec.se:
                if se in in_r.covariances and np.isfinite(ours := found["se", se][0]):
                    script.standard_error(in_r.covariances[se])
                    script.add(f'compare({name}, "se_{se}", se, {ours:.9g})')
    return script.text()
