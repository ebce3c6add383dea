"""The Power page's own figures: contours with ranges and priors, and power by simulation."""

from collections.abc import Mapping

import numpy as np
import plotly.graph_objects as go
from scipy import special

from swcore.report.figures import theme
from swcore.report.figures.contours import drawable, power_panels
from swcore.report.figures.joining import joined
from swcore.scenario.model import Scenario
from swcore.sizing.beliefs import Beta, beliefs
from swcore.sizing.simulated_power import Rate, SimulatedPower
from swcore.sizing.solve import Ranges
from swcore.sizing.surfaces import PowerSurface
from swcore.study.parameters import current
from swcore.wording import label

_INK = "#6A4FD0"  # Reads on the contours, and in a legend on either theme.
_SHARES = {0.5: "solid", 0.9: "dash"}
_HOVER = "%{x}: %{y:.1%}"


def _range_box(scenario: Scenario, keys: list[str], ranges: Ranges) -> list[theme.Trace]:
    """A key without a range has no width, so the box may be a line."""
    if not ranges.keys() & keys:
        return []
    (left, right), (low, high) = (ranges.get(k, [current(scenario, k)] * 2) for k in keys)
    x, y = [left, right, right, left, left], [low, low, high, high, low]
    return [theme.line(x, y, "Your ranges", _INK, dash="dash", hoverinfo="skip")]


def _prior_regions(scenario: Scenario, keys: list[str]) -> list[theme.Trace]:
    """Regions with 50% and 90% of the prior: circles in normal scores, or intervals for one key."""
    held = beliefs(scenario)
    priors = {key: belief for key in keys if isinstance(belief := held.get(key), Beta)}
    if not priors:
        return []
    rings, both = [], len(priors) > 1
    for share, dash in _SHARES.items():
        radius = np.sqrt(special.chdtri(len(priors), 1 - share))
        angles = np.linspace(0, 2 * np.pi, 121)
        scores = [np.cos(angles), np.sin(angles)] if both else [np.array([-1, 1])] * 2
        x, y = (
            priors[key].quantile(special.ndtr(radius * score))
            if key in priors
            else np.full(2, held.get(key, current(scenario, key)))
            for key, score in zip(keys, scores, strict=True)
        )
        name, width = f"{share:.0%} of belief", 1.8 if both or dash == "dash" else 5
        rings.append(theme.line(x, y, name, _INK, dash=dash, width=width, hoverinfo="skip"))
    return rings


def contours(grid: PowerSurface, ranges: Ranges | None = None) -> go.Figure:
    keys = list(drawable(grid.axes, grid.values["power"])[0])[:2]
    panels = [panel.to_dict() for panel in power_panels(grid)]
    for index, panel in enumerate(panels):
        if len(panels) % 3 == 0 and index % 3 != 1:  # Only the middle of three has an axis title.
            panel["layout"]["xaxis"]["title"]["text"] = ""
        if len(keys) > 1:
            panel["data"] += _range_box(grid.scenario, keys, ranges or {})
            panel["data"] += _prior_regions(grid.scenario, keys)
        panel["layout"]["title"]["text"] = theme.text(panel["layout"]["title"]["text"], 18)
        panel["layout"]["height"] = theme.MAIN_HEIGHT
    return joined([theme.unvalidated(panel) for panel in panels], same_y=True)


def _rates(rates: Mapping[int, Rate], name: str, colour: str, symbol: str) -> theme.Trace:
    x = sorted(number for number, rate in rates.items() if rate.trials)
    y, low, high = np.reshape([(rates[n].value, *rates[n].interval) for n in x], (-1, 3)).T
    bars = {"array": high - y, "arrayminus": y - low, "color": colour, "width": 4}
    return theme.points(x, y, name, colour, symbol, 9, error_y=bars, hovertemplate=_HOVER)


def simulated_powers(found: SimulatedPower, formula: Mapping[str, float]) -> go.Figure:
    """Every run, with its 95% interval. The dashed lines are the target and the nominal level."""
    scenario = found.scenario
    traces = [
        _rates(found.powers, "Power", theme.BLUE, "circle"),
        _rates(found.errors, "Type I error", theme.ORANGE, "square"),
    ]
    traces[0] |= {"mode": "lines+markers", "line": {"color": theme.BLUE, "width": 1}}
    if "power" in formula:
        name, place = "The formula, for the right model", ([found.planned], [formula["power"]])
        traces.append(theme.points(*place, name, theme.GREY, "diamond", hovertemplate=_HOVER))
    tried = sorted(found.powers)
    return theme.figure(
        traces,
        theme.axis(label(found.key), **({"tickvals": tried} if len(tried) < 8 else {})),
        theme.axis("Significant results", range=[0, 1.03], tickformat=".0%"),
        shapes=theme.rule(scenario.power.target, "y") + theme.rule(scenario.alpha, "y"),
        showlegend=True,
    )
