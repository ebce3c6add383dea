"""What the public functions return: each record of numbers, with its sentences and figures.

The records know nothing of the report that is made from them. They are joined here, above both.
Whatever draws is imported on first use, so that a command which prints a table never loads Plotly.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from swcore.analysis.arms import SEPARATE
from swcore.analysis.primary import NamedAnalysis
from swcore.analysis.primary_result import Answer, answer_to
from swcore.analysis.question import Question
from swcore.analysis.result import TrialAnalysis, best_first
from swcore.designs.search import DesignProposals
from swcore.errors import InputError
from swcore.large_sample.correlation_matrices import MatrixComparison
from swcore.published.check import Reproduction
from swcore.report.notebook_display import Shown
from swcore.report.sentences import stress_test
from swcore.robustness.maps import PerformanceMap
from swcore.robustness.stress.ranking import Ranking
from swcore.robustness.trust_check import TrustCheck, check_trust
from swcore.simulation.result import Simulation
from swcore.sizing.solve import PowerCalculation
from swcore.sizing.surfaces import PowerSurface

if TYPE_CHECKING:
    from swcore.report.views import View


class SimulationResult(Shown, Simulation):
    """From `simulate`: a `table` of each method's measures, its `notes`, and the `estimates()`."""


class PowerResult(Shown, PowerCalculation):
    """From `power`: each quantity in `values` and in a `table`, with `notes`."""

    def report(self) -> str:
        """The plan as one HTML page that needs no network."""
        from swcore.report.documents.plan import plan_report

        return plan_report(self)


class PowerGrid(Shown, PowerSurface):
    """From `power_grid`: a `table` with a row for each point, and the same `values` as arrays."""


class BetterDesigns(Shown, DesignProposals):
    """From `optimise`: a `table` of each proposal's figures, and the proposals as `scenarios`."""


class CorrelationMatrices(Shown, MatrixComparison):
    """From `correlation_matrices`: the true and the working `matrices`, and both as a `table`."""


class MisspecificationMap(Shown, PerformanceMap):
    """From `misspecification_map`: a `table` with a row for each point, and `values` as arrays."""


class CheckResult(Shown, Reproduction):
    """From `check`: a `table` of the printed cells, each with its rerun and verdict."""


class RankResult(Shown, Ranking):
    """From `rank`: a `table` of the methods, led by the recommended `analysis`."""

    @property
    def notes(self) -> tuple[str, ...]:
        return stress_test.notes_on(self)

    @property
    def paragraph(self) -> str:
        """For the statistical analysis plan."""
        return stress_test.plan_paragraph(self)


class TrustResult(Shown, TrustCheck):
    """From an analysis's `trust()`: a `table` of the coverage under each truth."""

    @property
    def verdict(self) -> str:
        return self.headline


class AnalysisResult(Shown, TrialAnalysis):
    """From `analyse`: a `table` of every model's quantities, and their `intervals()`."""


def check_report_name(path: str | PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".html", ".zip"):
        raise InputError(f"report: name an .html or a .zip file, not {str(path)!r}.")


@dataclass(frozen=True, eq=False, repr=False)
class AnsweredResult(AnalysisResult):
    """One comparison, led by its primary analysis. That is computed only when it is asked for."""

    _question: Question
    _primary: NamedAnalysis
    _calls: tuple[str, ...] = ()

    @cached_property
    def answer(self) -> Answer:
        """The primary analysis and its sensitivity analyses, as `sentences` and as a `table`."""
        fitters = {name: model.fitter for name, model in self._models.items()}
        intervals = partial(self.intervals, alpha=self._question.alpha)
        found = (fitters, self.failures, intervals, self._models)
        return answer_to(self._question, self._primary, *found)

    def _view(self) -> "View":
        from swcore.report.views import answered_view

        return answered_view(self, self.answer)

    @cached_property
    def _trust(self) -> TrustResult | str:
        fitters = [self._models[name].fitter for name in best_first(self)]
        found = check_trust(self._question, self.answer, fitters)
        return found if isinstance(found, str) else TrustResult.of(found)

    def trust(self) -> TrustResult:
        """The primary interval's coverage, in simulated copies of this trial."""
        if isinstance(self._trust, str):
            raise InputError(self._trust)
        return self._trust

    def report(self, path: str | PathLike[str]) -> None:
        """Write the report to an .html file or, with its R script and data, to a .zip file."""
        from swcore.report.documents.trial import report_files, write_report

        check_report_name(path)
        parts = (self._question, self.answer, self._trust, self.notes, self._calls)
        write_report(path, report_files(*parts))


@dataclass(frozen=True, eq=False, repr=False)
class ArmResults(AnalysisResult):
    """A model is named with its arm, as in "EXCH: visit". `arms` has each arm's own result."""

    arms: dict[str, AnsweredResult]

    @property
    def headline(self) -> str:
        return " ".join(f"Arm {arm!r}: {result.headline}" for arm, result in self.arms.items())

    def _repr_html_(self) -> str:
        parts = (f"<h4>{escape(arm)}</h4>{each._repr_html_()}" for arm, each in self.arms.items())
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}<p>{SEPARATE}</p></div>'
