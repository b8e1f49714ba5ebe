"""The values that *Parameter assigns, in a subset of Python, and their use as <name>."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from wrom_hpc.errors import InputError
from wrom_hpc.reading.text import show

Value = int | float | str
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(math, name) for name in ("exp", "log", "log10", "pow", "sqrt")},
    **{each.__name__: each for each in (abs, float, int, max, min)},
}
# Products of whole numbers beyond this become floats, so that none grows without end.
_LARGEST_WHOLE = 2**53


def _divided(left: float, right: float) -> float:
    if isinstance(left, int) and isinstance(right, int):
        if left % right:
            raise ValueError("versions of Abaqus differ on whether this rounds")
        return left // right
    return left / right


def _power(left: float, right: float) -> float:
    result = math.pow(left, right)
    return int(result) if isinstance(left + right, int) and right >= 0 else result


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: _divided,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def _value(node: ast.expr, known: Mapping[str, Value]) -> Value:
    match node:
        case ast.Constant(value=int() | float() | str() as value):
            return value
        case ast.Name(id=name):
            return known[name]
        case ast.UnaryOp():
            function, operands = _OPERATORS[type(node.op)], [node.operand]
        case ast.BinOp():
            function, operands = _OPERATORS[type(node.op)], [node.left, node.right]
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            function, operands = _FUNCTIONS[name], node.args
        case _:
            raise ValueError("no arithmetic")
    arguments = [_value(each, known) for each in operands]
    if any(isinstance(each, str) for each in arguments):
        raise ValueError("no numbers")
    result = function(*arguments)
    return float(result) if abs(result) > _LARGEST_WHOLE else result


def parameter_values(blocks: Iterable[str]) -> dict[str, Value]:
    """The last value of each name. One that cannot be worked out is left out."""
    known: dict[str, Value] = {"pi": math.pi}
    for block in blocks:
        for name, formula in re.findall(r"(?:^|;)\s*(\w+)\s*=([^;\n]*)", _joined(block), re.M):
            value = None
            with suppress(SyntaxError, ValueError, KeyError, TypeError, ArithmeticError):
                value = _value(ast.parse(formula.strip(), mode="eval").body, known)
            known.pop(name, None)
            known |= {} if value is None else {name: value}
    return known


def _joined(block: str) -> str:
    return re.sub(r"#[^\n]*", "", block).replace("\\\n", " ")


def substituted(text: str, known: Mapping[str, Value]) -> str:
    def spelled(match: re.Match[str]) -> str:
        if match[1] not in known:
            raise InputError(
                f"it uses the parameter {show(match[1])}, which no *Parameter gives as a number "
                "or as plain arithmetic (where 1/2 must be 1./2); write its value there"
            )
        return str(known[match[1]])

    return re.sub(r"<\s*(\w+)\s*>", spelled, text) if "<" in text else text
