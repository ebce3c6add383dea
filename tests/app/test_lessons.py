import pytest

import swcore
from swcore.lessons import numbers
from swcore.lessons.model import load_lessons
from swcore.report.figures import start
from swcore.resources import DATA
from tests.app.driving import button, errors, figures, open_page, ran, text

LESSONS, PROBLEMS = load_lessons()


def test_all_shipped_lessons_load():
    assert not PROBLEMS
    assert len(LESSONS) >= 9


@pytest.mark.parametrize("loaded", LESSONS, ids=lambda loaded: loaded.name)
def test_a_lesson_asks_first_and_then_explains_from_its_numbers(loaded):
    app = open_page("lessons", view={"lesson": loaded.name})
    assert "The answer is" not in text(app)
    assert len(figures(app)[0].frames) >= len(loaded.lesson.controls[0].values)
    ran(button(app, loaded.lesson.choices[0].text).click())
    assert "The answer is" in text(app)
    assert "“None”" not in text(app)
    assert "{" not in text(app)
    assert len(figures(app)) == len(loaded.lesson.figures)


@pytest.mark.parametrize("loaded", LESSONS, ids=lambda loaded: loaded.name)
def test_both_ends_of_every_control_give_numbers(loaded):
    lesson = loaded.lesson
    for end in (0, -1):
        settings = {control.key: control.values[end] for control in lesson.controls}
        scenario = numbers.scenario_at(loaded.scenario, settings)
        result = (
            swcore.simulate(scenario, replicates=20) if numbers.needs_simulation(lesson) else None
        )
        values = numbers.values_of(lesson, scenario, result, settings)
        assert "undefined" not in " ".join(numbers.explanation(lesson, values))


def test_the_explanation_follows_the_control():
    app = ran(button(open_page("lessons"), "More than half").click())
    assert "You were right" in text(app)
    ran(app.select_slider[0].set_value(0))
    assert "nothing to confound" in text(app)
    assert "credited to the checklist" not in text(app)


def test_a_teacher_adds_a_lesson_without_code_and_a_broken_one_is_named(tmp_path, monkeypatch):
    original = (DATA / "lessons" / "4-sandwich.toml").read_text("utf-8")
    (tmp_path / "mine.toml").write_text(
        original.replace("The sandwich with", "My lesson on"), "utf-8"
    )
    (tmp_path / "broken.toml").write_text(original.replace("{plain}", "{plane}"), "utf-8")
    monkeypatch.setenv("SWCORE_LESSONS", str(tmp_path))
    app = open_page("lessons", view={"lesson": "mine"})
    assert app.selectbox(key="view-lesson").options[-1].endswith("My lesson on few clusters")
    assert (
        "broken.toml: 'plane' is not one of the lesson's numbers. Did you mean 'plain'?"
        in errors(app)
    )


@pytest.mark.parametrize(
    ("tab", "word"), [("Glossary", "Cluster autocorrelation"), ("Workshop plan", "85–90")]
)
def test_glossary_and_plan(tab, word):
    assert word in text(open_page("lessons", view={"lessons-tab": tab}))


def test_the_start_page_is_live_and_each_frame_says_what_the_library_gives():
    app = open_page("start")
    (before,) = figures(app)
    for kept, frame in zip(start.KEPT, before.frames, strict=True):
        table = swcore.simulate(start.scenario_at(kept, 1)).table.query("measure == 'coverage'")
        said = [trace.text[0].rpartition(" ")[2] for trace in frame.data if trace.mode == "text"]
        assert said == [f"{value:.0%}" for value in table["value"]]
        assert kept != 0.8 or f"covers the truth in {said[0]} of" in text(app)
    assert figures(ran(button(app, "Simulate again").click()))[0].data[0].x != before.data[0].x
