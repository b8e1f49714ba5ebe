"""A batch of linear systems, and the loop that solves it to a tolerance by any method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from wrom_hpc.algebra.vectors import dots
from wrom_hpc.errors import WromError

_REFINEMENTS = 8
# Round-off in a residual is at most about this share of diagonal times solution.
ROUND_OFF = 8 * np.finfo(float).eps


class SolveFailed(WromError):
    """A solve did not reach its tolerance: that of row `index` of its batch."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True)
class Systems:
    """B systems A(theta) x = load, on the free dofs, with alpha A(mean) <= A <= beta A(mean).

    `matrix` assembles one, which is valid until its next call. By `kind`, `thetas` are the
    coefficients of the "terms"; the "entries" of each matrix; or nothing to a "foreign" matrix,
    which has a pattern of its own and is alone in its batch.
    """

    thetas: np.ndarray
    loads: np.ndarray
    alphas: np.ndarray
    betas: np.ndarray
    matrix: Callable[[np.ndarray], Any]
    kind: Literal["terms", "entries", "foreign"] = "terms"

    def __len__(self) -> int:
        return len(self.thetas)

    def __getitem__(self, part: slice | np.ndarray) -> Systems:
        arrays = self.thetas[part], self.loads[part], self.alphas[part], self.betas[part]
        return Systems(*arrays, self.matrix, self.kind)


class Method(Protocol):
    """A way to solve one system, or several at once. Vectors are rows; all calls are collective."""

    iterations: int

    def use(self, systems: Systems) -> None: ...

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        """Each system's matrix times its row."""

    def errors(self, residuals: np.ndarray) -> np.ndarray:
        """Bounds of the energy norms of the errors that have these residuals."""

    def correct(
        self, residuals: np.ndarray, energies: np.ndarray, tolerance: float, limit: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Corrections from at most `limit` iterations, and the errors left; infinite if unknown.

        `energies` are lower bounds of the solutions' squared norms, to which `tolerance` refers.
        """


def refine(
    method: Method,
    systems: Systems,
    solutions: np.ndarray,
    tolerance: float,
    confirm: bool,
    limit: int | None,
    comm: Any,
) -> np.ndarray:
    """Improve `solutions` in place, and return their relative errors in the energy norm.

    With `confirm`, or a method that does not know its errors, the true residual has the last
    word. An error may then stay above `tolerance`, if round-off explains it. Collective.
    """
    loads = systems.loads
    method.use(systems)
    guessed = (works := dots(comm, loads, solutions)) != 0
    solutions[~guessed] = 0.0

    def residuals_now() -> np.ndarray:
        return np.subtract(loads, images := method.multiply(solutions), out=images)

    residuals = residuals_now() if guessed.any() else loads
    energies = np.maximum(works + dots(comm, residuals, solutions), 0.0)
    previous = np.inf
    for _ in range(_REFINEMENTS):
        corrections, errors = method.correct(residuals, energies, tolerance, limit)
        solutions += corrections
        del corrections, residuals  # each is of mesh size
        energies = np.abs(dots(comm, loads, solutions))
        allowed = tolerance * np.sqrt(energies)
        if not confirm and (errors <= allowed).all():
            break
        residuals = residuals_now()
        errors = method.errors(residuals)
        if not ((errors > allowed) & (errors <= 0.5 * previous)).any():
            break
        previous = errors  # type: ignore[assignment]
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.where(errors == 0, 0.0, errors / np.sqrt(energies))
    if not (errors <= allowed).all():
        diagonals = np.array(
            [systems.matrix(theta).getDiagonal().array for theta in systems.thetas]
        )
        floors = method.errors(ROUND_OFF * (diagonals * np.abs(solutions) + np.abs(loads)))
        for index in np.flatnonzero(~(errors <= np.maximum(allowed, floors))):
            raise SolveFailed(f"a relative error that stays at {relative[index]:.1e}", int(index))
    return relative
