"""Kernels are compiled once, and then run from the disk without Numba."""

import subprocess
import sys

import numpy as np
import pytest

import swcore
from swcore.kernels import building
from swcore.kernels.calling import Kernel
from swcore.resources import APP_ROOT

SOURCE = """
from swcore.kernels.routines import load, routine, store
from swcore.kernels.simd import block

@routine
def scaled(scratch, values, rule, out):
    x = block(scratch, (values.shape[2],))
    load(x, values, 0, 0)
    for k in range(values.shape[2] if rule[1] else 0):
        x[k] *= rule[0] * {times}
    store(out, x, 0, 0)
"""


@pytest.fixture
def scaled(tmp_path, monkeypatch):
    """Calls the kernel as a new process would, and says whether that compiled it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kept"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    built, build = [], building.build
    monkeypatch.setattr(building, "build", lambda *a: built.append(1) or build(*a))

    def call(times):
        (tmp_path / "small_kernel.py").write_text(SOURCE.format(times=times))
        sys.modules.pop("small_kernel", None)
        built.clear()
        # So many numbers need more than the first scratch, and these are not contiguous.
        values = np.arange(60_000.0).reshape(3, 1, -1)[..., ::2]
        out = np.zeros(values.shape)
        Kernel("small_kernel", "scaled")(values, (0.5, True), out)
        np.testing.assert_array_equal(out, values * times / 2)
        return bool(built)

    return call


def test_stored_code_is_reused_until_it_is_stale_or_damaged(scaled, tmp_path):
    assert [scaled(2), scaled(2), scaled(3)] == [True, False, True]
    for path in (tmp_path / "kept").iterdir():
        path.write_bytes(path.read_bytes()[:-100])
    assert [scaled(3), scaled(3)] == [True, False]


def test_a_folder_that_cannot_be_written_only_costs_time(scaled, tmp_path):
    (tmp_path / "kept").touch()
    assert [scaled(2), scaled(2)] == [True, True]


def test_a_later_process_needs_no_numba():
    name = "data/scenarios/everyday/unequal_sizes.toml"
    here = swcore.simulate(APP_ROOT / name, replicates=20).table["value"].sum()
    script = f"""
import sys, swcore
print(swcore.simulate({name!r}, replicates=20).table["value"].sum())
assert "llvmlite" in sys.modules and "numba" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=APP_ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert float(done.stdout) == pytest.approx(here)
