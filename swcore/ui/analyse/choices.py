"""How the trial is analysed. The page needs each choice before it draws the control, so `Choices`
works out the values first and keeps the controls for `draw`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import streamlit as st

from swcore import wording
from swcore.analysis.primary import NamedAnalysis, PrimaryChoice, methods_of, usual_df, with_primary
from swcore.analysis.question import Question
from swcore.analysis.result import usual_models
from swcore.design.estimand import AVERAGE, estimand_titles
from swcore.errors import UndefinedError
from swcore.fitting.estimator import Estimator
from swcore.fitting.estimators import ESTIMATORS, choose_estimator
from swcore.formatting import counted, inline
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS, errors_of, rules_of
from swcore.io.trial import Trial
from swcore.scenario.keys import keys_of
from swcore.scenario.model import AnalysisSpec
from swcore.ui.analyse.source import TrialFile
from swcore.ui.controls.analysis import EFFECT_MODELS, TIME_MODELS

# Where a control goes: on the card, under its "More", or beside the plot of every model.
CARD, MORE, FOREST = "card", "more", "forest"
_NODES = (1, 5, 10, 25)


@dataclass
class Choices:
    source: TrialFile
    trial: Trial
    settings: dict[str, Any] = field(default_factory=dict)
    estimand: str | int = AVERAGE
    controls: list[tuple[str, Callable[[], object]]] = field(default_factory=list)

    def __post_init__(self) -> None:
        scales = {link: name.capitalize() for link, name in self.trial.kind.effect_names.items()}
        about = "Mixed models offer the first only."
        self.link = self._pick(MORE, "link", "Effect as", scales, about)
        self.suffix = f"{self.trial.family}-{self.link}"
        usual = usual_models(self.trial, self.link)
        self.models = self._several(
            "models", "Working models", ESTIMATORS, usual, wording.model_words
        )
        self.primary = self._primary()
        self.unusual = self.models != usual
        self.models = with_primary(self.trial, self.link, self.models, self.primary)
        self._mean_model()
        self._forest()

    def draw(self, place: str) -> None:
        for where, control in self.controls:
            if where == place:
                control()

    @property
    def question(self) -> Question:
        spec = AnalysisSpec.model_validate(self.settings | {"link": self.link})
        return Question(self.trial, spec, self.estimand)

    def keywords(self) -> dict[str, Any]:
        """The arguments of `swcore.analyse` that differ from its defaults."""
        keys = keys_of(AnalysisSpec)
        changed = {name: v for name, v in self.settings.items() if v != keys[name].default}
        return changed | {
            "link": "" if self.link == self.trial.kind.links[0] else self.link,
            "estimand": None if self.estimand == AVERAGE else self.estimand,
            "models": self.models if self.unusual else [],
            "primary": str(self.primary),
        }

    def _pick(
        self,
        place: str,
        name: str,
        title: str,
        options: Mapping[Any, str],
        about: str,
        default: Any = None,
    ) -> Any:
        """The default is the first option. A single option gets no control."""
        default = next(iter(options)) if default is None else default
        if len(options) > 1:
            control = partial(self.source.select, name, title, options, default, about)
            self.controls.append((place, control))
        return self.source.chosen(name, options, default)

    def _setting(self, name: str, options: Mapping[Any, str], place: str = MORE) -> None:
        key = keys_of(AnalysisSpec)[name]
        title = {"time": "Calendar time", "effect": "Shape of the effect"}.get(name, key.title)
        self.settings[name] = self._pick(place, name, title, options, key.help, key.default)

    def _several(
        self, name: str, title: str, options: Any, usual: list[str], titles: Callable[[str], str]
    ) -> list[str]:
        name, about = f"{name}-{self.suffix}", "Emptying the box brings back the usual ones."
        chosen = self.source.answers.get(name) or usual

        def control() -> None:
            bound = self.source.bind(name, chosen)
            st.multiselect(title, list(options), format_func=titles, help=about, wrap=True, **bound)

        self.controls.append((FOREST, control))
        return chosen

    def _fitter(self, name: str) -> Estimator | None:
        nested = self.trial.schedule.nesting is not None
        try:
            return choose_estimator(name, self.trial.family, self.link, four_level=nested)
        except UndefinedError:
            return None

    def _primary(self) -> NamedAnalysis:
        plan = PrimaryChoice.of(self.trial, self.link, NamedAnalysis(), self.models)
        offered = {name: wording.model_words(name) for name in ESTIMATORS if self._fitter(name)}
        about = (
            "Choose the one in your protocol. The default follows from the design alone. Choosing "
            "after you have seen the results makes the interval and p-value too hopeful."
        )
        usual = {"": f"Default: {inline(wording.model_words(plan.models[0]))}"}
        model = self._pick(CARD, "primary-model", "Model", usual | offered, about)
        fitter = self._fitter(model or plan.models[0]) or ESTIMATORS[plan.models[0]]
        usual_se = next(plan.methods(fitter)).se
        errors = {"": f"Default: {inline(wording.error_words(usual_se))}"}
        errors |= {se: wording.error_words(se) for se in methods_of(fitter)}
        se = self._pick(CARD, "primary-se", "Standard error", errors, "It gives the interval.")
        if not (usual_rule := usual_df(fitter, se or usual_se)):
            return NamedAnalysis(model, se)
        rules = {"": f"Default: {DEGREES_OF_FREEDOM[usual_rule].title}"}
        rules |= {name: DEGREES_OF_FREEDOM[name].title for name in rules_of(fitter)}
        about = "For the primary interval and p-value."
        df = self._pick(MORE, "primary-df", "Degrees of freedom", rules, about)
        return NamedAnalysis(model, se, df)

    def _mean_model(self) -> None:
        schedule, keys = self.trial.schedule, keys_of(AnalysisSpec)
        if schedule.nesting is None and schedule.periods > 1:
            self._setting("effect", EFFECT_MODELS | {"delayed": "Half in the first period"}, CARD)
            self._setting("time", TIME_MODELS | {"polynomial": "Quadratic"})
            if self.settings["effect"] == "wash-in":
                counts = range(1, max(schedule.exposure.max(), 2))
                self._setting("wash_in_periods", {count: str(count) for count in counts})
            before = {count: counted(count, "period") for count in range(4)}
            self._setting("anticipation_term", before | {0: "None"})
        fitters = [*filter(None, map(self._fitter, self.models))]
        if any(each.adjusts_size for each in fitters):
            self._setting("size_adjustment", dict(keys["size_adjustment"].choices))
        if any(each.level != "population" for each in fitters):
            nodes = {count: counted(count, "point") for count in _NODES}
            self._setting("quadrature", nodes | {1: "1 point (Laplace)"})
        shaped = self.settings.get("effect", "constant") != "constant"
        if shaped or any(each.own_estimand for each in fitters):
            targets = estimand_titles(schedule) | {AVERAGE: "Each model's usual average"}
            about = "The effect that is reported."
            self.estimand = self._pick(MORE, "estimand", "Estimand", targets, about, AVERAGE)

    def _forest(self) -> None:
        usual = ["model", self.trial.kind.mild_sandwich, "CR3"]
        chosen = self._several("se", "Standard errors", STANDARD_ERRORS, usual, wording.error_words)
        # A model without a model-based SE is also shown with the first SE that it has.
        for fitter in map(ESTIMATORS.__getitem__, self.models):
            chosen = [*chosen, *fitter.own_intervals]
            if "model" not in (own := errors_of(fitter)):
                chosen += own[:1]
        self.errors = list(dict.fromkeys(chosen))
        rules = {name: rule.title for name, rule in DEGREES_OF_FREEDOM.items()}
        about = "For every interval on this tab."
        self.df = self._pick(FOREST, "df", "Degrees of freedom", rules, about, "clusters-2")
