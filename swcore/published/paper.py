"""A paper: its printed cells, each tied to a way of getting it again."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from swcore.errors import InputError, suggest
from swcore.published.conclusions import Conclusion
from swcore.published.probes import Probe
from swcore.published.sources import CellSource
from swcore.resources import DATA

PUBLISHED = DATA / "published"


@dataclass(frozen=True)
class Discrepancy:
    """A known reason why print and rerun differ. It never sets a verdict of agrees or differs.

    If not `comparable`, the printed number measures something that a rerun does not have.
    """

    title: str
    account: str
    comparable: bool = True


@dataclass(frozen=True)
class Cell:
    """`described` follows the paper's text; `reproduced` is the other reading, if one can be run.

    `decimals` is how many were printed, and `dropped` the share of the stated replicates that the
    paper reports elsewhere as left out.
    """

    described: CellSource
    decimals: int
    discrepancy: Discrepancy | None = None
    reproduced: CellSource | None = None
    dropped: float = 0

    def source(self, as_reproduced: bool) -> CellSource:
        return (as_reproduced and self.reproduced) or self.described


def read_published(name: str) -> pd.DataFrame:
    text = dict.fromkeys(("table", "level"), str) | {"replicates": "Int64"}
    table = pd.read_csv(PUBLISHED / f"{name}.csv", dtype=text)
    words = [column for column in table if not pd.api.types.is_numeric_dtype(table[column])]
    return table.fillna(dict.fromkeys(words, ""))


@dataclass(frozen=True, eq=False)
class Paper:
    """`tables` maps each table's number to what it shows. `read` gives the printed rows, one frame
    for each layout of columns, and `cell_of` ties a row to its rerun."""

    key: str
    name: str
    topic: str
    citation: str
    tables: Mapping[str, str]
    read: Callable[[], Sequence[pd.DataFrame]]
    cell_of: Callable[[Any], Cell]
    conclude: Callable[[], Sequence[Conclusion]]

    @cached_property
    def _frames(self) -> Sequence[pd.DataFrame]:
        return self.read()

    @cached_property
    def conclusions(self) -> Sequence[Conclusion]:
        return self.conclude()

    def rows(self, tables: Iterable[str] = ()) -> pd.DataFrame:
        """The printed rows of these tables, or of all."""
        wanted = [self.table_named(table) for table in tables] or list(self.tables)
        parts = [frame[frame["table"].isin(wanted)] for frame in self._frames]
        return pd.concat([part for part in parts if len(part)], ignore_index=True)

    def table_named(self, table: object) -> str:
        name = str(table).strip().upper()
        if name not in self.tables:
            raise InputError(
                f"table: {self.key} has no table {table!r} to rerun. "
                f"Choose from: {', '.join(self.tables)}."
            )
        return name

    def cells(self, rows: pd.DataFrame) -> list[Cell]:
        return [self.cell_of(row) for row in rows.itertuples(index=False)]

    def all_probes(self) -> list[Probe]:
        """Both readings of every cell, and what the conclusions need."""
        cells = self.cells(self.rows())
        drawn = [probe for conclusion in self.conclusions for probe in conclusion.probes]
        return list(dict.fromkeys([*probes_of(cells, (False, True)), *drawn]))


def probes_of(cells: Iterable[Cell], readings: Sequence[bool]) -> list[Probe]:
    # The coefficients of one regression share one long tuple, which is walked only once.
    groups = [cell.source(reading).probes for cell in cells for reading in readings]
    distinct = {id(group): group for group in groups}
    return list(dict.fromkeys(probe for group in distinct.values() for probe in group))


def find(papers: Mapping[str, Paper], key: object) -> Paper:
    if not isinstance(key, str) or key not in papers:
        raise InputError(f"paper: {key!r} is not one of the papers. {suggest(key, papers)}")
    return papers[key]
