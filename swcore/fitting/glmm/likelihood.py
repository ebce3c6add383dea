"""The Laplace log-likelihood of a logistic or Poisson mixed model, and its derivatives.

In one cluster, a unit of size n with mean outcome y has predictor η = x′β + z′u + v (effects.py).
With the cumulant function K, its mean is μ = K′(η) and its weight w = nK″(η). Let Σ be the
covariance of the units' random effects b, and a = Σ⁻¹b. At the conditional modes,

    ℓ = Σ n{yη − K(η)} − ½ a′Σa − ½ log|I + WΣ|    (Rasmussen and Williams 2006).

Nothing inverts Σ, so any variance may be zero. The own effects are eliminated first, which leaves
one matrix for each cluster with a row for each shared effect. `values` (replicates, parameters)
holds β, then the variance parameters. `kernels.laplace` is `Modes`, compiled.
"""

from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from swcore import kernels
from swcore.arrays import Floats
from swcore.design.blocks import Blocks
from swcore.fitting.glmm.quadrature import Correction, correction
from swcore.fitting.glmm.response import Response
from swcore.kernels.calling import Kernel
from swcore.kernels.constants import MODE_CHANGE, MODE_ERROR, MODE_STEPS

_KERNEL = Kernel("swcore.kernels.laplace", "evaluate")
_BLOCK_ERROR = 1e-12  # The Hessian comes from differences of the score.


class LaplaceValue(NamedTuple):
    """ℓ less `Response.baseline`, NaN where the modes are not found; ∂ℓ/∂`values`; the observed
    and expected information of the working model; and for each unit η, w and ∂ℓ/∂(x′β).

    A part that was not asked for may be empty."""

    loglik: Floats
    score: Floats
    observed: Floats
    expected: Floats
    predictor: Floats
    weights: Floats
    by_unit: Floats


