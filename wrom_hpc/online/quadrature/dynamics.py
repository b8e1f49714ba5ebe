"""The reduced equations as `Dynamics`, and the test of a reduced state's stability.

The modes are orthonormal, so the matrix of the problem's norm is the identity.
"""

from __future__ import annotations

import numpy as np

from wrom_hpc.online.quadrature.continuation import stays_up
from wrom_hpc.online.quadrature.equations import Equations, steps

# Round-off in a step, as a share of a typical solution. It is above that of the snapshots' level.
_NOISE = 1e-9


def norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("bi,bi->b", rows, rows))


def are_definite(matrices: np.ndarray) -> np.ndarray:
    """Whether Cholesky's method succeeds on each symmetric part. NumPy's tells only of all."""
    factors = np.ascontiguousarray((matrices + matrices.transpose(0, 2, 1)).T)
    with np.errstate(all="ignore"):
        for k in range(len(factors)):
            factors[k:, k] -= np.einsum("ijb,jb->ib", factors[k:, :k], factors[k, :k])
            factors[k:, k] /= np.sqrt(factors[k, k])
    return np.diagonal(factors).min(axis=1, initial=1.0) > 0


def are_stable(
    equations: Equations, rows: np.ndarray, states: np.ndarray, jacobians: np.ndarray
) -> np.ndarray:
    """(B,), for the states of some `rows` of the equations, whose `jacobians` may be shifted.

    A state is stable if nothing grows, or if the Jacobian's symmetric part is definite. A flow can
    carry off more growth than that, but its projection may have false eigenvalues. So there the
    response to a uniform rise decides, as in the full problem.
    """
    stable = ~equations.grows(states, rows)
    stable[~stable] = are_definite(jacobians[~stable])
    if len(rest := np.flatnonzero(~stable)) and not equations.is_symmetric:
        rises = steps(jacobians[rest], -equations.gains(states[rest], rows[rest]))
        stable[rest] = stays_up(*equations.range_where_growing(states[rest], rows[rest], rises))
    return stable


class ReducedDynamics:
    """Some `rows` of the equations."""

    def __init__(self, equations: Equations, rows: np.ndarray) -> None:
        self._equations, self._rows = equations, rows

    def tangent(self, rows: np.ndarray, states: np.ndarray, shifts: np.ndarray) -> ReducedTangent:
        return ReducedTangent(self._equations, self._rows[rows], states, shifts)

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        return norms(vectors)


class ReducedTangent:
    """As `Tangent`."""

    def __init__(
        self, equations: Equations, rows: np.ndarray, states: np.ndarray, shifts: np.ndarray
    ) -> None:
        self._equations, self._rows, self._states = equations, rows, states
        self._residuals, self._jacobians = equations.linearised(states, rows)
        self._matrices = self._jacobians + shifts[:, None, None] * np.eye(states.shape[1])
        solved = are_stable(equations, rows, states, self._matrices)
        self.moves = moves = np.full(states.shape, np.nan)
        moves[solved] = steps(self._matrices[solved], self._residuals[solved])
        self.rates = -np.einsum("bi,bi->b", self._residuals, moves) / norms(moves) ** 2 - shifts
        self.noises = np.full(len(rows), _NOISE * equations.quadrature.scale)

    def misses(self, which: np.ndarray, moves: np.ndarray) -> np.ndarray:
        defects = self._equations.residuals(self._states[which] + moves, self._rows[which])
        defects -= self._residuals[which] + np.einsum("bij,bj->bi", self._jacobians[which], moves)
        return norms(steps(self._matrices[which], defects))

    def upward(self, which: np.ndarray) -> np.ndarray:
        gains = self._equations.gains(self._states[which], self._rows[which])
        return steps(self._matrices[which], -gains)
