"""Random test vectors that measure the dual norm of a residual without touching the mesh.

If g has covariance A^-1, the mean of (g . r)^2 is r . A^-1 r. Such a g solves A g = b for noise b
of covariance A. Write A as a sum over pairs of dofs,

    A = sum_{i<j} -a_ij (e_i - e_j)(e_i - e_j)^T + diag(row sums),

and give each pair and row an independent random amplitude. Leaving out the terms of negative
weight only raises the covariance, so the estimate errs on the safe side. For d components the
same is done with d times the component-wise blocks of A, which also bound A.

If A is not symmetric, b has the norm's matrix as its covariance, and A^T g = b. Then the mean of
(g . r)^2 is the squared norm of A^-1 r. See Smetana, Zahm and Patera, arXiv:1807.10489.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.lanes import LANES
from wrom_hpc.solvers.operator import Operator

_COUNT = 16
_TOLERANCE = 0.15


def noise_of(matrix: Any, free: np.ndarray, count: int, draw: Callable[[int], Any]) -> np.ndarray:
    """Rows with at least the covariance `matrix`, from draws of variance 1. Collective."""
    size, components = len(free), matrix.getBlockSize()
    row_starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(size), np.diff(row_starts))
    offsets = columns - (rows + matrix.getOwnershipRange()[0])
    values = components * values * (offsets % components == 0)
    excess = np.maximum(np.bincount(rows, values, size), 0.0)
    pairs = np.flatnonzero((offsets > 0) & (values < 0))
    amplitudes = np.sqrt(-values[pairs])
    ends = np.column_stack([columns[pairs] - offsets[pairs], columns[pairs]])
    incidence = PETSc.Mat().createAIJ(
        ((len(pairs), None), matrix.getSizes()[1]),
        csr=(
            np.arange(0, 2 * len(pairs) + 1, 2, dtype=PETSc.IntType),
            ends.astype(PETSc.IntType).ravel(),
            np.outer(amplitudes, [1.0, -1.0]).ravel(),
        ),
        comm=matrix.comm,
    )
    at_dofs, at_pairs = incidence.createVecs()
    noise = np.empty((count, size))
    for row in noise:
        at_pairs.array[:] = draw(len(pairs))
        incidence.multTranspose(at_pairs, at_dofs)
        row[:] = (at_dofs.array_r + np.sqrt(excess) * draw(size)) * free
    for temporary in (incidence, at_dofs, at_pairs):
        temporary.destroy()
    return noise


def sketch_vectors(operator: Operator) -> np.ndarray:
    """Rows g_j such that sum_j (g_j . r)^2 estimates r . A(mean)^-1 r. Collective."""
    random = np.random.default_rng([operator.comm.rank, operator.comm.size])
    draw = partial(random.uniform, -(3**0.5), 3**0.5)
    vectors = noise_of(operator.energy.mean_matrix, operator.terms.free, _COUNT, draw)

    def solve() -> None:
        mine = operator.team.mine(_COUNT)
        for start in range(0, len(mine), LANES):
            rows = mine[start : start + LANES]
            vectors[rows] = operator.transposed.solve_at_mean(vectors[rows], _TOLERANCE)[0]

    operator.team.together(solve)
    operator.team.exchange(vectors)
    vectors *= operator.terms.free / _COUNT**0.5
    return vectors
