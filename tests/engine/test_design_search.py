"""The design search against generalised least squares, and enumeration of the alternatives."""

from dataclasses import replace
from functools import cache
from itertools import permutations, product

import numpy as np
import pytest
from scipy import optimize, stats

from swcore.correlation.resolved import schedule_of
from swcore.designs import cheapest, clusters, search
from swcore.designs.information import Sequences
from swcore.designs.layout import Layout
from swcore.designs.proposal import costs_of, departures_from, with_design
from swcore.designs.search import better_designs
from swcore.errors import InputError

from .plans import BINARY, COHORT, LEVELS, LEVELS_TRUTH, PARALLEL, plan

WEDGE = np.triu(np.ones((3, 4)), 1)
COSTS = {"cost_cluster": 500, "cost_period": 100, "cost_person": 20}
DECAY = {"structure": "DTD", "cac": 0.6, "total_sd": 1}
RISING = {"effect_shape": "linear", "effect_slope": 0.1}


def decaying(design=(), truth=(), **power):
    return plan({"clusters": 12} | dict(design), DECAY | dict(truth), power=power)


def information(treated, sizes, *, icc=0.1, cac=0.6, once=False, spread=0.0, terms=()):
    """Of one cluster's period means. The effect comes first, and then any other `terms`."""
    on, times = sizes > 0, np.arange(len(sizes))
    lags, treated = np.abs(times[on, None] - times[on]), np.nan_to_num(treated)
    covariance = icc * cac ** (lags > 0 if once else lags) + np.diag((1 - icc) / sizes[on])
    covariance = covariance + spread**2 * np.outer(treated[on], treated[on])
    columns = np.column_stack([treated, *terms, np.eye(len(times))])[on]
    return columns.T @ np.linalg.solve(covariance, columns)


def variance_from(total):
    """Infinite where the effect cannot be told from time."""
    unit = np.eye(total.shape[-1])[0]
    column = np.linalg.pinv(total, 1e-10) @ unit
    known = np.isclose(np.einsum("...pq,...q->...p", total, column), unit).all(-1)
    return np.where(known, column[..., 0], np.inf)


def cells_of(scenario):
    schedule = schedule_of(scenario.design)
    return list(zip(schedule.treatment, schedule.sizes, strict=True))


def variance_of(scenario, **truth):
    return float(variance_from(sum(information(*row, **truth) for row in cells_of(scenario))))


def power_from(variance, clusters, effect=0.4):
    df, shift = clusters - 2, effect / np.sqrt(variance)
    critical = stats.t.ppf(0.975, df)
    return stats.nct.sf(critical, df, shift) + stats.nct.sf(critical, df, -shift)


def power_of(scenario, effect=0.4):
    return power_from(variance_of(scenario), len(cells_of(scenario)), effect)


def cost_of(scenario):
    return sum(500 + 100 * (sizes > 0).sum() + 20 * sizes.sum() for _, sizes in cells_of(scenario))


@cache
def priced():
    return better_designs(decaying({"clusters": 24}, **COSTS))


def test_each_proposal_has_the_figures_of_its_own_scenario():
    values = dict(priced().table.to_numpy())
    assert priced().effect == 0.4 and priced().notes == ()
    for name, scenario in priced().scenarios.items():
        assert values[f"variance_{name}"] == pytest.approx(variance_of(scenario))
        assert values[f"power_{name}"] == pytest.approx(power_of(scenario))
        assert values[f"cost_{name}"] == cost_of(scenario)
    assert values["variance_best_allocation"] == values["variance_allocation"]
    counts = [values[f"clusters_allocation_sequence_{row}"] for row in (1, 2, 3)]
    assert tuple(counts) == priced().scenarios["allocation"].design.clusters_per_sequence
    shares = [values[f"share_allocation_sequence_{row}"] for row in (1, 2, 3)]
    assert 24 * np.array(shares) == pytest.approx(counts, abs=1)
    assert costs_of(plan(power={"cost_period": 7})) == (0, 7, 0)
    assert costs_of(plan()) == (0, 0, 0)


def test_the_cheapest_design_costs_least_of_all_that_reach_the_target():
    scenarios = priced().scenarios
    best = scenarios["cheapest"]
    reaching = [cost_of(each) for each in scenarios.values() if power_of(each) >= 0.8]
    assert power_of(best) >= 0.8 and cost_of(best) == min(reaching) < max(reaching)
    assert cost_of(best) < cost_of(scenarios["cheapest_same_grid"])


