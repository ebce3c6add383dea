"""Arrays that carry their first and second derivatives.

A covariance written as plain arithmetic then gives the fitter its exact derivatives. Terms
that are linear in a parameter keep one small constant derivative for the whole batch.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from swcore.arrays import Floats


def _sum_by_key(terms: list[tuple[Any, Any]]) -> dict[Any, Any]:
    total: dict[Any, Any] = {}
    for key, term in terms:
        total[key] = total[key] + term if key in total else term
    return total


@dataclass(frozen=True, eq=False)
class Jet:
    """A value with its derivatives by parameter, `first[a]` and `second[a, b]` (a <= b). Absent
    ones are zero."""

    value: Any
    first: dict[int, Any] = field(default_factory=dict)
    second: dict[tuple[int, int], Any] = field(default_factory=dict)

    __array_ufunc__ = None  # Makes `array * jet` defer to the jet.

    def __add__(self, other: Any) -> "Jet":
        other = as_jet(other)
        return Jet(
            self.value + other.value,
            _sum_by_key([*self.first.items(), *other.first.items()]),
            _sum_by_key([*self.second.items(), *other.second.items()]),
        )

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return self.linear(lambda part: part * other)
        left, right = self * other.value, other * self.value
        cross = [
            ((min(a, b), max(a, b)), (2 if a == b else 1) * by_a * by_b)
            for a, by_a in self.first.items()
            for b, by_b in other.first.items()
        ]
        return Jet(
            left.value,
            _sum_by_key([*left.first.items(), *right.first.items()]),
            _sum_by_key([*left.second.items(), *right.second.items(), *cross]),
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __pow__(self, exponent: Any) -> "Jet":
        # Where a derivative's factor is zero its power is set to 0, so a base of 0 stays finite.
        once, twice = exponent, exponent * (exponent - 1)
        return self._chain(
            self.value**exponent,
            once * self.value ** np.where(once == 0, 0, exponent - 1),
            twice * self.value ** np.where(twice == 0, 0, exponent - 2),
        )

    def linear(self, function: Callable[[Any], Any]) -> "Jet":
        return Jet(
            function(self.value),
            {key: function(part) for key, part in self.first.items()},
            {key: function(part) for key, part in self.second.items()},
        )

    def _chain(self, value: Floats, slope: Floats, curvature: Floats) -> "Jet":
        scaled = self * slope
        squares = [
            ((a, b), curvature * self.first[a] * self.first[b])
            for a in self.first
            for b in self.first
            if a <= b
        ]
        return Jet(value, scaled.first, _sum_by_key([*scaled.second.items(), *squares]))


def as_jet(value: Any) -> Jet:
    return value if isinstance(value, Jet) else Jet(value)


def cos_and_sin(angle: Any) -> tuple[Any, Any]:
    if not isinstance(angle, Jet):
        return np.cos(angle), np.sin(angle)
    cos, sin = np.cos(angle.value), np.sin(angle.value)
    return angle._chain(cos, -sin, -cos), angle._chain(sin, cos, -sin)
