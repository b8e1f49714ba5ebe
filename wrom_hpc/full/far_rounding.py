"""Round-off at draws that are unlike the mean, as where a body is cooled only very weakly.

If each entry of A is off by eps of its size, that leaves a residual r of up to 2 eps diag(A) |u|.
Along a vector v it moves u by (v . r) / (v . A v). The vectors tried are u and the constant. The
model gives u, so this takes no solve.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from wrom_hpc.algebra.vectors import dots, multiply
from wrom_hpc.errors import InputError
from wrom_hpc.full.noise import EPS
from wrom_hpc.online.data import ModelData
from wrom_hpc.runtime.collective import largest, total

_DRAWS, _MOST_POINTS = 256, 12


def unusual_draws(
    model: ModelData, contrasts: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Points and the model's solutions: the extremes of contrast, of size and of each parameter."""
    points = model.parameters.sample(_DRAWS, seed=0, stream=3)
    try:
        solutions = model.solutions(points)
    except InputError:  # a coefficient that is not finite, which the statistics will name
        solutions = np.full((_DRAWS, 1), np.nan)
    if not (solved := np.isfinite(solutions).all(axis=1)).any():
        return points[:0], solutions[:0]
    points, solutions = points[solved], solutions[solved]
    columns = np.linalg.norm(solutions, axis=1), *points.T
    ends = (find(column) for column in columns for find in (np.argmin, np.argmax))
    chosen = [*dict.fromkeys([np.argmax(contrasts(points)), *ends])][:_MOST_POINTS]
    return points[chosen], solutions[chosen]


def rounding_share(matrix: Any, free: np.ndarray, solution: np.ndarray, swing: float) -> float:
    """Of a solution that is this u_0 and liftings of the size `swing`. Collective."""
    comm = matrix.comm.tompi4py()
    if not (peak := float(largest(comm, np.abs(solution).max(initial=0.0)))):
        return 0.0
    trials = np.array([solution / peak, free])
    residual = 2 * EPS * np.abs(matrix.getDiagonal().array_r * trials[0])
    pushes = total(comm, np.abs(trials) @ residual)
    energies = np.abs(dots(comm, trials, multiply(matrix, trials)))
    return float((pushes / np.maximum(energies, pushes)).max() * peak / (peak + swing))
