import gc
import shlex
import weakref
from pathlib import Path

import pandas as pd
import pytest

import swcore
from swcore.cli.main import main
from swcore.execution.jobs import jobs
from swcore.execution.settings import Settings
from swcore.resources import DATA
from swcore.ui.analyse import source
from swcore.ui.analyse.source import examples
from tests.app.driving import button, errors, figures, open_page, ran, show, text

pytestmark = pytest.mark.slow

TABS = ("Table", "Correlation", "Influence", "Use as the truth", "What was read")
WARDS = pd.read_csv(DATA / "examples" / "simulated_wards.csv")
REAL = Path(__file__).parents[3] / "shared" / "real"
REFERENCE = pd.read_csv(Path(__file__).parents[1] / "reference" / "real.csv")


def uploaded(content, name="trial.csv"):
    app = open_page("analyse")
    content = content.to_csv(index=False).encode() if isinstance(content, pd.DataFrame) else content
    return ran(app.file_uploader[0].set_value((name, content, "application/octet-stream")))


def answer(app, **answers):
    app.session_state["source"].answers.update(answers)
    return ran(app)


def fitted(app):
    return app.session_state["jobs"]["analyse-models"].job.result.result.table.set_index(
        ["model", "quantity"]
    )["value"]


@pytest.mark.parametrize("title", examples())
def test_every_example_is_labelled_simulated_and_draws_every_tab(title):
    app = open_page("analyse")
    ran(app.selectbox(key="example-trial").set_value(title))
    assert "Simulated data, not a real trial" in text(app)
    assert len(figures(app)) == 2
    for name in TABS:
        assert not errors(show(app, analyse_tab=name))


def test_columns_are_guessed_and_the_page_agrees_with_the_library():
    app = uploaded(
        WARDS.rename(
            columns={
                "cluster": "Hospital",
                "period": "Step",
                "treated": "Intervention",
                "outcome": "Score",
            }
        )
    )
    assert (
        fitted(app)["NE", "se_CR3"]
        == swcore.analyse(WARDS).table.set_index(["model", "quantity"])["value"]["NE", "se_CR3"]
    )


def test_an_unknown_treatment_label_is_asked_about():
    app = uploaded(WARDS.assign(treated=WARDS["treated"].map({0: "old", 1: "new"})))
    assert "Which value of 'treated' is the control?" in text(app) and not figures(app)
    reply(app, "control_values", "old")
    assert fitted(app)["EXCH", "estimate"] == pytest.approx(
        swcore.analyse(WARDS, models="EXCH").table["value"][0]
    )


def test_ambiguous_dates_are_asked_about():
    app = uploaded(
        WARDS.assign(
            period=WARDS["period"].map(
                dict(
                    enumerate(
                        ["", "01/02/2024", "02/03/2024", "03/01/2024", "04/05/2024", "05/04/2024"]
                    )
                )
            )
        )
    )
    show(reply(app, "dates", "The month"), analyse_tab="What was read")
    assert "Periods in order: 01/02/2024, 02/03/2024, 03/01/2024" in text(app)


def test_rows_left_out_are_listed_with_their_reason():
    app = uploaded(WARDS.assign(outcome=WARDS["outcome"].mask(WARDS.index == 3)))
    show(app, analyse_tab="What was read")
    assert app.dataframe[0].value.to_numpy().tolist() == [[5, "'outcome' is missing"]]


def test_labels_stay_text_and_nothing_of_the_file_is_shared():
    open_page("analyse")
    cached = len(jobs()._cache)
    app = uploaded(WARDS.assign(cluster=WARDS["cluster"].map("<i>=SECRET{}".format)))
    show(app, analyse_tab="What was read")
    assert figures(app)[1].layout.yaxis.ticktext[0].startswith("&lt;i&gt;=SECRET")
    show(app, analyse_tab="Influence")
    assert any(r"\<i\>=SECRET" in block.value for block in app.markdown)
    assert len(jobs()._cache) == cached
    assert "SECRET" not in repr(app.session_state["view"])


def test_the_page_holds_a_report_and_no_fit_and_forgets_the_file_when_asked():
    app = uploaded(WARDS.assign(cluster=WARDS["cluster"].map("SECRET{}".format)))
    report = app.session_state["jobs"]["analyse-models"].job.result
    assert report.intervals("BM").equals(swcore.analyse(WARDS).intervals("BM"))
    assert not report.result._models
    kept = [weakref.ref(report), weakref.ref(app.session_state["jobs"]["analyse-trial"].value)]
    del report
    ran(button(app, "Forget my file").click())
    gc.collect()
    assert [reference() for reference in kept] == [None, None]
    assert app.session_state["source"].about and "SECRET" not in repr(figures(app))


