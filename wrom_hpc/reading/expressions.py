"""Arithmetic written by users, checked against a whitelist and evaluated without `eval`."""

import ast
import keyword
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.reading.text import show, suggestion

MAX_LENGTH = 10_000
MAX_DEPTH = 200

COORDINATES = ("x", "y", "z")
FUNCTIONS: Mapping[str, Callable[..., Any]] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
}
_BINARY_FUNCTIONS = ("min", "max")
_OPERATORS: Mapping[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_ALLOWED = f"use numbers, names, + - * / ** ( ), pi and the functions {' '.join(FUNCTIONS)}"


@dataclass(frozen=True, init=False)
class Expression:
    """A formula such as "E / (1 + nu)". Two are equal if their text is.

    Attributes:
        text: the source, on one line.
        names: the variables in it; x[0], x[1] and x[2] count as x, y and z.
        tree: made only of `Constant` (a finite float), `Name`, `UnaryOp` (minus), `BinOp`
            (+ - * / **) and `Call` (of FUNCTIONS). Parts without a variable are one `Constant`.
    """

    text: str
    names: frozenset[str] = field(compare=False, repr=False)
    tree: ast.expr = field(compare=False, repr=False)

    def __init__(self, source: str | float, where: str = "") -> None:
        try:
            text = _text(source)
            tree = _checked(_parse(text), depth=0)
        except ValueError as error:
            prefix = f"{where}: " if where else ""
            raise InputError(f"{prefix}{show(source)}: {error}") from None
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        object.__setattr__(self, "text", text)
        object.__setattr__(self, "names", frozenset(names - FUNCTIONS.keys()))
        object.__setattr__(self, "tree", tree)

    def evaluate(
        self,
        values: Mapping[str, Any],
        functions: Mapping[str, Callable[..., Any]] | None = None,
    ) -> Any:
        """The value for numbers or arrays by name; a float if the expression has no variable.

        Outside a function's domain it is NaN or infinite. `functions` replaces NumPy's, say by
        UFL's; its "min" and "max" are called with two arguments.
        """
        missing = [name for name in self.names if name not in values]
        if missing:
            raise InputError(f"{show(self.text)}: {show(min(missing))} has no value")
        if functions is None:
            values = {name: np.asarray(values[name], dtype=float)[()] for name in self.names}
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values, functions or FUNCTIONS)


def name_problem(name: str) -> str | None:
    """Why `name` cannot be a variable of an expression, or None if it can."""
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,63}", name):
        return "a name has up to 64 letters (A to Z), digits and _, and starts with no digit"
    if name in FUNCTIONS or name == "pi" or keyword.iskeyword(name):
        return f'that word has a meaning of its own in expressions; use a name such as "{name}_1"'
    return None


def _text(source: object) -> str:
    if isinstance(source, bool) or not isinstance(source, str | Real):
        raise ValueError("expected a number, or an expression in quotes")
    if not isinstance(source, str):
        return repr(_constant(source).value)
    if len(source) > MAX_LENGTH:
        raise ValueError(f"longer than the limit of {MAX_LENGTH} characters")
    return " ".join(source.split())


def _parse(text: str) -> ast.expr:
    if stray := re.search(r"[^A-Za-z0-9_.,+\-*/^()\[\] ]", text):
        raise ValueError(f"{show(stray.group())} is not allowed; {_ALLOWED}")
    for word in re.findall(r"\b[A-Za-z_]\w*", text):
        if keyword.iskeyword(word):
            raise ValueError(f"{show(word)} is a reserved word; {_ALLOWED}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Replaced as text, since Python's own ^ binds more weakly than +.
            return ast.parse(text.replace("^", "**"), mode="eval").body
    except SyntaxError as error:
        if "nested" not in error.msg:
            raise ValueError(
                "not a complete expression; check the parentheses, and write products with *"
            ) from None
    except (RecursionError, MemoryError):
        pass
    raise ValueError(f"nested deeper than the limit of {MAX_DEPTH} operations")


def _constant(number: Any) -> ast.Constant:
    try:
        value = float(number)
    except OverflowError:
        value = math.inf
    if not math.isfinite(value):
        raise ValueError("its value is not a finite number")
    return ast.Constant(value)


def _checked(node: ast.expr, depth: int) -> ast.expr:
    """A copy of `node` built from the allowed kinds of node alone."""
    if depth > MAX_DEPTH:
        raise ValueError(f"nested deeper than the limit of {MAX_DEPTH} operations")
    match node:
        case ast.Constant(value=int() | float() as number):
            return _constant(number)
        case ast.Name(id="pi"):
            return _constant(math.pi)
        case ast.Name(id=name):
            if name in FUNCTIONS:
                raise ValueError(f"{name} is a function; write {name}(...)")
            return ast.Name(name, ast.Load())
        case ast.Subscript(ast.Name(id="x"), ast.Constant(value=int() as axis)) if axis < 3:
            return ast.Name(COORDINATES[axis], ast.Load())
        case ast.UnaryOp(ast.UAdd(), operand):
            return _checked(operand, depth + 1)
        case ast.UnaryOp(ast.USub(), operand):
            operand = _checked(operand, depth + 1)
            return _folded(ast.UnaryOp(ast.USub(), operand), [operand])
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            left, right = _checked(left, depth + 1), _checked(right, depth + 1)
            return _folded(ast.BinOp(left, sign, right), [left, right])
        case ast.Call(ast.Name(id=name), arguments, []):
            _check_call(name, len(arguments))
            arguments = [_checked(argument, depth + 1) for argument in arguments]
            return _folded(ast.Call(ast.Name(name, ast.Load()), arguments, []), arguments)
        case ast.Tuple():
            raise ValueError("a comma only separates arguments; write decimals with a point")
        case ast.Subscript():
            raise ValueError("only x[0], x[1] and x[2] take an index")
    raise ValueError(_ALLOWED)


def _check_call(name: str, count: int) -> None:
    if name not in FUNCTIONS:
        raise ValueError(
            f"no function {show(name)}{suggestion(name, FUNCTIONS) or '; ' + _ALLOWED}"
        )
    if name in _BINARY_FUNCTIONS and not 2 <= count <= MAX_DEPTH:
        raise ValueError(f"{name} takes 2 to {MAX_DEPTH} arguments, not {count}")
    if name not in _BINARY_FUNCTIONS and count != 1:
        raise ValueError(f"{name} takes one argument, not {count}")


def _folded(node: ast.expr, operands: list[ast.expr]) -> ast.expr:
    """`node`, or its value if it has no variable, so that 1/0 is found on reading."""
    if not all(isinstance(operand, ast.Constant) for operand in operands):
        return node
    try:
        with np.errstate(all="ignore"):
            value = _evaluate(node, {}, FUNCTIONS)
    except ArithmeticError:
        value = math.nan
    if isinstance(value, complex) or not math.isfinite(value):
        raise ValueError(f"{ast.unparse(node)} is not a finite real number")
    return ast.Constant(float(value))


def _evaluate(
    node: Any, values: Mapping[str, Any], functions: Mapping[str, Callable[..., Any]]
) -> Any:
    if isinstance(node, ast.Name):
        return values[node.id]
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.UnaryOp):
        return -_evaluate(node.operand, values, functions)
    if isinstance(node, ast.BinOp):
        return _OPERATORS[type(node.op)](
            _evaluate(node.left, values, functions), _evaluate(node.right, values, functions)
        )
    arguments = [_evaluate(argument, values, functions) for argument in node.args]
    function = functions[node.func.id]
    return function(*arguments) if len(arguments) == 1 else reduce(function, arguments)
