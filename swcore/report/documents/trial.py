"""A real trial's analysis as a report, with what the CONSORT extension for stepped wedge trials
asks of one (Hemming et al. 2018)."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from swcore import wording
from swcore.analysis.as_truth import CELL_VALUES
from swcore.analysis.correlations import correlations_of
from swcore.analysis.fits import FittedModel
from swcore.analysis.primary import default_models
from swcore.analysis.primary_result import Answer
from swcore.analysis.question import Question
from swcore.errors import InputError, UndefinedError
from swcore.formatting import inline, listed, p_words, paragraph
from swcore.io.exports import to_csv
from swcore.io.trial import Trial
from swcore.report.documents import html
from swcore.report.documents.html import figure_html, section
from swcore.report.figures import theme
from swcore.report.figures.primary_result import answer_figure, trust_figure
from swcore.report.r_scripts.primary import r_script
from swcore.report.sentences.trial import describe_trial, mean_model_words
from swcore.report.sentences.trust_check import trust_finding
from swcore.report.simulation_files import archive
from swcore.robustness.trust_check import TrustCheck
from swcore.version import __version__

PAGE = "report.html"
_LISTED = 20


def _table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    frame = pd.DataFrame([[*map(str, row)] for row in rows], columns=header)
    with pd.option_context("display.max_colwidth", None):
        return html.table(frame)


def _diagram(trial: Trial) -> str:
    """A table, so that every size is legible however many cells there are."""
    schedule = trial.schedule
    heads = "".join(f"<th>{escape(name)}</th>" for name in ("Sequence", "Cluster", *trial.periods))
    lines = [f"<tr>{heads}</tr>"]
    for index in np.argsort(schedule.sequence, kind="stable"):
        cells = "".join(
            f'<td style="background:{theme.tint(share)}"><b>{size:,.0f}</b></td>'
            if size and share
            else f"<td>{f'{size:,.0f}' if size else '–'}</td>"
            for size, share in zip(schedule.sizes[index], schedule.treatment[index], strict=True)
        )
        names = f"<td>{schedule.sequence[index] + 1}</td><th>{escape(trial.clusters[index])}</th>"
        lines.append(f"<tr>{names}{cells}</tr>")
    return f'<div class="wide"><table>{"".join(lines)}</table></div>'


def _arms(trial: Trial) -> str:
    schedule, observed = trial.schedule, trial.observed
    totals, rows = observed.by_cell(observed.weighted(observed.mean)), []
    for name, treated in (("Control", False), ("Intervention", True)):
        cells = schedule.measured & ((schedule.treatment > 0) == treated)
        size, total = schedule.sizes[cells].sum(), totals[cells].sum()
        mean = f"{total / size:.5g}" if size else "undefined"
        events = "" if trial.kind.linear else f" ({total:,.0f} events)"
        rows.append((name, cells.any(1).sum(), cells.sum(), f"{size:,.0f}", mean + events))
    return _table(["Condition", "Clusters", "Cells", "Observations", "Unadjusted mean"], rows)


def _left_out(trial: Trial) -> list[str]:
    if not trial.left_out:
        return section("Rows left out", "No row of the file was left out.")
    rows = []
    for why, lines in trial.left_out.items():
        more = " …" if len(lines) > _LISTED else ""
        rows.append((why, f"{len(lines):,}", ", ".join(map(str, lines[:_LISTED])) + more))
    header = ["Reason", "Rows", f"{trial.unit.capitalize()}s"]
    return [*section("Rows left out", "No missing value was imputed."), _table(header, rows)]


def _model(question: Question, answer: Answer, model: FittedModel) -> list[str]:
    fitter, used, mean = model.fitter, model.used.trial, mean_model_words(question)
    named = [each.column for each in used.covariates] + [each.column for each in used.groupings]
    columns = list(dict.fromkeys(named))
    parts = [f"The method follows {fitter.source}."]
    if fitter.models_mean:
        kind = "mixed model" if fitter.structure and fitter.structure.terms else "model"
        parts = [
            f"It is a {fitter.family.name} {kind} with the {fitter.link.name} link. It has {mean}.",
            "The log of person-time is an offset." if fitter.offset else "",
            fitter.structure.meaning if fitter.structure else "",
            *parts,
        ]
    parts += [
        f"It adjusts for {listed(columns) or 'no covariates'}.",
        f"The estimand is {answer.estimand}.",
    ]
    return section("The model", answer.analysis, paragraph(parts), *answer.cautions)


def _correlations(question: Question, model: FittedModel) -> list[str]:
    """Those of the primary model or, if it has none, of the design's default."""
    for fitter in (model.fitter, *default_models(question.trial, question.spec.link)):
        with suppress(UndefinedError):
            name, table, method = correlations_of(question, fitter)
            said = [f"These are estimated by {inline(wording.model_words(name))}. {method}"]
            if question.trial.schedule.sizes.max() == 1:
                said.append(CELL_VALUES)
            rows = (
                (meaning, *("undefined" if np.isnan(v) else f"{v:z.3g}" for v in values))
                for _, meaning, *values in table.itertuples(index=False)
            )
            header = ["Quantity", "Estimate", "Lower limit", "Upper limit"]
            return [*section("Correlations", *said), _table(header, rows)]
    return section("Correlations", "No model of the correlations could be fitted.")


