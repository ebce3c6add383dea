"""The named structures: which components each has, and how a fitter searches over them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from swcore.correlation.autodiff import cos_and_sin
from swcore.correlation.components import Components, independent_periods
from swcore.design.schedule import Schedule
from swcore.errors import suggest
from swcore.scenario.variances import COMPONENTS, SHAPES, Component


@dataclass(frozen=True)
class Structure:
    """`terms` name components and shapes. `shared_decay` gives people the cluster's decay."""

    name: str
    title: str
    meaning: str
    terms: tuple[str, ...]
    shared_decay: bool = False

    def __post_init__(self) -> None:
        known = [*COMPONENTS, *SHAPES]
        for term in (*self.terms, *(c.shape.name for c in self.declared if c.shape)):
            if term not in known:
                raise ValueError(f"{self.name}: {term!r} is not declared. {suggest(term, known)}")
            if term not in self.terms:
                raise ValueError(f"{self.name}: its terms must include the shape {term!r}.")

    @property
    def declared(self) -> list[Component]:
        return [COMPONENTS[term] for term in self.terms if term in COMPONENTS]

    def has(self, *terms: str) -> bool:
        return any(term in self.terms for term in terms)

    @property
    def base(self) -> str:
        return self.name.removesuffix("-RIC").removesuffix("-RI")

    @property
    def serial(self) -> bool:
        """Whether one person's residuals decay over time."""
        return self.shared_decay or self.has("person_decay")

    @property
    def follows_people(self) -> bool:
        return self.serial or self.has("person")

    @property
    def drifts(self) -> bool:
        """Whether it needs each person's own time, and not just the period."""
        return self.has("drifting")

    @property
    def by_arm(self) -> bool:
        """Whether each sequence has a covariance of its own."""
        return any(component.by_arm for component in self.declared)

    @property
    def sd_only(self) -> list[str]:
        """The keys of its components that can be typed only as an SD on the outcome's scale."""
        return [c.key for c in self.declared if not (c.share or c.forms or c.partner)]

    @property
    def lasting(self) -> str:
        """The cluster-level term that carries over from period to period."""
        return next((c.name for c in self.declared if c.share == "lasting"), "cluster")

    @property
    def covariance(self) -> Component | None:
        """The term that ties a second effect, its partner, to the lasting one."""
        return next((component for component in self.declared if component.partner), None)

    @property
    def parameters(self) -> tuple[str, ...]:
        """What the fitter varies: an angle stands in for a covariance."""
        tied = self.covariance
        return ("residual", *("angle" if tied and t == tied.name else t for t in self.terms))

    @property
    def parameter_words(self) -> list[str]:
        return [(COMPONENTS.get(t) or SHAPES[t]).words for t in ("residual", *self.terms)]

    def components(self, values: Mapping[str, Any], schedule: Schedule) -> Components:
        """The components at `values` of the fitter's parameters.

        Two correlated effects are written as one shared effect, split between them by an
        angle θ, plus an independent remainder: variances v cos²θ and w + v k sin²θ, and covariance
        v cos θ sin θ, where k is `independent_periods`. Any v, w >= 0 then give a valid covariance
        (a spherical form, as in Pinheiro and Bates 1996).
        """
        parts = dict(values)
        if self.shared_decay:
            parts["person_decay"] = parts["decay"]
        if tied := self.covariance:
            cos, sin = cos_and_sin(parts.pop("angle"))
            shared = parts[self.lasting]
            k = independent_periods(parts["decay"], schedule.times) if "decay" in parts else 1.0
            parts[self.lasting] = shared * cos * cos
            parts[tied.name] = shared * cos * sin
            parts[tied.partner] = parts[tied.partner] + shared * sin * sin * k
        return Components(**parts, nesting=schedule.nesting)


_BASES = (
    Structure(
        "EXCH",
        "Exchangeable",
        "People in a cluster are equally alike, however far apart in time.",
        ("cluster",),
    ),
    Structure(
        "NE",
        "Nested exchangeable",
        "People are more alike in the same period than in different periods.",
        ("cluster", "cluster_period"),
    ),
    Structure(
        "DTD",
        "Discrete-time decay",
        "People grow less alike with every period between them.",
        ("decaying", "decay"),
    ),
    Structure(
        "DTD2",
        "Two-parameter decay",
        "Likeness drops once between periods, then decays with each period: M(r0, r).",
        ("decaying", "decay", "cluster_period"),
    ),
    Structure(
        "CTD",
        "Continuous-time decay",
        "People arrive one by one, and grow less alike with the time between them.",
        ("drifting", "decay"),
    ),
    Structure(
        "RC",
        "Random time slopes",
        "Each cluster follows its own straight line over time.",
        ("cluster", "slope", "slope_covariance"),
    ),
    Structure(
        "COHORT",
        "Cluster and person",
        "Each cluster and each person has a lasting level of their own.",
        ("cluster", "person"),
    ),
    Structure(
        "BLOCK",
        "Block exchangeable",
        "Lasting cluster and person levels, and clusters also vary from period to period.",
        ("cluster", "cluster_period", "person"),
    ),
    Structure(
        "COHORT-DTD",
        "Cluster decay and person",
        "The cluster effect decays over time, while each person's level lasts.",
        ("decaying", "decay", "person"),
    ),
    Structure(
        "PD",
        "Proportional decay",
        "Cluster and person effects both decay, at the same rate.",
        ("decaying", "decay"),
        shared_decay=True,
    ),
    Structure(
        "BLENDED-DECAY",
        "Blended decay",
        "Cluster and person effects both decay, each at its own rate.",
        ("decaying", "decay", "person_decay"),
    ),
    Structure(
        "THREE-LEVEL",
        "Three levels",
        "People share a division, such as a class, and divisions a cluster.",
        ("cluster", "division"),
    ),
    Structure(
        "FOUR-LEVEL",
        "Four levels",
        "People share a provider, providers a division, and divisions a cluster.",
        ("cluster", "division", "provider"),
    ),
    Structure(
        "TOEPLITZ",
        "Typed by lag",
        "You give the correlation of cluster effects at each distance in time.",
        ("typed",),
    ),
    Structure(
        "MATRIX",
        "Typed period matrix",
        "You give the correlation of cluster effects between every two periods.",
        ("typed",),
    ),
)


def _variants(base: Structure) -> list[Structure]:
    if base.has("division") or base.drifts:
        return [base]
    varying = replace(
        base,
        name=f"{base.name}-RI",
        title=f"{base.title}, random intervention effect",
        meaning=f"{base.meaning} The effect differs between clusters.",
        terms=(*base.terms, "treatment"),
    )
    correlated = replace(
        varying,
        name=f"{base.name}-RIC",
        title=f"{base.title}, correlated random intervention effect",
        meaning=f"{base.meaning} The effect differs with the cluster's own level.",
        terms=(*varying.terms, "treatment_covariance"),
    )
    return [base, varying] if base.covariance or base.has("typed") else [base, varying, correlated]


OLS = Structure("OLS", "Ordinary least squares", "Everyone is treated as independent.", ())

STRUCTURES = {variant.name: variant for base in _BASES for variant in _variants(base)}
FITTED = {"OLS": OLS} | {name: each for name, each in STRUCTURES.items() if not each.has("typed")}
# Those that are fitted in whole periods, and that the map has a formula for.
WORKING_MODELS = {name: each for name, each in FITTED.items() if not each.drifts}
