"""When each cluster was treated, by the whole file: a row that is left out still says that."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from swcore import limits
from swcore.arrays import Floats, Ints
from swcore.design.schedule import Schedule
from swcore.errors import InputError
from swcore.formatting import counted
from swcore.io.delimited import fold
from swcore.io.options import Reading
from swcore.io.periods import period_times


@dataclass(frozen=True, eq=False)
class History:
    """`grid` (clusters, periods) is the treatment, with NaN where the file does not give it.
    `analysed` picks the periods that have rows to analyse."""

    grid: Floats
    periods: list[str]
    times: Floats
    analysed: Ints

    @property
    def exposure(self) -> Ints:
        """Time on treatment in the analysed periods."""
        known = np.isfinite(self.grid).astype(float)
        whole = Schedule(self.grid, np.arange(len(known)), known, self.times)
        return whole.exposure[:, self.analysed]

    def with_rows(
        self, rows: pd.DataFrame, clusters: list[str], reading: Reading
    ) -> tuple["History", bool]:
        """With the cells that `rows` (cluster, period, treated) add, and whether any of them
        contradicts another row. A cell that is known already stays as it is."""
        place = {fold(name): index for index, name in enumerate(clusters)}
        rows = rows.assign(cluster=rows["cluster"].map(fold).map(place)).dropna(subset="cluster")
        if rows.empty:
            return self, False
        wider, position = self._with_periods(rows, reading)
        rows = rows.assign(period=rows["period"].map(fold).map(position)).dropna()
        cells = rows.groupby(["cluster", "period"], as_index=False)["treated"].agg(["min", "max"])
        at = tuple(cells[key].to_numpy(int) for key in ("cluster", "period"))
        low, high, known = cells["min"].to_numpy(), cells["max"].to_numpy(), wider.grid[at]
        wider.grid[at] = np.where(np.isnan(known) & (low == high), low, known)
        return wider, bool(((wider.grid[at] != low) | (low != high)).any())

    def _with_periods(
        self, rows: pd.DataFrame, reading: Reading
    ) -> tuple["History", dict[str, int]]:
        """A copy with the periods of `rows`, if they can be placed in time; and each label's
        column."""
        names, times, known = self.periods, self.times, {*map(fold, self.periods)}
        shares = rows.groupby("period")["treated"].mean().fillna(0.0)
        shares = shares[[fold(name) not in known for name in shares.index]]
        if 0 < len(shares) <= limits.PERIODS:
            with suppress(InputError):  # A label such as "withdrawn" is no period.
                longer = [*names, *shares.index]
                treated = np.append(np.nan_to_num(self.grid).mean(0), shares)
                found = period_times(
                    longer, treated, "", order=reading.period_order, dates=reading.dates
                )
                if (np.diff(found[: len(names)]) > 0).all():
                    names, times = longer, found
        times, first, column = np.unique(times, return_index=True, return_inverse=True)
        grid = np.full((len(self.grid), len(times)), np.nan)
        grid[:, column[: len(self.periods)]] = self.grid
        wider = History(grid, [names[index] for index in first], times, column[self.analysed])
        return wider, dict(zip(map(fold, names), column.tolist(), strict=True))


def whole_history(
    analysed: History, others: pd.DataFrame, clusters: list[str], reading: Reading
) -> tuple[History, list[str]]:
    """The history after the rows left out (`others`) and any baseline, with notes.

    Rows that were not `wanted` may be those of another trial with the same cluster names. They
    count only if they agree with the rest.
    """
    kept, _ = analysed.with_rows(others[others["wanted"]], clusters, reading)
    whole, contradicted = kept.with_rows(others[~others["wanted"]], clusters, reading)
    whole, notes = kept if contradicted else whole, []
    if count := reading.baseline_periods:
        if count >= len(kept.periods):
            raise InputError(
                f"The trial has {counted(len(kept.periods), 'period')}, so a baseline of {count} "
                "(--baseline-periods) leaves none to be treated."
            )
        least, most = np.fmin.reduce(whole.grid, 1), np.fmax.reduce(whole.grid, 1)
        for history in (analysed, whole):
            if (least == most).all():  # An arm holds also where its cluster was not measured.
                history.grid[:] = least[:, None]
            baseline = np.isin(history.periods, kept.periods[:count])
            history.grid[:, history.times <= history.times[baseline].max(initial=-np.inf)] *= 0
        notes.append(
            f"Nobody is taken to be treated at baseline: period{'s' if count > 1 else ''} "
            f"{', '.join(kept.periods[:count])}."
        )
    moved = ((whole.exposure != analysed.exposure) & np.isfinite(analysed.grid)).any(1)
    if count := int(moved.sum()):
        notes.append(
            "Time on treatment is counted from the whole file, including rows that are left out. "
            f"That changes it in cluster {clusters[moved.argmax()]!r}"
            + (f" and {count - 1:,} more." if count > 1 else ".")
        )
    return whole, notes