def test_a_file_past_a_budget_is_refused_and_harms_no_other(monkeypatch):
    size = len(WARDS.to_csv(index=False)) / 1e6
    first = uploaded(WARDS)
    held = first.session_state["source"].held / 1e6
    for limit, words in (
        ({"visitor_mb": size / 2}, "for one visitor"),
        ({"visitor_mb": size * 1.1}, "for one visitor"),  # The file fits, and its results do not.
        ({"uploads_mb": held * 1.5}, "other visitors' files"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(source, "settings", lambda limit=limit: Settings(**limit))
            second = uploaded(WARDS)
        assert words in errors(second) and second.session_state["source"].about
    assert not errors(ran(first)) and not first.session_state["source"].about


def test_a_file_of_another_type_gets_a_message():
    assert "PDF" in errors(uploaded(b"%PDF-1.7 ...", "trial.pdf"))


def test_the_permutation_tab_gives_a_p_value():
    app = show(answer(open_page("analyse"), focus="EXCH"), analyse_tab="Permutation test")
    if asks := [found for found in app.button if found.label == "Run"]:  # On a slow machine.
        ran(asks[0].click())
    expected = swcore.analyse(WARDS, models="EXCH", permutations=2999).table.set_index("quantity")[
        "value"
    ]["p_permutation"]
    assert f"p-value is {expected:.2f}," in text(app)


def test_the_best_fit_becomes_the_truth_on_the_power_page():
    app = show(open_page("analyse"), analyse_tab="Use as the truth")
    values = fitted(app)
    icc = values[values[:, "aic"].idxmin(), "icc"]
    ran(button(app, "Use this as the truth on Power").click())
    assert app.title[0].value == "How large must the trial be?"
    assert app.session_state["draft"]["truth"]["icc"] == pytest.approx(icc, 1e-3)


@pytest.mark.skipif(not REAL.is_dir(), reason="the real trials are not distributed with swcore")
@pytest.mark.parametrize(
    ("name", "answers"),
    [
        (
            "haines2017_wards.xlsx",
            {
                "cluster": "index_ward",
                "period": "block",
                "treated": "no_we_exposure",
                "outcome": "los_greater_elos",
                "filter": "study1",
                "where": ["study1=1"],
            },
        ),
        ("heart_health_now.xlsx", {"treated_values": ["1", "2"]}),
        (
            "contact_tracing.csv",
            {"treated_values": ["Automated CICT"], "outcome": "mean_perc_filled_assigned_manual"},
        ),
    ],
)
def test_real_files_load_as_saved(name, answers):
    app = answer(uploaded((REAL / name).read_bytes(), name), **answers)
    assert not errors(app)
    assert len(figures(app)) == 2
    for row in REFERENCE[REFERENCE["file"] == name].itertuples():
        assert fitted(app)[row.model, row.quantity] == pytest.approx(row.value, rel=1e-5)


def trial_file(name):
    return uploaded((Path(__file__).parents[1] / f"reading/trials/{name}.csv").read_bytes())


def reply(app, question, choice):
    app = ran(app.radio(key=f"question-{question}").set_value(choice))
    assert not errors(app)
    assert not [radio for radio in app.radio if radio.key == f"question-{question}"]
    return app


def test_pooled_control_labels_are_asked_about():
    app = answer(trial_file("three_arms"), treated_values=["visit"])
    assert fitted(app)["EXCH", "estimate"] == pytest.approx(1.785, abs=1e-3)
    app = reply(app, "control_values-arm", "Only control")
    assert fitted(app)["EXCH", "estimate"] == pytest.approx(2.198, rel=1e-4)


def test_a_baseline_and_recurring_people_are_asked_about():
    app = answer(trial_file("arm_with_baseline"), **{"models-gaussian-identity": ["EXCH"]})
    app = reply(app, "baseline_periods-arm", "The first period")
    app = reply(app, "person", "Yes: add a cohort model")
    assert fitted(app)["COHORT", "estimate"] == pytest.approx(1.8341206, rel=1e-4)


@pytest.mark.parametrize(
    ("choice", "error"), [("Groups, such as pairs or strata", 0.24646591), ("An amount", 1.59)]
)
def test_numbers_that_look_like_codes_are_asked_about(choice, error):
    app = reply(answer(trial_file("numeric_pairs"), covariates=["pair"]), "factors-pair", choice)
    assert fitted(app)["EXCH", "se_model"] == pytest.approx(error, rel=3e-3)


def test_a_redundant_covariate_is_named():
    app = answer(trial_file("covariates"), covariates=["site", "region"])
    assert "Left out the covariate 'region'" in text(app) and "They adjust for site." in text(app)


def test_the_primary_analysis_is_chosen_checked_and_reported_in_private():
    open_page("analyse")
    cached = len(jobs()._cache)
    app = answer(uploaded(WARDS), **{"models-gaussian-identity": ["EXCH", "NE"]})
    ran(app.selectbox(key="analyse-primary-model").set_value("EXCH"))
    ran(app.selectbox(key="analyse-primary-se").set_value("model"))
    expected = swcore.analyse(WARDS, models=["EXCH", "NE"], primary="EXCH,model")
    assert all(sentence in text(app) for sentence in expected.answer.sentences)
    app.session_state["trust"] = app.session_state["report"] = True
    assert expected.trust().verdict in text(ran(app)) and not errors(app)
    assert app.session_state["jobs"]["analyse-report"].job.result.startswith(b"PK")
    assert len(jobs()._cache) == cached


@pytest.mark.parametrize("shape", ["wide", "parallel"])
def test_the_calls_on_the_page_repeat_its_analysis(shape, tmp_path, monkeypatch, capsys):
    cells = WARDS.groupby(["cluster", "period"], as_index=False).mean()
    if shape == "wide":
        table = cells.pivot(index="cluster", columns="period", values="outcome").add_prefix("y")
        table = table.assign(arm=[0, 1] * 6).reset_index()
    else:
        table = WARDS.query("period == 3").rename(columns={"period": "month"})
        table["month"] = table.index % 4 + 1
    monkeypatch.chdir(tmp_path)
    table.to_csv("trial.csv", index=False)
    app = uploaded(table)
    if shape == "parallel":
        reply(app, "period", "No: ignore it")
    app.session_state["report"] = True
    command, python = (block.value for block in ran(app).code)
    assert ("--wide y1,y2" if shape == "wide" else "--period none") in command
    exec(python, found := {})
    assert found["result"].answer.headline in text(app)
    assert main(shlex.split(command.replace("\\\n", ""))[1:]) == 0
    assert found["result"].answer.sensitivity in capsys.readouterr().err
