"""Short ways to call the public interface."""

from pathlib import Path

import pytest

import swcore
from swcore.design.schedule import build_schedule
from swcore.truth.generator import Generator

REFERENCE = Path(__file__).parents[1] / "reference"
SCENARIOS = Path(__file__).parents[2] / "data" / "scenarios"


def quantities(data, model, **options):
    table = swcore.analyse(data, models=model, **options).table
    return dict(zip(table.quantity, table.value, strict=True))


def scenario(design=(), truth=(), analysis=({},), **top):
    """A small stepped wedge with changes; None removes a key."""

    def merged(base, changes):
        return {key: value for key, value in (base | dict(changes)).items() if value is not None}

    return {
        "replicates": 20,
        "design": merged({"clusters": 8, "sequences": 4, "size": 10}, design),
        "truth": merged({"icc": 0.1}, truth),
        "analysis": list(analysis),
    } | top


def generator_of(data):
    checked = swcore.load_scenario(data)
    return Generator(checked, build_schedule(checked.design))


def measure(result, name, **where):
    """The one row of a simulation's table for this measure."""
    rows = result.table[result.table.measure == name]
    for column, value in where.items():
        rows = rows[rows[column] == value]
    assert len(rows) == 1
    return rows.iloc[0]


def problems_of(data):
    with pytest.raises(swcore.InputError) as refusal:
        swcore.simulate(data)
    return refusal.value.problems
