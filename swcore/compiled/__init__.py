"""Whether batches go through the compiled kernels. Nothing here imports Numba.

Loading the kernels takes about a second, and compiling them once after an installation much
longer. So only work that repays it asks for them, and everything else stays in NumPy.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_wanted = ContextVar("compiled", default=False)


def wanted() -> bool:
    return _wanted.get()


@contextmanager
def kernels(use: bool = True) -> Iterator[None]:
    token = _wanted.set(use)
    try:
        yield
    finally:
        _wanted.reset(token)
