"""Interval arithmetic, to bound a formula over the whole box of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from wrom_hpc.reading.expressions import Expression

_MOST_BOXES = 2**18
_MOST_BISECTIONS = 40


@dataclass(frozen=True)
class Interval:
    """Arrays of lower and upper ends. An end is NaN where the value may be undefined."""

    low: Any
    high: Any

    # Makes `array * interval` come here rather than to NumPy.
    __array_ufunc__ = None

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __add__(self, other: Any) -> Interval:
        other = _interval(other)
        return Interval(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Any) -> Interval:
        return self + -other

    def __rsub__(self, other: Any) -> Interval:
        return -self + other

    def __mul__(self, other: Any) -> Interval:
        other = _interval(other)
        return _hull(*(a * b for a in (self.low, self.high) for b in (other.low, other.high)))

    def __truediv__(self, other: Any) -> Interval:
        return self * _interval(other) ** -1.0

    def __rtruediv__(self, other: Any) -> Interval:
        return self**-1.0 * other

    def __pow__(self, power: Any) -> Interval:
        if isinstance(power, Interval):
            ends = [np.power(a, b) for a in (self.low, self.high) for b in (power.low, power.high)]
            return _undefined_where(self.low < 0, _hull(*ends))
        base = _abs(self) if power % 2 == 0 else self
        ends = [np.power(base.low, power), np.power(base.high, power)]
        return _undefined_where((power < 0) & (self.low <= 0) & (self.high >= 0), _hull(*ends))

    def __rpow__(self, base: Any) -> Interval:
        return _interval(base) ** self

    __radd__ = __add__
    __rmul__ = __mul__


def _interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(*[np.asarray(value, dtype=float)] * 2)


def _hull(*ends: Any) -> Interval:
    return Interval(reduce(np.minimum, ends), reduce(np.maximum, ends))


def _undefined_where(condition: Any, value: Interval) -> Interval:
    return Interval(np.where(condition, np.nan, value.low), np.where(condition, np.nan, value.high))


def _increasing(function: Callable[..., Any]) -> Callable[..., Interval]:
    def bounded(*arguments: Any) -> Interval:
        parts = [_interval(argument) for argument in arguments]
        return Interval(function(*(p.low for p in parts)), function(*(p.high for p in parts)))

    return bounded


def _abs(value: Interval) -> Interval:
    return Interval(
        np.maximum(np.maximum(value.low, -value.high), 0.0), np.maximum(-value.low, value.high)
    )


def _meets(value: Interval, point: float, period: float) -> Any:
    return np.ceil((value.low - point) / period) <= np.floor((value.high - point) / period)


def _wave(function: Callable[..., Any], crest: float) -> Callable[[Interval], Interval]:
    def bounded(value: Interval) -> Interval:
        ends = _hull(function(value.low), function(value.high))
        return Interval(
            np.where(_meets(value, crest + np.pi, 2 * np.pi), -1.0, ends.low),
            np.where(_meets(value, crest, 2 * np.pi), 1.0, ends.high),
        )

    return bounded


def _tan(value: Interval) -> Interval:
    return _undefined_where(_meets(value, np.pi / 2, np.pi), _increasing(np.tan)(value))


INTERVAL_FUNCTIONS: Mapping[str, Callable[..., Interval]] = {
    "exp": _increasing(np.exp),
    "log": _increasing(np.log),
    "sqrt": _increasing(np.sqrt),
    "tanh": _increasing(np.tanh),
    "min": _increasing(np.minimum),
    "max": _increasing(np.maximum),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": _tan,
    "abs": _abs,
}


def enclose(formula: Expression, values: Mapping[str, Any]) -> Interval:
    """An interval around the values of `formula`, for intervals or arrays by name."""
    intervals = {name: _interval(values[name]) for name in formula.names}
    return _interval(formula.evaluate(intervals, INTERVAL_FUNCTIONS))


def find_violation(
    formula: Expression,
    values: Mapping[str, Any],
    count: int,
    holds: Callable[[Interval], Any],
) -> tuple[int, Interval] | None:
    """None if `holds` is proved for `formula` in each of `count` cases, else a case and its range.

    `values` has, by name, an interval or an array, of shape (count,) or (). A name that occurs
    twice widens the enclosure, so boxes that are in doubt are bisected, within a budget.
    """
    names = sorted(formula.names)
    ends = [_interval(values[name]) for name in names]
    low = np.array([np.broadcast_to(end.low, count) for end in ends]).reshape(len(names), count)
    high = np.array([np.broadcast_to(end.high, count) for end in ends]).reshape(len(names), count)
    cases, widths = np.arange(count), np.maximum(high - low, np.finfo(float).tiny)
    for step in range(_MOST_BISECTIONS + 1):
        result = enclose(formula, dict(zip(names, map(Interval, low, high), strict=True)))
        least, most = (np.broadcast_to(end, len(cases)) for end in (result.low, result.high))
        doubtful = np.flatnonzero(~holds(Interval(least, most)))
        if len(doubtful) == 0:
            return None
        if step == _MOST_BISECTIONS or len(doubtful) * len(names) > _MOST_BOXES or not names:
            break
        cases, low, high = cases[doubtful], low[:, doubtful], high[:, doubtful]
        widest = ((high - low) / widths[:, cases]).argmax(axis=0), np.arange(len(cases))
        upper_half, lower_half = low.copy(), high.copy()
        upper_half[widest] = lower_half[widest] = (low[widest] + high[widest]) / 2
        low, high = np.hstack([low, upper_half]), np.hstack([lower_half, high])
        cases = np.tile(cases, 2)
    worst = doubtful[least[doubtful].argmin()]
    return int(cases[worst]), Interval(float(least[worst]), float(most[worst]))