def own_grid(scenario):
    rows, layout = Sequences.of(scenario), Layout.of(scenario.design)
    return cheapest.CandidateGrid(rows, layout, 1.0 * layout.counts, np.ones_like(layout.counts))


@pytest.mark.parametrize(
    ("effect", "costs"),
    [(0.4, (500, 100, 20)), (-0.6, (5000, 0, 20)), (0.5, (10, 10, 50)), (1, (0, 300, 2))],
)
def test_the_cheapest_on_one_grid_is_that_of_a_full_search(effect, costs):
    """A parallel trial of three periods, whose arms differ by at most one cluster."""
    design, prices = PARALLEL | {"periods": 3}, dict(zip(COSTS, costs, strict=True))
    scenario = decaying(design, {"effect": effect}, **prices)
    count, size = np.arange(3, 200)[:, None], np.arange(1, 150)
    mean = np.array([1 / information(np.ones(3), np.full(3, n))[0, 0] for n in size])
    power = power_from(mean * (1 / (count // 2) + 1 / (count - count // 2)), count, effect)
    cost = count * (costs[0] + 3 * costs[1] + 3 * costs[2] * size)
    found = cheapest.cheapest(scenario, [own_grid(scenario)])
    assert found.cost == cost[power >= 0.8].min() and found.power >= 0.8


def test_where_there_is_no_cheapest_design_a_note_says_why():
    for effect, note in [(0, "no effect"), (1e-4, "No design tried reaches")]:
        found = better_designs(decaying(PARALLEL, {"effect": effect}, **COSTS))
        assert note in " ".join(found.notes)
        with pytest.raises(InputError, match="needs costs"):
            found.proposed("cheapest")


@pytest.mark.parametrize(
    ("planned", "effect", "warned"), [(12, 1.5, True), (4, 1.5, False), (40, 0.4, False)]
)
def test_a_cheapest_design_of_few_clusters_comes_with_a_warning(planned, effect, warned):
    found = better_designs(decaying(PARALLEL | {"clusters": planned}, {"effect": effect}, **COSTS))
    assert ("can flatter" in " ".join(found.notes)) == warned


def splits(total, rows, least=0):
    return np.array([c for c in product(range(least, total + 1), repeat=rows) if sum(c) == total])


@pytest.mark.parametrize("enumerated", [True, False])
@pytest.mark.parametrize(("total", "icc", "cac"), [(7, 0.1, 0.6), (9, 0.01, 0.9), (8, 0.3, 1)])
def test_the_best_split_is_the_best_of_all_splits(total, icc, cac, enumerated, monkeypatch):
    if not enumerated:
        monkeypatch.setattr(clusters, "_ENUMERATED_NUMBERS", 0)
    scenario = decaying({"clusters": total}, {"icc": icc, "cac": cac})
    layout, hybrid = Layout.of(scenario.design), np.vstack([np.ones(4), WEDGE, np.zeros(4)])
    for pattern, found in [
        (WEDGE, clusters.best_allocation(scenario, Sequences.of(scenario), layout)),
        (hybrid, clusters.best_hybrid(scenario, layout)),
    ]:
        each = np.array([information(row, np.full(4, 10), icc=icc, cac=cac) for row in pattern])

        def variance(counts, each=each):
            return variance_from(np.tensordot(counts, each, 1))

        assert found.certain == enumerated and found.layout.counts.sum() == total
        least = variance(splits(total, len(pattern))).min()
        assert variance(found.layout.counts) == pytest.approx(least)
        equal = np.full(len(pattern), total / len(pattern))
        assert found.variance_equal == pytest.approx(variance(equal))
        free = optimize.minimize(lambda x: np.log(variance(total * x**2 / (x @ x))), equal)
        assert found.variance == pytest.approx(np.exp(free.fun), rel=1e-5)
        assert found.variance == pytest.approx(variance(total * found.shares))
    assert found.names == ["always", "sequence_1", "sequence_2", "sequence_3", "never"]


def test_the_planned_split_wins_a_tie():
    for counts in ([3, 4], [4, 3]):
        scenario = decaying(PARALLEL | {"clusters": None, "clusters_per_sequence": counts})
        layout = Layout.of(scenario.design)
        found = clusters.best_allocation(scenario, Sequences.of(scenario), layout)
        assert found.layout.counts.tolist() == counts


@pytest.mark.parametrize("enumerated", [True, False])
def test_a_sequence_is_kept_if_the_estimand_or_a_batch_needs_it(enumerated, monkeypatch):
    def counts(design=(), truth=()):
        scenario = decaying({"clusters": 8} | dict(design), {"icc": 0.001} | dict(truth))
        layout = Layout.of(scenario.design)
        return clusters.best_allocation(scenario, Sequences.of(scenario), layout).layout.counts

    if not enumerated:
        monkeypatch.setattr(clusters, "_ENUMERATED_NUMBERS", 0)
    assert counts().tolist() == [4, 0, 4]
    for kept in (counts({}, RISING), counts({"batches": 2})):
        assert (kept.min(), kept.sum()) == (1, 8)


def test_a_hybrid_adds_only_what_the_design_lacks_and_the_estimand_allows():
    def hybrid(design=(), truth=()):
        scenario = decaying(design, truth)
        return clusters.best_hybrid(scenario, Layout.of(scenario.design))

    custom = {"kind": "custom", "sequences": None}
    assert hybrid({}, RISING).names[::3] == ["sequence_1", "never"]
    assert hybrid(PARALLEL | {"baseline_periods": 1}).names == [
        "always",
        "sequence_1",
        "sequence_2",
    ]
    assert "never switch already" in hybrid(PARALLEL) and "batches" in hybrid({"batches": 2})
    gap = custom | {"pattern": ["0,,1,1", "0,,0,1"], "size": None, "sizes": [[4, 0, 8, 12]] * 2}
    layout = hybrid(gap).layout
    np.testing.assert_equal(layout.pattern[[0, -1]], [[1, np.nan, 1, 1], [0, np.nan, 0, 0]])
    np.testing.assert_equal(layout.sizes[[0, -1]], [[8, 0, 8, 8]] * 2)


@pytest.mark.parametrize("tried", [60, 4])
@pytest.mark.parametrize(("count", "effect"), [(28, 0.4), (60, 0.4), (400, 0.4), (8, 0.4), (28, 0)])
def test_cells_go_until_power_is_short_or_the_variance_has_risen(count, effect, tried, monkeypatch):
    monkeypatch.setattr(search, "_PATH_POWERS", tried)
    found = search._Search(
        scenario := decaying({"clusters": count, "sequences": 4}, {"effect": effect})
    )
    found.shapes.append(grid := own_grid(scenario))
    found.cells(grid.rows, grid.layout)
    path = [found.path.after(step).scenario(scenario) for step in range(found.path.steps + 1)]
    variances, powers = np.array([(variance_of(each), power_of(each, effect)) for each in path]).T
    allowed = powers >= 0.8 if powers[0] >= 0.8 else variances <= 1.05 * variances[0]
    last = np.flatnonzero(allowed)[-1]
    assert found.values["pairs_removed"] == last
    assert found.proposals["fewer_cells"].scenario.design == path[last].design
    assert found.powers == pytest.approx({step: powers[step] for step in found.powers})
    assert {0, len(path) - 1} <= set(found.powers)


def test_the_path_has_its_steps_and_no_more():
    steps = priced().path.steps
    for step in range(steps + 1):
        assert priced().values[f"variance_after_{step}_pairs"] == pytest.approx(
            variance_of(priced().after(step))
        )
    for step in (-1, steps + 1):
        with pytest.raises(InputError, match=f"has {steps} steps"):
            priced().after(step)


def test_figures_under_other_truths():
    values, scenario = priced().values, priced().scenarios["hybrid"]
    for name, truth in {
        "no_fading": {"cac": 1},
        "EXCH": {"cac": 1},
        "NE": {"once": True},
        "drop": {"cac": 0.8, "once": True},
        "decay": {"cac": 0.8},
        "icc": {"icc": 0.2},
        "variation": {"spread": 0.1**0.5},
    }.items():
        variance = variance_of(scenario, **truth)
        assert values[f"variance_hybrid_under_{name}"] == pytest.approx(variance), name
        assert values[f"power_hybrid_under_{name}"] == pytest.approx(power_from(variance, 24))
    assert "variance_hybrid_under_DTD" not in values
    cohort = plan(COHORT, {"structure": "COHORT", "iac": 0.3})
    found = with_design(cohort, cohort.design)
    assert "BLOCK" in found.structures and "NE" not in found.structures
    assert "no_fading" not in {variant.name for variant in found.departures}


@pytest.mark.parametrize("effect", [0.4, 0])
def test_figures_under_a_delay(effect):
    scenario = decaying({}, {"effect": effect})
    total = sum(information(x, n, terms=[x * (x.cumsum() == 1)]) for x, n in cells_of(scenario))
    others = np.arange(len(total)) != 1
    # Least squares puts this much of a term that it leaves out into the effect.
    share = 1 - 0.5 * np.linalg.solve(total[others][:, others], total[others, 1])[0]
    assert with_design(scenario, scenario.design).delay == pytest.approx(
        {
            "share": share,
            "power": power_from(variance_of(scenario), 12, share * effect),
            "power_wash_in": power_from(variance_from(total), 12, effect),
        }
    )


def test_an_effect_that_changes_is_not_delayed_too():
    scenario = decaying({}, RISING)
    assert with_design(scenario, scenario.design).delay == {}
    assert [each.what for each in departures_from(scenario)[1]] == ["a delay"]
    assert "a delay" not in dict(departures_from(decaying(PARALLEL))[1])
    assert "decay" in dict(departures_from(decaying(PARALLEL))[1])


def test_the_luck_of_the_draw_is_over_every_allocation():
    sizes = [4, 9, 25, 60]
    design = {"sequences": 2, "clusters": 4, "size": None, "sizes": [[n] * 3 for n in sizes]}
    found, rows = better_designs(decaying(design)), np.repeat(WEDGE[:2, :3], 2, axis=0)
    totals = [
        sum(map(information, rows, np.outer(order, np.ones(3)))) for order in permutations(sizes)
    ]
    powers = power_from(variance_from(np.array(totals)), 4)
    assert found.values["draws"] == 6 and "all 6 allocations" in found.notes[0]
    figures = [found.values[f"power_{name}_draw"] for name in ("worst", "mean", "best")]
    assert figures == pytest.approx([powers.min(), powers.mean(), powers.max()])
    assert power_of(found.proposed("draw")) == pytest.approx(powers.max())


@pytest.mark.parametrize(
    ("design", "truth", "more", "refusal"),
    [
        (LEVELS, LEVELS_TRUTH, {}, "four-level"),
        ({}, {"calendar_slope": 0.1}, {}, "calendar period"),
        ({}, {}, {"power": {"effect": "calendar"}}, "calendar period"),
        ({}, RISING, {"estimand": "person-average"}, "weights a changing effect"),
    ],
)
def test_designs_that_would_estimate_different_things_are_not_compared(
    design, truth, more, refusal
):
    with pytest.raises(InputError, match=refusal):
        better_designs(plan(design, truth, **more))


def test_the_notes_say_what_the_search_left_aside(monkeypatch):
    def notes(design=(), truth=(), **more):
        return " ".join(better_designs(plan({"sequences": 2} | dict(design), truth, **more)).notes)

    assert notes(estimand="person-average") == ""
    assert "not its bias" in notes({}, RISING, power={"effect": "constant"})
    assert "not its bias" not in notes({}, RISING, power={"effect": "linear"})
    assert "usual formula" in notes({}, BINARY, power={"approximation": "exact"})
    assert "a cohort keeps its size" in notes(COHORT, {"structure": "COHORT", "iac": 0.3})
    assert "Hybrids are not tried" in notes({"batches": 2})
    monkeypatch.setattr(clusters, "_ENUMERATED_NUMBERS", 0)
    monkeypatch.setattr(clusters, "_STEPS", 0)
    assert "were rounded" in (said := notes()) and "stopped early" in said


def test_a_proposal_keeps_the_analyses_that_it_can_bear():
    analyses = [{"model": "OLS"}, {"model": "EXCH"}]
    found = replace(priced(), scenario=plan({"clusters": 24}, DECAY, analysis=analyses))
    assert [each.model for each in found.proposed("hybrid").analysis] == ["OLS", "EXCH"]


@pytest.mark.parametrize("least", [0, 2])
def test_moving_clusters_one_at_a_time_mends_a_poor_split(least):
    scenario = decaying()
    rows, each = Sequences.of(scenario), np.array([information(x, np.full(4, 10)) for x in WEDGE])
    every = splits(12, 3, least)
    start = np.array([least + 1, 11 - 2 * least, least])
    own = rows.information(np.full((3, 4), 10.0))
    found = clusters._exchanged(rows, own, start, np.full(3, least))
    best = variance_from(np.tensordot(every, each, 1)).min()
    assert variance_from(np.tensordot(found, each, 1)) == pytest.approx(best)


def test_many_clusters_are_split_in_about_the_best_shares(monkeypatch):
    monkeypatch.setattr(clusters, "_MOVES", 0)
    scenario = decaying({"clusters": 1000, "sequences": 4})
    found = clusters.best_allocation(scenario, Sequences.of(scenario), Layout.of(scenario.design))
    assert not found.certain
    assert found.layout.counts == pytest.approx(1000 * found.shares, abs=1)


@pytest.mark.parametrize("typed", [{"size": 10}, {"size": None, "sizes": [[8, 12, 0], [0, 8, 12]]}])
def test_the_cheapest_on_a_grid_with_removed_cells_leaves_them_out(typed):
    scenario = decaying({"sequences": 2} | typed, **COSTS)
    measured, grid = np.array([[1, 1, 0], [0, 1, 1]]), own_grid(scenario)
    grid = replace(grid, layout=replace(grid.layout, sizes=10.0 * measured))
    count, size = np.arange(3, 120)[:, None], np.arange(1, 60)
    first, second = (
        np.array([information(x, n * on) for n in size])
        for x, on in zip(WEDGE[:2, :3], measured, strict=True)
    )
    total = np.multiply.outer((count[:, 0] + 1) // 2, first) + np.multiply.outer(
        count[:, 0] // 2, second
    )
    cost = count * (500 + 2 * 100 + 2 * 20 * size)
    found = cheapest.cheapest(scenario, [grid])
    assert (
        found.cost
        == cost_of(found.scenario)
        == cost[power_from(variance_from(total), count) >= 0.8].min()
    )


def test_of_two_designs_that_cost_the_same_the_more_powerful_is_chosen(monkeypatch):
    scenario = decaying(cost_cluster=100)
    layout = Layout.of(scenario.design)
    layouts = [replace(layout, counts=np.array(counts)) for counts in ([4, 4, 4], [5, 2, 5])]
    powers = [power_of(cheapest._confirmed(scenario, each).scenario) for each in layouts]
    assert powers[0] != pytest.approx(powers[1])
    for order in permutations(layouts):
        options = [(1200, each) for each in order]
        monkeypatch.setattr(cheapest, "_options", lambda *_, options=options: options)
        assert cheapest.cheapest(scenario, [own_grid(scenario)]).power == pytest.approx(max(powers))


def test_dear_periods_make_the_cheapest_design_one_that_measures_few():
    scenario = decaying(cost_cluster=10, cost_period=1000, cost_person=1)
    found = better_designs(scenario)
    best = found.proposals["cheapest"]
    shortest = found.path.after(
        max(s for s in range(found.path.steps + 1) if found.path.after(s).sizes.any(1).all())
    )
    assert best.cells < 4 * best.clusters and power_of(best.scenario) >= 0.8
    assert (
        best.cost
        <= cheapest.cheapest(scenario, [replace(own_grid(scenario), layout=shortest)]).cost
    )


def test_a_design_that_the_scenario_cannot_have_is_left_out_with_its_reason():
    scenario = decaying({"clusters": 12, "size_cv": 0.3, "size_strata": 6})
    found = search._Search(scenario)
    found.offer("small", replace(Layout.of(scenario.design), counts=np.ones(3, int)))
    assert "small" not in found.proposals and "each stratum needs two" in found.notes[0]


def test_the_path_ends_at_the_last_design_that_the_scenario_can_have():
    scenario = decaying({"clusters": 12, "sequences": 5, "size_cv": 0.3, "size_strata": 6})
    found, grid = search._Search(scenario), own_grid(scenario)
    whole = search.remove_cells(scenario, grid.rows, grid.layout)
    full = [step for step in range(whole.steps + 1) if whole.after(step).sizes.any(1).all()]
    found.shapes.append(grid)
    found.cells(grid.rows, grid.layout)
    assert found.path.steps == max(full) < whole.steps


def test_the_cheapest_design_can_have_far_larger_cells_than_planned():
    """Without clustering, and with people nearly free, few clusters of thousands cost least."""
    truth, prices = (
        {"icc": 0, "total_sd": 1, "effect": 0.06},
        {"cost_cluster": 1e6, "cost_person": 1},
    )
    scenario = plan(PARALLEL | {"size": 500}, truth, power=prices)
    found = cheapest.cheapest(scenario, [own_grid(scenario)])
    size = found.people / 4
    assert found.clusters == 4
    assert power_from(1 / size, 4, 0.06) >= 0.8 > power_from(1 / (size - 1), 4, 0.06)
