"""Writing a formula as  given - rate * u,  if it has that form."""

import ast

from wrom_hpc.reading.expressions import Expression

_ZERO, _ONE = ast.Constant(0.0), ast.Constant(1.0)


class _NotLinear(Exception):
    pass


def given_and_rate(formula: Expression, name: str) -> tuple[Expression, Expression] | None:
    """The two formulas without `name`, or None."""
    try:
        given, slope = _parts(formula.tree, name)
    except _NotLinear:
        return None
    return Expression(ast.unparse(given)), Expression(ast.unparse(_negated(slope)))


def _negated(node: ast.expr) -> ast.expr:
    return node if node is _ZERO else ast.UnaryOp(ast.USub(), node)


def _added(left: ast.expr, right: ast.expr) -> ast.expr:
    return right if left is _ZERO else left if right is _ZERO else ast.BinOp(left, ast.Add(), right)


def _scaled(node: ast.expr, by: ast.operator, factor: ast.expr) -> ast.expr:
    return node if node is _ZERO else ast.BinOp(node, by, factor)


def _parts(node: ast.expr, name: str) -> tuple[ast.expr, ast.expr]:
    """The value at zero, and the slope."""

    def is_free(part: ast.expr) -> bool:
        return not any(isinstance(each, ast.Name) and each.id == name for each in ast.walk(part))

    if is_free(node):
        return node, _ZERO
    match node:
        case ast.Name():
            return _ZERO, _ONE
        case ast.UnaryOp(_, operand):
            given, slope = _parts(operand, name)
            return _negated(given), _negated(slope)
        case ast.BinOp(left, ast.Sub(), right):
            return _parts(ast.BinOp(left, ast.Add(), _negated(right)), name)
        case ast.BinOp(left, ast.Add(), right):
            given, slope = map(_added, _parts(left, name), _parts(right, name))
            return given, slope
        case ast.BinOp(left, ast.Mult() as by, right) if is_free(left):
            return _parts(ast.BinOp(right, by, left), name)
        case ast.BinOp(left, ast.Mult() | ast.Div() as by, right) if is_free(right):
            given, slope = _parts(left, name)
            return _scaled(given, by, right), _scaled(slope, by, right)
    raise _NotLinear