def _inverse(matrices: Floats) -> tuple[Floats, Floats]:
    """Inverses and log determinants of unsymmetric matrices; NaN unless a determinant is > 0."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, np.log(matrices[..., 0, 0])
    sign, size = np.linalg.slogdet(matrices)
    good = ((sign > 0) & np.isfinite(size))[..., None, None]
    inverses = np.linalg.inv(np.where(good, matrices, np.eye(matrices.shape[-1])))
    return np.where(good, inverses, np.nan), size


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("...ab,...b->...a", matrices, vectors)


class Modes:
    """The conditional modes at `values`, by penalised iteratively reweighted least squares.

    The search begins from the predictor `start`, and not from earlier modes: the predictor
    changes little when β and Σ do. The modes are kept as `shared` = Γ⁻¹u (replicates,
    clusters, effects) and `own` = v/δ (replicates, clusters, groups).
    """

    residuals: Floats

    def __init__(
        self, response: Response, values: Floats, start: Floats, offset: Floats | float = 0.0
    ) -> None:
        self.response, effects = response, response.effects
        variances = values[:, response.terms :]
        covariance, slopes, self.curvatures = effects.shared(variances)
        self.covariance, self.slopes = effects.by_cluster(covariance), effects.by_cluster(slopes)
        self.loadings = effects.by_cluster(effects.loadings[None])
        self.own_variance = effects.own_variance(variances)[:, None, None]
        fixed = response.fixed(values[:, : response.terms]) + offset
        self.shared = self.own = np.zeros(1)
        self.predictor = start
        previous: Floats = np.full(1, np.inf)
        for step in range(MODE_STEPS):
            self._expand()
            working = self.residuals if step else self.residuals + self.weights * (start - fixed)
            shared, own = self._solve(working, self.shared, self.own)
            move = self._spread(shared, own)
            change = np.abs(move).max((2, 3)) if step else np.full(move.shape[:2], 1e300)
            if not ((change > MODE_ERROR) & (previous > MODE_CHANGE)).any():
                break
            # |K‴| ≤ K″, so a step cut to this length always gains, and needs no line search.
            share = (np.maximum(np.log1p(change), 1) / np.maximum(change, 1))[..., None]
            share = share if step else np.ones(1)
            self.shared, self.own = self.shared + share * shared, self.own + share * own
            self.predictor, previous = fixed + self._spread(self.shared, self.own), change
        self.found = (np.minimum(change, previous) <= MODE_CHANGE).all(1)
        # This last step, too small to move η, takes the rounding of large counts out of the score.
        self.residuals = self.residuals - self.weights * move

    def _expand(self) -> None:
        """At the present η. With each group's weight W and loadings h = Σwz: D = 1/(1 + δW), the
        `links` H = Dh, the shared effects' `precision` A = Σwzz′ − δΣHh′, and (I + AΓ)⁻¹."""
        response, loadings = self.response, self.loadings
        self.mean = response.link.inverse(self.predictor)
        self.weights = response.sizes * response.family.variance(self.mean)
        self.residuals = response.sizes * (response.means - self.mean)
        self.group_weights = self.weights.sum(-1)
        self.shrinkage = 1 / (1 + self.own_variance * self.group_weights)
        if response.effects.follows_people:
            pulled = loadings @ self.weights.mT
            self.links = pulled * self.shrinkage[:, :, None]
            precision = loadings * response.cells(self.weights)[:, :, None] @ loadings.mT
            self.precision = precision - self.own_variance[..., None] * self.links @ pulled.mT
        else:
            self.links = loadings * (self.shrinkage * self.group_weights)[:, :, None]
            self.precision = self.links @ loadings.mT
        inflation = np.eye(loadings.shape[2]) + self.precision @ self.covariance
        self.deflation, self.log_inflation = _inverse(inflation)

    def _solve(self, units: Floats, shared: Floats, own: Floats) -> tuple[Floats, Floats]:
        """(I + WΣ)⁻¹ times `units`, summed for each effect, once `shared` and `own` are taken from
        those sums."""
        own = units.sum(-1) - own
        shared = _times(self.loadings, self.response.cells(units)) - shared
        shared = _times(self.deflation, shared - self.own_variance * _times(self.links, own))
        return shared, self.shrinkage * own - _times(self.links.mT, _times(self.covariance, shared))

    def _spread(self, shared: Floats, own: Floats) -> Floats:
        """Each unit's random effect."""
        cells = _times(self.loadings.mT, _times(self.covariance, shared))
        return self.response.units(cells) + (self.own_variance * own)[..., None]

    @cached_property
    def posterior(self) -> Floats:
        """C, the conditional covariance of the shared effects."""
        return self.covariance @ self.deflation

    @cached_property
    def _passed(self) -> Floats:
        """H′CH for each group."""
        return (self.links * (self.posterior @ self.links)).sum(2)

    @cached_property
    def _quadrature(self) -> Correction:
        variance = self.posterior[..., 0, 0] * self.loadings[..., 0, 0] ** 2
        return correction(self.response, self.predictor, variance)

    def loglik(self) -> Floats:
        groups = self.own_variance * self.own**2 - np.log(self.shrinkage)
        clusters = np.vecdot(self.shared, _times(self.covariance, self.shared)) + self.log_inflation
        total = self.response.loglik(self.predictor) - (groups.sum(2) + clusters).sum(1) / 2
        if self.response.nodes > 1:
            total += self._quadrature.loglik.sum(1)
        return np.where(self.found, total, np.nan)

    def _unit_variances(self) -> Floats:
        """The conditional variance of each unit's η."""
        response, own = self.response, self.own_variance
        reach = self.posterior @ self.loadings
        cells = (self.loadings * reach).sum(2)
        if not response.effects.follows_people:
            return response.units(self.shrinkage * (own + self.shrinkage * cells))
        cross = 2 * own[..., None] * self.links.mT @ reach
        return (own * (self.shrinkage + own * self._passed))[..., None] + cells[:, :, None] - cross

    @cached_property
    def gradients(self) -> tuple[Floats, Floats, Floats]:
        """Of ℓ: by each unit's x′β, by each cluster's Γ, and by δ.

        Let t = −½ var(η) nK‴(η) be the derivative of −½ log|I + WΣ| by a unit's η, and
        q = (I + WΣ)⁻¹t the adjoint that carries it through the modes. Then

            ∂ℓ/∂(x′β) = n(y − μ) + t − wΣq,    ∂ℓ/∂Σ = (a/2 + q)a′ − ½ (W⁻¹ + Σ)⁻¹,

        the explicit and implicit terms of Rasmussen and Williams (2006).
        """
        skew = self.weights * (1 - 2 * self.mean) if self.response.binary else self.weights
        variances = self._unit_variances()
        explicit, by_shared = -0.5 * variances * skew, -0.5 * self.deflation @ self.precision
        if self.response.nodes > 1:
            _, by_predictor, by_variance = self._quadrature
            explicit += by_predictor - by_variance * variances**2 * skew
            by_shared += by_variance * (self.deflation * self.loadings[..., :1]) ** 2
        shared, own = self._solve(explicit, np.zeros(1), np.zeros(1))
        by_shared += (self.shared / 2 + shared)[..., None] * self.shared[..., None, :]
        trace = self.shrinkage * self.group_weights - self._passed
        by_own = ((self.own / 2 + own) * self.own - trace / 2).sum((1, 2))
        by_unit = self.residuals + explicit - self.weights * self._spread(shared, own)
        return by_unit, by_shared, by_own

    def score(self) -> Floats:
        by_unit, by_shared, by_own = self.gradients
        by_variance = (self.slopes * by_shared[:, :, None]).sum((1, 3, 4))
        if (own := self.response.effects.own) >= 0:
            by_variance[:, own] += by_own
        return np.hstack([self.response.totals(by_unit), by_variance])

    def _average_information(self) -> Floats:
        """F′V⁻¹F, where V = W⁻¹ + Σ, and F holds X and each parameter's working variate Σ̇a."""
        response, weights, own = self.response, self.weights, self.response.effects.own
        variates = _times(self.slopes, self.shared[:, :, None]) @ self.loadings
        columns = np.broadcast_to(response.columns, (len(weights), *response.columns.shape))
        by_cell = np.concatenate([columns, variates.mT], -1)
        modes = np.broadcast_to(self.own[..., None, None], (*weights.shape, 1))
        by_unit = np.concatenate([response.covariates, modes], -1)
        weighted = weights[..., None] * by_unit
        cells = [response.cells(weights)[..., None] * by_cell, response.cells(weighted)]
        groups = [weights @ by_cell, weighted.sum(3)] if response.effects.follows_people else cells
        by_group = np.concatenate(groups, -1)
        shared = self.loadings @ np.concatenate(cells, -1)
        shared -= self.own_variance[..., None] * self.links @ by_group
        own_posterior = (self.own_variance * self.shrinkage)[..., None]
        products = response.products(weights, by_cell, by_unit)
        for left, right in (
            (by_group, own_posterior * by_group),
            (shared, self.posterior @ shared),
        ):
            products -= np.einsum("rcga,rcgb->rab", left, right, optimize=True)
        count, last = columns.shape[-1], products.shape[1] - 1
        variances = [last if i == own else count + i for i in range(variates.shape[2])]
        order = [*range(count), *range(by_cell.shape[-1], last), *variances]
        return products[:, order][:, :, order]

    def intercept_information(self) -> tuple[Floats, Floats]:
        """Each cluster's 1′V⁻¹F (replicates, clusters, parameters) and 1′V⁻¹1, for F as above."""
        response, nothing = self.response, np.zeros(1)
        weighted = self.weights * (1 - self._spread(*self._solve(self.weights, nothing, nothing)))
        variates = _times(self.slopes, self.shared[:, :, None]) @ self.loadings
        by_variance = _times(variates, response.cells(weighted))
        if (own := response.effects.own) >= 0:
            by_variance[..., own] = np.vecdot(self.own, weighted.sum(3))
        cross = np.concatenate([response.by_cluster(weighted), by_variance], -1)
        return cross, weighted.sum((2, 3))

    def _traces(self) -> Floats:
        """½ tr(V⁻¹Σ̇V⁻¹Σ̇) for each pair of variance parameters."""
        rates = (self.deflation @ self.precision)[:, :, None] @ self.slopes
        traces = np.einsum("rcpab,rcqba->rpq", rates, rates)
        if (own := self.response.effects.own) >= 0:
            links = self.links @ self.links.mT
            cross = self.deflation @ links @ self.deflation.mT
            traces[:, own] = traces[:, :, own] = (self.slopes * cross[:, :, None]).sum((1, 3, 4))
            precision, passed = self.shrinkage * self.group_weights, self.posterior @ links
            traces[:, own, own] = (precision * (precision - 2 * self._passed)).sum((1, 2))
            traces[:, own, own] += (passed * passed.mT).sum((1, 2, 3))
        return traces / 2

    def point(self, *, with_information: bool) -> LaplaceValue:
        observed = expected = np.empty(0)
        if with_information:
            kind = self.response.effects.kind
            by_kind = np.einsum("rcab,ck->rkab", self.gradients[1], np.eye(kind.max() + 1)[kind])
            parts = self._average_information(), self._traces(), by_kind
            observed, expected = informations(*parts, self.curvatures)
        units = self.predictor, self.weights, self.gradients[0]
        return LaplaceValue(self.loglik(), self.score(), observed, expected, *units)


