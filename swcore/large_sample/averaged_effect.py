"""A simulated analysis beside what it averages: the numbers, and a sentence to explain them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.correlation.resolved import resolve
from swcore.design.estimand import BETWEEN_ARMS, Estimand
from swcore.design.mean_model import cell_effects
from swcore.design.schedule import Schedule
from swcore.design.weights import Weights
from swcore.errors import InputError
from swcore.families import natural_effect
from swcore.fitting.fixed_weights import fixed_weights
from swcore.fitting.linear.fit import MixedFit
from swcore.formatting import percent
from swcore.large_sample.misspecification import Settled, settled_weights
from swcore.scenario.model import Scenario
from swcore.simulation import table
from swcore.simulation.engine import Replicates
from swcore.simulation.result import Simulation, replicates_of, study_of
from swcore.study.matrices import as_linear
from swcore.study.prepare import WorkingModel
from swcore.truth import means
from swcore.truth.sizes import is_informative
from swcore.truth.targets import effect_varies, estimand_for, target_of


def _cells_at(labels: Ints, step: int, schedule: Schedule) -> Floats:
    return 1.0 * ((labels == step) & (schedule.exposure > 0))


@dataclass(frozen=True, eq=False)
class Averaging:
    """Numbers are on the scale of the model's link."""

    scenario: Scenario
    model: WorkingModel
    found: Replicates
    bias: table.Row

    @property
    def schedule(self) -> Schedule:
        return resolve(self.scenario).schedule

    @cached_property
    def estimand(self) -> Estimand:
        model = self.model
        return estimand_for(self.scenario, self.schedule, model.spec, model.fitter.own_estimand)

    @property
    def simulated(self) -> float:
        return self.model.target.value + self.bias.value

    @property
    def _has_formula(self) -> bool:
        return self.scenario.truth.kind.linear and not self.scenario.truth.covariate

    @cached_property
    def _settled(self) -> Settled | None:
        model, schedule = self.model, self.schedule
        if weights := fixed_weights(model.fitter, schedule, model.mean, schedule.sizes):
            truth = self.scenario.truth
            expected = np.nan if is_informative(truth) else means.cell_predictor(truth, schedule)
            total = (weights.cells * expected).sum()
            return Settled(weights, float(total), model.target.value)
        if issubclass(self.model.fitter.result, MixedFit) and self.schedule.nesting is None:
            with suppress(InputError):
                scenario = self.scenario if self._has_formula else as_linear(self.scenario)[0]
                return settled_weights(scenario, self.model.spec)
        return None

    @property
    def weights(self) -> Weights | None:
        """A linear model's. For a binary or count truth, or one with age, they are those under a
        continuous outcome with the same correlations."""
        return self._settled.weights if self._settled else None

    @property
    def wanted(self) -> Weights:
        return Weights.of(self.estimand, self.schedule)

    @property
    def tends_to(self) -> float:
        """NaN where there is no formula."""
        return self._settled.tends_to if self._settled and self._has_formula else np.nan

    @property
    def by_period(self) -> bool:
        """Whether calendar time is the scale on which the true effect changes."""
        truth = self.scenario.truth
        return means.follows_calendar(truth) and truth.effect_shape == "constant"

    def value_of(self, estimand: Estimand) -> float:
        fitter = self.model.fitter
        return target_of(self.scenario, self.schedule, fitter.link, fitter.level, estimand).value

    @cached_property
    def two_averages(self) -> tuple[float, float]:
        """The true effects for the average person and for the average cluster."""
        pair = [replace(self.estimand, people=people) for people in (True, False)]
        if (alike := self.estimand.periods_alike) is not None:
            pair = [each for each in BETWEEN_ARMS if each.periods_alike == alike]
        return self.value_of(pair[0]), self.value_of(pair[1])

    def curves(self, *, by_period: bool) -> tuple[Ints, Floats, Floats]:
        """The times on treatment or periods; the true effect at each; and each converged trial's
        estimate of it (trials, steps), NaN where the model has none."""
        schedule, mean, truth = self.schedule, self.model.mean, self.scenario.truth
        periods, treated = np.indices(schedule.exposure.shape)[1] + 1, schedule.exposure > 0
        labels = periods if by_period else schedule.exposure
        steps = np.unique(labels[treated])
        members = labels[treated] == steps[:, None]
        if means.follows_calendar(truth) or is_informative(truth):
            slices = (partial(_cells_at, labels, step) for step in steps)
            each = (replace(self.estimand, importance=s, periods_alike=None) for s in slices)
            true = np.array([self.value_of(estimand) for estimand in each])
        else:
            position = np.searchsorted(schedule.exposure_times, schedule.exposure[treated])
            true = members @ self.model.target.curve[position] / members.sum(1)
        own = (periods if mean.by_period else schedule.exposure)[treated][:, None] == mean.steps
        counts = 1.0 * members @ own
        with np.errstate(invalid="ignore"):
            shares = counts / counts.sum(1, keepdims=True)
        return steps, true, self.found["effects"][self.found["converged"]] @ (shares @ mean.curve).T

    def shown(self, value: float) -> str:
        return f"{natural_effect(self.model.target.link, value):z.3g}".replace("-", "−")

    @property
    def basis(self) -> str:
        """What the weights rest on, or why there are none."""
        if self.weights is None:
            return "Weights are drawn for linear estimators, in designs with periods."
        if self.model.fitter.fixed_weights:
            return "The estimate is the sum of each effect times a weight that the design sets."
        if not self._has_formula:
            return "The weights are those for a continuous outcome with these correlations."
        return (
            "The estimate is the sum of each effect times its weight. The weights are at the "
            "variances that this model settles on in a large trial."
        )

    def sentence(self) -> str:
        target, truth, schedule = self.model.target, self.scenario.truth, self.schedule
        if np.isnan(self.simulated):
            return table.NO_RESULT
        aim = f"The target is {target.words}: a {target.name} of {self.shown(target.value)}."
        if np.isnan(self.tends_to):
            verdict = "within simulation error of it"
            if table.is_clear(self.bias):
                verdict = "a bias that no standard error can repair"
            return f"{aim} This analysis averaged {self.shown(self.simulated)}, {verdict}."
        expects = self.shown(self.tends_to)
        rounding = 1e-7 * resolve(self.scenario).components.residual ** 0.5
        if expects == self.shown(target.value) or abs(self.tends_to - target.value) < rounding:
            why = " The true effect is the same everywhere, so any weights will do."
            why = "" if effect_varies(truth) else why
            return f"{aim} This analysis expects just that.{why}"
        claim = f"analysis expects {expects}, because {self._cause}."
        curve = means.effect_curve(truth, schedule.exposure_times)
        effects = cell_effects(schedule, curve[:, None])[..., 0]
        effects = effects + means.calendar_effects(truth, schedule) * schedule.treatment
        effects = effects[schedule.exposure > 0]
        opposed = effects.any() and self.tends_to and (effects * np.sign(self.tends_to) <= 0).all()
        if opposed and not is_informative(truth):
            sign = "positive" if self.tends_to < 0 else "negative"
            sign = sign if effects.all() else f"{sign} or zero"
            return f"Every true effect is {sign}, yet this {claim} {aim}"
        return f"{aim} This {claim}"

    @property
    def _cause(self) -> str:
        """The bias is a sum of parts, and this names the largest with its sign."""
        truth, schedule, weights = self.scenario.truth, self.schedule, self.weights
        assert weights is not None
        curve = means.effect_curve(truth, schedule.exposure_times)
        calendar = means.calendar_effects(truth, schedule) * np.ones(schedule.periods)
        treated = weights.cells * schedule.treatment
        control = means.control_predictor(truth, schedule) + means.batch_trends(truth, schedule)
        trend = (weights.cells * control).sum()
        before = weights.cells[schedule.anticipating(truth.anticipation_periods)].sum()
        used = np.array(list(weights.by_exposure.values()))
        parts = {
            self._by_time(weights, curve): used @ curve - self.estimand.of(schedule, curve),
            self._most_overweighted(weights.by_period, self.wanted.by_period, "period {}"): (
                calendar @ (treated - self.estimand.weights(schedule)).sum(0)
            ),
            "it takes the change before the switch for ordinary control, and gives it a weight of "
            + f"{before:z.2f}".replace("-", "−"): before * (truth.anticipation or 0),
            "its adjustment for time does not follow the true trend": trend,
        }
        gap = self.tends_to - self.model.target.value
        if is_informative(truth):
            by_size = "the outcome depends on cluster size, and it weights sizes in its own way"
            parts[by_size] = gap - sum(parts.values())
        cause = max(parts, key=lambda words: parts[words] * gap)
        partial_cause = abs(parts[cause] - gap) > 0.25 * abs(gap)
        return f"{cause}, among other causes" if partial_cause else cause

    def _by_time(self, weights: Weights, curve: Floats) -> str:
        used, wanted = weights.by_exposure, self.wanted.by_exposure
        values = np.array(list(used.values()))
        late = values[-1] < -0.005
        if late and not curve.min() <= values @ curve <= curve.max():
            return "it gives late effects negative weight"
        words = self._most_overweighted(used, wanted, "treated period {}")
        return f"{words}, and it gives late effects negative weight" if late else words

    @staticmethod
    def _most_overweighted(used: dict[int, float], wanted: dict[int, float], name: str) -> str:
        step = max(used, key=lambda step: used[step] - wanted[step])
        return (
            f"it gives the effect in {name.format(step)} a weight of {used[step]:z.2f}, where the "
            f"target gives it {wanted[step]:z.2f}"
        )


