"""Notes on a result are records. They become sentences on their way to the user."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

_SENTENCES = {
    "stated": "{text}",
    "target": "{model} is scored against the {target}.",
    "estimand": "{model}: the estimand is {words}.",
    "all_failed": "{model}: every fit failed, so there is no result.",
    "some_failed": (
        "{model}: {count:,} of {total:,} fits failed. They are counted under not_converged and "
        "left out of the other measures."
    ),
    "first_failure": "{model} first failed in trial {trial:,}. {reason}.",
    "fallback": (
        "“{label}” is the procedure that people follow: where {model} fails, fit {fallback}. "
        "That gave a result in {count:,} more trials."
    ),
    "empty_periods": (
        "{model}: in {count:,} of {total:,} trials a period had no events, or only events. Such a "
        "period says nothing about treatment, and the model was fitted without it."
    ),
    "uninformative": (
        "{model}: fitted without {part}, where {who} has the event. That says nothing about "
        "treatment."
    ),
    "even_arrivals": (
        "{model}: no column gives each person's time (--arrival), so the people of each "
        "cluster-period are taken to have come at even intervals, in the order of their rows."
    ),
    "poor_laplace": (
        "{model}: the Laplace approximation is poor with about {each:.0f} binary outcomes a "
        "{owner}, and can bias the estimate and its standard error. Compare it with {cure}."
    ),
    "no_quadrature": (
        "{model}: quadrature needs a single random effect, so the Laplace approximation was used."
    ),
    "not_fitted": "{model} could not be fitted. {reason}",
    "undefined": "{model}: {quantity} is undefined. {reason}",
    "method_undefined": "{model} with {method} is undefined. {reason}",
    "method_missing": (
        "{model} with {method} is undefined in {count:,} of {total:,} trials. {reason}"
    ),
    "exact_permutations": "{model}: the permutation test is exact, over all {count:,} allocations.",
    "few_allocations": (
        "{model}: with {count} allocations, a two-sided permutation test cannot reject."
    ),
    "no_interval": "{model}: there is no permutation interval. {reason}",
    "unbounded": (
        "{model}: the {method} interval is unbounded in {count:,} of {total:,} trials, since too "
        "few allocations differ enough. It then covers the truth, and has no width to average."
    ),
    "first_rejection": (
        "{model}: far from the estimate its p-value can rise again, so its permutation interval "
        "ends at the first effect rejected on each side."
    ),
    "aim": "{model} estimates {words}.",
    "failed_refits": (
        "{model}: {count:,} permutation refits failed and were left out of their test."
    ),
}


@dataclass(frozen=True)
class Note:
    """`facts` fill the sentence for the `cause`. They are plain values, so that they can be
    stored. `model` is empty in a note on the whole result. `place` names the points of a sweep
    at which it holds, unless it holds at all."""

    cause: str
    model: str = ""
    facts: dict[str, Any] = field(default_factory=dict, hash=False)
    place: str = ""

    def __str__(self) -> str:
        sentence = _SENTENCES[self.cause].format(model=self.model, **self.facts)
        return f"{sentence} (At {self.place}.)" if self.place else sentence


def note(cause: str, model: str = "", /, **facts: Any) -> Note:
    return Note(cause, model, facts)


def stated(texts: Iterable[str]) -> list[Note]:
    """Notes on the input, which belong to no model and which nothing needs to tell apart."""
    return [note("stated", text=text) for text in texts]


def sentences(notes: Iterable[Note]) -> tuple[str, ...]:
    """What several models say alike is said once, after their names."""
    speakers: dict[Note, list[str]] = {}
    for each in dict.fromkeys(notes):
        shareable = each.cause in ("estimand", "undefined", "uninformative", "failed_refits")
        shareable |= each.cause in ("poor_laplace", "no_quadrature")
        key = replace(each, model="") if shareable else each
        speakers.setdefault(key, []).append(each.model)
    return tuple(str(replace(key, model=", ".join(who))) for key, who in speakers.items())
