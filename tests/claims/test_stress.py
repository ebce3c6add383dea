"""The stress test: its trials against `simulate`, its search against known rates, its refusals."""

import numpy as np
import plotly.graph_objects as go
import pytest

import swcore
from swcore.cli.main import main
from swcore.departures import registry
from swcore.departures.declared import DEPARTURES, DOUBTS
from swcore.departures.departure import Assumed
from swcore.departures.registry import Variant
from swcore.report.sentences.stress_test import ranking_finding
from swcore.resources import DATA
from swcore.results import RankResult
from swcore.robustness.departed_trials import DepartedTrials
from swcore.robustness.stress import candidates, ranking
from swcore.robustness.stress.ledger import Tally
from swcore.scenario.model import AnalysisSpec
from swcore.simulation.rates import Rate
from swcore.simulation.runner import Runner

WEDGE = {
    "replicates": 200,
    "design": {"clusters": 12, "sequences": 3, "size": 40},
    "truth": {"icc": 0.05, "effect": 0.5},
}
HALF, DECAY = Variant("delay", 0.5), Variant("decay", 0.5)


def but(*kept):
    return [name for name in DOUBTS if name not in kept]


def test_its_intervals_are_those_of_simulate():
    planned = swcore.load_scenario(WEDGE)
    truth = registry.departed(Assumed(planned), (DECAY, HALF))
    assert (truth.truth.cac, truth.truth.effect_fractions) == (0.5, (0.5,))
    methods, _ = candidates.candidates(planned, ["EXCH", "design-based"], ())
    chosen = [m for m in methods if m.se in ("CR2", "inverted", "permutation")]
    assert {m.se for m in chosen} == {"CR2", "inverted", "permutation"}
    trials = DepartedTrials(planned, truth, chosen)
    results = Runner().trials(trials.study, 0, 20, trials.batch)
    for method in chosen:
        *ends, target = trials.intervals(results, method)
        run = truth.model_copy(update={"analysis": (method.alone(),), "replicates": 20})
        table = swcore.simulate(run).table.query("se == @method.se").set_index("measure")["value"]
        assert np.diff(ends, axis=0).mean() == pytest.approx(table["ci_width"], rel=1e-4)
        assert ((ends[0] <= target) & (target <= ends[1])).mean() == table["coverage"]


class KnownRates(Runner):
    """Stands in for the simulation, with binomial counts at rates that the test sets. In the trials
    that confirm a choice, the coverage may be another."""

    def __init__(self, coverage, power, confirming=None):
        super().__init__()
        self.rng, self.power = np.random.default_rng(1), power
        self.coverage, self.confirming = coverage, confirming or coverage

    def tally(self, order, method):
        count, power = order.stop - order.start, self.power(method)
        coverage = self.coverage if order.seed == order.planned.seed else self.confirming
        hits = self.rng.binomial(count, (coverage(method, order.truth), power))
        return Tally(*(Rate(int(each), count) for each in hits), count * power)

    def run(self, tasks):
        orders = (task.call.args[0] for task in tasks)
        return ([self.tally(order, method) for method in order.methods] for order in orders)


def finished(runner):
    test = ranking.enter(swcore.load_scenario(WEDGE | {"replicates": 1000}), models=["OLS"])
    return RankResult.of(ranking.rank_methods(test, runner))


def test_a_method_that_fails_its_fresh_trials_is_not_recommended():
    def power(method):
        return {"CR0": 0.9, "CR3": 0.7}.get(method.se, 0.3)

    def confirming(method, truth):
        return 0.88 if method.se == "CR0" else 0.96

    assert finished(KnownRates(lambda *_: 0.96, power)).table["se"][0] == "CR0"
    result = finished(KnownRates(lambda *_: 0.96, power, confirming))
    assert tuple(result.table.loc[0, ["se", "recommended"]]) == ("CR3", True)


def test_coverage_on_the_line_is_not_recommended():
    result = finished(KnownRates(lambda *_: 0.96, lambda _: 0.5, lambda *_: 0.925))
    assert result.analysis is None


def test_the_search_finds_a_truth_that_only_two_doubts_together_make():
    def coverage(method, truth):
        weak = method.se == "CR2" and method.df == "BM" and method.fit.effect == "general"
        return 0.96 - weak * (0.0, 0.02, 0.08)[(DECAY in truth) + (HALF in truth)]

    def power(method):
        general = method.fit.effect == "general"
        return {("CR2", "BM"): 0.8, ("CR3", "clusters-2"): 0.7}.get(method[1:], 0.4) * general

    result = finished(KnownRates(coverage, power))
    first, weak = result.details.iloc[0], result.details.iloc[-1]
    assert (first["effect"], first["se"], first["recommended"]) == ("general", "CR3", True)
    # The lowest of some fifty results would be well below 96%.
    assert first["worst_coverage"] == pytest.approx(0.96, abs=3 * first["coverage_mcse"])
    assert (weak["df"], weak["verdict"]) == ("BM", "breaks")
    assert "correlation that halves each period" in weak["worst_truth"]
    assert "half the effect in the first treated period" in weak["worst_truth"]


