"""The restricted likelihood of a large batch, with the residual variance profiled out.

Variances are in units of the residual's, which stays at 1. With the kernel's log determinant D
and squares Q on ν = N − p degrees of freedom, σ² = Q/ν and the criterion is
−(D + ν log 2πσ² + ν)/2.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from swcore.arrays import Floats, Ints, select
from swcore.correlation.autodiff import Jet, as_jet
from swcore.correlation.structures import Structure
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import CellTrials
from swcore.fitting.linear.sums import PersonSums
from swcore.fitting.newton import Evaluation
from swcore.kernels.calling import Kernel
from swcore.kernels.constants import DENSE, IDENTITY, NOBODY, ONES
from swcore.scenario.variances import Component

_MOST_ENTRIES = 400_000  # Of all clusters' matrices, which the kernel holds for each replicate.
_NO_CONTRAST = np.zeros(0)
_TERMS = Kernel("swcore.kernels.reml_profile", "profile_terms")
_RANK_ONE_TERMS = Kernel("swcore.kernels.reml_rank_one", "rank_one_terms")


class KernelDesign(NamedTuple):
    """The design, as the kernel reads it. Clusters that share a covariance form a class.

    `members[starts[k]:starts[k + 1]]` are the clusters of class k, and `kinds[arms[k]]` numbers
    its entries of G among the distinct ones. `entries` (period, column) and `entry_values` list
    each cluster's non-zero fixed effects. `pairs` (two periods, two columns; both flattened) and
    `pair_values` list their products, summed over a class; `pair_shares` halves the diagonal's.
    `curved` says that C has second derivatives, and `forms` which slopes are special.
    """

    periods: int
    fixed: int
    parameters: int
    distinct: int
    curved: bool
    forms: Ints
    starts: Ints
    members: Ints
    arms: Ints
    kinds: Ints
    entry_spans: Ints
    entries: Ints
    entry_values: Floats
    pair_spans: Ints
    pairs: Ints
    pair_values: Floats
    pair_shares: Floats


class Data(NamedTuple):
    """The `trials` to evaluate, with their clusters in `orders`. Arrays are (replicates or 1,
    clusters or 1, numbers). `own` is the person-level parameter's place, or 0. With a `contrast`,
    the terms are of XBc in place of the residuals."""

    trials: Ints
    orders: Ints
    variables: int
    noise: Floats
    means: Floats
    within: Floats
    own: int
    blocks: int
    products: Floats
    weights: Floats
    contrast: Floats


class Terms(NamedTuple):
    """By trial. `firsts` (2, parameters): D and Q, each followed by D's slopes or Q's falls.
    `seconds` (2, parameters, parameters): traces, and average. `bends` (2, distinct entries + 1):
    what G's second derivatives multiply in each, then the person-level second derivative.
    `shifts` (parameters, columns): −β, and then its slope by each parameter."""

    firsts: Floats
    seconds: Floats
    bends: Floats
    shifts: Floats


class _Pattern(NamedTuple):
    """A component's distinct entries: `factor` × shape ^ `exponent`."""

    name: str
    factor: Floats
    shape: str
    exponent: Floats


@lru_cache(maxsize=16)
def _patterns(structure: Structure, schedule: Schedule) -> tuple[Ints, list[_Pattern]] | None:
    """Each sequence's entries of G as numbers of distinct entries, and those entries by component.
    None if some shape enters other than as a power."""
    treatment = np.nan_to_num(schedule.pattern)[: None if structure.by_arm else 1]
    declared = [component for component in structure.declared if component.pattern]
    columns: list[Floats] = [np.zeros((*treatment.shape, schedule.periods))]

    def pattern_at(component: Component, value: float) -> Floats:
        assert component.pattern
        shape = [value] if component.shape else []
        return component.pattern(schedule.times, treatment, schedule.nesting, *shape)

    # The pattern at 1 and ½ gives each entry's power of the shape, and that at 0.3 tests it.
    for component in declared:
        one, half, other = (columns[0] + pattern_at(component, value) for value in (1.0, 0.5, 0.3))
        halving = np.divide(half, one, out=np.ones_like(one), where=one != 0)
        exponent = np.round(-np.log2(halving), 12)
        if not np.allclose(one * 0.3**exponent, other, rtol=1e-10, atol=0):
            return None
        columns += [one, exponent]
    flat = np.stack(columns, axis=-1).reshape(-1, len(columns))
    distinct, kinds = np.unique(flat, axis=0, return_inverse=True)
    return kinds.reshape(len(treatment), -1), [
        _Pattern(c.name, factor, c.shape.name if c.shape else "", exponent)
        for c, factor, exponent in zip(declared, distinct.T[1::2], distinct.T[2::2], strict=True)
    ]


