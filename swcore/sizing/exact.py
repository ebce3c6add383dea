"""The variance of a binary mixed model's estimate, from its whole likelihood (Zhou et al. 2020).

A cluster has one random effect b = τz, and cells j of n_j people with risks g(p_j) = η_j + b. Its
information is E[s s′], where s is the score of L(y) = ∫ Π_j Binomial(y_j; n_j, p_j) f(z) dz. Each
function below gives it for (η, τ); the identity link adds the two points at which b is cut.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import special

from swcore.arrays import Floats, inverse
from swcore.correlation.resolved import resolve
from swcore.scenario.model import Scenario
from swcore.sizing.variance import PlannedFit
from swcore.truth.means import EFFECT_EXTRAS, is_conditional, link_of

LARGE_CLUSTER = 5_000  # With more people, a cluster's cell means are taken to be normal.
_MOST_OUTCOMES = 200_000  # With more possible outcomes, they are sampled instead of listed.
_SAMPLED = 2**13  # Sobol points are balanced only in powers of two.
_REACH = 6.5  # The range of integration, in SDs of the random effect.
_LEAST_SD = {"logit": 1e-3, "identity": 1e-4}  # The formulas divide by τ.

_Numbers = tuple[float, ...]


def exact_needs(scenario: Scenario) -> list[str]:
    """What the method needs and this scenario lacks."""
    design, truth = scenario.design, scenario.truth
    varying = truth.effect_shape != "constant" or any(getattr(truth, key) for key in EFFECT_EXTRAS)
    needs = {
        "a binary outcome": not truth.kind.family.one_event,
        "the identity or logit link": truth.kind.family.one_event and link_of(truth).name == "log",
        "one cluster effect (EXCH)": truth.structure != "EXCH" or truth.across_arms is not None,
        "new people in each period": design.sampling != "cross_sectional",
        "sizes that are known (no size_cv)": design.size_cv > 0,
        "two people in a cluster": resolve(scenario).schedule.sizes.sum(1).max() < 2,
        "a constant effect": varying or scenario.power.effect not in (None, "constant"),
    }
    return [need for need, fails in needs.items() if fails]


def _normal_nodes(spacing: float) -> tuple[Floats, Floats]:
    """Evenly spaced: the trapezoid rule is then exact to rounding for smooth integrands."""
    z = np.linspace(-_REACH, _REACH, int(np.ceil(2 * _REACH / min(spacing, 0.4))) + 1)
    weights = np.exp(-(z**2) / 2)
    return z, weights / weights.sum()


def logit_centres(risks: Floats, sd: float) -> Floats:
    """The η at which E[expit(η + b)] is each of `risks`."""
    z, weights = _normal_nodes(0.5 / max(sd, 1))
    centres = special.logit(risks)
    for _ in range(100):
        each = special.expit(centres[..., None] + sd * z)
        mean, slope = each @ weights, (each * (1 - each)) @ weights
        step = (special.logit(mean) - special.logit(risks)) * mean * (1 - mean) / slope
        centres = centres - step
        if np.abs(step).max() < 1e-11:
            break
    return centres


@lru_cache(maxsize=256)
def logit_sd(risk: float, icc: float) -> float:
    """The τ at which the clusters' risks have the mean `risk` and variance ICC risk (1 − risk)."""
    from scipy import optimize  # Slow to import, like those below, and seldom needed.

    def excess(sd: float) -> float:
        z, weights = _normal_nodes(0.5 / max(sd, 1))
        each = special.expit(logit_centres(np.array(risk), sd) + sd * z)
        return float((each - risk) ** 2 @ weights / (risk * (1 - risk)) - icc)

    if excess(1e-4) >= 0:
        return 0.0
    return float(optimize.brentq(excess, 1e-4, 20)) if excess(20) > 0 else np.nan


