"""Whether a test or interval keeps its level, judged from one simulation alone."""

from math import isnan

from scipy import special

VALID, INVALID, DOUBTFUL, CONSERVATIVE, UNKNOWN = (
    "not shown to fail",
    "not valid",
    "doubtful",
    "conservative",
    "unknown",
)
SHORT_RUN = 100

_CLEAR, _SUSPECT = special.ndtr(-3), 0.025
# A long run can show an error too small to matter. This share of alpha is let pass.
_SLACK = 0.1


def validity(error_rate: float, trials: float, alpha: float) -> str:
    """`error_rate` is a type I error, or 1 − coverage. The binomial tails are exact, because the
    normal ones raise false alarms in a short run or at a small alpha."""
    if isnan(error_rate) or not trials:
        return UNKNOWN
    if abs(error_rate - alpha) <= _SLACK * alpha + 1e-12:
        return VALID
    errors, trials = round(error_rate * trials), round(trials)
    if error_rate < alpha:
        return CONSERVATIVE if special.bdtr(errors, trials, alpha) < _CLEAR else VALID
    tail = special.bdtrc(errors - 1, trials, alpha)
    return INVALID if tail < _CLEAR else DOUBTFUL if tail < _SUSPECT else VALID
