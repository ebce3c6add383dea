"""What each cell contributes, and the loss from unequal sizes."""

import numpy as np

from swcore.correlation.resolved import resolve
from swcore.formatting import percent
from swcore.report.figures import contours
from swcore.sizing.comparisons import cell_information, power_curve, powers_at_cv
from swcore.sizing.notes import power_range
from swcore.sizing.solve import PowerCalculation
from swcore.ui import running, state, widgets
from swcore.ui.widgets import finding


def _unequal_sizes(result: PowerCalculation) -> None:
    scenario, target = result.scenario, result.scenario.power.target
    shown = scenario.design.size_cv or 0.6
    cvs = np.union1d(np.linspace(0, max(1.0, shown), 6).round(9), [shown])
    each = [(scenario, float(cv)) for cv in cvs]
    if not (found := running.each("power-sizes", powers_at_cv, each, "Drawing sizes")):
        return
    planned, mean, low, high = np.transpose(found)
    at = np.searchsorted(cvs, shown)
    if np.isnan(mean[at]):
        return
    equal, unequal = percent(planned[0], target), percent(mean[at], target)
    finding(
        f"Power is {equal} with equal sizes. With sizes that vary with a CV of {shown:g} it "
        f"averages {unequal}, and 8 in 10 draws of sizes give "
        f"{power_range(low[at], high[at], target)}."
    )
    curves = {"Mean over sizes": mean, "At the average information": planned}
    own = (scenario.design.size_cv, result.values.get("power_over_sizes", planned[0]))
    band = ("8 in 10 draws", low, high)
    widgets.chart(contours.power_curves("size_cv", cvs, curves, target, own, band=band), "unequal")


def cells(result: PowerCalculation) -> None:
    scenario, target = result.scenario, result.scenario.power.target
    schedule = resolve(scenario).schedule
    if schedule.nesting is not None:
        shares = np.linspace(0.1, 0.9, 81)
        best = result.values["optimal_control_share"]
        powers = power_curve(scenario, {"control_share": np.append(shares, best)})  # Closed form.
        finding(
            f"Giving {best:.1%} to control gives the smallest variance, and a power of "
            f"{percent(powers[-1], target)}. Wang et al.'s formula has no cells to lose, and "
            "takes sizes as equal."
        )
        own = (scenario.design.control_share, result.values["power"])
        figure = contours.power_curves("control_share", shares, {"Power": powers[:-1]}, target, own)
        widgets.chart(figure, "allocation")
        return
    if not (found := running.finished("power-tab", running.call(cell_information, scenario))):
        return
    content, sequences = found
    row, period = np.unravel_index(np.nanargmax(content), content.shape)
    cost = (
        "makes the effect impossible to estimate"
        if np.isinf(content[row, period])
        else f"raises the variance by {100 * (content[row, period] - 1):.3g}%"
    )
    finding(
        f"The most informative cell is period {period + 1} of sequence {sequences[row]}: "
        f"losing it in one cluster {cost}."
    )
    names = [f"Sequence {number}" for number in sequences]
    widgets.chart(contours.information_heatmap(content, names, schedule), "information")
    if scenario.power.approximation == "exact":
        widgets.footnote("This figure is by the usual formula, and not the exact likelihood.")
    elif scenario.design.sizes is None:
        _unequal_sizes(result)
    else:
        data = scenario.to_dict()
        del data["design"]["sizes"]
        mean = float(schedule.sizes[schedule.measured].mean())
        even = state.scenario_of(data | {"design": data["design"] | {"size": 1}})
        work = running.call(power_curve, even, {"size": mean})
        if (equal := running.finished("power-sizes", work)) is None:
            return
        finding(
            "With the same people spread equally over the cells, power would be "
            f"{percent(float(equal), target)}; with your sizes it is "
            f"{percent(result.values['power'], target)}."
        )