def test_none_is_recommended_if_none_holds():
    def coverage(method, truth):
        return 0.95 if HALF not in truth else 0.88 if method.se == "CR3" else 0.7

    result = finished(KnownRates(coverage, lambda _: 0.5))
    assert not result.table["recommended"].any()
    assert result.analysis is None
    assert ranking_finding(result).startswith("No analysis keeps")
    assert "(CR3)" in ranking_finding(result)
    assert "the effect builds up or wears off" in result.notes[0]


@pytest.mark.slow
def test_the_recommendation_holds_in_fresh_trials_with_a_delayed_effect():
    result = swcore.rank(WEDGE, rule_out=but("effect-shape"), models="NE", replicates=400)
    delayed = WEDGE["truth"] | {"effect_shape": "delayed", "effect_fractions": [0.5]}
    analyses = [result.analysis.model_dump(exclude_none=True), {"model": "EXCH"}]
    fresh = swcore.simulate(
        WEDGE | {"truth": delayed, "analysis": analyses}, replicates=2000, seed=9
    )
    chosen, plain = fresh.table.query("measure == 'coverage'").itertuples()
    assert chosen.value > result.floor - 3 * chosen.mcse
    assert plain.value < 0.85
    assert result.analysis.effect != "constant"
    assert f"{result.table['worst_coverage'][0]:.1%}" in result.paragraph
    for which in (None, "doubts"):
        assert go.Figure(result.plot(which).to_dict()).data
    assert "Recommended" in repr(result)
    assert "worst_truth" in result._repr_html_()


def test_the_command_prints_the_table_and_ruling_out_removes_a_doubt(tmp_path, capsys):
    (path := tmp_path / "trial.toml").write_text(swcore.load_scenario(WEDGE).to_toml())
    ruled = ["--rule-out", ",".join(but("correlation"))]
    arguments = ["--model", "OLS", "--replicates", "50", "--workers", "1"]
    assert main(["rank", str(path), *ruled, *arguments]) == 0
    out, notes = capsys.readouterr()
    assert out.startswith(
        "model,effect,se,df,worst_coverage,worst_truth,power,failed,recommended\n"
    )
    assert "correlation" in out
    assert "treated period" not in out
    assert "For the analysis plan" in notes


@pytest.mark.parametrize("path", sorted((DATA / "scenarios").glob("*.toml")), ids=lambda p: p.stem)
def test_every_example_has_truths_and_methods(path):
    search = ranking.enter(swcore.load_scenario(path), models=["OLS"]).search
    planned = search.ledger.planned
    assert swcore.power(planned).values["effect"] != 0
    moved = [each.truth for each in registry.truths(Assumed(planned), "stress")[0].values()]
    assert len(set(moved)) == len(moved) >= 2


@pytest.mark.parametrize("path", sorted((DATA / "scenarios").rglob("*.toml")), ids=lambda p: p.stem)
def test_each_departure_is_tried_or_named(path):
    plan = Assumed(swcore.load_scenario(path).model_copy(update={"analysis": (), "sweep": ()}))
    for advice in ("stress", "tipping", "trust", "designs"):
        found, absent = registry.truths(plan, advice)
        named = {each.what for each in absent}
        for name, departure in DEPARTURES.items():
            for strength in getattr(departure.strengths_for(plan), advice):
                variant = Variant(name, strength)
                assert variant in found or departure.noun in named or variant.words(plan) in named


def test_the_scenarios_own_analysis_takes_part_and_every_family_is_entered():
    own = AnalysisSpec(time="none", se=("CR1",))
    methods, (mine,) = candidates.candidates(swcore.load_scenario(WEDGE), None, [own])
    assert candidates.name_of(mine) == ("EXCH (time none)", "constant", "CR1", "clusters-2")
    assert {"general", "linear", "calendar"} <= {m.fit.effect for m in methods}
    assert not {"wash-in", "delayed"} & {m.fit.effect for m in methods}
    assert ("within-period", "permutation") in {(m.fit.model, m.se) for m in methods}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule_out": "calender"}, "calendar"),
        ({"models": "COHORT"}, "cannot be analysed with COHORT. It can with OLS"),
        ({"models": []}, "at least one"),
        ({"min_coverage": 93}, "such as 0.93"),
        ({"replicates": 10**6}, "the limit is"),
    ],
)
def test_an_impossible_request_gets_the_reason(options, message):
    with pytest.raises(swcore.InputError, match=message):
        swcore.rank(WEDGE, **options)


def test_too_few_trials_for_a_small_alpha_are_not_blamed_on_the_design():
    design = {"kind": "parallel", "clusters": 12, "size": 20}
    result = swcore.rank(WEDGE | {"design": design, "alpha": 0.001}, models="OLS", replicates=20)
    assert result.headline.startswith("Too close to call") and "more trials" in result.notes[0]


def test_the_paragraph_names_only_the_doubts_that_its_method_met():
    truth = {"structure": "CTD", "icc": 0.05, "cac": 0.8, "effect": 0.5}
    plan = WEDGE | {"truth": truth, "design": WEDGE["design"] | {"size": 5}}
    result = swcore.rank(plan, models="OLS", rule_out=but("varying-effect", "icc"), replicates=20)
    assert "differs between clusters" not in result.paragraph
    assert any(note.startswith("Not tried") and "varies" in note for note in result.notes)
