"""The Power page's main figure: contours, with what is in doubt drawn on them."""

import plotly.graph_objects as go

from swcore.figures import theme
from swcore.figures.joining import joined
from swcore.figures.planning import drawable, power_panels
from swcore.planning.solve import Ranges
from swcore.planning.surfaces import PowerGrid
from swcore.study.parameters import current

_INK = "#1B1F24"


def _box(grid: PowerGrid, ranges: Ranges) -> list[theme.Trace]:
    """A key that is not in doubt has no width, so the box may be a line."""
    keys = list(drawable(grid.axes, grid.values["power"])[0])[:2]
    if len(keys) < 2 or not ranges.keys() & keys:
        return []
    (left, right), (low, high) = (ranges.get(k, [current(grid.scenario, k)] * 2) for k in keys)
    x, y = [left, right, right, left, left], [low, low, high, high, low]
    return [theme.line(x, y, "Your ranges", _INK, dash="dash", hoverinfo="skip")]


def contours(grid: PowerGrid, ranges: Ranges | None = None) -> go.Figure:
    panels = [panel.to_dict() for panel in power_panels(grid)]
    for panel in panels:
        panel["data"] += _box(grid, ranges or {})
        panel["layout"]["height"] = theme.MAIN_HEIGHT
    return joined([go.Figure(panel, _validate=False) for panel in panels], same_y=True)
