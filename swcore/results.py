"""What `analyse` returns: every model's table, led by the primary analysis."""

from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from os import PathLike
from pathlib import Path

from swcore.analysis.primary import NamedAnalysis
from swcore.analysis.primary_result import Answer, answer_to
from swcore.analysis.question import Question
from swcore.analysis.result import AnalysisResult
from swcore.errors import InputError, UndefinedError
from swcore.report.sentences.trial import best_first
from swcore.robustness.trust_check import TrustResult, check_trust


def check_report_name(path: str | PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".html", ".zip"):
        raise InputError(f"report: name an .html or a .zip file, not {str(path)!r}.")


@dataclass(frozen=True, eq=False, repr=False)
class AnsweredResult(AnalysisResult):
    """Nothing beyond the table is computed until it is asked for."""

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

    @cached_property
    def _trust(self) -> TrustResult | str:
        fitters = [self._models[name].fitter for name in best_first(self)]
        try:
            return check_trust(self._question, self.answer, fitters)
        except UndefinedError as reason:
            return str(reason)

    def trust(self) -> TrustResult:
        """The primary interval's coverage, in simulated copies of this trial."""
        if isinstance(self._trust, str):
            raise InputError(self._trust)
        return self._trust

    def report(self, path: str | PathLike[str]) -> None:
        """Write the report to an .html file or, with its R script and data, to a .zip file."""
        check_report_name(path)
        reports = import_module("swcore.report.documents.trial")  # Figures are drawn from results.
        parts = (self._question, self.answer, self._trust, self.notes, self._calls)
        reports.write_report(path, reports.report_files(*parts))
