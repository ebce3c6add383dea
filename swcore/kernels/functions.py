"""Elementary functions of `Lanes`, good to about two units in the last place.

LLVM would call the C library once for each lane, which costs over ten times as much.
"""

import math
from typing import Any

from llvmlite import ir

from swcore.kernels.simd import WIDTH, elementwise

_REALS = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_FRACTION_BITS = 52
# Adding this rounds to a whole number, and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS
_ROUNDER_BITS = 0x4338000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# log 2 in two parts, the first so short that its multiples are exact.
_LOG_TWO, _LOG_TWO_REST = 0.693145751953125, 1.4286068203094173e-06
_REACH = 708.0


class _Value:
    """Arithmetic that writes its own instructions."""

    def __init__(self, builder: Any, vector: Any) -> None:
        self.builder, self.vector = builder, vector

    def _plain(self, other: Any) -> Any:
        kind = self.vector.type
        return other.vector if isinstance(other, _Value) else ir.Constant(kind, [other] * WIDTH)

    def then(self, name: str, other: Any) -> "_Value":
        options = {"flags": ("contract",)} if name in ("fadd", "fsub", "fmul") else {}
        emit = getattr(self.builder, name)
        return _Value(self.builder, emit(self.vector, self._plain(other), **options))

    def __add__(self, other: Any) -> "_Value":
        return self.then("fadd", other)

    def __sub__(self, other: Any) -> "_Value":
        return self.then("fsub", other)

    def __mul__(self, other: Any) -> "_Value":
        return self.then("fmul", other)

    def viewed(self, kind: Any) -> "_Value":
        return _Value(self.builder, self.builder.bitcast(self.vector, kind))

    def choose(self, relation: str, limit: float, yes: Any, no: Any) -> "_Value":
        holds = self.builder.fcmp_ordered(relation, self.vector, self._plain(limit))
        return _Value(self.builder, self.builder.select(holds, self._plain(yes), self._plain(no)))

    def polynomial(self, coefficients: list[float]) -> "_Value":
        """From the constant up."""
        total = self * coefficients[-1] + coefficients[-2]
        for coefficient in coefficients[-3::-1]:
            total = total * self + coefficient
        return total


def _exponential(builder: Any, vector: Any) -> tuple[_Value, _Value]:
    """2ᵏ and eʳ − 1, where x = k log 2 + r. Beyond ±708, x counts as that limit."""
    x = _Value(builder, vector)
    x = x.choose(">", _REACH, _REACH, x.choose("<", -_REACH, -_REACH, x))
    shifted = x * (1 / math.log(2)) + _ROUNDER
    whole = shifted - _ROUNDER
    rest = x - whole * _LOG_TWO - whole * _LOG_TWO_REST
    power = shifted.viewed(_BITS).then("add", 1023).then("shl", _FRACTION_BITS).viewed(_REALS)
    return power, rest * rest.polynomial([1 / math.factorial(k) for k in range(1, 14)])


def _exp(builder: Any, vector: Any) -> Any:
    power, rise = _exponential(builder, vector)
    return (power * rise + power).vector


def _expm1(builder: Any, vector: Any) -> Any:
    power, rise = _exponential(builder, vector)
    return (power * rise + (power - 1.0)).vector


def _logarithm(x: _Value, less_one: _Value) -> Any:
    """k log 2 + 2 artanh{(m − 1) / (m + 1)}, where x = 2ᵏm and m is near 1."""
    bits = x.viewed(_BITS)
    power = bits.then("sub", _ROOT_HALF_BITS).then("ashr", _FRACTION_BITS)
    whole = power.then("add", _ROUNDER_BITS).viewed(_REALS) - _ROUNDER
    near_one = bits.then("sub", power.then("shl", _FRACTION_BITS)).viewed(_REALS)
    excess = whole.choose("==", 0.0, less_one, near_one - 1.0)
    ratio = excess.then("fdiv", excess + 2.0)
    series = (ratio * ratio).polynomial([2 / k for k in range(1, 21, 2)])
    found = whole * math.log(2) + ratio * series
    unusual = x.choose("==", 0.0, -math.inf, math.nan)
    return x.choose(">", 0.0, x.choose("<", math.inf, found, x), unusual).vector


exp = elementwise(_exp)
expm1 = elementwise(_expm1)
# Neither is accurate for numbers below 1e-308.
log = elementwise(lambda builder, x: _logarithm(_Value(builder, x), _Value(builder, x) - 1.0))
log1p = elementwise(lambda builder, x: _logarithm(_Value(builder, x) + 1.0, _Value(builder, x)))
