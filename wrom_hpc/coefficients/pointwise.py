"""Terms whose formula is evaluated anew at every quadrature point, for each solve.

They are those that are not affine, or that use the solution. A model sums them over a few of the
points. Here B functions are the columns of an array over a rank's nodes, with the halo's.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from wrom_hpc.algebra.halo import Halo
from wrom_hpc.coefficients.gauss_points import GaussPoints, as_rows
from wrom_hpc.coefficients.sites import Sites
from wrom_hpc.reading.derivatives import differentiate
from wrom_hpc.reading.expressions import COORDINATES, Expression

# The coefficient of the affine term that stands in for them; see `Discretisation.with_stand_in`.
STAND_IN = Expression("0")


class PointwiseTerm:
    """(formula grad u, grad v) if it `conducts`, along one `axis` or all; else -(formula, v).

    Its S = E P points are numbered cell by cell. All methods are local.

    Attributes:
        tests: a sparse matrix from a function to its gradients, or its values.
        flux_tests: (R, rows of `tests`), the like for the functions that give the fluxes.
        reference: (E,), the stand-in's coefficient.
    """

    def __init__(
        self,
        key: str,
        formula: Expression,
        points: GaussPoints,
        space: Any,
        vertices: Sites,
        conducts: bool = False,
        axis: int | None = None,
    ) -> None:
        self.key, self.formula, self.points, self.conducts = key, formula, points, conducts
        self.axes = slice(None) if axis is None else slice(axis, axis + 1)
        self.nodes = space.cell_node_map().values[points.cells]
        self._vertices, self._width = vertices, space.node_set.total_size
        self._table = points.shapes[:, :, None]
        if conducts:
            assert points.gradients is not None
            self._table = np.ascontiguousarray(points.gradients[:, :, self.axes])
        self.tests = as_rows(self._table, self.nodes, self._width)
        self.flux_tests: Any = sparse.csr_array((0, self.tests.shape[0]))
        self.reference = np.zeros(len(self.nodes))
        corners = vertices.space.cell_node_map().values[points.cells]
        self.linear = as_rows(points.corners, corners, len(vertices.points))
        self.fields = vertices.stacked(formula.names)

    @cached_property
    def values(self) -> Any:
        """A sparse matrix from a function to its values."""
        return as_rows(self.points.shapes, self.nodes, self._width) if self.conducts else self.tests

    @property
    def shape(self) -> tuple[int, ...]:
        """The rows of `tests`, as (E, P or 1, d or 1)."""
        return self._table.shape[:3]

    @property
    def positions(self) -> np.ndarray:
        return self.linear @ self._vertices.points

    @cached_property
    def coordinates(self) -> dict[str, np.ndarray]:
        """Those in the formula, each (S,)."""
        axes = zip(COORDINATES, self._vertices.points.T, strict=False)
        return {name: self.linear @ axis for name, axis in axes if name in self.formula.names}

    def rows_of(self, sites: np.ndarray) -> np.ndarray:
        """(d or 1, len(sites)): the rows of `tests` that belong to some of the S points."""
        _, count, axes = self.shape
        return sites // (self.points.weights.shape[1] // count) * axes + np.arange(axes)[:, None]

    def known(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The formula's names but the solution, to broadcast to (S, B), from parameters (B,)."""
        known = {name: values[name] for name in self.formula.names if name in values}
        known |= {name: axis[:, None] for name, axis in self.coordinates.items()}
        for name, (mean, coefficients, modes) in self.fields.items():
            draws = np.array([values[each] for each in coefficients])
            known[name] = self.linear @ (mean + modes @ draws)
        return known

    def evaluate(
        self, known: Mapping[str, np.ndarray], solution: str, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The formula and its derivative by the solution, each (E, P, B)."""
        if solution in self.formula.names:
            known = {**known, solution: self.values @ u}
        shape = self.points.weights.shape
        value, slope = (
            np.broadcast_to(each, (shape[0] * shape[1], u.shape[1])).reshape(*shape, u.shape[1])
            for each in differentiate(self.formula, known, solution)
        )
        return value, slope

    def weighted(self, value: np.ndarray) -> np.ndarray:
        """(E, P, B) times the weights, summed over the points that share their rows."""
        if self.shape[1] < value.shape[1]:
            return np.einsum("ep,epb->eb", self.points.weights, value)[:, None]
        return self.points.weights[..., None] * value

    def products(self, value: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(rows, B): the weights times `value` times the gradients of u, or its values."""
        flows = (self.tests @ u).reshape(*self.shape, u.shape[1])
        flows *= self.weighted(value)[:, :, None]
        return flows.reshape(-1, u.shape[1])

    def flows(self, value: np.ndarray, varying: np.ndarray) -> np.ndarray:
        """(rows, B), whose products with a function's `tests` sum to the term.

        `varying` is u less any constant, which would only add round-off to its gradient.
        """
        if self.conducts:
            return self.products(value, varying)
        return -self.weighted(value).reshape(-1, value.shape[2])

    @cached_property
    def _unit_matrices(self) -> np.ndarray:
        return np.einsum("eda,edb->eab", self._table[:, 0], self._table[:, 0])

    def matrices(self, stiffness: np.ndarray) -> np.ndarray:
        """Each cell's symmetric matrix, (E, m, m), for a coefficient (E, P, 1)."""
        weights, (cells, count, axes, size) = self.weighted(stiffness), self._table.shape
        if count == 1:
            return weights * self._unit_matrices
        flat = cells, count * axes, size
        scaled = (weights[..., None] * self._table).reshape(flat)
        return scaled.transpose(0, 2, 1) @ self._table.reshape(flat)

    def drift_matrices(self, slope: np.ndarray, varying: np.ndarray) -> np.ndarray:
        """What a conductivity's `slope` (E, P, 1) adds to them in the Jacobian."""
        gradients = (self.tests @ varying).reshape(self.shape)
        along = np.einsum("epd,epda->eap", gradients, self._table)
        return (along * (self.points.weights * slope[..., 0])[:, None]) @ self.points.shapes


@dataclass(frozen=True)
class Pointwise:
    """A problem's pointwise terms. Unless `nonlinear`, they are affine in u, named `solution`.

    Time starts from the liftings, with `rest`, a formula of the parameters, added everywhere.
    """

    terms: tuple[PointwiseTerm, ...]
    solution: str
    nonlinear: bool
    halo: Halo
    rest: Expression | None = None