def _pairs(designs: Floats, columns: int) -> tuple[Ints, Floats]:
    """The non-zero Σ X[j, a] X[l, b] with a ≥ b over `designs` (clusters, periods, fixed)."""
    periods = designs.shape[1]
    period, column = np.nonzero(designs.any(0))
    values = designs[:, period, column]
    products = (values.T @ values) * (column[:, None] >= column)
    left, right = np.nonzero(products)
    places = [period[left] * periods + period[right], column[left] * columns + column[right]]
    return np.column_stack(places), products[left, right]


@lru_cache(maxsize=16)
def _layout(
    structure: Structure, schedule: Schedule, mean: MeanModel, variables: int, sizes: bytes
) -> KernelDesign:
    """`sizes` numbers the clusters that are alike in their people."""
    found = _patterns(structure, schedule)
    assert found is not None
    kinds, columns = found[0], mean.columns.copy()
    terms, fixed = mean.effect_terms, columns.shape[-1]
    if mean.period_effects:  # An indicator for the first period spans the same, with fewer entries.
        columns[..., terms] -= columns[..., terms + 1 :].sum(-1)
    arm = schedule.sequence if structure.by_arm else np.zeros_like(schedule.sequence)
    kind = np.unique(arm * schedule.clusters + np.frombuffer(sizes, int), return_inverse=True)[1]
    members = np.argsort(kind, kind="stable")
    starts = np.searchsorted(kind[members], np.arange(kind.max() + 2))
    spans: dict[bytes, tuple[int, int]] = {}
    values: list[Floats] = []
    pairs, pair_spans = [], []
    for clusters in np.split(members, starts[1:-1]):
        if (key := columns[clusters].tobytes()) not in spans:
            places, products = _pairs(columns[clusters], fixed + variables)
            taken = sum(map(len, values))
            spans[key] = taken, taken + len(products)
            pairs.append(places)
            values.append(products)
        pair_spans.append(spans[key])
    joined, pair_values = np.concatenate(pairs), np.concatenate(values)
    on_diagonal = joined[:, 1] % (fixed + variables + 1) == 0
    cluster, period, column = np.nonzero(columns)
    linear = set(structure.parameters[1:]) <= {pattern.name for pattern in found[1]}
    forms = np.full(len(structure.parameters), DENSE)
    for name, factor, shape, _ in found[1]:
        if not (shape or structure.covariance):
            ones, eye = factor[kinds] == 1, factor[kinds] == np.eye(schedule.periods).ravel()
            form = ONES if ones.all() else IDENTITY if eye.all() else DENSE
            forms[structure.parameters.index(name)] = form
    return KernelDesign(
        *(schedule.periods, fixed, len(structure.parameters), int(kinds.max()) + 1),
        *(not linear, forms),
        *(starts, members, arm[members[starts[:-1]]], kinds),
        np.searchsorted(cluster, np.arange(schedule.clusters + 1)),
        np.column_stack([period, column]),
        columns[cluster, period, column],
        *(np.array(pair_spans), joined, pair_values, pair_values / (1 + on_diagonal)),
    )


