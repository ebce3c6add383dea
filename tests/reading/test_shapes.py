"""Person-time, weights, three levels, wide tables, dates, many pairs and several arms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import swcore
from swcore.analysis.as_truth import scenario_from_fit
from swcore.analysis.result import models_of
from swcore.io.guessing import guess_reading, open_unseen

HERE = Path(__file__).parent
IN_R = pd.read_csv(HERE / "formats/values.csv")
DAYS, SHARES, THREE, WIDE, VISITS = (
    pd.read_csv(HERE / f"trials/{name}.csv")
    for name in ("person_days", "shares", "three_level", "wide", "visit_dates")
)
DATED = {"period": "visit", "period_start": "2023-01-01", "period_length": "91d"}
DATED |= {"switch_date": "start"}


def found(data, model="EXCH", **options):
    table = swcore.analyse(data, models=model, **options).table
    return dict(zip(table.quantity, table.value, strict=True))


def close(wanted, rel=1e-6):
    return pytest.approx(wanted, rel=rel, abs=1e-8, nan_ok=True)


@pytest.mark.parametrize(
    ("case", "data", "model", "options"),
    [
        ("independence", DAYS, "GEE-independence", {"person_time": "days"}),
        ("exchangeable", DAYS, "GEE-exchangeable", {"person_time": "days"}),
        ("days", DAYS, "EXCH", {"person_time": "days"}),
        ("shares", SHARES, "EXCH", {"outcome": "share", "size": "n"}),
        ("three", THREE, "THREE-LEVEL", {"division": "class"}),
        (
            "three binary",
            THREE.assign(outcome=THREE.outcome > 0.5),
            "THREE-LEVEL",
            {"division": "class", "family": "binomial"},
        ),
    ],
)
def test_against_r(case, data, model, options):
    ours, theirs = found(data, model, **options), IN_R[IN_R.case == case]
    rel = 3e-3 if "binary" in case else 1e-4  # glmer's Laplace approximation is the looser.
    assert [ours[name] for name in theirs.quantity] == close(list(theirs.value), rel)


@pytest.mark.parametrize("model", ["EXCH", "COHORT", "GEE-nested", "GEE-block"])
def test_person_time_counts_people_and_has_no_unit(model):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        np.indices((8, 3, 6)).reshape(3, -1).T, columns=["cluster", "period", "person"]
    )
    frame["treated"] = 1 * (frame.period > frame.cluster % 2)
    frame["outcome"] = rng.poisson(3 * rng.gamma(9, 1 / 9, (8, 6))[frame.cluster, frame.person])
    assert found(frame.assign(t=0.01), model, person_time="t") == close(
        found(frame, model, family="poisson"), 1e-5
    )
    # Twice the time under treatment halves the rate, and changes nothing else.
    timed = found(frame.assign(t=1 + frame.treated), model, person_time="t")
    plain = found(frame, model, family="poisson")
    assert timed == close(plain | {"estimate": plain["estimate"] - np.log(2)}, 1e-4)
    assert timed["observations"] == len(frame)


def test_only_models_that_suit_are_fitted_unasked():
    for data, options in [
        (DAYS, {"person_time": "days"}),
        (SHARES, {"outcome": "share", "size": "n"}),
        (THREE, {"division": "class"}),
    ]:
        failures = swcore.analyse(data, **options).failures
        assert not failures.keys() & {
            "standardised",
            "FOUR-LEVEL",
            "GEE-independence",
        }


def test_shares_can_be_events_again():
    wanted = found(SHARES, trials="n")
    assert found(SHARES, outcome="share", size="n", family="binomial") == close(wanted)


def test_three_levels_as_a_truth_and_in_power():
    design = {"kind": "three_level", "clusters": 20, "divisions": 4, "size": 10}
    truth = {"structure": "THREE-LEVEL", "correlations": [0.2, 0.05], "effect": 0.4, "total_sd": 1}
    study = {"design": design, "truth": truth, "analysis": [{"model": "true"}]}
    variance = 4 * (1 + 9 * 0.2 + 30 * 0.05) / 800
    planned = swcore.power(study).table.set_index("quantity")["value"]
    assert planned["standard_error"] == close(variance**0.5)
    table = swcore.simulate(study, replicates=1000).table.set_index("measure")
    assert abs(table.value["empirical_se"] - variance**0.5) < 4 * table.mcse["empirical_se"]
    assert swcore.load_scenario(swcore.load_scenario(study).to_dict()) == swcore.load_scenario(
        study
    )
    for model in models_of(swcore.analyse(THREE, division="class")).values():
        assert swcore.load_scenario(scenario_from_fit(model)[0]).truth.structure == "THREE-LEVEL"


@pytest.mark.parametrize(("names", "times"), [("y0 y1 y4", [0, 1, 4]), ("pre mid end", [0, 1, 2])])
def test_wide_is_the_long_table(names, times):
    wide = WIDE.set_axis(["cluster", "arm", *names.split()], axis=1).assign(
        age=np.arange(len(WIDE)) % 7
    )
    wide.iloc[2, 3] = np.nan
    long = wide.assign(person=wide.index).melt(
        ["cluster", "arm", "age", "person"], value_name="outcome"
    )
    long["period"] = long.variable.map(dict(zip(names.split(), times, strict=True)))
    both = {"treated": "arm", "baseline_periods": 1, "covariates": "age"}
    assert found(wide, "PD", wide=names.split(), **both) == close(found(long, "PD", **both), 1e-5)


def test_wide_cells_with_treatment_and_totals_by_period():
    wide = SHARES.pivot(index="cluster", columns="period", values=["outcome", "n", "treated"])
    wide = wide.set_axis([f"{name}{period}" for name, period in wide], axis=1).reset_index()
    y, n, x = ([c for c in wide if c.startswith(stem)] for stem in ("outcome", "n", "treated"))
    assert found(wide, wide=y, trials=",".join(n), treated=",".join(x)) == close(
        found(SHARES, trials="n")
    )


def by_hand(frame):
    day = (pd.to_datetime(frame.visit) - pd.Timestamp("2023-01-01")).dt.days
    return frame.assign(period=day // 91, treated=1 * (frame.visit >= frame.start))


def test_a_transition_window_and_early_visits_are_left_out():
    since = (pd.to_datetime(VISITS.visit) - pd.to_datetime(VISITS.start)).dt.days
    early = pd.concat([VISITS, VISITS[:1].assign(visit="2022-12-31")])
    wanted = found(by_hand(VISITS[~since.between(0, 27)]))
    assert found(early, **DATED, transition="4w") == close(wanted)


def test_months_follow_the_calendar():
    months = pd.to_datetime(VISITS.visit).map(lambda day: 12 * day.year + day.month)
    frame = VISITS.assign(
        start=VISITS.start.str[:5]
        + pd.to_datetime(VISITS.start).dt.quarter.map(lambda q: f"{3 * q - 2:02}-01")
    )
    wanted = found(by_hand(frame).assign(period=(months - 1) // 3))
    assert found(frame, period="visit", period_length="3m", switch_date="start") == close(wanted)


def test_a_period_that_straddles_a_switch_is_reported():
    late = VISITS.assign(start=VISITS.start.mask(VISITS.cluster == 1, "2023-06-20"))
    late.loc[len(late)] = [1, "2023-06-25", None, 1, 9.0]
    result = swcore.analyse(late, models="EXCH", **DATED)
    notes = " ".join(result.notes)
    assert "straddles the switch of cluster '1' in the period from 2023-04-02" in notes
    assert "disagrees with the switch dates" in notes
    kept = late[~((late.cluster == 1) & late.visit.between("2023-06-20", "2023-07-01"))]
    assert result.table.value[0] == close(found(by_hand(kept))["estimate"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            VISITS.assign(visit=VISITS.visit.mask(VISITS.index == 4, "soon")),
            DATED,
            "row 5: 'soon' is not a date",
        ),
        (VISITS.assign(start=VISITS.visit), DATED, "second switch date for cluster '1'"),
        (VISITS.assign(visit="01/02/2023"), DATED, "--dates"),
        (VISITS, DATED | {"period_length": "3y"}, "91d, 4w or 3m"),
        (VISITS, DATED | {"period_start": "2030-01-01"}, "every visit is before"),
        (VISITS, DATED | {"period_start": "spring"}, "'spring' is not a date"),
        (VISITS, {"period": "visit", "transition": "7d"}, "--switch-date"),
        (
            DAYS.assign(days=DAYS.days.mask(DAYS.index == 0, 0)),
            {"person_time": "days"},
            "row 1: 0 is not a time",
        ),
        (DAYS, {"person_time": "days", "family": "binomial"}, "family is poisson"),
        (DAYS, {"person_time": "days", "models": "standardised"}, "mixed model or a GEE"),
        (SHARES, {"outcome": "share", "size": "n", "models": "GEE-exchangeable"}, "--sd"),
        (WIDE, {"wide": ["y0", "y9"]}, "no column 'y9'"),
        (WIDE, {"treated": "arm", "outcome": "y1", "each_arm": True}, "--control-values"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(swcore.InputError, match=message):
        swcore.analyse(data, **options)


def test_each_arm_against_the_control():
    path, options = HERE / "trials/three_arms.csv", {"treated": "arm", "control_values": "control"}
    result = swcore.analyse(path, models="EXCH", each_arm=True, **options)
    estimates = result.table.query("quantity == 'estimate'").set_index("model")["value"]
    assert len(result.arms) == 2
    for arm in result.arms:
        assert estimates[f"EXCH: {arm}"] == close(
            found(path, treated_values=arm, **options)["estimate"]
        )
        assert arm in result.headline
    assert result.plot().data


@pytest.mark.parametrize(
    ("name", "guessed", "asked"),
    [
        ("trials/wide.csv", {"wide": ["y0", "y1", "y2"], "treated": "arm"}, []),
        ("trials/visit_dates.csv", DATED, []),
        ("trials/three_level.csv", {"division": "class"}, []),
        ("trials/person_days.csv", {}, ["person_time"]),
        ("trials/parallel_with_month.csv", {}, ["period"]),
        ("trials/three_arms.csv", {"control_values": ["control"]}, ["treated_values"]),
        ("trials/many_pairs.csv", {}, ["strata"]),
        ("trials/shares.csv", {}, ["trials"]),
        ("trials/trial.sav", {"outcome": "outcome"}, []),
        ("trials/no_header.dat", {"no_header": True}, ["cluster", "treated", "outcome"]),
        ("formats/several.RData", {}, ["sheet"]),
    ],
)
def test_guesses(name, guessed, asked):
    table = open_unseen((HERE / name).read_bytes(), name)
    guess = guess_reading(table)
    assert guessed.items() <= guess.options.items()
    assert [question.option for question in guess.questions] == asked
    if len(asked) < 2 and asked != ["sheet"]:
        for answer in guess.questions[0].answers.values() if asked else [{}]:
            settled = guess_reading(table, answer)
            assert not settled.questions
            assert np.isfinite(found(HERE / name, **settled.options)["estimate"])


def test_a_spreadsheets_serial_numbers_are_dates():
    serial = (pd.to_datetime(VISITS.visit) - pd.Timestamp("1899-12-30")).dt.days
    assert found(VISITS.assign(visit=serial), **DATED) == close(found(by_hand(VISITS)))


def test_the_cluster_guessed_is_the_unit_with_one_condition():
    frame = SHARES.rename(columns={"cluster": "ward"}).assign(site=SHARES.cluster % 2)
    table = open_unseen(frame.to_csv(index=False).encode(), "wards")
    assert guess_reading(table).options["cluster"] == "ward"
