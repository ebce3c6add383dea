"""A real trial, and what is asked of it."""

from dataclasses import dataclass, replace
from typing import Any

from swcore.analysis.covariates import without_redundant
from swcore.analysis.fits import FittedModel, fit_model
from swcore.design.mean_model import build_mean_model
from swcore.fitting.estimator import Estimator
from swcore.io.trial import Trial
from swcore.scenario.model import AnalysisSpec


@dataclass(frozen=True, eq=False)
class Question:
    """Anything about a fit that was not kept is had by fitting again."""

    trial: Trial
    spec: AnalysisSpec
    estimand: str | int
    alpha: float = 0.05
    seed: int = 1

    @property
    def link(self) -> str:
        return self.spec.link or self.trial.kind.links[0]

    @property
    def effect(self) -> str:
        """Its name on the natural scale, such as "odds ratio"."""
        return self.trial.kind.effect_names[self.link]

    def usable(self) -> tuple[Trial, list[str]]:
        """The trial without its redundant covariates, and a note on each."""
        mean = build_mean_model(self.trial.schedule, self.spec, self.estimand)
        return without_redundant(self.trial, mean)

    def refit(self, fitter: Estimator) -> FittedModel:
        return fit_model(self.usable()[0], fitter, self.spec, self.estimand)

    def changed(self, estimand: str | int, **settings: Any) -> "Question":
        return replace(self, spec=self.spec.model_copy(update=settings), estimand=estimand)
