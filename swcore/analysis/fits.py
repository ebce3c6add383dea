"""Fit one working model to a real trial, and report it under the names in `quantity`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from swcore.arrays import Floats
from swcore.correlation.conversion import describe
from swcore.design.mean_model import build_mean_model
from swcore.errors import UndefinedError
from swcore.fitting.fitters import Fitter, Reduced, fit_size
from swcore.fitting.gee.fit import GeeFit
from swcore.fitting.glmm.laplace import LaplaceFit
from swcore.fitting.linear.fit import MixedFit
from swcore.fitting.record import Fit
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS
from swcore.inference.permutation import permutation_p_values
from swcore.inference.wald import Wald
from swcore.io.trial import Trial
from swcore.scenario.model import AnalysisSpec

_VARIANCES = (
    "residual",
    "cluster",
    "cluster_period",
    "decaying",
    "treatment",
    "slope",
    "person",
    "division",
    "provider",
)
_MATCHED_SANDWICHES = ("CR0", "CR2", "CR3")


@dataclass(frozen=True, eq=False)
class FittedModel:
    trial: Trial
    fitter: Fitter
    data: Reduced
    fit: Fit

    @cached_property
    def wald(self) -> Wald:
        return Wald(self.fit)

    @property
    def errors(self) -> list[str]:
        return [
            n
            for n, e in STANDARD_ERRORS.items()
            if self.fitter.linear_mixed or not e.linear_mixed_only
        ]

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
            batch=fit_size(
                self.data, fit.schedule, fit.mean, varying=bool(np.ptp(fit.schedule.sizes))
            ),
            pulse=pulse,
        )
        return float(p_values[0]), int(failed[0])

    def quantities(self, notes: list[str]) -> dict[str, float]:
        """NaN where a quantity is undefined, with the reason added to `notes`."""
        found = {"estimate": float(self.fit.estimate[0])}
        for name, compute, fallback in self._inference():
            try:
                found[name], reason = float(compute()[0]), fallback
            except UndefinedError as error:
                found[name], reason = np.nan, str(error)
            if np.isnan(found[name]):
                notes.append(f"{self.fitter.name}: {name} is undefined. {reason}")
        return found | self.parameters

    def _inference(self) -> Iterator[tuple[str, Callable[[], Floats], str]]:
        few = "There are too few clusters for it."
        for se in self.errors:
            yield f"se_{se}", partial(self.wald.standard_error, se), STANDARD_ERRORS[se].if_missing
        for name, rule in DEGREES_OF_FREEDOM.items():
            if name == "BM":
                yield from (
                    (f"df_BM_{se}", partial(self.wald.df, name, se), few)
                    for se in _MATCHED_SANDWICHES
                )
            elif name != "normal" and (self.fitter.linear_mixed or not rule.linear_mixed_only):
                yield f"df_{name}", partial(self.wald.df, name, "CR0"), few
        if self.fit.mean.effect_terms > 1:
            joint = Wald(self.fit, joint=True)
            first = ("KR", "KR") if self.fitter.linear_mixed else ("clusters-2", "model")
            for rule_name, se in (first, ("BM", "CR2")):
                yield f"p_global_{se}", partial(joint.p_value, rule_name, se), few
            curve = self.fit.effects @ self.fit.mean.curve.T
            for index, time in enumerate(self.fit.schedule.exposure_times):
                yield f"effect_at_{time}", partial(np.take, curve, index, axis=1), ""

    @cached_property
    def parameters(self) -> dict[str, float]:
        fit = self.fit
        if isinstance(fit, GeeFit):
            names = [
                f"alpha{i}" if fit.model.adjusted else "alpha" for i in range(fit.alpha.shape[1])
            ]
            return dict(zip(names, map(float, fit.alpha[0]), strict=True)) | {
                "scale": float(fit.scale[0])
            }
        if isinstance(fit, LaplaceFit):
            found = {
                f"var_{term}": float(v)
                for term, v in zip(fit.structure.terms, fit.variances[0], strict=True)
            }
            name, loglik, count = (
                "loglik",
                fit.loglik[0] + self.trial.loglik_constant,
                fit.values.shape[1],
            )
        else:
            assert isinstance(fit, MixedFit)
            parts = fit.components(0)
            found = {
                f"var_{t}": float(getattr(parts, t))
                for t in _VARIANCES
                if getattr(parts, t) is not None
            }
            described = describe(fit.structure, parts)
            found |= {"decay": described["cac"]} if fit.structure.has("decay") else {}
            found |= {key: value for key, value in described.items() if not key.endswith("_sd")}
            name, loglik, count = "reml_loglik", fit.loglik[0], fit.parameters + fit.values.shape[1]
        return found | {
            "singular": float(fit.singular[0]),
            name: float(loglik),
            "aic": float(2 * count - 2 * loglik),
            "bic": float(np.log(fit.observations[0]) * count - 2 * loglik),
        }


def fit_model(trial: Trial, fitter: Fitter, spec: AnalysisSpec, estimand: str | int) -> FittedModel:
    """Raises `UndefinedError`, with the reason, for a model that cannot be fitted."""
    mean = build_mean_model(trial.schedule, spec, estimand)
    data = fitter.reduce(
        trial.observed.centred if fitter.family.name == "gaussian" else trial.observed
    )
    fitter.check(data, trial.schedule, mean)
    fit = fitter.fit(data, trial.schedule, mean)
    if not fit.converged[0]:
        raise UndefinedError(f"The fit did not converge. {_likely_cause(trial, fitter)}")
    return FittedModel(trial, fitter, data, fit)


def _likely_cause(trial: Trial, fitter: Fitter) -> str:
    schedule, means = trial.schedule, trial.observed.cells().means[0, ..., -1]
    if fitter.family.name != "gaussian":
        groups = {
            "the control arm": schedule.treatment == 0,
            "the treated arm": schedule.treatment > 0,
        }
        if schedule.nesting is None:
            groups |= {
                f"period {name!r}": np.arange(schedule.periods) == j
                for j, name in enumerate(trial.periods)
            }
        for name, cells in groups.items():
            inside = means[schedule.measured & cells]
            if inside.size and not fitter.family.allows(inside.mean()):
                return (
                    f"In {name}, {'nobody' if inside.mean() == 0 else 'everybody'} has the event."
                )
    if np.ptp(trial.observed.mean) == 0:
        return "The outcome never varies."
    if fitter.linear_mixed:
        return "The model may explain the outcome exactly, leaving no residual variance."
    return "The estimated correlation or a fitted mean may have left its possible range."
