"""A paper's printed cells beside their rerun."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from swcore.formatting import counted, listed
from swcore.published import agreement
from swcore.published.agreement import AGREES, DIFFERS, NOT_COMPARABLE, TOO_BRIEF, VERDICTS
from swcore.published.paper import Cell, Paper
from swcore.published.probes import Results
from swcore.simulation.verdicts import enough_trials

RESULT_COLUMNS = ["ours", "mcse", "z", "verdict"]
_ENOUGH = enough_trials(0.05)
# A rerun as long as the paper's may lose more of its trials to failed fits.
_KEPT_SHARE = 0.8


def compare(
    rows: pd.DataFrame, cells: Sequence[Cell], results: Results, *, as_reproduced: bool = False
) -> pd.DataFrame:
    """`rows` with `RESULT_COLUMNS`, then the `trials` behind ours, any `discrepancy`, and the
    verdict as it is `shown`."""
    memory: dict[Any, Any] = {}
    together = rows.groupby("table")["value"].transform("size")
    found = []
    for cell, value, replicates, count in zip(
        cells, rows["value"], rows["replicates"].fillna(0), together, strict=True
    ):
        ours, known = cell.source(as_reproduced).ours(results, memory), cell.discrepancy
        theirs = round(replicates * (1 - cell.dropped))
        judged = agreement.Judged(np.nan, np.nan, NOT_COMPARABLE)
        if known is None or known.comparable:
            judged = agreement.judge(value, cell.decimals, theirs, ours, count)
        brief = 0 < ours.replicates < min(_KEPT_SHARE * theirs or _ENOUGH, _ENOUGH)
        shown = TOO_BRIEF if brief and judged.verdict == AGREES else judged.verdict
        title = known.title if known else ""
        found.append((ours.value, *judged, round(ours.replicates), title, shown))
    columns = [*RESULT_COLUMNS, "trials", "discrepancy", "shown"]
    return rows.join(pd.DataFrame(found, columns=columns, index=rows.index))


def tally(compared: pd.DataFrame) -> dict[str, Any]:
    """Counts of each verdict, and the share of compared cells within three joint errors."""
    counts = {verdict: int((compared["verdict"] == verdict).sum()) for verdict in VERDICTS}
    z = compared.loc[compared["verdict"] != NOT_COMPARABLE, "z"]
    within = float((z.abs() <= 3).mean()) if len(z) else np.nan
    return {"compared": counts[AGREES] + counts[DIFFERS], "within_three": within, **counts}


def share(value: float) -> str:
    """100% means every cell."""
    return f"{round(100 * (min(value, 0.999) if value < 1 else 1), 1):g}%"


def agreement_finding(compared: pd.DataFrame) -> str:
    counts = tally(compared)
    skipped = counts[NOT_COMPARABLE]
    if not counts["compared"]:
        return f"None of these {counted(skipped, 'cell')} can be compared with a rerun."
    differing = compared[compared["verdict"] == DIFFERS]
    brief = int((compared["shown"] == TOO_BRIEF).sum())
    cells = counted(counts["compared"], "printed cell")
    sentence = f"The rerun agrees with {counts[AGREES] - brief:,} of {cells}"
    if brief and brief == counts[AGREES]:
        sentence = f"The rerun is {TOO_BRIEF} for {brief:,} of {cells}."
    elif brief:
        sentence += f", and is {TOO_BRIEF} for {brief:,}."
    elif compared["trials"].any():
        sentence += (
            f", and {share(counts['within_three'])} lie within three joint Monte Carlo errors."
        )
    else:
        sentence += ", by formula."
    if total := len(differing):
        known = int((differing["discrepancy"] != "").sum())
        extent = "none" if not known else "all" if known == total else f"{known:,}"
        sentence += (
            f" Of the {total:,} that differ, {extent} fall under a known discrepancy."
            if total > 1
            else f" The one that differs falls under {'a' if known else 'no'} known discrepancy."
        )
    if skipped:
        sentence += f" Another {skipped:,} cannot be compared."
    return sentence + (" So short a run can show only large gaps." if brief else "")


def cell_finding(row: pd.Series) -> str:
    """One row of a comparison, in words."""
    ours = "is undefined" if np.isnan(row["ours"]) else f"gives {row['ours']:.4g}"
    sentence = f"The paper prints {row['value']:g} and the rerun {ours}"
    if row["verdict"] == NOT_COMPARABLE:
        why = ", on too few trials to tell" if np.isfinite(row["z"]) else ""
        return f"{sentence}{why}: {NOT_COMPARABLE}."
    if not row["z"]:
        return f"{sentence}, the same after rounding: {row['shown']}."
    distance = f", {abs(row['z']):.1f} joint errors apart" if np.isfinite(row["z"]) else ""
    return f"{sentence}{distance}: {row['shown']}."


def trials_phrase(trials: pd.Series) -> str:
    simulated = trials[trials > 0]
    if simulated.empty:
        return "no simulation"
    low, high = simulated.min(), simulated.max()
    return f"{low:,} trials a setting" if low == high else f"{low:,} to {high:,} trials a setting"


def origin_note(origin: str, trials: pd.Series) -> str:
    aside = ", not counting failed fits" if (trials > 0).any() else ""
    return f"{origin}; {trials_phrase(trials)}{aside}."


def notes_on(
    paper: Paper, compared: pd.DataFrame, cells: Sequence[Cell], *, as_reproduced: bool
) -> tuple[str, ...]:
    notes = [paper.citation]
    for table, part in compared.groupby("table", sort=False):
        notes.append(f"Table {table} ({trials_phrase(part['trials'])}): {agreement_finding(part)}")
    for known in dict.fromkeys(cell.discrepancy for cell in cells if cell.discrepancy):
        tables = compared.loc[compared["discrepancy"] == known.title, "table"].unique()
        note = f"{known.title} (Table {listed(list(tables))}). {known.account}"
        if any(cell.reproduced and cell.discrepancy == known for cell in cells):
            note += (
                " These cells were run as they reproduce, not as described."
                if as_reproduced
                else " These cells were run as described; --as-reproduced runs the other reading."
            )
        notes.append(note)
    return tuple(notes)
