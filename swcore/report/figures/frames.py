"""Several states of one figure behind a slider that works in the browser alone."""

from collections.abc import Sequence

import plotly.graph_objects as go

from swcore.report.figures import theme

_SLIDER_PIXELS = 85


def framed(
    first: go.Figure,
    states: Sequence[Sequence[theme.Trace]],
    labels: Sequence[str],
    title: str,
    *,
    above: int = 55,
) -> go.Figure:
    """`first` is drawn from one of `states`, with axes that hold them all and `meta` its index.

    `above` is the room left for the horizontal axis.
    """
    figure = first.to_dict()
    layout = figure["layout"]
    at_once = {"mode": "immediate", "frame": {"duration": 0}, "transition": {"duration": 0}}
    slider = {
        "active": layout["meta"],
        "steps": [
            {"method": "animate", "label": label, "args": [[str(index)], at_once]}
            for index, label in enumerate(labels)
        ],
        "currentvalue": {"prefix": f"{theme.text(title)}: ", "font": {"size": 14}},
        "pad": {"t": above},
        "bgcolor": theme.BLUE,
        "activebgcolor": theme.BLUE,
        "borderwidth": 0,
        "tickcolor": theme.GREY,
        "ticklen": 4,
        "font": {"size": 13},
        "transition": {"duration": 0},
    }
    layout |= {"sliders": [slider], "height": layout["height"] + _SLIDER_PIXELS}
    frames = [{"name": str(index), "data": list(traces)} for index, traces in enumerate(states)]
    return theme.unvalidated(figure | {"frames": frames})
