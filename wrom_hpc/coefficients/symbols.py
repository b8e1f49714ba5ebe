"""A study's formulas as UFL expressions."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl import conditional, eq, ge, gt, le, lt

from wrom_hpc.coefficients.sites import Sites
from wrom_hpc.reading.expressions import COORDINATES, Expression

# Numbers are `Constant`s, so that a new value needs no compilation; but a kernel has few arguments.
_MOST_CONSTANTS = 64
# Beyond these arguments exp counts as infinite or 0, which leaves room for its derivative's
# factors; and tanh is 1 to the last digit.
_EXP_RANGE, _TANH_RANGE = 650.0, 30.0
_HUGE = 1e280  # a divisor that counts as infinite, with the same room
_FUNCTIONS = {"abs": abs, "log": ufl.ln, "min": ufl.min_value, "max": ufl.max_value}


class _Translation:
    """UFL's derivatives would be 0 times infinity where a function is singular or overflows.

    So such a function of a name in `varying` gets a branch there, whose derivative is zero.
    """

    def __init__(self, value_of: Callable[[str], Any], varying: frozenset[str]) -> None:
        self._value_of, self._varying = value_of, varying
        self._constant = cache(lambda text: firedrake.Constant(float(text)))

    def _varies(self, node: ast.expr) -> bool:
        return any(
            isinstance(each, ast.Name) and each.id in self._varying for each in ast.walk(node)
        )

    def __call__(self, node: Any) -> Any:
        match node:
            case ast.Name(name):
                return self._value_of(name)
            case ast.Constant(float(value)):
                has_room = self._constant.cache_info().currsize < _MOST_CONSTANTS
                return self._constant(repr(value)) if has_room else ufl.as_ufl(value)
            case ast.UnaryOp(_, operand):
                return -self(operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return _paired(operator.add, list(self._summands(node)))
            case ast.BinOp(left, ast.Mult(), right):
                return self(left) * self(right)
            case ast.BinOp(left, ast.Div(), right) if self._varies(right):
                return self._quotient(*(ufl.variable(ufl.as_ufl(self(n))) for n in (left, right)))
            case ast.BinOp(left, ast.Div(), right):
                return self(left) / self(right)
            case ast.BinOp(left, _, right):
                return self._power(left, right)
        arguments = [self(each) for each in node.args]
        function = _FUNCTIONS.get(node.func.id) or getattr(ufl, node.func.id)
        if self._varies(node):
            arguments = list(map(ufl.variable, arguments))
            function = getattr(self, f"_{node.func.id}", function)
        return function(*arguments) if len(arguments) == 1 else _paired(function, arguments)

    def _summands(self, node: ast.expr) -> Iterator[Any]:
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            yield self(node.right) if isinstance(node.op, ast.Add) else -self(node.right)
            node = node.left
        yield self(node)

    def _quotient(self, top: Any, bottom: Any) -> Any:
        vanishes = ufl.And(gt(abs(bottom), _HUGE), lt(abs(top), _HUGE**0.5))
        inverse = conditional(eq(bottom, 0), self._constant("inf"), 1 / bottom)
        return conditional(vanishes, 0, top * inverse)

    def _power(self, base: ast.expr, exponent: Any) -> Any:
        power = exponent.value if isinstance(exponent, ast.Constant) else self(exponent)
        if not (self._varies(base) or self._varies(exponent)) or (
            isinstance(power, float) and power >= 1
        ):
            return self(base) ** power
        x, infinity = ufl.variable(self(base)), self._constant("inf")
        at_zero = conditional(gt(power, 0), 0, conditional(lt(power, 0), infinity, 1))
        return conditional(eq(x, 0), at_zero, x**power)

    def _sqrt(self, x: Any) -> Any:
        return conditional(eq(x, 0), 0, ufl.sqrt(x))

    def _exp(self, x: Any) -> Any:
        beyond = conditional(gt(x, 0), self._constant("inf"), 0)
        return conditional(gt(abs(x), _EXP_RANGE), beyond, ufl.exp(x))

    def _tanh(self, x: Any) -> Any:
        return conditional(gt(abs(x), _TANH_RANGE), ufl.sign(x), ufl.tanh(x))

    def _min(self, a: Any, b: Any) -> Any:
        return ufl.variable(
            conditional(le(a, b), a, conditional(gt(a, b), b, self._constant("nan")))
        )

    def _max(self, a: Any, b: Any) -> Any:
        return ufl.variable(
            conditional(ge(a, b), a, conditional(lt(a, b), b, self._constant("nan")))
        )


def _paired(function: Callable[[Any, Any], Any], items: Sequence[Any]) -> Any:
    """As a balanced tree, since UFL's algorithms recurse into each level."""
    half = len(items) // 2
    return (
        function(_paired(function, items[:half]), _paired(function, items[half:]))
        if half
        else items[0]
    )


def of_place(formula: Expression, position: Mapping[str, Any]) -> Any:
    """A formula of the coordinates alone."""
    return _Translation(position.__getitem__, frozenset())(formula.tree)


def if_positive(coefficient: Any) -> Any:
    """NaN elsewhere, so that no solver accepts a state at which it is not."""
    coefficient = ufl.variable(coefficient)
    return conditional(gt(coefficient, 0), coefficient, firedrake.Constant(np.nan))


class Symbols:
    """The UFL terminals for the solution, the parameters, the random fields and the coordinates.

    Attributes:
        names: those of the terminals that have been asked for, but for the solution.
    """

    def __init__(
        self, space: Any, solution: str, parameters: Sequence[str], vertices: Sites
    ) -> None:
        self.space, self.vertices, self.parameters = space, vertices, tuple(parameters)
        self.u, self.v = firedrake.Function(space), firedrake.TestFunction(space)
        self._terminals = {solution: self.u} | vertices.position
        self.names = {each: name for name, each in self._terminals.items() if name != solution}

    def __getitem__(self, name: str) -> Any:
        if name not in self._terminals:
            is_field = name not in self.parameters
            new = firedrake.Function(self.vertices.space) if is_field else firedrake.Constant(0.0)
            self._terminals[name], self.names[new] = new, name
        return self._terminals[name]

    def of(self, formula: Expression) -> Any:
        return _Translation(self.__getitem__, formula.names.difference(COORDINATES))(formula.tree)
