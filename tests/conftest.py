import os
import shutil

import pytest

# Pages under test run their jobs in threads; the process pool has tests of its own.
os.environ.setdefault("SWCORE_WORKERS", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def unavailable(reason):
    """Skip on a developer's machine; CI must run everything."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def program(*names):
    found = next(filter(None, map(shutil.which, names)), None)
    return found or unavailable(f"{names[0]} is not installed")
