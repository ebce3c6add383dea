"""From one scenario's replicates to its table and notes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from swcore.design.estimand import AVERAGE
from swcore.inference.methods import STANDARD_ERRORS
from swcore.inference.permutation import permutation_notes
from swcore.notes import Note, note, stated
from swcore.rules.design import design_notes
from swcore.simulation import performance
from swcore.simulation.engine import Key, Replicates, reported
from swcore.study.prepare import Study, WorkingModel
from swcore.truth.targets import effect_varies

_WALD_TESTS = {"global": "the global test", "equal_effects": "the test of a constant effect"}
COLUMNS = ["model", "se", "df", "measure", "value", "mcse", "replicates"]


@dataclass(frozen=True, eq=False)
class Summary:
    table: pd.DataFrame
    records: tuple[Note, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(map(str, self.records))


def summarise(study: Study, results: Sequence[Replicates]) -> Summary:
    rows = [row for pair in reported(study.models, results) for row in _rows(study, *pair)]
    notes = stated(design_notes(study.scenario.design, study.schedule))
    for model, result in zip(study.models, results, strict=True):
        notes += _notes(study, model, result)
    return Summary(pd.DataFrame(rows, columns=COLUMNS), tuple(dict.fromkeys(notes)))


def with_fallbacks(summaries: Sequence[Summary]) -> Iterator[pd.DataFrame]:
    """The tables, each with every fallback procedure that any of them has. Where no fit needed
    the fallback, the procedure is the model itself."""
    labels = {
        n.model: n.facts["label"] for s in summaries for n in s.records if n.cause == "fallback"
    }
    for table in (summary.table for summary in summaries):
        copies = [
            table[table["model"] == model].assign(model=label)
            for model, label in labels.items()
            if label not in table["model"].to_numpy()
        ]
        yield pd.concat([table, *copies]) if copies else table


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
        measures = by_error[se] | performance.interval_measures(result, se, df)
        tests: dict[str, Key] = {name: (f"{name}_p", se, df) for name in _WALD_TESTS}
        tests |= {name: ("own_p", name) for name, _ in model.fitter.own_tests}
        for name, key in tests.items():
            if key in result.values:
                measures[f"{name}_rejection"] = performance.rejection(result[key], alpha)
        for name in performance.MEASURES:
            if name in measures:
                yield model.label, se, df, name, *measures[name]
    for method in model.intervals:
        measures = performance.interval_measures(result, method, "")
        for name in filter(measures.__contains__, performance.MEASURES):
            yield model.label, method, "", name, *measures[name]


def _notes(study: Study, model: WorkingModel, result: Replicates) -> Iterator[Note]:
    converged, label = result["converged"], model.label
    if not study.scenario.truth.kind.linear:
        yield note("target", label, target=str(model.target))
    if effect_varies(study.scenario.truth) or model.mean.estimand.name != AVERAGE:
        yield note("estimand", label, words=model.target.words)
    if model.fitter.aim:
        yield note("aim", label, words=model.fitter.aim)
    yield from (note(each.cause, label, **each.facts) for each in model.cautions)
    total, failed = len(converged), int((~converged).sum())
    if failed == total:
        yield note("all_failed", label)
    elif failed:
        yield note("some_failed", label, count=failed, total=total)
    if result.rescued:
        count = int((result.rescued["converged"] & ~converged).sum())
        names = {"label": model.fallback_label, "fallback": model.fitter.fallback}
        yield note("fallback", label, count=count, **names)
    if reduced := int(result["reduced"].sum()):
        yield note("empty_periods", label, count=reduced, total=total)
    if failed < total:
        yield from _method_notes(label, result)
        for name, reason in model.fitter.own_tests:
            if np.isnan(result["own_p", name]).all():
                yield note("undefined", label, quantity=f"{name}_rejection", reason=reason)
    for method in model.intervals:
        _, lower, upper = result.interval(method)
        if count := int(np.isinf(upper - lower).sum()):
            yield note("unbounded", label, method=method, count=count, total=total)
    if failed < total and model.spec.permutations:
        test = (study.schedule, model.spec.permutations, study.scenario.alpha)
        refits = int(result["permutations_failed"].sum())
        yield from permutation_notes(label, model.fitter, *test, refits)


def _method_notes(label: str, result: Replicates) -> Iterator[Note]:
    converged = result["converged"]
    for key, values in result.values.items():
        test = _WALD_TESTS.get(key[0].removesuffix("_p"))
        if key[0] not in ("se", "df") and not test:
            continue
        explained = ~converged if key[0] == "se" else np.isnan(result["se", key[1]])
        if not (missing := int((np.isnan(values) & ~explained).sum())):
            continue
        method, reason = key[1], STANDARD_ERRORS[key[1]].if_missing
        if key[0] != "se":
            method = f"{key[1]} on {key[2]} df"
            method = f"{test} by {method}" if test else method
            reason = "There are too few clusters for it."
        counts = {} if missing == converged.sum() else {"count": missing, "total": len(values)}
        cause = "method_missing" if counts else "method_undefined"
        reason = result.undefined.get(key, reason)
        yield note(cause, label, method=method, reason=reason, **counts)
