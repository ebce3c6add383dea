import re
import tomllib
from dataclasses import fields

import pytest

import swcore
from swcore.cli.main import build_parser
from swcore.correlation import structures
from swcore.execution.settings import Settings
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS
from swcore.lessons import numbers
from swcore.lessons.model import load_lessons
from swcore.resources import APP_ROOT
from swcore.scenario.parse import SECTIONS

DOCS = APP_ROOT / "docs"


def read(name):
    return (DOCS / name).read_text("utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", read(name), re.DOTALL)


def test_the_python_examples_run(monkeypatch):
    monkeypatch.chdir(APP_ROOT)
    examples, names = blocks("python.md", "python"), {}
    for example in examples:
        exec(example, names)
    assert len(examples) >= 8
    assert all(name in read("python.md") for name in swcore.__all__)


def test_the_scenario_example_runs_with_its_sweep():
    result = swcore.simulate(
        tomllib.loads("\n".join(blocks("scenarios.md", "toml"))), replicates=10
    )
    assert len(result.table.groupby(["clusters", "size"])) == 6


def test_the_lesson_example_runs(tmp_path, monkeypatch):
    (tmp_path / "example.toml").write_text(blocks("lessons.md", "toml")[0], "utf-8")
    monkeypatch.setenv("SWCORE_LESSONS", str(tmp_path))
    loaded = load_lessons()[0][-1]
    values = numbers.values_of(
        loaded.lesson, loaded.scenario, swcore.simulate(loaded.scenario), {"icc": 0.1}
    )
    assert numbers.right_choice(loaded.lesson, values) == "Clearly less"


def test_every_key_name_option_and_setting_is_documented():
    names = [key for section in SECTIONS.values() for key in section.model_fields]
    names += [
        *STANDARD_ERRORS,
        *DEGREES_OF_FREEDOM,
        *{s.base for s in structures.STRUCTURES.values()},
    ]
    assert [
        name for name in names if not re.search(rf"`\[*(truth\.)?{name}\]*`", read("scenarios.md"))
    ] == []
    assert [
        f.name for f in fields(Settings) if f"SWCORE_{f.name.upper()}" not in read("hosting.md")
    ] == []
    everything = "".join(path.read_text("utf-8") for path in DOCS.glob("*.md"))
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    options = {
        option
        for command in commands
        for option in re.findall(r"\[(--[\w-]+)", command.format_usage())
    }
    assert [option for option in options if option not in everything] == []


@pytest.mark.parametrize(
    "path", [APP_ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda path: path.name
)
def test_links_between_pages_lead_somewhere(path):
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)", path.read_text("utf-8"))
    assert [target for target in targets if not (path.parent / target).exists()] == []
