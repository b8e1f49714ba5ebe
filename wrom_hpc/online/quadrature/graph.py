"""An integrand as plain data: a graph of scalar operations, which NumPy evaluates at any points."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np


def _power(base: Any, exponent: Any) -> Any:
    """Small whole powers as products, which NumPy's pow takes far longer for."""
    if np.ndim(exponent) or exponent not in (2, 3, 4):
        return np.power(base, exponent)
    square = base * base
    return square if exponent == 2 else square * (base if exponent == 3 else square)


_NUMPY = """add multiply divide abs sqrt exp log sin cos tan sinh cosh tanh arcsin arccos arctan
    arctan2 minimum maximum less less_equal greater greater_equal equal not_equal logical_and
    logical_or logical_not where"""
OPERATIONS: Mapping[str, Callable[..., Any]] = {
    "power": _power,
    **{name: getattr(np, name) for name in _NUMPY.split()},
}


class Graph:
    """Nodes ("leaf", name), ("number", its text), and (operation, earlier nodes...).

    No two are equal, so what occurs twice in an integrand or its derivatives is evaluated once.
    """

    def __init__(self, operations: Mapping[Any, Callable[..., Any]] = OPERATIONS) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self._operations, self._numbers = operations, dict[tuple[Any, ...], int]()
        self._plans: dict[Any, dict[int, list[int]]] = {}

    def add(self, operation: Any, *operands: Any) -> int:
        """The number of this node."""
        if operation in ("leaf", "number"):
            operands = (str(*operands) if operation == "leaf" else repr(float(*operands)),)
        elif operation not in self._operations or not all(
            0 <= n < len(self.nodes) for n in operands
        ):
            raise ValueError(f"{[operation, *operands]} is no node of a graph")
        elif operation in ("add", "multiply"):
            operands = tuple(sorted(operands))
        if (node := (operation, *operands)) not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def copy(self) -> Graph:
        other = Graph(self._operations)
        other.nodes, other._numbers = [*self.nodes], {**self._numbers}
        return other

    def operands(self, index: int) -> list[int]:
        return [each for each in self.nodes[index][1:] if isinstance(each, int)]

    def _plan(self, wanted: tuple[int, ...], given: tuple[int, ...] = ()) -> dict[int, list[int]]:
        """The nodes that are needed, in order, each with those that it is the last to use."""
        if (wanted, given) not in self._plans:
            needed, plan = {*wanted}, {}
            for index in range(max(wanted, default=-1), -1, -1):
                if index in needed:
                    operands = set() if index in given else {*self.operands(index)}
                    plan[index] = [*operands - needed]
                    needed |= operands
            self._plans[wanted, given] = dict(reversed(plan.items()))
        return self._plans[wanted, given]

    def leaves(self, wanted: Iterable[int]) -> frozenset[str]:
        """The names that these nodes depend on."""
        nodes = (self.nodes[index] for index in self._plan(tuple(wanted)))
        return frozenset(node[1] for node in nodes if node[0] == "leaf")

    def evaluate(self, wanted: Sequence[int], leaves: Mapping[Any, Any]) -> list[Any]:
        """Each node has the shape to which its own leaves broadcast; NaN outside its domain.

        `leaves` has them by name, and may have the values of any other nodes by number.
        """
        values: dict[int, Any] = {}
        given = tuple(key for key in leaves if isinstance(key, int))
        with np.errstate(all="ignore"):
            for index, finished in self._plan(tuple(wanted), given).items():
                operation, *operands = self.nodes[index]
                if index in leaves:
                    values[index] = leaves[index]
                elif operation == "leaf":
                    values[index] = leaves[operands[0]]
                elif operation == "number":
                    values[index] = np.float64(operands[0])
                else:
                    values[index] = self._operations[operation](*map(values.get, operands))
                for each in finished:
                    del values[each]
        return [values[index] for index in wanted]


@dataclass(frozen=True)
class Block:
    """The entries (i, j) of an integrand's Jacobian that are all the same `node`.

    Entry (i, j) is the derivative of the flow that multiplies operand i of v, by operand j of u.
    By `kind` both are derivatives, both are the same value, or they are any others.
    """

    node: int
    pairs: tuple[tuple[int, int], ...]
    kind: Literal["diffusion", "reaction", "drift"]

    @property
    def is_symmetric(self) -> bool:
        return {*self.pairs} == {(j, i) for i, j in self.pairs}

    def definite(self, values: np.ndarray) -> np.ndarray:
        """Its share of the part of the Jacobian that a Picard iteration keeps."""
        if self.kind == "reaction":
            return np.maximum(values, 0.0)
        return values if self.kind == "diffusion" else np.zeros_like(values)


@dataclass(frozen=True, eq=False)
class Integrand:
    """sum_i flow_i(u, parameters, fields) v_i, with v_i the operand `tests[i]` of a test function.

    Attributes:
        operands: the names of the D leaves that are components of u or of its gradient.
        flows: a node for each of the `tests`.
        slopes: by the name of any other leaf, the derivatives of the flows.
    """

    graph: Graph
    operands: tuple[str, ...]
    tests: tuple[int, ...]
    flows: tuple[int, ...]
    blocks: tuple[Block, ...]
    slopes: Mapping[str, tuple[int, ...]]

    @cached_property
    def names(self) -> frozenset[str]:
        """All leaves of the flows."""
        return self.graph.leaves(self.flows)

    @cached_property
    def stiffness(self) -> tuple[int, ...]:
        return tuple(block.node for block in self.blocks)

    @cached_property
    def reactions(self) -> tuple[Block, ...]:
        """Where one of these is negative, a source grows with the solution."""
        return tuple(block for block in self.blocks if block.kind == "reaction")

    def definite(self, stiffness: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each block's share of the definite part, from its values."""
        return [block.definite(own) for block, own in zip(self.blocks, stiffness, strict=True)]

    def to_data(self) -> dict[str, Any]:
        if not all(isinstance(node[0], str) for node in self.graph.nodes):
            raise TypeError("a graph with operations of its own cannot be stored")
        blocks = [vars(block) for block in self.blocks]
        plain = {key: getattr(self, key) for key in ("operands", "tests", "flows", "slopes")}
        return plain | {"nodes": self.graph.nodes, "blocks": blocks}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Integrand:
        graph = Graph()
        for node in data["nodes"]:
            graph.add(*node)
        blocks = (Block(b["node"], (*map(tuple, b["pairs"]),), b["kind"]) for b in data["blocks"])
        slopes = {name: tuple(nodes) for name, nodes in data["slopes"].items()}
        operands, tests, flows = (tuple(data[key]) for key in ("operands", "tests", "flows"))
        return cls(graph, operands, tests, flows, tuple(blocks), slopes)
