"""Performance measures with their Monte Carlo errors (Morris, White and Crowther 2019, Table 6)."""

from typing import NamedTuple

import numpy as np

from swcore.arrays import Flags, Floats
from swcore.simulation import rates
from swcore.simulation.engine import Replicates
from swcore.simulation.rates import Intervals, Rate


class Measured(NamedTuple):
    value: float
    mcse: float
    replicates: int


MEASURES = {
    "bias": "Bias",
    "standardised_bias_pct": "Bias as a share of the spread (%)",
    "empirical_se": "Spread of the estimates (empirical SE)",
    "mean_se": "Average claimed SE",
    "se_error_pct": "Error in the claimed SE (%)",
    "rms_se_error_pct": "Error in the root-mean-square SE (%)",
    "coverage": "Coverage",
    "rejection": "Rejection rate",
    "global_rejection": "Rejection rate of the global test",
    "equal_effects_rejection": "Rejection rate of the test of a constant effect",
    "size_test_rejection": "Rejection rate of the test of informative size",
    "ci_width": "Average interval width",
    "rmse": "Root mean squared error",
    "singular": "Singular fits",
    "not_converged": "Failed fits",
}
TESTS = tuple(name for name in MEASURES if name.endswith("_rejection"))
RATES = ("coverage", "rejection", *TESTS, "singular", "not_converged")


def measured(found: Rate) -> Measured:
    """A table leaves out the trials that gave no result, and says how many are left."""
    return Measured(found.answered.value, found.answered.mcse, found.answered.trials)


def rate(hits: Flags) -> Measured:
    return measured(Rate(int(hits.sum()), len(hits)))


def rejection(p_values: Floats, alpha: float) -> Measured:
    return measured(rates.rejection(p_values, alpha))


def average(values: Floats) -> Measured:
    count = len(values)
    if count < 2:
        return Measured(np.nan, np.nan, count)
    # An interval on a small fraction of one degree of freedom is too wide to square.
    with np.errstate(over="ignore", invalid="ignore"):
        return Measured(float(values.mean()), float(values.std(ddof=1) / np.sqrt(count)), count)


def empirical_se(estimates: Floats) -> Measured:
    count = len(estimates)
    if count < 2:
        return Measured(np.nan, np.nan, count)
    spread = float(estimates.std(ddof=1))
    return Measured(spread, spread / np.sqrt(2 * (count - 1)), count)


def root(square: Measured) -> Measured:
    value = np.sqrt(square.value)
    return Measured(value, square.mcse / (2 * value) if value else np.nan, square.replicates)


def percent_error(claimed: Measured, actual: Measured) -> Measured:
    if not actual.value > 0:
        return Measured(np.nan, np.nan, actual.replicates)
    ratio = claimed.value / actual.value
    relative = np.hypot(claimed.mcse / claimed.value, actual.mcse / actual.value)
    return Measured(100 * (ratio - 1), 100 * ratio * relative, actual.replicates)


def standardised_bias(errors: Floats) -> Measured:
    """Thompson et al. (2021)."""
    spread, _, count = empirical_se(errors)
    if not spread > 0:
        return Measured(np.nan, np.nan, count)
    ratio = float(errors.mean()) / spread
    return Measured(100 * ratio, 100 * np.sqrt(1 / count + ratio**2 / (2 * (count - 1))), count)


def estimate_measures(estimates: Floats, truth: float) -> dict[str, Measured]:
    errors = estimates[np.isfinite(estimates)] - truth
    return {
        "bias": average(errors),
        "standardised_bias_pct": standardised_bias(errors),
        "empirical_se": empirical_se(errors),
        "rmse": root(average(errors**2)),
    }


def error_measures(estimates: Floats, errors: Floats) -> dict[str, Measured]:
    """Each measure uses the replicates that have what it needs, and says how many those are."""
    usable = np.isfinite(estimates + errors)
    claimed, actual = average(errors[usable]), empirical_se(estimates[usable])
    return {
        "mean_se": claimed,
        "se_error_pct": percent_error(claimed, actual),
        "rms_se_error_pct": percent_error(root(average(errors[usable] ** 2)), actual),
    }


def interval_measures(result: Replicates, se: str, df: str) -> dict[str, Measured]:
    """A test that gave no interval in any trial has its rejection rate alone."""
    if df:
        margins = result.margins(se, df)
        intervals = Intervals.around(result["estimate"], margins, result.target)
        rejected, widths = intervals.rejection, 2 * margins[intervals.answered]
    else:
        intervals, rejected = result.intervals(se, df), result.rejection(se, df)
        widths = intervals.upper - intervals.lower
        widths = widths[np.isfinite(widths)]
    found = {"rejection": measured(rejected)}
    if df or intervals.answered.any():
        found |= {"coverage": measured(intervals.coverage), "ci_width": average(widths)}
    return found


def method_measures(result: Replicates, se: str, df: str) -> dict[str, Measured]:
    """Every measure of one standard error and df."""
    return (
        estimate_measures(result["estimate"], result.target)
        | error_measures(result["estimate"], result["se", se])
        | interval_measures(result, se, df)
    )