def informations(
    average: Floats, traces: Floats, by_shared: Floats, curvatures: dict[tuple[int, int], Floats]
) -> tuple[Floats, Floats]:
    """Observed and expected, of the working linear model with its weights held fixed (Harville
    1977). `by_shared` is ∂ℓ/∂Γ for each kind of cluster."""
    terms = average.shape[1] - traces.shape[1]
    expected = np.zeros_like(average)
    expected[:, :terms, :terms], expected[:, terms:, terms:] = average[:, :terms, :terms], traces
    among_variances = average[:, terms:, terms:]
    among_variances -= traces
    for (a, b), curvature in curvatures.items():
        among_variances[:, a, b] -= (curvature * by_shared).sum((1, 2, 3))
        among_variances[:, b, a] = among_variances[:, a, b]
    return average, expected


def evaluate(
    response: Response,
    values: Floats,
    start: Floats,
    *,
    with_information: bool,
    with_units: bool = False,
) -> LaplaceValue:
    """`with_information` also gives η, and `with_units` each unit's other parts."""
    if response.blocks:
        return _over_blocks(response, response.blocks, values, start)
    if kernels.wanted() and response.nodes == 1:
        return _by_kernel(response, values, start, with_information, with_units)
    return Modes(response, values, start).point(with_information=with_information)


