"""A smooth surface through simulated points, as smooth as their Monte Carlo errors allow."""

from contextlib import suppress
from math import ceil

import numpy as np
from scipy.interpolate import RBFInterpolator, RegularGridInterpolator

from swcore.arrays import Floats

_FINE_STEPS = 36  # The least along each axis of the smooth surface.
_PENALTIES = (*np.geomspace(1, 1e-4, 13), 0.0)  # From the smoothest fit to interpolation.
_MOST_POINTS = 400  # The spline's cost grows with the cube of this.


def finer(axis: Floats) -> Floats:
    """A finer grid along `axis`, as fractional indices that include each of its points."""
    steps = len(axis) - 1
    return np.linspace(0, steps, steps * ceil(_FINE_STEPS / steps) + 1)


def between(values: Floats, rows: Floats, columns: Floats) -> Floats:
    """`values` (y, x) on the finer grid, by linear interpolation."""
    places = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1)
    return RegularGridInterpolator([np.arange(n) for n in values.shape], values)(places)


def smoothed(values: Floats, errors: Floats, rows: Floats, columns: Floats) -> Floats:
    """`values` and their standard `errors` (y, x), on the finer grid of `rows` and `columns`.

    It is the thin-plate spline f that minimises Σ (f − value)² / error² + λ ∫ |∇²f|², for the
    largest λ tried at which f lies within one error of every point. It may not overshoot the four
    points around it by more than their error, and is NaN wherever the nearest point is.
    """
    known = np.isfinite(values + errors)
    nearest = np.ix_(np.rint(rows).astype(int), np.rint(columns).astype(int))
    surface = np.where(known, values, np.nan)[nearest]
    if not 3 <= known.sum() <= _MOST_POINTS:
        return surface
    steps = np.array(values.shape) - 1
    points, wanted = np.argwhere(known) / steps, values[known]
    spread = np.maximum(errors[known], 1e-9 * (np.abs(wanted).max() or 1))
    places = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2) / steps
    # Points that all lie on one line determine no surface.
    with suppress(np.linalg.LinAlgError):
        for penalty in _PENALTIES:
            weights = penalty * (spread / np.median(spread)) ** 2
            spline = RBFInterpolator(points, wanted, smoothing=weights)
            if (np.abs(spline(points) - wanted) <= spread).all():
                break
        corners = [
            np.ix_(up(rows).astype(int), across(columns).astype(int))
            for up in (np.floor, np.ceil)
            for across in (np.floor, np.ceil)
        ]
        low = np.fmin.reduce([(values - errors)[corner] for corner in corners])
        high = np.fmax.reduce([(values + errors)[corner] for corner in corners])
        fitted = np.clip(spline(places).reshape(surface.shape), low, high)
        surface = np.where(np.isnan(surface), np.nan, fitted)
    return surface


def smoothed_rate(rates: Floats, trials: Floats, rows: Floats, columns: Floats) -> Floats:
    """On the scale arcsin √p, where the error is 1 / (2 √trials) whatever the rate."""
    errors = 0.5 / np.sqrt(np.where(trials > 0, trials, np.nan))
    angles = smoothed(np.arcsin(np.sqrt(rates)), errors, rows, columns)
    return np.sin(np.clip(angles, 0, np.pi / 2)) ** 2
