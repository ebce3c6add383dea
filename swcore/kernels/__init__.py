"""Whether batches go through the compiled kernels. Nothing here imports Numba.

Compiling the kernels, once after an installation, takes about a minute. So only work that repays
it asks for them, and everything else stays in NumPy.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

WIDTH = 16  # Replicates that a kernel works on at once.
_wanted = ContextVar("compiled", default=False)

# "0" keeps everything in NumPy, and the path of a file does so until that file exists.
SETTING = "SWCORE_KERNELS"


def allowed() -> bool:
    """Whether this process's simulations may ask for the kernels. Its workers inherit this."""
    setting = os.environ.get(SETTING) or "1"
    return setting == "1" or (setting != "0" and Path(setting).exists())


def wanted() -> bool:
    return _wanted.get()


@contextmanager
def enabled(use: bool = True) -> Iterator[None]:
    token = _wanted.set(use)
    try:
        yield
    finally:
        _wanted.reset(token)
