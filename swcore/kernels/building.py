"""Compile a kernel to machine code that runs without Numba."""

import logging
import re
from functools import cache
from importlib import import_module
from typing import Any

from numba import typeof


@cache
def _announce() -> None:
    """Says once why nothing seems to happen."""
    logging.getLogger("swcore").warning(
        "swcore is compiling its kernels. This happens once, in about a minute."
    )


def build(module: str, name: str, arguments: tuple[Any, ...], words: int) -> bytes:
    """The function's symbol, a new line, and its object file. `words` is the number of machine
    arguments that the caller will pass."""
    _announce()
    routine, types = getattr(import_module(module), name), tuple(map(typeof, arguments))
    routine.compile(types)
    made = routine.overloads[types]
    needs = re.findall(r"^declare .*@((?:numba|NRT|_?Py)\w+)", made.library.get_llvm_str(), re.M)
    if needs or len(made.target_context.get_arg_packer(types).argument_types) != words:
        raise RuntimeError(
            f"This version of Numba cannot make the kernel {name} stand alone {needs}. "
            "Set SWCORE_KERNELS=0 to do without the kernels."
        )
    code: bytes = made.library.serialize_using_object_code()[2][0]
    return f"{made.fndesc.llvm_func_name}\n".encode() + code
