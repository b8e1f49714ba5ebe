"""PETSc's KSP as a `Method`, stopping on the energy norm of the error.

If the spectrum of B A lies above mu, for the preconditioner B, the error obeys
|e|_A^2 <= r . B r / mu. CG computes r . B r anyway, so the test is free.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import multiply, placed
from wrom_hpc.solvers.preconditioners import check_converged, least_ritz_value
from wrom_hpc.solvers.systems import SolveFailed, Systems

_REASON = PETSc.KSP.ConvergedReason
# The share of the least Ritz value that a preconditioner made for its node is trusted with.
_TRUST = 0.25


class Gauge:
    """The ends of the spectrum of B A, given the `lowest` at the mean parameter.

    A preconditioner that is `shared` by all nodes has the proved factors alpha and beta. One
    made for its node is judged by the Ritz values of all its solves so far, but is no worse.
    """

    def __init__(self, lowest: float, shared: bool) -> None:
        self.shared = shared
        self._lowest = self._seen = lowest

    def ends(self, systems: Systems) -> tuple[np.ndarray, np.ndarray]:
        if self.shared:
            return self._lowest * systems.alphas, systems.betas
        proved = self._lowest * systems.alphas / systems.betas
        return np.maximum(proved, _TRUST * self._seen), np.ones(len(systems))

    def solve(
        self,
        ksp: Any,
        vectors: tuple[Any, Any],
        systems: Systems,
        sizes: Callable[[float], np.ndarray],
        energies: np.ndarray,
        tolerance: float,
        limit: int | None,
    ) -> np.ndarray:
        """Run CG until each system's error is small, and return the errors. Collective.

        `sizes` gives each system's sqrt(r . B r) from the natural norm of the whole. The `limit` of
        iterations is not given to the KSP: CG sizes its Ritz arrays once, and would overrun them.
        """
        low, high = self.ends(systems)
        targets = np.zeros(len(systems))

        def test(_: Any, iteration: int, norm: float) -> int:
            if not np.isfinite(norm):
                return _REASON.DIVERGED_NANORINF
            found = sizes(norm)
            if not iteration:
                targets[:] = 0.9 * tolerance * np.sqrt(low * (energies + found**2 / high))
            if (found <= targets).all():
                return _REASON.CONVERGED_ATOL
            return _REASON.DIVERGED_MAX_IT if iteration == limit else _REASON.ITERATING

        ksp.setConvergenceTest(test)
        ksp.solve(*vectors)
        found = sizes(ksp.getResidualNorm())
        try:
            check_converged(ksp)
        except SolveFailed as failure:
            raise SolveFailed(str(failure), int(np.argmin(found <= targets))) from None
        if not self.shared:
            self._seen = min(self._seen, least_ritz_value(ksp))
        return found / np.sqrt(self.ends(systems)[0])


class PlainKrylov:
    """One system at a time, with any KSP. `renew` makes the KSP of each system's own matrix."""

    def __init__(self, ksp: Any, gauge: Gauge, renew: Callable[[Any], Any] | None = None) -> None:
        self._ksp, self._gauge, self._renew = ksp, gauge, renew
        self._reference = ksp.getOperators()[1]
        self._left, self._right = self._reference.createVecs()
        self.iterations = 0

    def use(self, systems: Systems) -> None:
        self._systems, self._matrix = systems, systems.matrix(systems.thetas[0])
        if self._renew is not None:
            self._ksp = self._renew(self._matrix)
        else:
            self._ksp.setOperators(
                self._matrix, self._reference if self._gauge.shared else self._matrix
            )

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        return multiply(self._matrix, rows)

    def errors(self, residuals: np.ndarray) -> np.ndarray:
        with placed(self._right, residuals[0]):
            self._ksp.getPC().apply(self._right, self._left)
            return np.sqrt(abs(self._right.dot(self._left)) / self._gauge.ends(self._systems)[0])

    def correct(
        self, residuals: np.ndarray, energies: np.ndarray, tolerance: float, limit: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        ksp, errors = self._ksp, np.full(1, np.inf)
        natural = ksp.getNormType() == PETSc.KSP.NormType.NATURAL
        if not natural and ksp.getType() != "preonly":
            low, high = self._gauge.ends(self._systems)
            error = self.errors(residuals)[0]
            norm = np.sqrt(energies[0] + error**2 * low[0] / high[0])
            ksp.setTolerances(rtol=min(0.5 * tolerance * norm / (error or 1.0), 0.1), atol=1e-300)
        try:
            with placed(self._right, residuals[0]):
                vectors = self._right, self._left
                if natural:
                    errors = self._gauge.solve(
                        ksp, vectors, self._systems, np.atleast_1d, energies, tolerance, limit
                    )
                else:
                    ksp.solve(*vectors)
                    check_converged(ksp)
        finally:
            self.iterations += ksp.getIterationNumber()
        return self._left.array_r[None].copy(), errors
