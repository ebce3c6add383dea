"""The named structures: which components each has, and how a fitter searches over them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from swcore.correlation.components import Components, independent_periods
from swcore.correlation.jets import cos_and_sin
from swcore.design.schedule import Schedule


@dataclass(frozen=True)
class Structure:
    """`terms` are fields of `Components`. `shared_decay` gives people the cluster's decay."""

    name: str
    title: str
    meaning: str
    terms: tuple[str, ...]
    shared_decay: bool = False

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
    def lasting(self) -> str:
        """The cluster-level term that carries over from period to period."""
        return "decaying" if self.has("decaying") else "cluster"

    @property
    def parameters(self) -> tuple[str, ...]:
        """What the fitter varies: an angle stands in for a covariance."""
        searched = ("angle" if term.endswith("_covariance") else term for term in self.terms)
        return ("residual", *searched)

    def components(self, values: Mapping[str, Any], schedule: Schedule) -> Components:
        """The components at `values` of the fitter's parameters.

        Two correlated effects are written as one shared effect, split between them by an
        angle, plus an independent remainder. Any variances >= 0 then give a valid covariance.
        """
        parts = dict(values)
        if self.shared_decay:
            parts["person_decay"] = parts["decay"]
        if "angle" in parts:
            cos, sin = cos_and_sin(parts.pop("angle"))
            partner = "slope" if self.has("slope") else "treatment"
            shared = parts[self.lasting]
            reach = independent_periods(parts["decay"], schedule.times) if "decay" in parts else 1.0
            parts[self.lasting] = shared * cos * cos
            parts[f"{partner}_covariance"] = shared * cos * sin
            parts[partner] = parts[partner] + shared * sin * sin * reach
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
    if base.has("division"):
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
    return [base, varying] if base.has("slope", "typed") else [base, varying, correlated]


OLS = Structure("OLS", "Ordinary least squares", "Everyone is treated as independent.", ())

STRUCTURES = {variant.name: variant for base in _BASES for variant in _variants(base)}
WORKING_MODELS = {"OLS": OLS} | {
    name: structure for name, structure in STRUCTURES.items() if not structure.has("typed")
}
