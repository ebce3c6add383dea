"""Fit one working model to a real trial, and report it under the names in `quantity`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from swcore import kernels
from swcore.analysis.groupings import with_groupings
from swcore.analysis.informative import Informative, informative, separation_on_treatment
from swcore.arrays import Floats
from swcore.design.mean_model import build_mean_model
from swcore.design.weights import Weights
from swcore.errors import UndefinedError
from swcore.fitting.estimator import Estimator
from swcore.fitting.fixed_weights import fixed_weights
from swcore.fitting.linear.fit import MixedFit
from swcore.fitting.record import Estimates, Fit
from swcore.inference import sandwich
from swcore.inference.methods import STANDARD_ERRORS, errors_of, rules_of
from swcore.inference.permutation import Permuted, allocations_used, permute
from swcore.inference.wald import Wald
from swcore.io.trial import Trial
from swcore.notes import Note, note
from swcore.scenario.model import AnalysisSpec

_TOO_FEW = "There are too few clusters for it."
_WORTH_LOADING = 1_000_000  # Allocations × cells × periods, past which the kernels save time.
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

    def permuted(self, permutations: int, seed: int, alpha: float) -> Permuted:
        sizes = self.fit.schedule.sizes
        if moving := [g.column for g in self.used.trial.groupings if g.column != self.trial.strata]:
            raise UndefinedError(
                f"A permutation test with so many levels of {moving[0]!r} must keep within them. "
                "Name that column as the strata (--strata)."
            )
        # The kernels need sizes that are counts of people, and few columns.
        suited = not (self.trial.observed.weights_only or self.used.trial.groupings)
        effort = allocations_used(self.fit.schedule, permutations) * sizes.size * sizes.shape[1]
        with kernels.enabled(kernels.allowed() and suited and effort > _WORTH_LOADING):
            return permute(
                *(self.fitter, self.data, self.fit, permutations, alpha),
                streams=lambda _: np.random.default_rng(seed),
                varying=bool(np.ptp(sizes)),
            )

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
        for name, reason in self.fitter.own_tests:
            if np.isnan(self.fitter.p_values(self.fit)[name][0]):
                reason = _TOO_FEW if np.isnan(found[f"se_{self.errors[0]}"]) else reason
                notes.append(note("undefined", self.fitter.name, quantity=name, reason=reason))
        if weights := self.weights:
            found |= {f"weight_exposure_{k}": value for k, value in weights.by_exposure.items()}
            found |= {f"weight_period_{k}": value for k, value in weights.by_period.items()}
        return found | self.parameters

    def _inference(self) -> Iterator[tuple[str, Callable[[], Floats], str]]:
        """Each quantity's name, how to compute it, and the reason to give if it is NaN."""
        for se in self.errors:
            yield f"se_{se}", partial(self.wald.standard_error, se), STANDARD_ERRORS[se].if_missing
        for name in rules_of(self.fitter):
            if name == "BM":
                for se in _MATCHED_SANDWICHES:
                    yield f"df_BM_{se}", partial(self.wald.df, name, se), _TOO_FEW
            elif name != "normal":
                yield f"df_{name}", partial(self.wald.df, name, "CR0"), _TOO_FEW
        if self.fit.mean.effect_terms > 1:
            joint = Wald(self.fit, joint=True)
            first = ("KR", "KR") if "KR" in self.errors else ("clusters-2", self.errors[0])
            for rule_name, se in (first, ("BM", "CR2")):
                yield f"p_global_{se}", partial(joint.p_value, rule_name, se), _TOO_FEW
            if (equal := joint.equal_effects()).tests:
                yield "wald_equal_effects", partial(equal.statistic, "model"), _TOO_FEW
                yield "df_equal_effects", partial(np.full, 1, equal.tests), ""
                yield "p_equal_effects", partial(equal.p_value, "clusters-2", "model"), _TOO_FEW
                yield "p_equal_effects_CR2", partial(equal.p_value, "BM", "CR2"), _TOO_FEW
            mean, effects = self.fit.mean, self.fit.effects
            name = "effect_in_period" if mean.by_period else "effect_at"
            curve = effects @ mean.curve.T
            for index, step in enumerate(mean.steps):
                yield f"{name}_{step}", partial(np.take, curve, index, axis=1), ""
            if mean.spec.anticipation_term:
                before = Wald(self.fit, contrasts=np.eye(mean.effect_terms)[:, -1:])
                yield "anticipation", partial(np.take, effects, -1, axis=1), ""
                yield "se_anticipation", partial(before.standard_error, "model"), _TOO_FEW

    @cached_property
    def weights(self) -> Weights | None:
        """Those of a linear model, at its fitted variances."""
        fit = self.fit
        if not isinstance(fit, MixedFit) or fit.schedule.nesting is not None:
            return fixed_weights(self.fitter, fit.schedule, fit.mean, fit.schedule.sizes)
        clusters = fit.clusters
        by_row = sandwich.plain(clusters, clusters.padded(fit.mean.contrast[:, None]))
        by_group = (fit.rows.loading[0].mT @ by_row[0])[..., 0]
        cells = np.zeros(fit.schedule.sizes.shape)
        cells[fit.places[clusters.members]] = by_group[np.nonzero(clusters.members)[0]]
        return Weights(fit.schedule, cells)

    @property
    def estimand(self) -> str:
        """What it estimates, in words."""
        return self.fit.mean.estimand.words(self.trial.schedule)

    @cached_property
    def parameters(self) -> dict[str, float]:
        return self.fitter.report(self.fit, self.trial.loglik_constant)


def fit_model(
    trial: Trial, fitter: Estimator, spec: AnalysisSpec, estimand: str | int
) -> FittedModel:
    """Raises `UndefinedError`, with the reason, for a model that cannot be fitted."""
    if trial.observed.time is not None:
        fitter = fitter.with_offset()
    plain = trial
    if trial.strata and not fitter.adjusts_covariates:  # Its permutations still keep to them.
        plain = trial.with_covariates([each.column != trial.strata for each in trial.covariates])
        others = tuple(each for each in trial.groupings if each.column != trial.strata)
        plain = replace(plain, groupings=others)
    if plain.groupings and not issubclass(fitter.result, Fit):
        raise UndefinedError(
            f"It cannot adjust for as many levels as {plain.groupings[0].column!r} has."
        )
    mean = build_mean_model(trial.schedule, spec, fitter.asked_for(estimand))
    used = informative(plain, fitter, mean)
    used = used._replace(mean=with_groupings(used.mean, used.trial, fitter))
    observed, schedule = used.trial.observed, used.trial.schedule
    centre = fitter.family.linear and fitter.models_mean
    data = fitter.reduce(observed.centred if centre else observed)
    fitter.check(data, schedule, used.mean)
    fit = fitter.fit(data, schedule, used.mean)
    if not fit.converged[0]:
        raise UndefinedError(f"The fit did not converge. {_likely_cause(used.trial, fitter)}")
    if fitter.offset:  # A unit's size may be its time at risk.
        fit = replace(fit, observations=schedule.sizes.sum()[None])
    return FittedModel(trial, used, fitter, data, fit)


def _likely_cause(trial: Trial, fitter: Estimator) -> str:
    if separated := separation_on_treatment(trial, fitter):
        return separated
    if np.ptp(trial.observed.mean) == 0:
        return "The outcome never varies."
    advice = f" The usual next step is {fitter.fallback}." if fitter.fallback else ""
    return fitter.likely_failure + advice
