"""The manual's tables and recipes, held against the declarations that they describe."""

import ast
import doctest
import json
import re
import subprocess
import sys
from inspect import signature

import pytest

import swcore
from swcore.correlation.conversion import correlation_keys
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import STRUCTURES, Structure
from swcore.families import FAMILIES
from swcore.io.options import OPTIONS
from swcore.outcomes import OUTCOMES
from swcore.resources import APP_ROOT
from swcore.rules.check import checked
from swcore.scenario.keys import keys_of
from swcore.scenario.parse import SECTIONS
from tests.test_docs import read

ENDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
NESTED = {
    "": {"design", "truth", "analysis", "power", "sweep"},
    "truth": {"covariate"},
    "power": {"prior"},
}


def cells(key):
    """A key's default and allowed values, as the tables give them."""
    default = key.default
    if isinstance(default, tuple) and len(default) == 1:
        (default,) = default
    # Limits of 10^±12 and beyond only guard the arithmetic.
    ends = [
        "> 0" if 0 < value < 1e-9 else f"{sign} {value:,}"
        for end, sign in ENDS.items()
        if abs(value := key.limits.get(end, 1e12)) < 1e12
    ]
    choices = [*(f"`{choice}`" for choice in key.choices), *["a whole number"] * key.whole]
    allowed = " and ".join(ends) or ", ".join(choices)
    return ["" if default in (None, "") else f"`{json.dumps(default)}`", allowed]


def rows(text, header):
    table = text[text.index(header) :].split("\n\n")[0].splitlines()[2:]
    split = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table)
    return {name.strip("`"): rest for name, *rest in split}


@pytest.mark.parametrize("section", SECTIONS)
def test_the_tables_give_each_key_with_its_default_and_range(section):
    heading = rf"^#+ `\[+{section}\]+`" if section else "^## Top level"
    text = re.split(heading, read("scenarios.md"), flags=re.MULTILINE)[1]
    assert {name: row[:2] for name, row in rows(text, "| Key | Default |").items()} == {
        name: cells(key)
        for name, key in keys_of(SECTIONS[section]).items()
        if name not in NESTED.get(section, ())
    }


def test_the_table_of_structures_gives_each_with_its_keys():
    listed = rows(read("scenarios.md"), "| Structure |")
    assert {name: re.findall(r"`(\w+)`", row[1]) for name, row in listed.items()} == {
        name: list(correlation_keys(s)) for name, s in STRUCTURES.items() if name == s.base
    }


def test_a_structure_cannot_name_a_term_that_would_be_left_out():
    with pytest.raises(ValueError, match="'clustre' is not declared"):
        Structure("X", "", "", ("clustre",))
    with pytest.raises(ValueError, match="must include the shape 'decay'"):
        Structure("X", "", "", ("decaying",))


def test_each_recipe_works_with_its_one_definition():
    """In a process of its own, so that this one's declarations stay as they are."""
    command = [sys.executable, "-W", "error::RuntimeWarning", "-m", "tests.extended"]
    done = subprocess.run(command, cwd=APP_ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == [
        "anticipation",
        "arm-difference",
        "INFLATED",
        "BLOCK-DTD",
        "WAVE",
        "FADING",
    ]


def test_a_scenario_is_resolved_once_and_a_changed_one_afresh():
    data = {"design": {"clusters": 8, "sequences": 4, "size": 10}, "truth": {"icc": 0.2}}
    first = resolve(checked(data))
    assert resolve(checked(data | {"seed": 2})).components is first.components
    other = resolve(checked(data | {"truth": {"icc": 0.5}}))
    assert other.schedule is first.schedule
    assert [first.components.cluster, other.components.cluster] == pytest.approx([0.25, 1])


def test_few_files_ask_which_outcome_it_is():
    names = {*OUTCOMES, *FAMILIES}
    constants = {name.upper() for name in names}

    def asks(node):
        parts = ast.walk(node) if isinstance(node, ast.Compare | ast.Match) else ()
        return any(
            getattr(p, "id", None) in constants or getattr(p, "value", None) in names for p in parts
        )

    asking = [
        path.name
        for path in (APP_ROOT / "swcore").rglob("*.py")
        if any(map(asks, ast.walk(ast.parse(path.read_text("utf-8")))))
    ]
    assert 0 < len(asking) <= 12, asking


def test_analyse_names_every_option():
    parameters = signature(swcore.analyse).parameters
    assert set(OPTIONS) <= set(parameters)
    assert {each.kind.name for each in parameters.values()} == {
        "POSITIONAL_OR_KEYWORD",
        "KEYWORD_ONLY",
    }


@pytest.mark.parametrize("name", [name for name in swcore.__all__ if name.islower()])
def test_a_public_function_documents_its_parameters_and_its_example_runs(
    name, tmp_path, monkeypatch
):
    function = getattr(swcore, name)
    arguments = function.__doc__.partition("Args:")[2].partition("Returns:")[0]
    described = re.findall(r"\w+", " ".join(re.findall(r"^ {8}([\w*, ]+):", arguments, re.M)))
    assert sorted(described) == sorted(signature(function).parameters)
    plan = {
        "design": {"clusters": 8, "sequences": 2, "size": 5},
        "truth": {"icc": 0.05, "effect": 1},
    }
    (tmp_path / "plan.toml").write_text(swcore.load_scenario(plan | {"analysis": [{}]}).to_toml())
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_examples(function.__doc__)
    assert examples
    exec("".join(example.source for example in examples), {"swcore": swcore})


def test_a_mistyped_option_is_reported_with_the_other_mistakes():
    with pytest.raises(swcore.InputError, match=r"(?s)link.*famly: unknown option.*family"):
        swcore.analyse("never-opened.csv", famly="x", link="zz")
