"""An open cohort analysed person by person, reduced to one weighted mean a period.

With n people a period, the people's precision matrices sum to nA. Generalised least squares on
individuals is then that on means whose person-level covariance is A⁻¹/n. Both kinds of person
covariance have a closed-form inverse, so A costs periods², whoever attends when.
"""

import numpy as np

from swcore.arrays import Flags, Floats, diagonal, inverse


def span_shares(overlap: Floats) -> Floats:
    """(..., first period, last period): who stays exactly so long, for each person in a period."""
    stay = np.pad(overlap, [(0, 0)] * (overlap.ndim - 2) + [(1, 1), (1, 1)])
    inner = slice(1, -1)
    return np.triu(
        stay[..., inner, inner] - stay[..., :-2, inner] - stay[..., inner, 2:] + stay[..., :-2, 2:]
    )


def _lasting_precision(person: Floats, overlap: Floats, measured: Flags) -> Floats:
    """Visits that share the covariance c, and each add a variance 1/w, have the precision
    diag(w) − w w′ c / (1 + c Σw)."""
    c = person[..., :1, -1:]
    w = measured[:, None, :] / (diagonal(person)[..., None, :] - c)
    seen = w.cumsum(-1)
    each = span_shares(overlap) * c / (1 + c * np.maximum(seen - (seen - w).mT, 0))
    # Periods j ≤ l share the spans that start by j and last until l.
    shared = np.triu(each.cumsum(-2)[..., ::-1].cumsum(-1)[..., ::-1])
    return w * np.eye(measured.shape[-1]) - w * w.mT * (shared + np.triu(shared, 1).mT)


def _serial_precision(correlation: Floats, overlap: Floats, measured: Flags) -> Floats:
    """Under decay, the precision links each visit to the next one alone."""
    seen = measured.cumsum(-1)
    neighbours = np.abs(seen[:, :, None] - seen[:, None, :]) == 1
    link = correlation * (neighbours & measured[:, :, None] & measured[:, None, :])
    across = overlap * link / (1 - link**2)
    return np.eye(measured.shape[-1]) * (1 + (across * link).sum(-1, keepdims=True)) - across


def weighted_covariance(
    person: Floats, overlap: Floats, measured: Flags, *, serial: bool, scaled: bool
) -> Floats:
    """A⁻¹ (points, groups, periods, periods), from one `person`'s covariance and the periods that
    each group has `measured` (groups, periods). If `scaled`, it is the correlation that lasts,
    and otherwise the covariance."""
    periods = measured.shape[-1]
    if periods == 1:
        return person * overlap
    spread = np.sqrt(diagonal(person)) if scaled else np.ones_like(diagonal(person))
    scale = spread[..., :, None] * spread[..., None, :]
    precision_of = _serial_precision if serial else _lasting_precision
    precision = precision_of(person / scale, overlap, measured)
    pairs = measured[:, :, None] & measured[:, None, :]
    return inverse(np.where(pairs, precision, np.eye(periods))) * scale