@lru_cache(maxsize=512)
def _logit_information(centres: _Numbers, sizes: _Numbers, sd: float) -> Floats:
    """Given the total T of the events, y says nothing more about b. So by Louis's identity
    the sum over outcomes is one over T: I = E[diag(n p q)] − E[cov(n p | T)]."""
    from scipy import fft

    n, people = np.array(sizes), int(sum(sizes))
    z, weights = _normal_nodes(0.8 / np.sqrt(1 + sd**2 * people / 4))
    risks = special.expit(np.add(centres, sd * z[:, None]))
    length = fft.next_fast_len(people + 1, real=True)
    # The distribution of T at each node, from the product of the cells' characteristic functions.
    roots = np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length) - 1
    transform = np.ones((len(z), len(roots)), dtype=complex)
    for risk, size in zip(risks.T, n, strict=True):
        transform *= (1 + risk[:, None] * roots) ** int(size)
    joint = np.maximum(fft.irfft(transform, length)[:, : people + 1], 1e-300) * weights[:, None]
    parts = np.column_stack([n * risks, 1 - z**2])
    parts -= weights @ parts
    given_total = parts.T @ joint
    explained = given_total / joint.sum(0) @ given_total.T
    information = explained - parts.T * weights @ parts
    information[:-1, :-1] += np.diag(weights @ (n * risks * (1 - risks)))
    information[-1, -1] = explained[-1, -1]
    return information


@cache
def _uniforms(cells: int) -> Floats:
    from scipy.stats import qmc

    return qmc.Sobol(cells + 1, seed=0).random(_SAMPLED)


def _sampled_events(centres: Floats, n: Floats, sd: float, cuts: Floats) -> Floats:
    """Quasi-random clusters (draws, cells), the same on every call."""
    from scipy.stats import binom

    uniforms, ends = _uniforms(len(n)), special.ndtr(cuts)
    z = special.ndtri(ends[0] + uniforms[:, :1] * (ends[1] - ends[0]))
    return binom.ppf(uniforms[:, 1:], n, np.clip(centres + sd * z, 1e-12, 1 - 1e-12))


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    return special.roots_legendre(count)


