"""The terms of an empirical quadrature: integrands at M points of the mesh, with positive weights.

L liftings, N modes, R fluxes, D operands, B parameter points.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from wrom_hpc.online.coefficients import known_at
from wrom_hpc.online.quadrature.graph import Block, Integrand
from wrom_hpc.online.quadrature.hoisting import Hoisted
from wrom_hpc.reading.expressions import COORDINATES, Expression

_ARRAYS = ("weights", "offsets", "slopes", "table")
FINEST = 3e-8  # the least relative error that the fit of a quadrature resolves
# A table of products pays for a batch of this many points, if it has at most so many entries.
_TABLE_POINTS, _TABLE_ENTRIES = 32, 2**25
_CACHED_ENTRIES = 2**16  # of a work array that stays near the processor

# The values (B, M) of each of an integrand's flows, or of each of its blocks.
Values = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Term:
    """The sum of the weights times the integrand. It is `Varying`.

    Attributes:
        key: the formula's key in the study.
        table: (D, L + N + R, M), each operand of the liftings, the modes and the fluxes' tests.
    """

    key: str
    integrand: Integrand
    variables: tuple[str, ...]
    parameters: tuple[str, ...]
    weights: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray
    table: np.ndarray

    def subset(self, points: np.ndarray, weights: np.ndarray) -> Term:
        arrays: dict[str, Any] = {n: getattr(self, n).take(points, axis=-1) for n in _ARRAYS}
        return replace(replace(self, **arrays), weights=weights)

    @cached_property
    def _hoisted(self) -> Hoisted:
        own = self.integrand
        pairs = zip(self.variables, self.offsets, strict=True)
        places = {name: row[None] for name, row in pairs if name in COORDINATES}
        parameters = own.names.difference(self.variables, own.operands)
        return Hoisted(own.graph, own.flows + own.stiffness, places, parameters)

    def known(self, values: Mapping[str, np.ndarray]) -> dict[Any, np.ndarray]:
        """What does not depend on the solution, to broadcast to (B, M), from values (B,)."""
        hoisted = self._hoisted.at(values, lambda factors, table: factors.T @ table)
        return known_at(self, self.integrand.names, values) | hoisted

    def at(self, nodes: Sequence[int], known: Mapping[str, Any], states: np.ndarray) -> Values:
        """Nodes of the graph, for the coefficients (B, L + n) of the liftings and of n modes."""
        leaves, (count, width) = dict(known), states.shape
        for name, rows in zip(self.integrand.operands, self.table, strict=True):
            if name in self.integrand.names:
                leaves[name] = states @ rows[:width]
        found, shape = self.integrand.graph.evaluate(nodes, leaves), (count, len(self.weights))
        return [each if each.shape == shape else each + np.zeros(shape) for each in found]

    def linearised(self, known: Mapping[str, Any], states: np.ndarray) -> tuple[Values, Values]:
        """The flows and the blocks."""
        flows = self.integrand.flows
        found = self.at(flows + self.integrand.stiffness, known, states)
        return found[: len(flows)], found[len(flows) :]

    def tested(self, flows: Values, functions: slice) -> np.ndarray:
        """The term with some of its functions as v, (B, functions)."""
        pairs = zip(self.integrand.tests, flows, strict=True)
        return reduce(np.add, ((f * self.weights) @ self.table[i, functions].T for i, f in pairs))

    def images(self, stiffness: Values, functions: slice) -> np.ndarray:
        """(B, functions, tests, M): the flows of the linearised term, with each function as u."""
        table, tests = self.table[:, functions], self.integrand.tests
        count = len(stiffness[0]) if len(stiffness) else 1
        found = np.zeros((count, table.shape[1], len(tests), len(self.weights)))
        for block, values in zip(self.integrand.blocks, stiffness, strict=True):
            for i, j in block.pairs:
                found[:, :, tests.index(i)] += values[:, None] * table[j]
        return found

    def tests(self, functions: slice) -> np.ndarray:
        """(functions, tests, M): what the flows multiply."""
        return self.table[list(self.integrand.tests), functions].transpose(1, 0, 2)

    def transposed(self, stiffness: Values, test: np.ndarray, functions: slice) -> np.ndarray:
        """(B, functions): the linearised term with each as u, and `test` (D, B, M) as v."""
        found = np.zeros((test.shape[1], len(self.table[0, functions])))
        for block, values in zip(self.integrand.blocks, stiffness, strict=True):
            for i, j in block.pairs:
                found += (test[i] * values * self.weights) @ self.table[j, functions].T
        return found

    @cached_property
    def _products(self) -> dict[Block, np.ndarray]:
        return {}

    def tabulates(self, count: int, size: int) -> bool:
        """Whether so many points with all `size` modes are worth a table of their products."""
        squares = sum(0.5 if block.is_symmetric else 1.0 for block in self.integrand.blocks)
        entries = len(self.weights) * size**2 * squares
        return (bool(self._products) or count >= _TABLE_POINTS) and 0 < entries <= _TABLE_ENTRIES

    def entries(self, block: Block, values: np.ndarray, modes: slice) -> np.ndarray:
        """(entries, B): a block's matrices, row by row; if it is symmetric, the upper triangles."""
        if block not in self._products:
            table, upper = self.table[:, modes], block.is_symmetric
            rows = (
                sum(table[i, k] * self.weights * table[j, k * upper :] for i, j in block.pairs)
                for k in range(table.shape[1])
            )
            self._products[block] = np.concatenate(list(rows))
        return self._products[block] @ values.T

    def add_jacobians(
        self, matrices: np.ndarray, stiffness: Values, modes: slice, is_whole: bool
    ) -> None:
        """To `matrices` (B, n, n). Tables of products are kept only for the whole basis."""
        count, size, _ = matrices.shape
        if is_whole and self.tabulates(count, size):
            places = np.zeros((size, size), dtype=int)
            places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
            mirrored, parts = np.maximum(places, places.T).ravel(), []
            for block, values in zip(self.integrand.blocks, stiffness, strict=True):
                own = self.entries(block, values, modes)
                parts.append(own[mirrored] if block.is_symmetric else own)
            matrices += reduce(np.add, parts).T.reshape(matrices.shape)
            return
        width = len(self.integrand.tests) * len(self.weights)
        rows = (self.tests(modes) * self.weights).reshape(size, width)
        for start in range(0, count, step := max(_CACHED_ENTRIES // max(rows.size, 1), 1)):
            images = self.images([each[start : start + step] for each in stiffness], modes)
            matrices[start : start + step] += rows @ images.reshape(
                len(images), size, width
            ).swapaxes(1, 2)


def joined(parts: Sequence[Term]) -> Term:
    """One term with the points of all."""
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in parts], axis=-1) for name in _ARRAYS
    }
    return replace(parts[0], **arrays)


