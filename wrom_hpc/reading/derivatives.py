"""Exact derivatives of an expression, by arithmetic on pairs of a value and its slope."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom_hpc.reading.expressions import FUNCTIONS, Expression


def _chain(factor: Any, slope: Any) -> Any:
    """factor times slope; zero where either is, as for abs(a)^0.25 * a at a = 0."""
    if isinstance(slope, float) and slope == 1:
        return factor
    product = factor * slope
    if np.isfinite(product).all():
        return product
    return np.where((factor == 0) | (slope == 0), 0.0, product)


def _power(base: Any, exponent: Any) -> Any:
    """Small whole powers as products, which NumPy's pow takes far longer for."""
    if isinstance(exponent, float) and exponent in (3.0, 4.0):
        square = base * base
        return square * (base if exponent == 3 else square)
    return np.power(base, exponent)


@dataclass(frozen=True)
class Dual:
    """A value with its derivative, which may have further axes in front."""

    value: Any
    slope: Any

    __array_ufunc__ = None  # so that `array * dual` comes here

    def __neg__(self) -> Dual:
        return Dual(-self.value, -self.slope)

    def __add__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __sub__(self, other: Any) -> Dual:
        return self + -other

    def __rsub__(self, other: Any) -> Dual:
        return -self + other

    def __mul__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            slope = _chain(other.value, self.slope) + _chain(self.value, other.slope)
            return Dual(self.value * other.value, slope)
        return Dual(self.value * other, _chain(other, self.slope))

    def __truediv__(self, other: Any) -> Dual:
        return self * np.divide(1.0, other) if not isinstance(other, Dual) else self * (1 / other)

    def __rtruediv__(self, other: Any) -> Dual:
        quotient = np.divide(other, self.value)
        return Dual(quotient, _chain(-quotient / self.value, self.slope))

    def __pow__(self, other: Any) -> Dual:
        exponent = other.value if isinstance(other, Dual) else other
        slope = _chain(exponent * _power(self.value, exponent - 1), self.slope)
        if isinstance(other, Dual):
            slope = slope + other.__rpow__(self.value).slope
        return Dual(_power(self.value, exponent), slope)

    def __rpow__(self, base: Any) -> Dual:
        value = np.power(base, self.value)
        return Dual(value, _chain(_chain(value, np.log(base)), self.slope))

    __radd__ = __add__
    __rmul__ = __mul__


# The derivative of each function, from its argument and its value.
_SLOPES: Mapping[str, Callable[[Any, Any], Any]] = {
    "exp": lambda x, y: y,
    "log": lambda x, y: np.divide(1.0, x),
    "sqrt": lambda x, y: np.divide(0.5, y),
    "sin": lambda x, y: np.cos(x),
    "cos": lambda x, y: -np.sin(x),
    "tan": lambda x, y: 1 + y * y,
    "tanh": lambda x, y: 1 - y * y,
    "abs": lambda x, y: np.sign(x),
}


def _parts(number: Any) -> tuple[Any, Any]:
    return (number.value, number.slope) if isinstance(number, Dual) else (number, 0.0)


def _lifted(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        values, slopes = zip(*map(_parts, arguments), strict=True)
        result = FUNCTIONS[name](*values)
        if not any(isinstance(each, Dual) for each in arguments):
            return result
        if name in _SLOPES:
            return Dual(result, _chain(_SLOPES[name](values[0], result), slopes[0]))
        return Dual(result, np.where(result == values[0], *slopes))

    return function


_FUNCTIONS = {name: _lifted(name) for name in FUNCTIONS}


def differentiate(formula: Expression, values: Mapping[str, Any], name: str) -> tuple[Any, Any]:
    """The formula's value, and its derivative by `name`. At a kink that is one side's, or 0."""
    if name not in formula.names:
        return formula.evaluate(values), 0.0
    seed = Dual(np.asarray(values[name], dtype=float), 1.0)
    return _parts(formula.evaluate({**values, name: seed}, _FUNCTIONS))
