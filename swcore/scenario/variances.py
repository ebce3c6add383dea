"""The variance components, each declared once.

The covariance of a cluster's effects is the sum of variance × pattern over the components that
a structure has (Li et al. 2021, section 3). Generator, fitters, power, equations, R scripts and
controls all read these declarations. They sit below the scenario, whose truth takes their keys.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from swcore.arrays import Floats


@dataclass(frozen=True)
class Shape:
    """A parameter of a pattern, typed as `key`. Its likelihood can have several peaks, so the
    fitter sets out from each of `starts`."""

    name: str
    words: str
    key: str
    bounds: tuple[float, float]
    starts: tuple[float, ...]


@dataclass(frozen=True)
class Component:
    """One term of the covariance.

    words: what messages call its parameter.
    pattern: of times (periods), treatment (..., periods), nesting (2, periods; or None) and the
        value of `shape` if it has one, to (..., periods, periods). The shape may be a jet, so
        only +, * and ** apply to it. The two person-level terms have none.
    equation: its symbol and its law in LaTeX, and a caption.
    key: the truth's key for its SD or, with a `partner`, for that effect's correlation with the
        cluster's level. A key that `TruthSpec` does not spell out is made from `words`.
    forms: the keys that stand for it when the truth is typed as correlations; the first that is
        still free is used. With none, `key` serves both ways.
    share: its place in the variance under control that the ICC divides up. With none, it is added
        on top of the typed ICC and total SD.
    formula: its term for lme4, if there is one.
    unit: of times, the variance that moves the outcome by about 1. Starts are a share of it.
    typical: the value of a key made from `words`, in a structure that was just picked.
    """

    name: str
    words: str
    pattern: Callable[..., Any] | None
    equation: tuple[str, str, str]
    key: str = ""
    forms: tuple[str, ...] = ()
    share: Literal["", "lasting", "passing", "nested", "person", "residual"] = ""
    formula: str = ""
    shape: Shape | None = None
    partner: str = ""
    unit: Callable[[Floats], float] = lambda _: 1.0
    typical: float = 0.1

    @property
    def quantity(self) -> str:
        """Its name in a table of results."""
        return f"var_{self.name}"

    @property
    def by_arm(self) -> bool:
        """Whether its pattern depends on the treatment, and so differs between sequences."""
        if self.pattern is None:
            return False
        shape = [0.5] if self.shape else []
        return np.ndim(self.pattern(np.arange(1.0, 4), np.eye(3), np.zeros((2, 3)), *shape)) > 2


def lags(times: Floats) -> Floats:
    return np.abs(times[:, None] - times)


def pairs(values: Any, combine: Callable[[Any, Any], Any] = np.multiply) -> Floats:
    """(..., periods) to (..., periods, periods): each period's value combined with each other's."""
    return 1.0 * combine(values[..., :, None], values[..., None, :])


def _everywhere(times: Floats, *_: Any) -> Floats:
    return np.ones((len(times), len(times)))


def drift_pattern(times: Floats, decay: Any, sizes: Any = 1e12) -> Floats:
    """The mean of r^|s − t| over the people of two cells, who arrive evenly (Grantham et al. 2019).

    With m = `sizes` (..., periods) and q = r^(1/m), it is (1 + q)/u − 2q(1 − r)/u² within a period,
    where u = m(1 − q), and h h′ r^(d − 1) for periods d apart, where h = √q (1 − r)/u. By default m
    is infinite, which is the same as two people at random times in their periods.
    """
    people = np.maximum(sizes * np.ones(len(times)), 1)[..., None]
    with np.errstate(divide="ignore"):
        rate = np.maximum(-np.log(decay), 1e-100)
    step, lost = np.exp(-rate / people), -np.expm1(-rate)
    spread = -people * np.expm1(-rate / people)
    small = np.minimum(rate, 1e-4)
    series = 1 - (1 - people**-2.0) * small * (1 / 3 - small / 12)
    within = np.where(rate < 1e-4, series, (1 + step - 2 * step * lost / spread) / spread)
    edge, apart = np.sqrt(step) * lost / spread, lags(times)
    return np.where(apart > 0, edge * edge.mT * decay ** np.maximum(apart - 1, 0), within)


# Negative decay is allowed in a fit, as in R's AR(1) models.
DECAY = Shape("decay", "the decay", "cac", (-1.0, 1.0), (0.8, 0.1, -0.7))
PERSON_DECAY = Shape("person_decay", "the person-level decay", "iac", (-1.0, 1.0), (0.4,))

_DECLARED = (
    Component(
        "residual",
        "the residual variance",
        None,
        (r"\epsilon_{ijk}", r"\epsilon_{ijk} \sim (0, \sigma^2)", "residual"),
        key="residual_sd",
        share="residual",
    ),
    Component(
        "cluster",
        "the cluster variance",
        _everywhere,
        (r"\alpha_i", r"\alpha_i \sim (0, \tau_\alpha^2)", "cluster"),
        key="cluster_sd",
        forms=("icc",),
        share="lasting",
        formula="(1 | cluster)",
    ),
    Component(
        "cluster_period",
        "the cluster-period variance",
        lambda times, *_: np.eye(len(times)),
        (r"\gamma_{ij}", r"\gamma_{ij} \sim (0, \tau_\gamma^2)", "cluster-period"),
        key="cluster_period_sd",
        forms=("cac", "lasting_share"),
        share="passing",
        formula="(1 | cluster:period)",
    ),
    Component(
        "decaying",
        "the decaying cluster variance",
        lambda times, _treatment, _nesting, decay: decay ** lags(times),
        (r"\eta_{ij}", r"\cov(\eta_{ij}, \eta_{il}) = \tau_\eta^2 r^{|j-l|}", "cluster, decaying"),
        key="cluster_sd",
        forms=("icc",),
        share="lasting",
        shape=DECAY,
    ),
    Component(
        "drifting",
        "the drifting cluster variance",
        lambda times, _treatment, _nesting, decay: drift_pattern(times, decay),
        (
            r"\eta_i(t_{ijk})",
            r"\cov(\eta_i(s), \eta_i(t)) = \tau_\eta^2 r^{|s-t|}",
            "cluster, drifting",
        ),
        key="cluster_sd",
        forms=("icc",),
        share="lasting",
        shape=DECAY,
    ),
    Component(
        "typed",  # A truth only. Its value is the whole matrix.
        "the cluster variance",
        _everywhere,
        (r"\eta_{ij}", r"\cov(\eta_{ij}, \eta_{il}) = \tau_\eta^2 r_{jl}", "cluster, as typed"),
        key="cluster_sd",
        forms=("icc",),
        share="lasting",
    ),
    Component(
        "treatment",
        "the variance of the effect",
        lambda _times, treatment, _nesting: pairs(treatment),
        (r"\nu_i X_{ij}", r"\nu_i \sim (0, \tau_\nu^2)", "the cluster's own effect"),
        key="treatment_sd",
        forms=("icc_treated",),
        formula="(0 + treated | cluster)",
    ),
    Component(
        "treatment_covariance",
        "the correlation of the random effects",
        lambda _times, treatment, _nesting: pairs(treatment, np.add),
        ("", r"\cov(\nu_i, \text{level}) = \sigma_\nu", "tied to its level"),
        key="treatment_correlation",
        partner="treatment",
    ),
    Component(
        "slope",
        "the variance of the slopes",
        lambda times, *_: pairs(times),
        (r"\xi_i\, j", r"\xi_i \sim (0, \tau_\xi^2)", "slope"),
        key="slope_sd",
        unit=lambda times: float(times[-1]) ** -2,
    ),
    Component(
        "slope_covariance",
        "the correlation of the random effects",
        lambda times, *_: pairs(times, np.add),
        ("", r"\cov(\alpha_i, \xi_i) = \sigma_\xi", "tied to its level"),
        key="slope_correlation",
        partner="slope",
    ),
    Component(
        "person",
        "the person variance",
        None,
        (r"\phi_{ik}", r"\phi_{ik} \sim (0, \tau_\phi^2)", "person"),
        key="person_sd",
        forms=("iac",),
        share="person",
        formula="(1 | cluster:person)",
    ),
    Component(
        "division",
        "the division variance",
        lambda _times, _treatment, nesting: pairs(nesting[0], np.equal),
        ("d_{im}", r"d_{im} \sim (0, \tau_d^2)", "division"),
        share="nested",
        formula="(1 | cluster:division)",
    ),
    Component(
        "provider",
        "the provider variance",
        lambda _times, _treatment, nesting: pairs(nesting[1], np.equal),
        ("p_{ij}", r"p_{ij} \sim (0, \tau_p^2)", "provider"),
        share="nested",
        formula="(1 | cluster:provider)",
    ),
)

COMPONENTS = {component.name: component for component in _DECLARED}
SHAPES = {shape.name: shape for shape in (*(c.shape for c in _DECLARED), PERSON_DECAY) if shape}
