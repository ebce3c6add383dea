"""Small pictures for the cards. They are HTML, which costs a browser far less than a chart."""

from contextlib import suppress
from functools import lru_cache
from html import escape
from math import ceil

import numpy as np

from swcore import wording
from swcore.arrays import Floats
from swcore.correlation.components import Components
from swcore.correlation.resolved import resolve
from swcore.errors import InputError
from swcore.fitting.estimators import ESTIMATORS
from swcore.large_sample.misspecification import settled_components
from swcore.report.figures import theme
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.study.matrices import as_linear, correlations_for

_MOST_DRAWN = 24  # Rows or columns; a larger grid is thinned.
_MOST_NUMBERED = 7  # Beyond this, a cell has no room for its number.


def _thumbnail(cells: list[list[tuple[str, str]]], caption: str, about: str, kind: str = "") -> str:
    """`cells` are rows of a colour and a text."""
    columns = len(cells[0]) if cells else 1
    spans = "".join(f'<span style="background:{c}">{t}</span>' for row in cells for c, t in row)
    grid = f"grid-template-columns:repeat({columns},1fr);gap:{2 if columns <= 12 else 1}px"
    about = escape(about)
    return (
        f'<figure class="thumbnail {kind}"><div role="img" aria-label="{about}" title="{about}" '
        f'style="{grid}">{spans}</div><figcaption>{escape(caption)}</figcaption></figure>'
    )


def _blank(why: str, kind: str = "") -> str:
    return _thumbnail([], why, why, kind)


def _thinned(grid: Floats) -> Floats:
    rows, columns = (ceil(count / _MOST_DRAWN) for count in grid.shape)
    return grid[::rows, ::columns]


def _matrix(values: Floats, truth: Floats, caption: str, about: str, *, numbers: bool) -> str:
    """Shaded on the truth's scale, so that the two cards can be compared."""
    reach = max(float(np.abs(np.nan_to_num(truth)).max()), 0.01)
    numbers = numbers and len(values) <= _MOST_NUMBERED
    cells = [
        [(theme.tint(value / reach), theme.correlation(value) if numbers else "") for value in row]
        for row in _thinned(values)
    ]
    return _thumbnail(cells, caption, about)


def _correlations(scenario: Scenario, parts: Components) -> Floats:
    schedule = resolve(scenario).schedule
    return correlations_for(parts, schedule, (len(schedule.pattern) - 1) // 2)[0]


@lru_cache(maxsize=256)
def _truth(scenario: Scenario) -> tuple[Scenario, Floats]:
    linear = as_linear(scenario)[0]
    return linear, _correlations(linear, resolve(linear).components)


def true_matrix(scenario: Scenario | None) -> str:
    with suppress(InputError):
        if scenario:
            linear, values = _truth(scenario)
            unit = resolve(scenario).schedule.unit
            truth = scenario.truth
            latent = (
                not truth.kind.linear and truth.cluster_sd is not None and linear.truth != truth
            )
            about = (
                f"The correlation of two people in one cluster, by the {unit} of each, in the "
                f"middle sequence. {resolve(scenario).structure.meaning}"
            )
            caption = f"{'Latent correlation' if latent else 'Correlation'}, {unit} by {unit}"
            return _matrix(values, values, caption, about, numbers=True)
    return _blank("No matrix for these settings")


@lru_cache(maxsize=256)
def working_matrix(scenario: Scenario | None, spec: AnalysisSpec | None) -> str:
    """Numbers are shown only where the model's large-sample limit is known exactly."""
    with suppress(InputError, KeyError):
        if scenario and spec:
            linear, truth = _truth(scenario)
            schedule = resolve(scenario).schedule
            estimator = ESTIMATORS[scenario.truth.structure if spec.model == "true" else spec.model]
            exact = linear.truth == scenario.truth
            if (classes := estimator.correlation_classes(schedule)) is not None:
                known = classes * ~np.isnan(truth)
                means = np.nansum(known * truth, (1, 2)) / np.maximum(known.sum((1, 2)), 1)
                values = np.where(np.isnan(truth), np.nan, np.tensordot(means, classes, 1))
                exact = len(classes) == 0
            elif estimator.structure is None:
                return _blank("No matrix is drawn for this method")
            else:
                plain = {"model": estimator.name, "family": None, "link": None, "covariate": "none"}
                parts = settled_components(linear, spec.model_copy(update=plain))
                values = _correlations(linear, parts)
            caption = f"The {'correlation' if exact else 'pattern'} that it believes"
            about = f"{caption}, in a very large trial of this design."
            return _matrix(values, truth, caption, about, numbers=exact)
    return _blank("No matrix for these settings")


def design(scenario: Scenario | None) -> str:
    if scenario is None:
        return _blank("No picture for these settings", "design")
    caption = f"{wording.DESIGN_NAMES[scenario.design.kind].capitalize()}; blue is treated"
    schedule = resolve(scenario).schedule
    people = np.zeros(schedule.pattern.shape)
    np.add.at(people, schedule.sequence, schedule.sizes)
    pattern = np.where(people > 0, schedule.pattern, np.nan)
    return grid(pattern, caption, wording.describe_design(scenario.design), "design")


def grid(treatment: Floats, caption: str, about: str, kind: str) -> str:
    """`treatment` is NaN where nobody is measured."""
    cells = [
        [(theme.BAND if cell == 0 else theme.tint(cell, 1), "") for cell in row]
        for row in _thinned(treatment)
    ]
    return _thumbnail(cells, caption, about, kind)
