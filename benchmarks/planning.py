"""Power contours, the misspecification map, and a large file."""

import tempfile
from itertools import product
from pathlib import Path

from peers import duration, heading, in_turn, peak_megabytes, row, seconds, swcore_seconds

# isort: split
import numpy as np
import pandas as pd
from engines import ouyang

import swcore
from swcore.large_sample.misspecification import misspecification_grid
from swcore.sizing.power import power_grid


def contour() -> None:
    heading(
        "A 50 by 50 power contour (target: 20 times)",
        "Design",
        "One batch",
        "Point by point",
        "Ratio",
    )
    for shape in ((8, 4, 20), (32, 8, 100)):
        scenario = swcore.load_scenario(
            ouyang(*shape) | {"truth": {"structure": "DTD", "icc": 0.05, "cac": 0.8, "effect": 0.2}}
        )
        icc, cac = np.linspace(0, 0.2, 50), np.linspace(0.2, 1, 50)
        batch = seconds(
            lambda s=scenario, x=icc, y=cac: power_grid(s, {"icc": x, "cac": y[:, None]})
        )
        single = seconds(
            lambda s=scenario, x=icc, y=cac: [
                power_grid(s, {"icc": a, "cac": b}) for a, b in product(x, y)
            ],
            1,
        )
        row(
            f"{shape[0]} clusters, {shape[1]} sequences",
            duration(batch),
            duration(single),
            f"{single / batch:.0f}",
        )


def misspecification() -> None:
    heading(
        "A 25 by 25 map (target: at most 4 simulations)",
        "Design",
        "Working model",
        "Map",
        "2,000 trials",
        "Ratio",
    )
    plane = {"icc": np.linspace(0, 0.15, 25), "cac": np.linspace(0.2, 1, 25)[:, None]}
    for shape, model in product(((8, 4, 100), (32, 8, 100)), ("EXCH", "NE", "DTD")):
        data = ouyang(*shape) | {"analysis": [{"model": model}]}
        data["truth"] |= {"icc": 0.05, "icc_treated": 0.15}
        scenario = swcore.load_scenario(data)
        mapped = seconds(lambda s=scenario: misspecification_grid(s, s.analysis[0], plane), 3)
        simulated = swcore_seconds(data, 3)
        row(
            f"{shape[0]} clusters, {shape[1]} sequences",
            model,
            duration(mapped),
            duration(simulated),
            f"{mapped / simulated:.1f}",
        )


def large_file() -> None:
    heading(
        "A million rows, EXCH and NE with every error (target: a few seconds, 1 GB)",
        "Labels",
        "pandas.read_csv",
        "swcore.analyse",
        "Ratio",
        "Peak MB",
    )
    rng = np.random.default_rng(1)
    cluster, period = np.divmod(rng.integers(0, 100 * 11, 1_000_000), 11)
    treated = (period > cluster % 10).astype(int)
    outcome = (
        rng.normal(size=100)[cluster] / 4
        + rng.normal(size=(100, 11))[cluster, period] / 8
        + rng.normal(size=len(cluster))
    )
    numbers = pd.DataFrame(
        {"cluster": cluster, "period": period, "treated": treated, "outcome": outcome.round(4)}
    )
    words = numbers.assign(
        cluster=[f"Site {c}" for c in cluster],
        period=[f"Week {p}" for p in period],
        treated=np.where(treated, "yes", "no"),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "trial.csv"))
        for labels, trial in (("Numbers", numbers), ("Words", words)):
            trial.to_csv(path, index=False)
            peak = peak_megabytes(f"swcore.analyse({path!r}, models=['EXCH', 'NE'])")
            read, analysed = in_turn(
                lambda: pd.read_csv(path), lambda: swcore.analyse(path, models=["EXCH", "NE"])
            )
            row(labels, duration(read), duration(analysed), f"{analysed / read:.1f}", f"{peak:.0f}")


if __name__ == "__main__":
    contour()
    misspecification()
    large_file()
