"""Limits of one server, set by environment variables. docs/hosting.md explains them."""

import os
from dataclasses import dataclass, fields
from functools import cache

from swcore.errors import InputError
from swcore.execution.executors import available_cores

_BATCHES_A_SECOND = 6


@dataclass(frozen=True)
class Settings:
    workers: int = min(available_cores(), 4)
    max_runs: int = 100
    max_replicates: int = 100_000
    max_sweep_points: int = 100
    max_permutations: int = 5_000
    unasked_seconds: int = 10
    max_seconds: int = 3_600
    visitor_mb: int = 300
    uploads_mb: int = 1_000
    cache_mb: int = 200
    abandon_seconds: int = 10


@cache
def settings() -> Settings:
    given = {}
    for key in (*(field.name for field in fields(Settings)), "unasked_batches"):
        name = f"SWCORE_{key.upper()}"
        if (text := os.environ.get(name)) is not None:
            if not text.strip().isdecimal():
                raise InputError(f"{name}: must be a whole number, not {text!r}.")
            given[key] = int(text)
    if (batches := given.pop("unasked_batches", None)) is not None:
        given.setdefault("unasked_seconds", -(-batches // _BATCHES_A_SECOND))
    return Settings(**given)