@dataclass(frozen=True, eq=False)
class Quadrature:
    """What a model has beside its affine terms.

    Attributes:
        nonlinear: False if the terms are all linear in the solution, symmetric and semidefinite.
        scale: the typical norm of a solution less its liftings, unless that is tiny beside them.
        error: what the quadrature changes of a solution, relative to `scale`, at fresh draws.
        rest, uniform: time starts from the liftings, plus this formula of the parameters times
            these coordinates (N,) of the function 1.
    """

    terms: tuple[Term, ...]
    nonlinear: bool
    scale: float
    error: float = 0.0
    rest: Expression | None = None
    uniform: np.ndarray | None = None

    @property
    def count(self) -> int:
        return sum(len(term.weights) for term in self.terms)

    def to_data(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """JSON data and arrays, which `from_data` takes back."""
        texts = [
            {"key": t.key, "integrand": t.integrand.to_data()}
            | {"variables": t.variables, "parameters": t.parameters}
            for t in self.terms
        ]
        arrays = {f"{i}/{n}": getattr(t, n) for i, t in enumerate(self.terms) for n in _ARRAYS}
        facts = {key: getattr(self, key) for key in ("nonlinear", "scale", "error")}
        if self.rest:
            facts["rest"], arrays["uniform"] = self.rest.text, self.uniform
        return facts | {"terms": texts}, arrays

    @classmethod
    def from_data(
        cls,
        data: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        integrands: Sequence[Integrand] = (),
    ) -> Quadrature:
        integrands = integrands or [Integrand.from_data(t["integrand"]) for t in data["terms"]]
        terms = tuple(
            Term(
                each["key"],
                integrands[index],
                tuple(each["variables"]),
                tuple(each["parameters"]),
                *(arrays[f"{index}/{name}"] for name in _ARRAYS),
            )
            for index, each in enumerate(data["terms"])
        )
        rest = Expression(data["rest"]) if "rest" in data else None
        return cls(
            terms, data["nonlinear"], data["scale"], data["error"], rest, arrays.get("uniform")
        )
