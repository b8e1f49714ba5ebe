"""From a UFL integrand to a graph of scalar operations, with the derivatives that UFL takes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Grad, Indexed, Variable, Zero

from wrom_hpc.errors import InputError
from wrom_hpc.online.quadrature.graph import Block, Graph, Integrand

# The graph's operations, where they are not the lower-case name of UFL's class.
_OPERATIONS = {
    "Sum": "add",
    "Product": "multiply",
    "Division": "divide",
    "Ln": "log",
    "Asin": "arcsin",
    "Acos": "arccos",
    "Atan": "arctan",
    "Atan2": "arctan2",
    "MinValue": "minimum",
    "MaxValue": "maximum",
    "Conditional": "where",
    "LT": "less",
    "LE": "less_equal",
    "GT": "greater",
    "GE": "greater_equal",
    "EQ": "equal",
    "NE": "not_equal",
    "NotCondition": "logical_not",
    "AndCondition": "logical_and",
    "OrCondition": "logical_or",
}


@dataclass(frozen=True)
class Operand:
    """A `component` of a function, which is () for a scalar; or its derivative along an `axis`."""

    component: tuple[int, ...]
    axis: int | None

    @property
    def index(self) -> tuple[int, ...]:
        """In the function, or in its gradient."""
        return self.component if self.axis is None else (*self.component, self.axis)

    def of(self, function: Any) -> Any:
        whole = function if self.axis is None else ufl.grad(function)
        return whole[self.index] if self.index else whole

    def name(self, function: str) -> str:
        return f"{function}{list(self.component)}" + f",{self.axis}" * (self.axis is not None)


class Lowered:
    """An `expression` that is linear in the test function v, and any function of u.

    `names` are those of the other terminals that vary: parameters, fields and coordinates.

    Attributes:
        operands: what the `integrand`'s operands are of u or v.
    """

    def __init__(self, expression: Any, u: Any, v: Any, names: Mapping[Any, str]) -> None:
        axes = None, *range(u.function_space().mesh().geometric_dimension)
        every = [Operand(index, axis) for index in np.ndindex(u.ufl_shape) for axis in axes]
        self._names = dict(names)
        self._names |= {each.of(f): each.name(n) for each in every for n, f in (("u", u), ("v", v))}
        self._variables: dict[str, Any] = {}
        self._labels: dict[Any, str] = {}
        self._graph = Graph()
        self._with_variables, self._node = cache(self._replaced), cache(self._added)
        scalar = self._with_variables(
            expand_indices(remove_complex_nodes(expand_derivatives(expression)))
        )
        self.operands = [o for o in every if {o.name("u"), o.name("v")} & self._variables.keys()]
        flows = {i: self._by(scalar, each.name("v")) for i, each in enumerate(self.operands)}
        self._flows = {i: flow for i, flow in flows.items() if not isinstance(flow, Zero)}
        blocks = self._blocks()
        names_of_u = tuple(each.name("u") for each in self.operands)
        nodes = tuple(map(self._node, self._flows.values()))
        self.integrand = Integrand(self._graph, names_of_u, tuple(self._flows), nodes, blocks, {})

    def _blocks(self) -> tuple[Block, ...]:
        pairs = defaultdict(list)
        for i, flow in self._flows.items():
            for j, operand in enumerate(self.operands):
                if not isinstance(entry := self._by(flow, operand.name("u")), Zero):
                    diffuses = None not in (operand.axis, self.operands[i].axis)
                    key: Any = (
                        self._node(entry),
                        "diffusion" if diffuses else "reaction" if i == j else "drift",
                    )
                    pairs[key].append((i, j))
        return tuple(Block(node, tuple(own), kind) for (node, kind), own in pairs.items())

    @cached_property
    def differentiable(self) -> Integrand:
        """With its derivatives by parameters and fields, which only a reduced model needs."""
        names = sorted(self.integrand.names.difference(self.integrand.operands))
        slopes = {n: tuple(self._node(self._by(f, n)) for f in self._flows.values()) for n in names}
        return replace(self.integrand, slopes=slopes)

    def _by(self, expression: Any, name: str) -> Any:
        if name not in self._variables:
            return Zero()
        return remove_complex_nodes(expand_derivatives(ufl.diff(expression, self._variables[name])))

    def _replaced(self, node: Any) -> Any:
        """With a `Variable` around each leaf, by which UFL can differentiate."""
        if (name := self._names.get(node)) is not None:
            self._variables[name] = variable = ufl.variable(node)
            self._labels[variable.label()] = name
            return variable
        if node._ufl_is_terminal_ or isinstance(node, Indexed | Grad):
            return node
        return node._ufl_expr_reconstruct_(*map(self._with_variables, node.ufl_operands))

    def _added(self, node: Any) -> int:
        """The graph's node for a scalar expression."""
        if isinstance(node, Variable):
            name = self._labels.get(node.label())
            return self._graph.add("leaf", name) if name else self._node(node.expression())
        whole, index = node.ufl_operands if isinstance(node, Indexed) else (node, ())
        if isinstance(whole, firedrake.Constant):
            values = whole.values().reshape(whole.ufl_shape)
            return self._graph.add("number", values[tuple(map(int, index))])
        if isinstance(node, ufl.classes.RealValue | Zero):
            return self._graph.add("number", node)
        kind = type(whole).__name__
        try:
            return self._graph.add(
                _OPERATIONS.get(kind, kind.lower()), *map(self._node, whole.ufl_operands)
            )
        except ValueError:
            raise InputError(f"a term that is not affine cannot hold UFL's {kind}") from None
