"""Call a kernel from its machine code, which is compiled once and kept on disk.

Running that code needs only LLVM's linker. Numba would add 90 MB and most of a second to each
process, so it, and the kernels' own files, are imported only to compile.
"""

import ctypes
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from swcore.kernels import WIDTH

_FIRST_SCRATCH = 1 << 16
_LOCK = threading.Lock()
_HERE = Path(__file__).parent
_C_TYPES: dict[str, Any] = {"b": ctypes.c_int8, "i": ctypes.c_int64, "f": ctypes.c_double}


class Kernel:
    """The routine `name(scratch, ...)` of `module`. Callers leave out the scratch, and pass arrays,
    numbers and tuples of them. Results go into arrays among those, which must be contiguous."""

    def __init__(self, module: str, name: str) -> None:
        self.module, self.name = module, name
        self._versions: dict[str, tuple[Callable[..., int], Any]] = {}

    def __call__(self, *arguments: Any) -> None:
        arguments, size = _plain(arguments), _FIRST_SCRATCH
        places = np.zeros(2, np.intp)  # For Numba's result and its error.
        while True:
            scratch, found = np.zeros(size), list[str]()
            words = [places.ctypes.data, places.ctypes.data + places.itemsize]
            _lay_out((scratch, *arguments), found, words)
            if (kinds := " ".join(found)) not in self._versions:
                with _LOCK:
                    if kinds not in self._versions:
                        self._versions[kinds] = self._load(found, (scratch, *arguments))
            if not self._versions[kinds][0](*words):
                return
            needed = WIDTH * (int(scratch[:1].view(np.int64)[0]) + 2)
            if needed <= size:
                raise RuntimeError(f"The kernel {self.name} failed.")
            size = 2 * needed

    def _load(self, kinds: list[str], arguments: Any) -> tuple[Callable[..., int], Any]:
        """The function, and the engine that owns its memory."""
        from llvmlite import __version__ as llvm_version
        from llvmlite import binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        source = Path(find_spec(self.module).origin)  # type: ignore[arg-type, union-attr]
        setting = (llvm_version, sys.platform, llvm.get_host_cpu_features().flatten())
        files = {*source.parent.glob("*.py"), *_HERE.glob("*.py")}
        texts = sorted(path.read_bytes() for path in files)
        version = sha256(repr((setting, kinds, texts)).encode()).hexdigest()[:20]
        paths = [folder / f"{self.name}-{version}.kernel" for folder in _folders()]
        types = [_C_TYPES[key] for kind in kinds for key in kind.partition(":")[0]]
        if not (kept := _read(paths)):
            from swcore.kernels.building import build

            _write(paths, kept := build(self.module, self.name, arguments, len(types)))
        symbol, _, code = kept.partition(b"\n")
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address(symbol.decode())
        return ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 2, *types)(address), engine


def _plain(value: Any) -> Any:
    """One layout for every array means one compiled version."""
    if isinstance(value, np.ndarray):
        return value if value.flags.carray else np.array(value, order="C")
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_plain, value))
    return value


def _lay_out(values: tuple[Any, ...], kinds: list[str], words: list[Any]) -> None:
    """Add the machine's arguments, as Numba has them. A value's kind has the key in `_C_TYPES` of
    each of its words, then a colon and an array's type."""
    for value in values:
        if isinstance(value, tuple):
            _lay_out(value, kinds, words)
        elif isinstance(value, np.ndarray):
            kinds.append(f"{'i' * (5 + 2 * value.ndim)}:{value.dtype.str}")
            words += 0, 0, value.size, value.itemsize, value.ctypes.data
            words += value.shape + value.strides
        elif isinstance(value, float):
            kinds.append("f:")
            words.append(value)
        else:
            kinds.append("b:" if isinstance(value, bool | np.bool_) else "i:")
            words.append(int(value))


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    folders = [_HERE / "__pycache__"]
    own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    with suppress(RuntimeError):  # An account may have no home.
        folders.append(Path(own, "swcore").expanduser())
    return folders


def _read(paths: list[Path]) -> bytes:
    """A file starts with its own digest, since damaged code would crash the process."""
    for path in paths:
        with suppress(OSError):
            stored = path.read_bytes()
            if sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
    return b""


def _write(paths: list[Path], kept: bytes) -> None:
    """If no folder can be written, each process compiles anew."""
    for path in paths:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                (whole := Path(folder, path.name)).write_bytes(sha256(kept).digest() + kept)
                whole.replace(path)
            return


def by_group(array: Any) -> Any:
    """(replicates, groups, ...) as `load` and `store` take it."""
    return array.reshape(*array.shape[:2], -1)