def suits_profile(structure: Structure, schedule: Schedule, mean: MeanModel) -> bool:
    """The residual variance must be well determined, and people have one parameter at most."""
    small = schedule.sizes.size * schedule.periods <= _MOST_ENTRIES and not mean.blocks
    replicated = schedule.sizes.max() > 1 and not (structure.serial and structure.has("person"))
    with np.errstate(invalid="ignore", divide="ignore"):
        return bool(small and replicated and _patterns(structure, schedule) is not None)


@dataclass(frozen=True, eq=False)
class ProfileLikelihood:
    """`df` and `constant` are by trial; `constant` is the Σ log n of cells, which C leaves out."""

    structure: Structure
    schedule: Schedule
    layout: KernelDesign
    data: Data
    people: PersonSums | None
    df: Floats
    constant: Floats

    def take(self, index: Ints) -> "ProfileLikelihood":
        return self.reallocated(index, select(self.data.orders, index))

    def reallocated(self, index: Ints, orders: Ints) -> "ProfileLikelihood":
        data = self.data._replace(trials=self.data.trials[index], orders=orders.astype(int))
        return replace(self, data=data, df=self.df[index], constant=self.constant[index])

    @property
    def rank_one(self) -> bool:
        """Whether each cluster's C is diagonal plus a constant, and is shared with no other."""
        layout, forms = self.layout, self.layout.forms[1:].tolist()
        simple = DENSE not in forms and len(set(forms)) == len(forms)
        plain = self.people is None and self.data.variables == 1
        return simple and plain and len(layout.arms) == len(layout.members)

    def evaluate(self, values: Floats) -> Evaluation:
        return self.profiled(*self.terms(values))

    def without_slopes(self) -> "ProfileLikelihood":
        """Its terms take a third of the time."""
        layout = self.layout._replace(parameters=1, curved=False)
        return self if self.people else replace(self, layout=layout)

    def value(self, values: Floats) -> tuple[Floats, Floats]:
        """The criterion and the residual variance alone."""
        terms = self.without_slopes().terms(values)[0]
        return self._loglik(terms), self.residual_variance(terms)

    def _loglik(self, terms: Terms) -> Floats:
        spread = np.log(2 * np.pi * self.residual_variance(terms)) + 1
        return -(terms.firsts[:, 0, 0] + self.df * spread) / 2

    def terms(self, values: Floats, contrast: Floats = _NO_CONTRAST) -> tuple[Terms, Floats]:
        """The kernel's terms, and what C's second derivatives add to D's and take from Q's."""
        total, count, own = len(values), self.layout.parameters, self.data.own
        covariance = self._covariance(values)
        table = np.zeros((total, count, self.layout.distinct))
        for index, part in {0: covariance.value, **covariance.first}.items():
            table[:, index] = part
        data = self.data._replace(contrast=contrast)
        if self.people:
            weights, factors, information = self.people.weights(values[:, own, None])
            stacked = np.hstack([weights.value, weights.first[0], weights.second[0, 0]])
            data = data._replace(weights=stacked[:, None])
        columns = self.layout.fixed + data.variables
        shapes = (2, count), (2, count, count), (2, table.shape[2] + 1), (count, columns)
        terms = Terms(*(np.empty((total, *shape)) for shape in shapes))
        flat = Terms(*(array.reshape(total, 1, -1) for array in terms))
        kernel = _RANK_ONE_TERMS if self.rank_one else _TERMS
        kernel(self.layout, data, table.reshape(total, 1, -1), flat)

        curvature = np.zeros((total, 2, count, count))
        for (a, b), second in covariance.second.items():
            bent = np.vecdot(terms.bends[..., :-1], np.atleast_2d(second)[:, None])
            curvature[:, :, a, b] = curvature[:, :, b, a] = bent
        terms.firsts[:, 0, 0] += self.constant
        if self.people:
            counts, rate = self.people.counts[data.trials], factors.first[0] / factors.value
            bend = factors.second.get((0, 0), 0.0) / factors.value - rate**2
            terms.firsts[:, 0, 0] += np.vecdot(counts, np.log(factors.value))
            terms.firsts[:, 0, own] += np.vecdot(counts, rate)
            # The people's own information stands in for the trace, which it slightly exceeds.
            extra = np.vecdot(counts, information)
            terms.seconds[:, 0, own, own] += extra
            curvature[:, :, own, own] += terms.bends[..., -1]
            curvature[:, 0, own, own] += np.vecdot(counts, bend) + extra
        return terms, curvature

    def _covariance(self, values: Floats) -> Jet:
        """G's distinct entries (trials, entries)."""
        jets: dict[str, Any] = {"residual": 1.0}
        for index, name in enumerate(self.structure.parameters[1:], 1):
            slopes = {index: 1.0} if self.layout.parameters > 1 else {}
            jets[name] = Jet(values[:, index, None], slopes)
        parts, total = self.structure.components(jets, self.schedule), as_jet(0.0)
        for name, factor, shape, exponent in _patterns(self.structure, self.schedule)[1]:  # type: ignore[index]
            pattern = getattr(parts, shape) ** exponent * factor if shape else factor
            total = total + getattr(parts, name) * pattern
        return total

    def profiled(self, terms: Terms, curvature: Floats) -> Evaluation:
        df, variance = self.df, self.residual_variance(terms)
        slopes, falls = terms.firsts[:, 0].copy(), terms.firsts[:, 1] / variance[:, None]
        slopes[:, 0] = falls[:, 0] = 0
        traces, average = terms.seconds[:, 0], terms.seconds[:, 1]
        observed = (2 * average - curvature[:, 1]) / variance[:, None, None] - _outer(falls, df)
        observed += curvature[:, 0] - traces
        expected = traces - _outer(slopes, df)
        return Evaluation(self._loglik(terms), (falls - slopes) / 2, observed / 2, expected / 2)

    @property
    def least_variance(self) -> Floats:
        """A residual variance below this is mostly rounding error."""
        flat = self.data.means.reshape(len(self.data.means), -1)
        return 1e-12 * (np.vecdot(flat, flat) / flat.shape[1])[self.data.trials]

    def residual_variance(self, terms: Terms) -> Floats:
        return terms.firsts[:, 1, 0] / self.df