def _sensitivity(answer: Answer) -> list[str]:
    assert answer.primary
    rows = (
        (
            each.varies or "nothing",
            each.change or "the primary analysis",
            *(answer.shown(each.estimate), answer.span(each), p_words(each.p_value)),
        )
        for each in (answer.primary, *answer.others)
    )
    said = [answer.sensitivity, "Each differs from the primary analysis in what its row names."]
    return [
        *section("Sensitivity analyses", *said),
        figure_html(answer_figure(answer, 400)),
        _table(["Changes", "To", answer.effect.capitalize(), "Interval", "Test"], rows),
    ]


def _trust(trust: TrustCheck | str) -> list[str]:
    title = "Can this interval be trusted?"
    if isinstance(trust, str):
        return section(title, trust)
    drawn = [figure_html(trust_figure(trust))] if trust.simulated else []
    return [*section(title, trust_finding(trust), *trust.notes), *drawn]


def report_files(
    question: Question,
    answer: Answer,
    trust: TrustCheck | str,
    notes: Sequence[str],
    calls: Sequence[str] = (),
) -> dict[str, str]:
    """By name: the report, which holds no rows of data, and the files that go with it.

    `trust` may be the reason that there is no check. `calls` repeat the analysis in swcore.
    """
    if not (answer.primary and answer.fitter):
        raise InputError(f"There is nothing to report. {answer.headline}")
    trial, model, files = question.trial, question.refit(answer.fitter), {}
    key = "Each cell gives its observations. Bold on blue is the intervention; a dash, unmeasured."
    body = [
        *section("Design", describe_trial(trial), key),
        *(_diagram(trial), "<br>", _arms(trial)),
        *_left_out(trial),
        *_model(question, answer, model),
        *_correlations(question, model),
        *_sensitivity(answer),
        *_trust(trust),
        *(section("Notes", *notes) if notes else ()),
        *section("To repeat it", f"This analysis was made by swcore {__version__}."),
        *map(html.code, calls),
    ]
    try:
        code, rows, about = r_script(model, answer.primary, question.alpha)
        where = "It reads analysed.csv, which comes with it in the report's zip file."
        body += [*section("In R", " ".join([where, *about])), html.code(code)]
        files = {"primary.R": code, "analysed.csv": to_csv(rows)}
    except UndefinedError as reason:
        body += section("In R", f"There is no R script. {reason}")
    if trial.left_out:
        files["left-out.csv"] = to_csv(trial.left_out_table())
    title = "Analysis of a cluster randomised trial"
    return {PAGE: html.document(title, answer.headline, body)} | files


def write_report(path: str | PathLike[str], files: dict[str, str]) -> None:
    zipped = Path(path).suffix.lower() == ".zip"
    try:
        Path(path).write_bytes(archive(files) if zipped else files[PAGE].encode())
    except OSError as error:
        raise InputError(f"report: cannot write {str(path)!r}. {error.strerror}.") from None


def report_archive(*parts: Any) -> bytes:
    """`report_files`, zipped."""
    return archive(report_files(*parts))
