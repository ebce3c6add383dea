"""What was read, and what every model makes of it."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import streamlit as st

from swcore import wording
from swcore.analysis import findings
from swcore.analysis.report import Question, Report, combined, report_on
from swcore.analysis.result import usual_models
from swcore.design.estimand import estimand_titles
from swcore.families import FAMILIES, effect_name
from swcore.figures import trial as trial_figures
from swcore.fitting.estimators import ESTIMATORS
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS, errors_of
from swcore.io.trial import Trial
from swcore.notes import sentences
from swcore.scenario.keys import keys_of
from swcore.scenario.model import AnalysisSpec
from swcore.ui import running, widgets
from swcore.ui.analyse.questions import ask_about_people, ask_doubts
from swcore.ui.analyse.reading import select
from swcore.ui.analyse.source import Source
from swcore.ui.analyse.views import ALPHA, VIEWS, Shown
from swcore.ui.controls.analysis import EFFECT_MODELS, TIME_MODELS, error_title, model_title
from swcore.ui.widgets import finding


def show_understood(source: Source, trial: Trial, key: Hashable) -> None:
    left_out = sum(map(len, trial.left_out.values()))
    with st.expander(
        f"What was read ({wording.counted(left_out, 'row')} left out)", expanded=not source.about
    ):
        finding(findings.describe_trial(trial))
        means = trial.observed.cells().means[0, ..., -1]
        grid = trial_figures.design_grid(
            trial.schedule, clusters=trial.clusters, periods=trial.periods
        )
        course = trial_figures.outcome_over_time(
            trial.schedule,
            means,
            "Share with the event"
            if trial.family == "binomial"
            else f"Mean of {trial.outcome}"[:60],
            "Outcome over time, by sequence",
            by_sequence=True,
            periods=trial.periods,
        )
        widgets.panels([grid, course], "understood")
        asked = {doubt.note for doubt in trial.doubts}
        widgets.show_notes((note for note in trial.notes if note not in asked), open_up_to=10)
        if left_out:
            rows = source.keep("left-out", key, trial.left_out_table)
            widgets.table(rows.head(5000), height=200)
            widgets.download_table("Download every row left out", rows, "left-out.csv")


def _setting(source: Source, name: str, options: dict[Any, str]) -> Any:
    key = keys_of(AnalysisSpec)[name]
    return select(source, name, key.title, options or dict(key.choices), key.default, key.help)


def _choices(source: Source, trial: Trial) -> tuple[AnalysisSpec, list[str], str | int]:
    family, settings = FAMILIES[trial.family], dict[str, object]()
    scales = {link: effect_name(family.outcome, link).capitalize() for link in family.links}
    link = (
        family.links[0]
        if len(scales) == 1
        else select(
            source,
            "link",
            "Effect as",
            scales,
            family.links[0],
            "Mixed models offer the first only.",
        )
    )
    errors = ["model", "CR2", "CR3"] if trial.family == "gaussian" else ["model", "KC", "CR3"]
    chosen = {}
    for name, title, options, usual, titles in (
        ("models", "Working models", list(ESTIMATORS), usual_models(trial, link), model_title),
        ("se", "Standard errors", list(STANDARD_ERRORS), errors, error_title),
    ):
        chosen[name] = source.answers.get(f"{name}-{trial.family}-{link}") or usual
        place = st.expander(f"{title} ({len(chosen[name])})")
        place.multiselect(
            title,
            options,
            format_func=titles,
            help="Emptying the box brings back the usual ones.",
            wrap=True,
            **source.bind(f"{name}-{trial.family}-{link}", chosen[name]),
        )
    rules = {name: rule.title for name, rule in DEGREES_OF_FREEDOM.items()}
    settings["df"] = (
        select(
            source,
            "df",
            "Degrees of freedom",
            rules,
            "clusters-2",
            "For every interval and p-value.",
        ),
    )
    estimand: str | int = "average"
    if trial.schedule.nesting is None and trial.schedule.periods > 1:
        settings["time"] = select(
            source,
            "time",
            "Calendar time",
            TIME_MODELS | {"polynomial": "Quadratic"},
            "categorical",
            "How the models adjust for time.",
        )
        shapes = EFFECT_MODELS | {"delayed": "Half in the first period"}
        settings["effect"] = select(
            source,
            "effect",
            "Intervention effect",
            shapes,
            "constant",
            "How the effect may change with time on treatment.",
        )
        if settings["effect"] == "wash-in":
            counts = {count: str(count) for count in range(1, trial.schedule.exposure.max() or 2)}
            settings["wash_in_periods"] = _setting(source, "wash_in_periods", counts or {1: "1"})
        before = {0: "None", 1: "1 period", 2: "2 periods", 3: "3 periods"}
        settings["anticipation_term"] = _setting(source, "anticipation_term", before)
    estimators = [ESTIMATORS[name] for name in chosen["models"]]
    if any(each.adjusts_size for each in estimators):
        settings["size_adjustment"] = _setting(source, "size_adjustment", {})
    if settings.get("effect", "constant") != "constant" or any(e.own_estimand for e in estimators):
        targets = estimand_titles(trial.schedule) | {"average": "Each model's usual average"}
        about = "The effect that is reported."
        estimand = select(source, "estimand", "Estimand", targets, "average", about)
    # A model that has none of the chosen standard errors is shown with its own.
    lacking = (errors_of(each) for each in estimators if "model" not in errors_of(each))
    chosen["se"] = list(dict.fromkeys([*chosen["se"], *(own[0] for own in lacking if own)]))
    return (
        AnalysisSpec.model_validate(settings | {"link": link, "se": chosen["se"]}),
        chosen["models"],
        estimand,
    )


def _fit_each(question: Question, models: list[str], steps: running.Steps) -> Report:
    reports = {}
    for done, name in enumerate(models):
        steps.progress(done, len(models))
        reports[name] = steps.call(report_on, question, name)
    return combined(reports)


def show_analysis(source: Source, trial: Trial, key: Hashable) -> None:
    with st.sidebar:
        spec, models, estimand = _choices(source, trial)
    questions, top = st.container(), st.container()
    with questions:
        ask_doubts(source, trial)
    show_understood(source, trial, key)
    key = (key, spec.model_dump_json(exclude={"se", "df"}), tuple(models), estimand)
    question = Question(trial, spec, estimand, ALPHA)
    report = source.run("models", key, partial(_fit_each, question, models), "Fitting")
    if report is None:
        return
    result, everything = report.result, report.intervals(spec.df[0])
    shown = Shown(source, key, question, report, everything)
    if not any(model.fitter.follows_people for model in report.models.values()):
        with questions:
            ask_about_people(source, trial, f"{trial.family}-{spec.link}", models)
    with top:
        widgets.headline(
            findings.conclusion(
                everything[everything["se"].isin(spec.se)],
                trial.outcome,
                shown.effect,
                shown.link,
                ALPHA,
            )
        )
        widgets.show_notes(next(iter(report.models.values())).redundant)
        widgets.show_notes(sentences(n for model in report.models.values() for n in model.notes))
    with st.container():
        widgets.show_notes(
            (f"{name} could not be fitted. {why}" for name, why in result.failures.items()),
            open_up_to=4,
        )
    name, tab = widgets.tabs(list(VIEWS), "analyse-tab", {"Influence": "Weights and influence"})
    with tab:
        VIEWS[name](shown)