def _over_blocks(response: Response, blocks: Blocks, values: Floats, start: Floats) -> LaplaceValue:
    """The profile likelihood: each block's effect is taken to its own maximum, by scoring."""
    gaps, sizes = start - response.fixed(values[:, : response.terms]), response.sizes
    offset = blocks.each(blocks.sums((sizes * gaps).sum((2, 3))) / blocks.sums(sizes.sum((2, 3))))
    for _ in range(MODE_STEPS):
        modes = Modes(response, values, start, offset[..., None, None])
        cross, own = modes.intercept_information()
        own_score = modes.gradients[0].sum((2, 3))
        step = blocks.each(blocks.sums(own_score) / blocks.sums(own))
        if not (np.abs(step) > _BLOCK_ERROR).any():
            break
        offset, start = offset + step / np.maximum(np.abs(step), 1), modes.predictor
    point = modes.point(with_information=True)
    observed = blocks.eliminate(point.observed, point.score, cross, own, own_score)
    cross[..., response.terms :] = 0
    expected = blocks.eliminate(point.expected, point.score, cross, own, own_score)
    return point._replace(
        loglik=np.where((np.abs(step) <= MODE_CHANGE).all(1), point.loglik, np.nan),
        score=observed.score,
        observed=observed.information,
        expected=expected.information,
    )


def _by_kernel(
    response: Response, values: Floats, start: Floats, with_information: bool, with_units: bool
) -> LaplaceValue:
    effects, (total, size), shape = response.effects, values.shape, response.means.shape
    covariance, slopes, curvatures = effects.shared(values[:, response.terms :])
    order = np.argsort(effects.kind, kind="stable")
    layout = (*response.sparse_columns, effects.loadings, effects.kind, order)
    numbers = (*shape[2:], effects.follows_people, effects.own)
    data = (response.sizes, response.means, response.covariates, start, values[:, None])
    score = np.empty((total, 1, size + 1))
    matrices = [(size, size), (len(effects.names),) * 2, covariance.shape[1:]]
    # The kernel skips an output that has no rows.
    rows, unit_rows = (total if wanted else 0 for wanted in (with_information, with_units))
    average, traces, by_shared = (np.empty((rows, *each)) for each in matrices)
    by_unit = [np.empty((count, *shape[1:])) for count in (rows, unit_rows, unit_rows)]
    out = (score, average[:, None], traces[:, None], by_shared, *by_unit)
    _KERNEL(
        (*map(np.ascontiguousarray, layout), *numbers),
        tuple(_flat(np.require(array, float, ["C", "W"])) for array in (*data, covariance, slopes)),
        tuple(map(_flat, out)),
        response.binary,
    )
    if with_information:
        average, traces = informations(average, traces, by_shared, curvatures)
    return LaplaceValue(score[:, 0, -1], score[:, 0, :-1], average, traces, *by_unit)


def _flat(array: Floats) -> Floats:
    return array.reshape(*array.shape[:2], prod(array.shape[2:]))
