"""The Check a claim page, under AppTest."""

import pytest

from swcore.published.papers import PAPERS
from tests.app.driving import button, errors, figures, open_page, ran, show, text

TABLES = {"check-tab": "Published tables"}
SMALL = {
    "design": {"kind": "parallel", "clusters": 12, "size": 10},
    "truth": {"structure": "EXCH", "icc": 0.1},
}


def test_it_opens_on_a_claim_that_follows_its_controls():
    app = open_page("check", view={"claim-trials": 300})
    assert "The method is not valid here" in text(app)
    assert "is not valid" not in text(show(app, claim_se="CR3"))
    ran(app.slider(key="design.clusters").set_value(12))
    assert "12 clusters" in text(app)


def test_a_stored_table_has_both_readings():
    app = open_page("check", view=TABLES)
    for part in ("The rerun agrees with", "Stored run", "seed 1", "Known discrepancy"):
        assert part in text(app)
    assert [figure.layout.title.text.split(":")[0] for figure in figures(app)] == [
        "As described",
        "As it reproduces",
    ]
    assert all(widget.help for widget in app.selectbox)


@pytest.mark.parametrize(
    ("key", "table"),
    [("ouyang2024", "5"), ("basten2026", "S7"), ("wang2022", "20"), ("thompson2021", "3")],
)
def test_each_kind_of_table_and_each_conclusion_is_drawn(key, table):
    app = open_page("check", view=TABLES | {"check-paper": key, f"check-table-{key}": table})
    assert len(app.dataframe[0].value) == len(PAPERS[key].rows([table]))
    assert figures(app)
    for conclusion in PAPERS[key].conclusions:
        show(app, check_tab="Conclusions", **{f"check-conclusion-{key}": conclusion.title})
        assert "The rerun" in text(app)
        drawn = sum(len(trace.text) for figure in figures(app) for trace in figure.data)
        assert drawn == len(conclusion.marks)


def test_a_filtered_row_opens_on_the_simulate_page():
    view = TABLES | {"check-verdict": "differs", "check-ouyang2024-S2-model": ["NE"]}
    app = open_page("check", view=view)
    listed = app.dataframe[0].value
    assert (set(listed["Verdict"]), set(listed["Model"])) == ({"differs"}, {"NE"})
    first = listed.iloc[0]
    ran(button(app, "Open this row").click())
    table = app.session_state["result"].table
    assert app.session_state["draft"]["design"]["clusters"] == first["Clusters"]
    coverage = table.query("measure == 'coverage'")["value"].item()
    assert coverage == pytest.approx(first["Rerun"], abs=1e-3)


def test_a_fresh_run_replaces_the_stored_one_until_asked():
    app = open_page("check", view=TABLES | {"check-table-ouyang2024": "S6", "check-trials": 20})
    ran(button(app, "Rerun this table").click())
    assert "Fresh run, seed 2; 20 trials" in text(app)
    assert set(app.dataframe[0].value["Rerun's trials"]) == {20}
    assert "Stored run" in text(ran(button(app, "Back to the stored").click()))


def test_an_own_claim_gets_a_verdict_and_bad_text_a_message():
    app = open_page("check", draft=SMALL, view={"check-tab": "My own claim", "claim-trials": 300})
    assert "Agrees:" in text(app)
    assert len(figures(app)) == 1
    assert "is not valid here" in text(show(app, claim_model="OLS", claim_df="normal"))
    assert "**lots**" in errors(show(app, claim_coverage="**lots**"))


def test_the_stress_test_follows_its_doubts_even_if_the_truth_has_no_effect():
    view = {"check-tab": "Which analysis holds up?", "rank-trials": 50, "rank-seed": "bad"}
    view |= {"rank-scope": "My choice", "rank-models": ["OLS"], "rank-part": 2}
    app = open_page("check", draft=SMALL, view=view | {"rank-dropped": ["EXCH, ICC 0.05"]})
    assert "Your truth has no effect" in text(app)
    assert figures(app)
    assert app.checkbox(key="view-rank-doubt-effect-shape").disabled
    tried = set(app.session_state["ranked"].results["truth"])
    assert ("ICC 0.2" in tried, "ICC 0.05" in tried) == (True, False)
    ran(app.checkbox(key="view-rank-doubt-icc").uncheck())
    assert not app.dataframe[0].value["Worst under"].str.contains("ICC").any()
    assert "at least one" in errors(show(app, rank_models=[]))


def test_a_papers_result_has_tipping_points_and_a_link_that_reproduces_them():
    view = {"claim-quantity": "result", "claim-trials": 100, "claim-difference-lower": 0.02}
    app = open_page("check", view=view)
    assert "The mended interval includes no effect if correlation fades" in text(app)
    assert figures(app)
    paragraph = app.code[-1].value
    again = open_page("check", query={"s": paragraph.rpartition("?s=")[2]})
    assert again.code[-1].value == paragraph
    assert "between the ends" in errors(show(app, claim_difference_lower=0.3))


def test_a_large_run_waits_for_a_click():
    app = open_page("check", view={"check-tab": "My own claim", "claim-trials": 100_000})
    assert "The full run takes" in text(app)
    assert "so far" in text(app)
