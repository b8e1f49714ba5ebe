"""How much of a formula a quadrature rule may miss in a cell, from the formula's own structure.

Samples cannot show that nothing lies between them. But a narrow feature needs a function whose
argument crosses many of its natural lengths within the cell, or crosses a kink, and interval
arithmetic sees that. Each operation passes on an enclosure, and the height of what may be hidden.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from wrom_hpc.coefficients.intervals import INTERVAL_FUNCTIONS, Interval
from wrom_hpc.reading.expressions import FUNCTIONS, Expression

# Powers up to this one are polynomials that the rules integrate.
_HIGHEST_POWER = 4
# Between these levels of a linear s, tanh(s) and exp(-s^2) are smooth; beyond the first two, flat.
_TANH_LEVELS = (7.0, -7.0, 0.0, 2.0, -2.0, 4.0, -4.0)
_GAUSSIAN_LEVELS = (3.8, -3.8, 0.0, 1.9, -1.9, 0.95, -0.95, 2.7, -2.7)
# So far below its top, exp(s) is flat too.
_LAYER = 12.0


@dataclass(frozen=True)
class Roughness:
    """A formula, or a part of it, in N cells with c corners.

    The last three are linear functions, as numbers or by their values (c, N) at the corners. They
    are NaN in the cells that have none.

    Attributes:
        range: an enclosure of its values.
        hidden: how high a feature may be that a rule misses.
        crease: is zero on a plane, along which the cell is best cut.
        linear: the formula itself.
        root: the formula is its square, or minus that.
    """

    range: Interval
    hidden: Any = 0.0
    crease: Any = np.nan
    linear: Any = np.nan
    root: Any = np.nan

    @property
    def size(self) -> Any:
        return np.maximum(-self.range.low, self.range.high)

    @property
    def is_constant(self) -> bool:
        return np.ndim(self.linear) == 0 and not np.isnan(self.linear)

    def __neg__(self) -> Roughness:
        return replace(self, range=-self.range, linear=-self.linear)


def _linear(corners: Any) -> Roughness:
    if np.ndim(corners) == 0:
        return Roughness(Interval(*[np.float64(corners)] * 2), linear=np.float64(corners))
    return Roughness(Interval(corners.min(axis=0), corners.max(axis=0)), linear=corners)


def _either(condition: Any, first: Any, second: Any) -> Any:
    """Of two linear functions. It makes no array of two that are missing."""
    is_missing = all(np.ndim(each) == 0 and np.isnan(each) for each in (first, second))
    return np.nan if is_missing else np.where(condition, *np.atleast_2d(first, second))


def _first_of(*creases: Any) -> Any:
    return reduce(lambda first, second: _either(np.isnan(first), second, first), creases)


def _tightened(value: Roughness) -> Roughness:
    """Where it is linear, its range is that of its corners."""
    if np.ndim(value.linear) == 0:
        return value
    exact, rough = _linear(value.linear).range, value.range
    ends = np.fmax(exact.low, rough.low), np.fmin(exact.high, rough.high)
    return replace(value, range=Interval(*ends))


def _width(value: Interval) -> Any:
    return value.high - value.low


def _orders(value: Interval) -> Any:
    """The logarithm of the ratio of its ends; infinite if it holds zero."""
    apart = (value.low > 0) | (value.high < 0)
    return np.where(apart, np.abs(np.log(np.abs(value.high / value.low))), np.inf)


def _positive_part(value: Interval) -> Interval:
    """An enclosure may reach below zero where no value does."""
    return Interval(np.maximum(value.low, 0.0), np.maximum(value.high, 0.0))


# For each function, how many of its natural lengths an interval spans: over one length, a rule of
# degree 5 errs by about 1e-6. Those of tanh, tan, log and sqrt follow from their singularities.
_LENGTHS: Mapping[str, Callable[[Interval], Any]] = {
    "exp": _width,
    "sin": _width,
    "cos": _width,
    "tanh": lambda value: 2 * _width(value),
    "tan": lambda value: 2 * _width(value) / np.minimum(*np.abs(np.cos([value.low, value.high]))),
    "log": lambda value: 2 * _orders(value),
    "sqrt": lambda value: 2 * _orders(value),
}


def _factors(node: ast.expr) -> tuple[list[ast.expr], list[ast.expr]]:
    """What a product multiplies by, and what it divides by."""
    match node:
        case ast.BinOp(left, ast.Mult() | ast.Div() as operator, right):
            (above, below), others = _factors(left), _factors(right)
            times, over = others if isinstance(operator, ast.Mult) else others[::-1]
            return above + times, below + over
    return [node], []


def _may_cancel(above: list[ast.expr], below: list[ast.expr]) -> bool:
    """Whether a factor comes again on the other side of the quotient, as in a / abs(a)."""

    def recurs(factors: list[ast.expr], others: list[ast.expr]) -> bool:
        varying = (each for each in factors if not isinstance(each, ast.Constant))
        return any(ast.dump(each) in ast.dump(other) for each in varying for other in others)

    return recurs(above, below) or recurs(below, above)


def _sum(first: Roughness, second: Roughness) -> Roughness:
    crease = _either(first.hidden >= second.hidden, first.crease, second.crease)
    hidden, linear = first.hidden + second.hidden, np.nan
    if all(np.ndim(each.linear) or each.is_constant for each in (first, second)):
        linear = first.linear + second.linear
    return _tightened(Roughness(first.range + second.range, hidden, crease, linear))


def _product(first: Roughness, second: Roughness) -> Roughness:
    if first.is_constant and second.is_constant:
        return _linear(first.linear * second.linear)
    if first.is_constant:
        first, second = second, first
    if second.is_constant and second.linear == 1:
        return first
    if second.is_constant:
        hidden, root = first.hidden * second.size, first.root * np.sqrt(second.size)
        linear = first.linear * second.linear
        return Roughness(first.range * second.range, hidden, first.crease, linear, root)
    own, other = second.size * first.hidden, first.size * second.hidden
    crease = _either(own >= other, first.crease, second.crease)
    return Roughness(first.range * second.range, own + other, crease)


def _larger(first: Roughness, second: Roughness) -> Roughness:
    result, gap = INTERVAL_FUNCTIONS["max"](first.range, second.range), _sum(first, -second)
    is_first, is_second = gap.range.low >= 0, gap.range.high <= 0

    def chosen(where: Callable[..., Any], name: str, at_kink: Any) -> Any:
        otherwise = where(is_second, getattr(second, name), at_kink)
        return where(is_first, getattr(first, name), otherwise)

    return Roughness(
        result,
        chosen(np.where, "hidden", _width(result)),
        chosen(_either, "crease", _first_of(gap.linear, first.crease, second.crease)),
        chosen(_either, "linear", np.nan),
    )


def _level_crossed(linear: Any, levels: tuple[float, ...]) -> Any:
    """The function less the first of the levels that it crosses."""
    if np.ndim(linear) == 0:
        return np.nan
    span, crossed = _linear(linear).range, np.array(np.nan)
    for level in reversed(levels):
        crossed = np.where((span.low < level) & (level < span.high), level, crossed)
    return linear - crossed


def _crease_of_exp(inner: Roughness) -> Any:
    """That of a Gaussian strip; or what parts a thin layer from the rest."""
    layer = np.nan
    if np.ndim(inner.linear):
        is_thin = _width(inner.range) > 2 * _LAYER
        layer = inner.linear - np.where(is_thin, inner.range.high - _LAYER, np.nan)
    return _first_of(_level_crossed(inner.root, _GAUSSIAN_LEVELS), layer)


_CREASES: Mapping[str, Callable[[Roughness], Any]] = {
    "exp": _crease_of_exp,
    "tanh": lambda inner: _level_crossed(inner.linear, _TANH_LEVELS),
}


@dataclass(frozen=True)
class _Walk:
    values: Mapping[str, Any]
    lengths: float

    def of(self, node: ast.expr) -> Roughness:
        match node:
            case ast.Constant(number):
                return _linear(number)
            case ast.Name(name):
                return _linear(self.values[name])
            case ast.UnaryOp(_, operand):
                return -self.of(operand)
            case ast.BinOp(left, ast.Add(), right):
                return _sum(self.of(left), self.of(right))
            case ast.BinOp(left, ast.Sub(), right):
                return _sum(self.of(left), -self.of(right))
            case ast.BinOp(left, ast.Pow(), right):
                return self.power(self.of(left), self.of(right))
            case ast.Call(ast.Name("max"), arguments):
                return reduce(_larger, map(self.of, arguments))
            case ast.Call(ast.Name("min"), arguments):
                return -reduce(_larger, (-self.of(each) for each in arguments))
            case ast.Call(ast.Name(name), [argument]):
                return self.function(name, self.of(argument))
        factors = _factors(node)
        above, below = (reduce(_product, map(self.of, each), _linear(1.0)) for each in factors)
        result = _product(above, self.power(below, _linear(-1.0)))
        return self.step(above, below, result) if _may_cancel(*factors) else result

    def composed(self, inner: Roughness, result: Interval, lengths: Any, slope: Any) -> Roughness:
        """A function of `inner`, with the range `result` and at most this `slope`."""
        passed = np.where(inner.hidden > 0, np.fmin(slope * inner.hidden, _width(result)), 0.0)
        is_smooth = (lengths <= self.lengths) & np.isfinite(inner.hidden)
        return Roughness(result, np.where(is_smooth, passed, _width(result)), inner.crease)

    def function(self, name: str, inner: Roughness) -> Roughness:
        if inner.is_constant:
            return _linear(FUNCTIONS[name](inner.linear))
        if name == "abs":
            return replace(_larger(inner, -inner), range=INTERVAL_FUNCTIONS[name](inner.range))
        span = _positive_part(inner.range) if name in ("sqrt", "log") else inner.range
        result, lengths = INTERVAL_FUNCTIONS[name](span), _LENGTHS[name](span)
        # Over n natural lengths, a monotone function has at most 1 + n times its chord's slope.
        slope = 1.0 if name in ("sin", "cos") else (1 + lengths) * _width(result) / _width(span)
        if name in _CREASES:
            inner = replace(inner, crease=_first_of(inner.crease, _CREASES[name](inner)))
        return self.composed(inner, result, lengths, slope)

    def power(self, base: Roughness, exponent: Roughness) -> Roughness:
        if not exponent.is_constant:
            return self.function("exp", _product(exponent, self.function("log", base)))
        power = float(exponent.linear)
        if base.is_constant:
            return _linear(base.linear**power)
        span = base.range if power.is_integer() else _positive_part(base.range)
        is_polynomial = power.is_integer() and 0 <= power <= _HIGHEST_POWER
        lengths = 0.0 if is_polynomial else (1 + abs(power)) * _orders(span)
        slope = abs(power) * np.maximum(*(abs(end) ** (power - 1) for end in (span.low, span.high)))
        result = self.composed(base, span**power, lengths, slope)
        return replace(result, root=base.linear) if power == 2 else result

    def step(self, above: Roughness, below: Roughness, result: Roughness) -> Roughness:
        """A better `result` of a quotient near 0 / 0, of which intervals make nothing."""
        orders = _orders(below.range)
        is_step = (2 * orders > self.lengths) & (2 * _orders(above.range) >= orders)
        # Away from its pole, a ratio of linear functions has its extremes at the corners.
        ratios = _linear(
            above.linear / below.linear + np.where(np.isinf(orders), np.nan, 0.0)[None]
        )
        height = above.size / below.size
        step = Interval(
            *(
                np.where(np.isnan(end), sign * height, end)
                for sign, end in ((-1, ratios.range.low), (1, ratios.range.high))
            )
        )
        return Roughness(
            Interval(
                np.where(is_step, step.low, result.range.low),
                np.where(is_step, step.high, result.range.high),
            ),
            np.where(is_step, _width(step), result.hidden),
            _first_of(below.crease, above.crease, _level_crossed(below.linear, (0.0,))),
        )


def roughness(formula: Expression, values: Mapping[str, Any], lengths: float) -> Roughness:
    """That of a formula in N cells. Its `hidden` is infinite where intervals give no bound.

    `values` has, by name, a number or the values (c, N) at the cells' corners. A function counts
    as smooth in a cell where its argument spans at most `lengths` of its natural lengths.
    """
    with np.errstate(all="ignore"):
        found = _Walk(values, lengths).of(formula.tree)
    return replace(found, hidden=np.where(np.isnan(found.hidden), np.inf, found.hidden))
