"""Fit one working model to a real trial, and report it under the names in `quantity`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from swcore.analysis.informative import Informative, informative, separation_on_treatment
from swcore.arrays import Floats
from swcore.design.mean_model import build_mean_model
from swcore.errors import UndefinedError
from swcore.fitting.estimator import Estimator
from swcore.fitting.record import Estimates
from swcore.inference.methods import STANDARD_ERRORS, errors_of, rules_of
from swcore.inference.permutation import permutation_p_values
from swcore.inference.wald import Wald
from swcore.io.trial import Trial
from swcore.notes import Note, note
from swcore.scenario.model import AnalysisSpec

_MATCHED_SANDWICHES = ("CR0", "CR2", "CR3")


@dataclass(frozen=True, eq=False)
class FittedModel:
    """`used` is the `trial` without the parts that say nothing about treatment."""

    trial: Trial
    used: Informative
    fitter: Estimator
    data: Any
    fit: Estimates

    @cached_property
    def wald(self) -> Wald:
        return Wald(self.fit)

    @property
    def errors(self) -> list[str]:
        return errors_of(self.fitter)

    def permutation_p(
        self, permutations: int, seed: int, pulse: Callable[[], None] = lambda: None
    ) -> tuple[float, int]:
        """The p-value, and how many refits failed."""
        fit = self.fit
        p_values, failed = permutation_p_values(
            self.fitter,
            self.data,
            fit,
            permutations,
            streams=lambda _: np.random.default_rng(seed),
            varying=bool(np.ptp(fit.schedule.sizes)),
            pulse=pulse,
        )
        return float(p_values[0]), int(failed[0])

    def quantities(self, notes: list[Note]) -> dict[str, float]:
        """NaN where a quantity is undefined, with the reason added to `notes`."""
        found = {"estimate": float(self.fit.estimate[0])}
        for name, compute, fallback in self._inference():
            try:
                found[name], reason = float(compute()[0]), fallback
            except UndefinedError as error:
                found[name], reason = np.nan, str(error)
            if np.isnan(found[name]):
                notes.append(note("undefined", self.fitter.name, quantity=name, reason=reason))
        return found | self.parameters

    def _inference(self) -> Iterator[tuple[str, Callable[[], Floats], str]]:
        few = "There are too few clusters for it."
        for se in self.errors:
            yield f"se_{se}", partial(self.wald.standard_error, se), STANDARD_ERRORS[se].if_missing
        for name in rules_of(self.fitter):
            if name == "BM":
                yield from (
                    (f"df_BM_{se}", partial(self.wald.df, name, se), few)
                    for se in _MATCHED_SANDWICHES
                )
            elif name != "normal":
                yield f"df_{name}", partial(self.wald.df, name, "CR0"), few
        if self.fit.mean.effect_terms > 1:
            joint = Wald(self.fit, joint=True)
            first = ("KR", "KR") if "KR" in self.errors else ("clusters-2", "model")
            for rule_name, se in (first, ("BM", "CR2")):
                yield f"p_global_{se}", partial(joint.p_value, rule_name, se), few
            curve = self.fit.effects @ self.fit.mean.curve.T
            for index, time in enumerate(self.trial.schedule.exposure_times):
                yield f"effect_at_{time}", partial(np.take, curve, index, axis=1), ""

    @cached_property
    def parameters(self) -> dict[str, float]:
        return self.fitter.report(self.fit, self.trial.loglik_constant)


def fit_model(
    trial: Trial, fitter: Estimator, spec: AnalysisSpec, estimand: str | int
) -> FittedModel:
    """Raises `UndefinedError`, with the reason, for a model that cannot be fitted."""
    used = informative(trial, fitter, build_mean_model(trial.schedule, spec, estimand))
    observed, schedule = used.trial.observed, used.trial.schedule
    centre = fitter.family.name == "gaussian" and fitter.models_mean
    data = fitter.reduce(observed.centred if centre else observed)
    fitter.check(data, schedule, used.mean)
    fit = fitter.fit(data, schedule, used.mean)
    if not fit.converged[0]:
        raise UndefinedError(f"The fit did not converge. {_likely_cause(used.trial, fitter)}")
    return FittedModel(trial, used, fitter, data, fit)


def _likely_cause(trial: Trial, fitter: Estimator) -> str:
    if separated := separation_on_treatment(trial, fitter):
        return separated
    if np.ptp(trial.observed.mean) == 0:
        return "The outcome never varies."
    advice = f" The usual next step is {fitter.fallback}." * bool(fitter.fallback)
    return fitter.likely_failure + advice
