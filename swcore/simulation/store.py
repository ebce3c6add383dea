"""A grid's output folder: one file for each finished point, so that a killed run can resume."""

import hashlib
import json
import os
import tomllib
from collections import Counter
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from swcore.errors import InputError
from swcore.notes import Note, stated
from swcore.scenario.model import Scenario
from swcore.scenario.parse import parse
from swcore.simulation.summary import COLUMNS, Summary

_FORMAT = 1


def write_whole(path: Path, text: str) -> None:
    """The file appears complete or not at all."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"output: cannot write {path}: {error.strerror}.") from None


class Store:
    def __init__(self, folder: str | PathLike[str], scenario: Scenario) -> None:
        self.folder = Path(folder)
        record = self.folder / "scenario.toml"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            others = [path for path in self.folder.iterdir() if not path.name.startswith(".")]
            stored = parse(self._stored()).scenario if record.exists() else None
        except (OSError, ValueError) as error:
            why = getattr(error, "strerror", error)
            raise InputError(f"output: cannot use {folder}: {why}.") from None
        if others and stored != scenario:
            what = "a different scenario, seed or number of replicates" if stored else "other files"
            raise InputError(f"output: {folder} holds {what}. Choose an empty folder.")
        if stored is None:
            write_whole(record, scenario.to_toml())

    def _stored(self) -> dict[str, Any]:
        return tomllib.loads((self.folder / "scenario.toml").read_text("utf-8"))

    def _path(self, index: int) -> Path:
        return self.folder / f"point-{index + 1:04d}.json"

    @cached_property
    def _run(self) -> str:
        """From the stored scenario, which reads the same to every release."""
        return hashlib.sha256(json.dumps(self._stored(), sort_keys=True).encode()).hexdigest()[:16]

    @cached_property
    def _copies(self) -> Counter[bytes]:
        return Counter(path.read_bytes() for path in self.folder.glob("point-*.json"))

    def _belongs(self, index: int, stored: dict[str, Any]) -> bool:
        path = self._path(index)
        if "point" not in stored:
            # Release 1.0.0 did not mark its files, so only a copy of another can be told.
            return self._copies[path.read_bytes()] == 1
        if (stored["run"], stored["point"]) == (self._run, index + 1):
            return True
        owner = f"point {stored['point']}" if stored["run"] == self._run else "another run"
        raise InputError(
            f"output: {path} holds the results of {owner}. Move it away, and point {index + 1} "
            "will be simulated again."
        )

    def load(self, index: int) -> Summary | None:
        """None for a point that is missing or unreadable, which is then simulated again."""
        try:
            stored = json.loads(self._path(index).read_text("utf-8"))
            if stored["format"] == _FORMAT and self._belongs(index, stored):
                # Release 1.0.0 stored sentences alone.
                records = [Note(**record) for record in stored.get("records", ())]
                table = pd.DataFrame(stored["rows"], columns=COLUMNS)
                summary = Summary(table, tuple(records or stated(stored["notes"])))
                return summary if len(summary.notes) == len(stored["notes"]) else None
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            pass
        return None

    def save(self, index: int, summary: Summary) -> None:
        rows = summary.table.to_dict("split")["data"]
        notes = {"notes": summary.notes, "records": [vars(note) for note in summary.records]}
        marks = {"format": _FORMAT, "run": self._run, "point": index + 1}
        write_whole(self._path(index), json.dumps(marks | {"rows": rows} | notes))
