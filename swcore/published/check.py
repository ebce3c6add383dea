"""Rerun a paper's tables, its whole study, or its stored run."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from swcore.published import stored
from swcore.published.compare import RESULT_COLUMNS, compare, notes_on
from swcore.published.paper import Paper, probes_of
from swcore.published.papers import ouyang
from swcore.published.rerun import rerun
from swcore.simulation.runner import Runner


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """`table` has the published columns, then `ours`, the joint `mcse`, `z` and `verdict`.

    `notes` cite the paper, sum up each table, and explain its known discrepancies.
    """

    table: pd.DataFrame
    notes: tuple[str, ...]
    _compared: pd.DataFrame | None = None


def check_paper(
    paper: Paper,
    tables: Iterable[str],
    replicates: int | None,
    seed: int,
    runner: Runner,
    *,
    as_reproduced: bool,
    store_as: str | None = None,
) -> Reproduction:
    """With a version in `store_as`, all that the dashboard shows of the paper is run and saved."""
    rows = paper.rows(tables)
    cells = paper.cells(rows)
    probes = paper.all_probes() if store_as else probes_of(cells, [as_reproduced])
    results = rerun(probes, replicates, seed, runner)
    if store_as:
        stored.save(paper, stored.Run(results, seed, replicates, store_as))
    compared = compare(rows, cells, results, as_reproduced=as_reproduced)
    notes = notes_on(paper, compared, cells, as_reproduced=as_reproduced)
    return Reproduction(compared[[*rows.columns, *RESULT_COLUMNS]], notes, compared)


def main_study(
    replicates: int | None, seed: int, runner: Runner, *, true_model: bool
) -> pd.DataFrame:
    """Ouyang et al.'s 72 scenarios, in the long form of a simulation's table."""
    probes = ouyang.main_study(true_model=true_model)
    results = rerun(probes, replicates, seed, runner)
    rows = []
    for probe in probes:
        design, truth = probe.setting.data["design"], probe.setting.data["truth"]
        where = {"truth": truth["structure"], **design}
        where |= {key: truth[key] for key in ("icc", "icc_treated")}
        method = {key: getattr(probe, key) for key in ("model", "se", "df", "measure")}
        rows.append(where | method | results[probe.key]._asdict())
    return pd.DataFrame(rows)
