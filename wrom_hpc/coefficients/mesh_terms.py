"""Terms that are not affine, at all of the mesh's quadrature points. A model keeps a few of those.

Here B functions are the columns of an array over a rank's dofs, with the halo's. A term has P
points in each of E cells or facets, and values there broadcast to (E, P, B).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import ufl

from wrom_hpc.algebra.assembly import Product
from wrom_hpc.algebra.halo import Halo
from wrom_hpc.coefficients.gauss_points import GaussPoints, as_rows
from wrom_hpc.coefficients.lowering import Lowered, Operand
from wrom_hpc.coefficients.symbols import Symbols
from wrom_hpc.online.quadrature.graph import Block, Integrand
from wrom_hpc.online.quadrature.hoisting import Hoisted
from wrom_hpc.reading.expressions import COORDINATES, Expression

Values = Sequence[np.ndarray]


@dataclass(eq=False)
class MeshTerm:
    """A UFL `expression` of the `symbols`, integrated by the rule of `points`. All is local.

    Attributes:
        key: its name for messages.
        integral: makes a form of its kind from an integrand, for the pattern of the matrices.
        reference: for each block, (E,): the coefficient in the problem's reference operator.
        flux_tests: for each flow, a sparse matrix (R, rows): the operand of each flux's test.
    """

    key: str
    expression: Any
    symbols: Symbols
    points: GaussPoints
    integral: Callable[[Any], Any]
    reference: Values = ()
    flux_tests: Sequence[Any] = ()
    _matrices: dict[Operand, Any] = field(default_factory=dict)

    @cached_property
    def lowered(self) -> Lowered:
        return Lowered(self.expression, self.symbols.u, self.symbols.v, self.symbols.names)

    @property
    def integrand(self) -> Integrand:
        return self.lowered.integrand

    @property
    def tests(self) -> list[Operand]:
        """What each flow multiplies."""
        return [self.lowered.operands[i] for i in self.integrand.tests]

    @cached_property
    def linear(self) -> Any:
        """A sparse matrix from values at the vertices to those at the E P points."""
        vertices = self.symbols.vertices
        corners = vertices.space.cell_node_map().values[self.points.cells]
        return as_rows(self.points.corners, corners, len(vertices.points))

    def _table(self, operand: Operand) -> np.ndarray:
        """(E, P, m); or (E, 1, m) if it is the same at all points of a cell."""
        if operand.axis is None:
            return self.points.shapes
        assert self.points.gradients is not None
        return self.points.gradients[:, :, operand.axis]

    def shape(self, operand: Operand) -> tuple[int, ...]:
        """That of the rows of its `matrix`."""
        return self._table(operand).shape[:2]

    def dofs(self, component: tuple[int, ...]) -> np.ndarray:
        """(E, m): those of a component in each cell."""
        space = self.symbols.space
        offset = int(np.arange(space.block_size).reshape(space.value_shape)[component])
        return space.block_size * space.cell_node_map().values[self.points.cells] + offset

    def matrix(self, operand: Operand) -> Any:
        """A sparse matrix from a function to that operand of it."""
        if operand not in self._matrices:
            space, dofs = self.symbols.space, self.dofs(operand.component)
            width = space.block_size * space.node_set.total_size
            self._matrices[operand] = as_rows(self._table(operand), dofs, width)
        return self._matrices[operand]

    def sampled(self, operand: Operand, columns: np.ndarray) -> np.ndarray:
        return (self.matrix(operand) @ columns).reshape(*self.shape(operand), columns.shape[1])

    def _interpolated(self, columns: np.ndarray) -> np.ndarray:
        return (self.linear @ columns).reshape(*self.points.weights.shape, columns.shape[1])

    def _coordinates(self, names: frozenset[str]) -> dict[str, np.ndarray]:
        axes = zip(COORDINATES, self.symbols.vertices.points.T[..., None], strict=False)
        return {name: self._interpolated(axis) for name, axis in axes if name in names}

    def _varying(self, names: frozenset[str], values: Mapping[str, np.ndarray]) -> dict[str, Any]:
        vertices = self.symbols.vertices
        fields = {n: self._interpolated(vertices.field(n, values)) for n in vertices.stacked(names)}
        return {name: values[name] for name in values.keys() & names} | fields

    def named(self, names: frozenset[str], values: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The parameters, coordinates and fields among `names`, from parameter values (B,)."""
        return self._varying(names, values) | self._coordinates(names)

    @cached_property
    def _hoisted(self) -> Hoisted:
        own, places = self.integrand, self._coordinates(self.integrand.names)
        return Hoisted(own.graph, own.flows + own.stiffness, places, self.symbols.parameters)

    def known(self, values: Mapping[str, np.ndarray]) -> dict[Any, Any]:
        """What the flows and the blocks need beside the solution, from parameter values (B,)."""

        def shaped(factors: np.ndarray, table: np.ndarray) -> np.ndarray:
            return (table.T @ factors).reshape(*self.points.weights.shape, factors.shape[1])

        return self._varying(self.integrand.names, values) | self._hoisted.at(values, shaped)

    def leaves(
        self, known: Mapping[str, Any], whole: np.ndarray, varying: np.ndarray
    ) -> dict[str, Any]:
        """`varying` is u less any constant, which would only add round-off to its gradient."""
        return dict(known) | {
            name: self.sampled(operand, whole if operand.axis is None else varying)
            for name, operand in zip(self.integrand.operands, self.lowered.operands, strict=True)
            if name in self.integrand.names
        }

    def uniform(self, known: Mapping[str, Any], value: float) -> dict[str, Any]:
        """The leaves for a uniform u."""
        pairs = zip(self.integrand.operands, self.lowered.operands, strict=True)
        return dict(known) | {name: np.float64(value * (o.axis is None)) for name, o in pairs}

    def at(self, nodes: Sequence[int], leaves: Mapping[str, Any]) -> list[np.ndarray]:
        """Nodes of the graph, each (E, P, B or 1)."""
        found, shape = self.integrand.graph.evaluate(nodes, leaves), (*self.points.weights.shape, 1)
        return [np.broadcast_to(each, np.broadcast_shapes(each.shape, shape)) for each in found]

    def weighted(self, operand: Operand, flow: np.ndarray) -> np.ndarray:
        """(rows, B): times the weights, and summed over the points that share a row."""
        if self.shape(operand)[1] < flow.shape[1]:
            return np.einsum("ep,epb->eb", self.points.weights, flow)
        return (self.points.weights[..., None] * flow).reshape(-1, flow.shape[2])

    def tested(self, flows: Values) -> tuple[np.ndarray, np.ndarray]:
        """The term with each basis function as v, and with each flux's test, as columns."""
        with np.errstate(all="ignore"):
            rows = [self.weighted(*pair) for pair in zip(self.tests, flows, strict=True)]
            sums = (self.matrix(o).T @ each for o, each in zip(self.tests, rows, strict=True))
            fluxes = (tests @ each for tests, each in zip(self.flux_tests, rows, strict=False))
            return reduce(np.add, sums), reduce(np.add, fluxes, np.zeros(1))

    def linearise(self, leaves: Mapping[str, Any]) -> None:
        """Take the definite part there, averaged over each cell, as `reference`."""
        shares = self.points.weights / self.points.weights.sum(axis=1, keepdims=True)
        definite = self.integrand.definite(self.at(self.integrand.stiffness, leaves))
        finite = (np.nan_to_num(each[..., 0], posinf=0.0) for each in definite)
        self.reference = [(shares * each).sum(axis=1) for each in finite]

    def reference_flows(self, columns: np.ndarray) -> Values:
        """Those of the reference operator, with each column as u."""
        shape, tests = (*self.points.weights.shape, columns.shape[1]), self.integrand.tests
        flows = np.zeros((len(tests), *shape))
        for block, values in zip(self.integrand.blocks, self.reference, strict=True):
            for i, j in block.pairs if block.kind != "drift" else ():
                operand = self.sampled(self.lowered.operands[j], columns)
                flows[tests.index(i)] += values[:, None, None] * operand
        return list(flows)

    def ratios(self, stiffness: Values) -> Iterator[np.ndarray]:
        """The eigenvalues of a definite part against the reference's, at each point."""
        blocks = self.integrand.blocks
        if all(i == j for block in blocks if block.kind != "drift" for i, j in block.pairs):
            for values, reference in zip(stiffness, self.reference, strict=True):
                rows = slice(None) if (reference > 0).all() else reference > 0
                yield values[rows] / reference[rows, None, None]
            return
        count = len(self.lowered.operands)
        own, reference = np.zeros((2, *self.points.weights.shape, count, count))
        for block, values, typical in zip(blocks, stiffness, self.reference, strict=True):
            for i, j in block.pairs:
                own[..., i, j], reference[..., i, j] = values[..., 0], typical[:, None]
        sizes, axes = np.linalg.eigh(reference[:, :1])
        real = sizes > 1e-12 * sizes[..., -1:]  # a rigid rotation, say, has no energy in either
        roots = axes * (real / np.sqrt(np.where(real, sizes, 1.0)))[..., None, :]
        yield np.linalg.eigvalsh(
            roots.swapaxes(2, 3) @ own @ roots + np.eye(count) * ~real[..., None]
        )

    def _flow(self, block: Block, factor: Any, u: Any) -> Any:
        """In UFL: what multiplies v, or its gradient, in a block that has this coefficient."""
        operands, v = self.lowered.operands, self.symbols.v
        shape = (ufl.grad(v) if block.kind == "diffusion" else v).ufl_shape
        flow = np.full(shape, ufl.zero(), dtype=object)
        for i, j in block.pairs:
            flow[operands[i].index] += factor * operands[j].of(u)
        return ufl.as_tensor(flow.tolist()) if shape else flow[()]

    def reference_densities(self) -> Iterator[tuple[int, Callable[[Any, Any], Any]]]:
        """The blocks of the definite part, each with the function of a coefficient and u above."""
        for number, block in enumerate(self.integrand.blocks):
            if block.kind != "drift":
                yield number, partial(self._flow, block)

    def products(self, stiffness: Values) -> dict[Any, list[Product]]:
        """The Jacobian with these blocks, as an `Assembly` takes it, by its pairs of components."""
        operands, found = self.lowered.operands, defaultdict(list)
        for block, values in zip(self.integrand.blocks, stiffness, strict=True):
            if not values.any():
                continue
            factors = self.points.weights * values[..., 0]
            if all(self.shape(operands[i])[1] == 1 for pair in block.pairs for i in pair):
                factors = factors @ np.ones((factors.shape[1], 1))
            for test, trial in ((operands[i], operands[j]) for i, j in block.pairs):
                own = factors, self._table(test), self._table(trial)
                found[test.component, trial.component].append(own)
        return found

    @cached_property
    def couplings(self) -> list[Any]:
        """All pairs of components that `products` can have."""
        operands, blocks = self.lowered.operands, self.integrand.blocks
        pairs = (pair for block in blocks for pair in block.pairs)
        return sorted({(operands[i].component, operands[j].component) for i, j in pairs})


@dataclass(frozen=True)
class NonAffine:
    """A problem's terms that are not affine. They share their symbols.

    Attributes:
        nonlinear: False if they are all linear in u, symmetric and semidefinite.
        rest: time starts from the liftings, with this formula of the parameters added everywhere.
    """

    terms: tuple[MeshTerm, ...]
    nonlinear: bool
    rest: Expression | None = None

    @property
    def symbols(self) -> Symbols:
        return self.terms[0].symbols

    @cached_property
    def halo(self) -> Halo:
        """Collective on first use."""
        return Halo(self.symbols.space)
