"""A model's reduced equations at a batch of parameter points."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any

import numpy as np

from wrom_hpc.online.affine import AffineSystem
from wrom_hpc.online.kernel import compiled_packed_solver
from wrom_hpc.online.quadrature.terms import Quadrature, Term

ALL = slice(None)
Rows = np.ndarray | slice


class Equations:
    """The affine terms and the quadrature's. `rows` select among the B points."""

    def __init__(self, affine: AffineSystem, quadrature: Quadrature, points: np.ndarray) -> None:
        self.affine, self.quadrature, self.count = affine, quadrature, len(points)
        self.theta = affine.coefficients.operator(points)
        self.load = affine.coefficients.load(points, self.theta)
        self.gammas = affine.coefficients.lifting(points)
        self._vectors, self._whole = self.load @ affine.load, affine.load.shape[1]
        self.values = dict(zip(affine.coefficients.operator.names, points.T, strict=True))
        self._known = [term.known(self.values) for term in quadrature.terms]
        blocks = [block for term in quadrature.terms for block in term.integrand.blocks]
        self.is_symmetric = affine.symmetric and all(block.is_symmetric for block in blocks)

    def modes(self, size: int) -> slice:
        """Their place among a term's functions."""
        return slice(self.gammas.shape[1], self.gammas.shape[1] + size)

    @property
    def fluxes(self) -> slice:
        """That of the fluxes' test functions."""
        return slice(self.gammas.shape[1] + self._whole, None)

    def terms(
        self, coordinates: np.ndarray, rows: Rows = ALL
    ) -> Iterator[tuple[Term, dict[str, Any], np.ndarray]]:
        """Each term with the last arguments of `Term.at`."""
        states = np.hstack([self.gammas[rows], coordinates])
        for term, known in zip(self.quadrature.terms, self._known, strict=True):
            own = {name: v[rows] if len(v) == self.count else v for name, v in known.items()}
            yield term, own, states

    def reactions(
        self, coordinates: np.ndarray, rows: Rows
    ) -> Iterator[tuple[Term, np.ndarray, np.ndarray]]:
        """Each reaction's term, its rates (B, M), and the modes' values (n, M) that it acts on."""
        for term, *given in self.terms(coordinates, rows):
            if blocks := term.integrand.reactions:
                rates = term.at([block.node for block in blocks], *given)  # type: ignore[arg-type]
                table = term.table[:, self.modes(coordinates.shape[1])]
                for block, own in zip(blocks, rates, strict=True):
                    yield from ((term, own, table[i]) for i, _ in block.pairs)

    def tested(self, coordinates: np.ndarray, functions: slice, rows: Rows = ALL) -> np.ndarray:
        """(B, functions): the quadrature's terms."""
        terms = self.terms(coordinates, rows)
        return reduce(
            np.add, (t.tested(t.at(t.integrand.flows, k, s), functions) for t, k, s in terms)
        )

    def residuals(self, coordinates: np.ndarray, rows: Rows) -> np.ndarray:
        """Those of `linearised`, without the cost of the Jacobians."""
        size = coordinates.shape[1]
        images = np.tensordot(coordinates, self.affine.operator[:, :size, :size], axes=(1, 2))
        residuals = np.einsum("bq,bqi->bi", self.theta[rows], images) - self._vectors[rows, :size]
        return residuals + self.tested(coordinates, self.modes(size), rows)

    def linearised(
        self, coordinates: np.ndarray, rows: Rows = ALL, definite: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Residuals (B, n), NaN outside the integrands' domains, and Jacobians (B, n, n).

        Those may be asked to have only the `definite` part of the quadrature's terms.
        """
        modes = self.modes(size := coordinates.shape[1])
        matrices = np.tensordot(self.theta[rows], self.affine.operator[:, :size, :size], 1)
        residuals = np.einsum("bij,bj->bi", matrices, coordinates) - self._vectors[rows, :size]
        with np.errstate(all="ignore"):
            for term, known, states in self.terms(coordinates, rows):
                flows, stiffness = term.linearised(known, states)
                residuals += term.tested(flows, modes)
                kept = term.integrand.definite(stiffness) if definite else stiffness
                term.add_jacobians(matrices, kept, modes, size == self._whole)
        return residuals, matrices

    def in_lanes(self, size: int) -> bool:
        """Whether `solve_in_lanes` serves: for all modes of a linear, symmetric model."""
        is_plain = self.is_symmetric and not self.quadrature.nonlinear and size == self._whole
        tabulates = all(term.tabulates(self.count, size) for term in self.quadrature.terms)
        return is_plain and tabulates and compiled_packed_solver() is not None

    @cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray]:
        """The systems' upper triangles, and their right sides."""
        modes, vectors, parts = self.modes(self._whole), self._vectors.copy(), []
        if (used := self.theta.any(axis=0)).any():
            triangles = self.affine.operator[used][:, *np.triu_indices(self._whole)]
            parts.append(triangles.T @ self.theta[:, used].T)
        with np.errstate(all="ignore"):
            for term, known, states in self.terms(vectors[:, :0]):
                flows, stiffness = term.linearised(known, states)
                vectors -= term.tested(flows, modes)
                pairs = zip(term.integrand.blocks, stiffness, strict=True)
                parts += (term.entries(block, values, modes) for block, values in pairs)
            return reduce(np.add, parts), vectors

    def solve_in_lanes(self, rights: np.ndarray | None = None) -> np.ndarray:
        """The solutions (B, N), or those for other right sides, by the SIMD kernel."""
        kernel, (triangles, vectors) = compiled_packed_solver(), self._packed
        vectors = np.array(vectors if rights is None else rights, order="C")
        if kernel is None or kernel(*vectors.shape, triangles, vectors):
            raise MemoryError(f"no memory for reduced systems of size {vectors.shape[1]}")
        return vectors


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
