"""The stored run of a paper: numbers only, so every verdict is computed afresh."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pandas as pd

from swcore.errors import InputError
from swcore.published.paper import PUBLISHED, Paper
from swcore.published.probes import Results
from swcore.simulation.performance import Measured

FOLDER = PUBLISHED / "stored"

_KEY = ["setting", "model", "measure", "se", "df", "kept"]


@dataclass(frozen=True, eq=False)
class Run:
    """`replicates` is None where each setting had its usual number."""

    results: Results
    seed: int
    replicates: int | None
    version: str


def save(paper: Paper, run: Run, folder: Path = FOLDER) -> None:
    rows = [(*key, *measured) for key, measured in sorted(run.results.items())]
    about = {"version": run.version, "seed": run.seed, "replicates": run.replicates}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(rows, columns=[*_KEY, *Measured._fields]).to_csv(
            folder / f"{paper.key}.csv.gz",
            index=False,
            float_format="%.7g",
            lineterminator="\n",
            compression={"method": "gzip", "mtime": 0},  # The same numbers give the same bytes.
        )
        (folder / f"{paper.key}.json").write_text(json.dumps(about) + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(f"store: cannot write to {folder} ({error.strerror}).") from None
    load.cache_clear()


@cache
def load(paper: Paper, folder: Path = FOLDER) -> Run:
    try:
        about = json.loads((folder / f"{paper.key}.json").read_text(encoding="utf-8"))
        table = pd.read_csv(folder / f"{paper.key}.csv.gz", dtype=dict.fromkeys(_KEY, str))
    except (OSError, ValueError, EOFError):
        raise InputError(
            f"The stored run of {paper.key} cannot be read. "
            f"Make it again with: swcore check {paper.key} --store"
        ) from None
    rows = table.itertuples(index=False, name=None)
    return Run({row[: len(_KEY)]: Measured(*row[len(_KEY) :]) for row in rows}, **about)