def _outer(slopes: Floats, df: Floats) -> Floats:
    """What profiling the residual variance takes from an information matrix."""
    return slopes[:, :, None] * (slopes / df[:, None])[:, None]


def profile_likelihood(
    sums: CellTrials | PersonSums, schedule: Schedule, mean: MeanModel, structure: Structure
) -> ProfileLikelihood:
    people = sums if isinstance(sums, PersonSums) else None
    cells = sums.cells if isinstance(sums, PersonSums) else sums
    (total, clusters, _, variables), sizes = cells.means.shape, np.maximum(cells.sizes, NOBODY)
    alike = np.arange(clusters)
    if len(sizes) == 1 and not people and (sizes == sizes[:, :1]).all():
        alike = np.zeros(clusters, dtype=int)
    layout = _layout(structure, schedule, mean, variables, alike.tobytes())
    nothing = np.zeros((1, 1, 0))
    data = Data(
        trials=np.arange(total),
        orders=np.arange(clusters)[None],
        variables=variables,
        noise=1 / sizes,
        means=np.ascontiguousarray(cells.means).reshape(total, clusters, -1),
        within=cells.within.sum(1).reshape(total, 1, -1),
        own=0,
        blocks=0,
        products=nothing,
        weights=nothing,
        contrast=_NO_CONTRAST,
    )
    constant = np.zeros(total) if people else np.log(sizes).sum((1, 2)) + np.zeros(total)
    if people:
        name = "decay" if structure.shared_decay else "person_decay" if people.serial else "person"
        data = data._replace(
            within=nothing,
            own=structure.parameters.index(name),
            blocks=people.products.shape[2],
            products=people.products.reshape(total, clusters, -1),
        )
    df = cells.sizes.sum((1, 2)) - (layout.fixed + variables - 1) + np.zeros(total)
    return ProfileLikelihood(structure, schedule, layout, data, people, df, constant)