def averagings(result: Simulation) -> dict[str, Averaging]:
    biases = table.by_model(result.table, "bias")
    return {
        model.label: Averaging(result.scenario, model, found, biases[model.label])
        for model, found in zip(study_of(result).models, replicates_of(result), strict=True)
    }


def landing_sentence(each: Averaging) -> str:
    person, cluster = (each.shown(value) for value in each.two_averages)
    if person == cluster:
        return f"Here the average person and the average cluster have the same effect, {person}."
    whose = "person" if each.estimand.people else "cluster"
    return (
        f"The effect is {person} for the average person, and {cluster} for the average cluster. "
        f"Every method is scored against the average {whose}."
    )


def constancy_sentence(result: Simulation) -> str:
    """How often the test of a constant effect rejected; empty if no analysis has one."""
    if not table.rows_of(result.table, "equal_effects_rejection"):
        return ""
    if not (rows := table.defined(result.table, "equal_effects_rejection")):
        return "There are too few clusters for the test of a constant effect."
    rates = table.range_of(result.table, "equal_effects_rejection")
    how = ", depending on the method" if len({percent(row.value) for row in rows}) > 1 else ""
    truth, schedule = result.scenario.truth, resolve(result.scenario).schedule
    curve = means.effect_curve(truth, schedule.exposure_times)
    if np.ptp(curve) or np.ptp(means.calendar_effects(truth, schedule)):
        lead = "The true effect changes with time. The test of a constant effect noticed in"
    else:
        lead = "The true effect does not change with time. The test of that raised an alarm in"
    return f"{lead} {rates} of trials{how}."
