"""From one scenario's replicates to its table and notes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from swcore.inference.methods import STANDARD_ERRORS
from swcore.inference.permutation import count_allocations
from swcore.rules.design import design_notes
from swcore.simulation import performance
from swcore.simulation.replicates import Replicates
from swcore.study.prepare import Study, WorkingModel

SCORED_AGAINST = "is scored against"
COLUMNS = ["model", "se", "df", "measure", "value", "mcse", "replicates"]


@dataclass(frozen=True, eq=False)
class Summary:
    table: pd.DataFrame
    notes: tuple[str, ...]


def summarise(study: Study, results: Sequence[Replicates]) -> Summary:
    rows: list[tuple[Any, ...]] = []
    notes = list(design_notes(study.scenario.design, study.schedule))
    for model, result in zip(study.models, results, strict=True):
        rows += _rows(study, model, result)
        notes += _notes(study, model, result)
    return Summary(pd.DataFrame(rows, columns=COLUMNS), tuple(dict.fromkeys(notes)))


def _rows(study: Study, model: WorkingModel, result: Replicates) -> Iterator[tuple[Any, ...]]:
    truth, alpha = model.target.value, study.scenario.alpha
    shared = performance.estimate_measures(result["estimate"], truth) | {
        "singular": performance.rate(result["singular"][result["converged"]]),
        "not_converged": performance.rate(~result["converged"]),
    }
    by_error = {
        se: shared | performance.error_measures(result["estimate"], result["se", se])
        for se in model.spec.se
    }
    for se, df in model.methods:
        measures = by_error[se] | performance.interval_measures(
            result["estimate"], result["se", se], result["df", se, df], truth, alpha
        )
        if ("global_p", se, df) in result.values:
            measures["global_rejection"] = performance.rejection(result["global_p", se, df], alpha)
        for name in performance.MEASURES:
            if name in measures:
                yield model.label, se, df, name, *measures[name]
    if model.spec.permutations:
        rejected = performance.rejection(result["permutation_p"], alpha)
        yield model.label, "permutation", "", "rejection", *rejected


def _notes(study: Study, model: WorkingModel, result: Replicates) -> Iterator[str]:
    converged = result["converged"]
    if study.scenario.truth.outcome != "continuous":
        yield f"{model.label} {SCORED_AGAINST} the {model.target}."
    total, failed = len(converged), np.count_nonzero(~converged)
    if failed == total:
        yield f"{model.label}: every fit failed, so there is no result."
        return
    if failed:
        yield (
            f"{model.label}: {failed:,} of {total:,} fits failed. They are counted under "
            "not_converged and left out of the other measures."
        )
    for key, values in result.values.items():
        if key[0] not in ("se", "df", "global_p"):
            continue
        explained = ~converged if key[0] == "se" else np.isnan(result["se", key[1]])
        missing = np.count_nonzero(np.isnan(values) & ~explained)
        if not missing:
            continue
        subject = key[1] if key[0] == "se" else f"{key[1]} on {key[2]} df"
        if key[0] == "global_p":
            subject = f"the global test by {subject}"
        reason = (
            STANDARD_ERRORS[key[1]].if_missing
            if key[0] == "se"
            else "There are too few clusters for it."
        )
        extent = "" if missing == total - failed else f" in {missing:,} of {total:,} trials"
        yield (
            f"{model.label} with {subject} is undefined{extent}. "
            f"{result.undefined.get(key, reason)}"
        )
    if model.spec.permutations:
        yield from _permutation_notes(study, model, result)


def _permutation_notes(study: Study, model: WorkingModel, result: Replicates) -> Iterator[str]:
    allocations = count_allocations(study.schedule)
    if allocations <= model.spec.permutations:
        yield f"{model.label}: the permutation test is exact, over all {allocations:,} allocations."
    if (used := min(allocations, model.spec.permutations + 1)) * study.scenario.alpha < 2:
        yield f"{model.label}: with {used} allocations, a two-sided permutation test cannot reject."
    if failed := result["permutations_failed"].sum():
        yield (
            f"{model.label}: {failed:,} permutation refits failed and were left out of their test."
        )
