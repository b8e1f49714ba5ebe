"""A model's reduced equations at a batch of parameter points."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, reduce

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.kernel import compiled_packed_solver
from wrom_hpc.online.quadrature.continuation import ON_THE_WAY
from wrom_hpc.online.quadrature.terms import Local, Term

ALL = slice(None)
_BATCH_ENTRIES, _LEAST_BATCH = 2**16, 192


def batches(data: ModelData, count: int) -> Iterator[slice]:
    """Parts of `count` points whose work arrays stay near the processor."""
    assert data.quadrature is not None
    width = max(data.operator.shape[1] ** 2, data.quadrature.count, 1)
    step = max(_BATCH_ENTRIES // width, _LEAST_BATCH)
    return (slice(start, start + step) for start in range(0, count, step))


class Equations:
    """The affine terms and the quadrature's. `rows` select among the B points."""

    def __init__(self, data: ModelData, points: np.ndarray) -> None:
        assert data.quadrature is not None
        self.data, self.quadrature, self.count = data, data.quadrature, len(points)
        self.theta = data.coefficients.operator(points)
        self.load = data.coefficients.load(points, self.theta)
        self.gammas = data.coefficients.lifting(points)
        self._vectors = self.load @ data.load
        values = dict(zip(data.parameters.names, points.T, strict=True))
        self.known = [term.known(values) for term in self.quadrature.terms]
        self.rest = np.zeros((self.count, data.operator.shape[1]))
        if self.quadrature.rest is not None and self.quadrature.uniform is not None:
            self.rest += np.outer(self.quadrature.rest.evaluate(values), self.quadrature.uniform)
        using = [self.quadrature.solution in term.formula.names for term in self.quadrature.terms]
        conducts = [term.conducts for term in self.quadrature.terms]
        self._reacts = np.greater(using, conducts)
        self.is_symmetric = data.symmetric and not np.logical_and(using, conducts).any()

    def locals(
        self, coordinates: np.ndarray, rows: np.ndarray | slice = ALL, reacting: bool = False
    ) -> Iterator[tuple[Term, Local]]:
        """Each term at its points; or only the sources and fluxes that are `reacting` to u."""
        states = np.hstack([self.gammas[rows], coordinates])
        for index in np.flatnonzero(self._reacts | (not reacting)):
            term, known = self.quadrature.terms[index], self.known[index]
            own = {name: values[rows] for name, values in known.items()}
            yield term, term.at(own, self.quadrature.solution, states)

    def grows(self, coordinates: np.ndarray, rows: np.ndarray | slice = ALL) -> np.ndarray:
        """(B,): whether a source or a flux grows with u at any point."""
        found = np.zeros(len(coordinates), dtype=bool)
        with np.errstate(all="ignore"):
            for _, local in self.locals(coordinates, rows, reacting=True):
                found |= (local.stiffness < 0).any(axis=1)
        return found

    def grows_between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """(B,): the like, anywhere on the way between two states."""
        found, rows = np.zeros(self.count, dtype=bool), np.flatnonzero(~np.isnan(end.sum(axis=1)))
        for share in ON_THE_WAY if self._reacts.any() and len(rows) else ():
            found[rows] |= self.grows((start + share * (end - start))[rows], rows)
        return found

    def gains(self, coordinates: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(B, n): those that grow, differentiated by a uniform rise and tested with the modes."""
        modes = slice(self.gammas.shape[1], self.gammas.shape[1] + coordinates.shape[1])
        gains = np.zeros(coordinates.shape)
        for term, local in self.locals(coordinates, rows, reacting=True):
            gains -= (local.stiffness.clip(max=0.0) * term.weights) @ term.values[modes].T
        return gains

    def range_where_growing(
        self, coordinates: np.ndarray, rows: np.ndarray, functions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest value of `functions` (B, n) where they do, and 0."""
        modes = slice(self.gammas.shape[1], self.gammas.shape[1] + coordinates.shape[1])
        pairs = self.locals(coordinates, rows, reacting=True)
        values = np.hstack([functions @ t.values[modes] * (at.stiffness < 0) for t, at in pairs])
        return values.min(axis=1, initial=0.0), values.max(axis=1, initial=0.0)

    def residuals(self, coordinates: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Those of `linearised`, without the cost of the Jacobians."""
        size, first = coordinates.shape[1], self.gammas.shape[1]
        images = np.tensordot(coordinates, self.data.operator[:, :size, :size], axes=(1, 2))
        residuals = np.einsum("bq,bqi->bi", self.theta[rows], images) - self._vectors[rows, :size]
        for term, local in self.locals(coordinates, rows):
            residuals += tested(term, local, slice(first, first + size))
        return residuals

    def linearised(
        self, coordinates: np.ndarray, rows: np.ndarray | slice = ALL, definite: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Residuals (B, n), NaN where a conductivity is not positive, and Jacobians (B, n, n).

        Those may be asked to have only the `definite` part of each pointwise term.
        """
        size, first, operator = coordinates.shape[1], self.gammas.shape[1], self.data.operator
        modes = slice(first, first + size)
        matrices = np.tensordot(self.theta[rows], operator[:, :size, :size], 1)
        residuals = np.einsum("bij,bj->bi", matrices, coordinates) - self._vectors[rows, :size]
        with np.errstate(all="ignore"):
            for term, local in self.locals(coordinates, rows):
                residuals += tested(term, local, modes)
                kept = Local(local.flows, local.stiffness.clip(0.0), None) if definite else local
                matrices += term.jacobians(kept, modes, size == operator.shape[1])
        return residuals, matrices

    def in_lanes(self, size: int) -> bool:
        """Whether `solve_in_lanes` serves: for all modes of a linear, symmetric model."""
        is_plain = self.data.symmetric and not self.quadrature.nonlinear
        tabulates = all(term.tabulates(self.count, size, False) for term in self.quadrature.terms)
        fits = is_plain and tabulates and size == self.data.operator.shape[1]
        return fits and compiled_packed_solver() is not None

    @cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray]:
        """The systems' upper triangles, and their right sides."""
        size, first, used = self._vectors.shape[1], self.gammas.shape[1], self.theta.any(axis=0)
        modes, vectors, parts = slice(first, first + size), self._vectors.copy(), []
        if used.any():
            triangles = self.data.operator[used][:, *np.triu_indices(size)]
            parts.append(triangles.T @ self.theta[:, used].T)
        with np.errstate(all="ignore"):
            for term, local in self.locals(vectors[:, :0]):
                vectors -= tested(term, local, modes)
                parts.append(term.triangles(local, modes))
            return reduce(np.add, parts), vectors

    def solve_in_lanes(self, rights: np.ndarray | None = None) -> np.ndarray:
        """The solutions (B, N), or those for other right sides."""
        kernel, (triangles, vectors) = compiled_packed_solver(), self._packed
        vectors = np.array(vectors if rights is None else rights, order="C")
        if kernel is None or kernel(*vectors.shape, triangles, vectors):
            raise MemoryError(f"no memory for reduced systems of size {vectors.shape[1]}")
        return vectors

    def fluxes(self, coordinates: np.ndarray) -> np.ndarray:
        """(B, R): the quadrature's part of each flux."""
        tests = slice(self.gammas.shape[1] + self.data.operator.shape[1], None)
        with np.errstate(all="ignore"):
            return np.sum([tested(*each, tests) for each in self.locals(coordinates)], axis=0)


def tested(term: Term, local: Local, functions: slice) -> np.ndarray:
    """The term with some of its functions as v, (B, functions)."""
    flows, tests = (local.flows * term.weights).reshape(len(local.flows), -1), term.tests[functions]
    sums = flows @ tests.reshape(len(tests), flows.shape[1]).T
    if term.conducts:
        sums[~(local.stiffness.min(axis=1, initial=np.inf) > 0)] = np.nan
    return sums


def steps(matrices: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Each solves matrix step = -residual; NaN where it is singular."""
    try:
        moves = np.linalg.solve(matrices, -residuals[..., None])[..., 0]
    except np.linalg.LinAlgError:
        moves = np.full(residuals.shape, np.nan)
        for matrix, residual, step in zip(matrices, residuals, moves, strict=True):
            with suppress(np.linalg.LinAlgError):
                step[:] = np.linalg.solve(matrix, -residual)
    moves[~np.isfinite(moves).all(axis=1)] = np.nan
    return moves