@lru_cache(maxsize=512)
def _identity_information(
    centres: _Numbers, sizes: _Numbers, sd: float, low: float, high: float
) -> Floats:
    """b is normal, cut to (`low`, `high`). Outcomes are listed, or if too many, sampled."""
    n, cuts = np.array(sizes), np.array([low, high]) / sd
    left, right = np.clip(cuts, -_REACH, _REACH)
    sharpness = sd * np.sqrt((n / np.multiply(centres, np.subtract(1, centres))).sum())
    nodes, weights = _legendre(int(np.clip(1.5 * (right - left) * sharpness, 48, 600)))
    z = np.r_[(left + right + (right - left) * nodes) / 2, left, right]
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / np.diff(special.ndtr(cuts))
    weights = np.r_[weights * (right - left) / 2, 0, 0] * density
    risks = np.clip(np.add(centres, sd * z[:, None]), 1e-14, 1 - 1e-14)
    # The last two nodes are the cuts. Moving one adds or takes away the likelihood there.
    edges = np.zeros((len(z), 2))
    edges[-2:] = np.diag(density[-2:] * [-1, 1] * (np.abs(cuts) < _REACH)) / sd
    own = np.column_stack([weights * z**2, edges])
    own -= np.outer(weights, own.sum(0))
    parts = np.column_stack(
        [weights, weights[:, None] / risks, weights[:, None] / (1 - risks), own]
    )
    listed = np.log(n + 1).sum() <= np.log(_MOST_OUTCOMES)
    if listed:
        events = np.indices((n + 1).astype(int)).reshape(len(n), -1).T.astype(float)
    else:
        events = _sampled_events(np.array(centres), n, sd, cuts)
    information = np.zeros((len(n) + 3,) * 2)
    for y in np.array_split(events, -(-len(events) // 2048)):
        logs = y @ special.logit(risks).T + np.log1p(-risks) @ n
        top = logs.max(1, keepdims=True)
        sums = np.exp(logs - top) @ parts
        # The means of 1/p, of 1/(1 − p) and of the other scores, given y.
        over_p, over_q, rest = np.split(sums[:, 1:] / sums[:, :1], [len(n), 2 * len(n)], 1)
        scores = np.column_stack([y * over_p - (n - y) * over_q, rest])
        chances = np.full(len(y), 1 / len(events))
        if listed:
            ways = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
            chances = np.exp(ways.sum(1) + top[:, 0]) * sums[:, 0]
        information += scores.T * chances @ scores
    return information


def _large_cluster_information(
    centres: Floats, n: Floats, sd: float, cuts: Floats | None
) -> Floats:
    """For η alone. A large cluster's cells are nearly normal given b, so this is the information
    of generalised least squares, averaged over b."""
    z, weights = _normal_nodes(0.05)
    if cuts is None:
        risks = special.expit(centres + sd * z[:, None])
        precision = n * risks * (1 - risks)
    else:
        ends = special.ndtr(cuts / sd)
        z = special.ndtri(ends[0] + (np.arange(256) + 0.5) / 256 * (ends[1] - ends[0]))
        risks, weights = centres + sd * z[:, None], np.full(256, 1 / 256)
        precision = n / (risks * (1 - risks))
    shrunk = weights / (sd**-2 + precision.sum(1))
    return np.diag(weights @ precision) - precision.T * shrunk @ precision


def _cuts(rows: Floats, control: Floats, effect: float) -> tuple[Floats, Floats]:
    """The limits of b that keep both arms' risks in (0, 1), and their gradients. Where periods tie
    for a limit it has no gradient, and the mean of theirs is used."""
    arms = np.vstack([np.c_[np.full(len(rows), arm), rows[:, 1:]] for arm in (0.0, 1.0)])
    risks = np.r_[control, control + effect]
    ends = risks.min(), risks.max()
    slopes = [-np.unique(arms[np.abs(risks - end) < 1e-12], axis=0).mean(0) for end in ends]
    return np.array([-ends[0], 1 - ends[1]]), np.array(slopes)


def exact_estimates(fit: PlannedFit) -> tuple[Floats, Floats, Floats]:
    """(points,) each: the effect within a cluster, its variance, and the SD of b.

    A truth typed with an ICC gives population risks, and is matched to them as Zhou et al. do.
    """
    grid, (first, counts) = fit.grid, fit.groups
    truth, link = grid.scenario.truth, link_of(grid.scenario.truth)
    measured = grid.schedule.measured[first]
    rows, group = fit.mean.columns[first][measured], np.nonzero(measured)[0]

    def each(values: Floats) -> Floats:
        return np.broadcast_to(values, (grid.points, *np.shape(values)[1:]))

    controls = each(grid.predictor(first) - grid.effects(first))[:, measured]
    sizes = each(np.maximum(np.rint(grid.sizes(first)), 1))[:, measured]
    starts, counts = each(grid.control_predictor[:, 0]), each(counts)
    spread = "cluster_sd" if is_conditional(truth) else "icc"
    effects, sds = (each(a).copy() for a in (fit.target, grid.get(spread, getattr(truth, spread))))
    variances = np.full(grid.points, np.nan)
    usable = each(grid.possible & (grid.get("size_cv", 0) == 0))
    for point in np.flatnonzero(usable & np.isfinite(counts.sum(1) + effects)):
        control, risk = controls[point], float(link.inverse(starts[point]))
        if spread == "icc" and link.name == "identity":
            sds[point] = np.sqrt(sds[point] * risk * (1 - risk))
        elif spread == "icc":
            sds[point] = logit_sd(risk, float(sds[point]))
            if np.isnan(sds[point]):
                continue
            arms = link.inverse(starts[point] + np.array([0, effects[point]]))
            effects[point] = np.diff(logit_centres(arms, sds[point]))[0]
            control = logit_centres(link.inverse(control), sds[point])
        sd = max(float(sds[point]), _LEAST_SD[link.name])
        cuts = _cuts(rows, control, effects[point]) if link.name == "identity" else None
        cells = np.column_stack([control + effects[point] * rows[:, 0], rows])
        information: Any = sum(
            count
            * _cluster_information(cells[group == index], sizes[point, group == index], sd, cuts)
            for index, count in enumerate(counts[point])
        )
        used = np.ix_(*[np.diag(information) > 0] * 2)  # A large cluster's leaves τ out.
        variances[point] = inverse(information[used])[0, 0]
    return effects, variances, sds


def _cluster_information(
    cells: Floats, sizes: Floats, sd: float, cuts: tuple[Floats, Floats] | None
) -> Floats:
    """The information for (coefficients, τ). A row of `cells` is η, then the design. Cells that
    are alike in both count as one."""
    cells, place = np.unique(cells.round(12), axis=0, return_inverse=True)
    centres, n = cells[:, 0], np.bincount(place.ravel(), sizes)
    design = np.pad(cells[:, 1:], ((0, 0), (0, 1)))
    if n.sum() > LARGE_CLUSTER:
        large = _large_cluster_information(centres, n, sd, cuts[0] if cuts else None)
        return design.T @ large @ design
    design = np.vstack([design, np.eye(design.shape[1])[-1]])
    if cuts is None:
        return design.T @ _logit_information(tuple(centres), tuple(n), sd) @ design
    design = np.vstack([design, np.pad(cuts[1], ((0, 0), (0, 1)))])
    return design.T @ _identity_information(tuple(centres), tuple(n), sd, *cuts[0]) @ design
