"""Confining a formula to one side of its poles."""

import ast
import copy
from collections.abc import Callable

from wrom_hpc.reading.expressions import Expression


def fenced(formula: Expression, name: str, sign_of: Callable[[Expression], int]) -> Expression:
    """The same formula, but NaN where a divisor that depends on `name` has lost its sign.

    `sign_of` gives a divisor's, or 0 to leave it alone.
    """

    def fence(node: ast.expr) -> ast.expr:
        match node:
            case ast.BinOp(op=ast.Mult()):
                return ast.BinOp(fence(node.left), node.op, fence(node.right))
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(float(power))) if power > 0:
                return ast.BinOp(fence(node.left), node.op, node.right)
        divisor = Expression(ast.unparse(node))
        if name not in divisor.names or not (sign := sign_of(divisor)):
            return node
        text = f"sqrt({divisor.text}) ** 2" if sign > 0 else f"-sqrt(-({divisor.text})) ** 2"
        return Expression(text).tree

    class Fencer(ast.NodeTransformer):
        def visit_Constant(self, node: ast.Constant) -> ast.expr:
            """`ast.unparse` would not put a negative base of a power into parentheses."""
            assert isinstance(node.value, float)
            return ast.UnaryOp(ast.USub(), ast.Constant(-node.value)) if node.value < 0 else node

        def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
            is_inverse = isinstance(node.right, ast.Constant) and node.right.value < 0  # type: ignore[operator]
            self.generic_visit(node)
            if isinstance(node.op, ast.Div):
                node.right = fence(node.right)
            elif isinstance(node.op, ast.Pow) and is_inverse:
                node.left = fence(node.left)
            return node

    text = ast.unparse(Fencer().visit(copy.deepcopy(formula.tree)))
    return Expression(text) if text.count("sqrt") > formula.text.count("sqrt") else formula
