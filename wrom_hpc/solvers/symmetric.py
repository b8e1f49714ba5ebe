"""A symmetric operator, solved by conjugate gradients in the energy norm. Its ladder's rungs:

shared: the preconditioner of the mean parameter, whose iterations grow with the contrast.
adapted: its prolongators, with each node's own matrices on all levels. Only in SIMD lanes.
factor: a sparse Cholesky factor of each node's matrix.
renewed: GAMG set up anew for each node.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from wrom_hpc.algebra.lane_operators import LaneOperator, LaneSum
from wrom_hpc.algebra.lanes import LANES
from wrom_hpc.algebra.vectors import dots, multiply
from wrom_hpc.runtime.options import given_options
from wrom_hpc.solvers.batches import LaneKrylov
from wrom_hpc.solvers.energy import Energy
from wrom_hpc.solvers.krylov import Gauge, PlainKrylov
from wrom_hpc.solvers.ladder import Ladder, Rung, factor_work
from wrom_hpc.solvers.multigrid import AdaptedCycle
from wrom_hpc.solvers.operator import Operator
from wrom_hpc.solvers.preconditioners import (
    cholesky_options,
    configured,
    has_users_solver,
    multigrid_options,
)
from wrom_hpc.solvers.riesz import DualNorm
from wrom_hpc.solvers.systems import Method, SolveFailed, Systems, refine

# Up to this many expected iterations the shared rung comes first, whatever the others may cost.
_FEW_ITERATIONS = 50
# Measured work: an iteration and the coarse matrices in all lanes, GAMG's set-up, and what a call
# of MUMPS takes at any size.
_IN_LANES, _ADAPTING, _RENEWING, _CALLING = 2.3, 7.0, 40.0, 45.0


class _Route(Rung):
    """A rung whose `method` is set up on first use."""

    def __init__(self, name: str, setup: float, in_lanes: bool, make: Callable[[], Method]) -> None:
        super().__init__(name, setup, *((_IN_LANES, LANES) if in_lanes else (1.0, 1)))
        self._make = make

    @cached_property
    def method(self) -> Method:
        return self._make()

    def reset(self) -> None:
        """After a failure, forget what was set up: a factor that has failed stays broken."""
        del self.method


class SymmetricOperator(Operator):
    """`mean` is the preconditioner of the mean parameter's matrix."""

    is_symmetric, margin, width = True, 1.0, LANES

    def __init__(self, energy: Energy) -> None:
        super().__init__(energy, energy.discretisation.terms)
        self._is_users, matrix = has_users_solver(), energy.mean_matrix
        # A user's limit on the iterations would mean nothing if another rung stepped in.
        is_pinned = self._is_users or bool(given_options("ksp_max_it"))
        self._cholesky = cholesky_options(matrix, energy.dimension)
        self.mean = energy.approximation(
            matrix, "", not self._is_users, is_pinned or not self._cholesky
        )
        self.path = "petsc" if self.mean.cycle is None else "lanes"
        self._renewed: Any = None
        self._plain = self._shared = _Route("shared", 0.0, False, self._plain_method)
        rungs = [self._plain]
        if self.mean.cycle is not None:
            self._shared = _Route("shared", 0.0, True, lambda: self._lane_method(False))
            adapted = _Route("adapted", _ADAPTING, True, lambda: self._lane_method(True))
            rungs += [self._shared, adapted][: 1 if is_pinned else 2]
        rungs *= bool(self.mean.lowest)
        if self._cholesky and not is_pinned:
            work = _CALLING + factor_work(matrix.getSize()[0], energy.dimension, matrix.comm.size)
            rungs.append(_Route("factor", work, False, self._factor_method))
        if not is_pinned:
            rungs.append(_Route("renewed", _RENEWING, False, self._renewed_method))
        self.ladder = Ladder(rungs)

    @property
    def transposed(self) -> Operator:
        return self

    @cached_property
    def _in_lanes(self) -> LaneOperator:
        return LaneOperator(self.terms, self.mean.matrix)

    def _lane_method(self, adapted: bool) -> Method:
        cycle = self.mean.cycle
        assert cycle is not None
        gauge, conditioning = Gauge(self.mean.lowest, shared=not adapted), self.mean.conditioning
        if adapted:
            cycle = AdaptedCycle(cycle, self._in_lanes, self.mean.matrix)
        elif not self.discretisation.problem.nonaffine and LaneSum.pays(self.terms):
            return LaneKrylov(LaneSum(self.terms, self.mean.matrix), cycle, gauge, *conditioning)
        return LaneKrylov(self._in_lanes, cycle, gauge, *conditioning)

    def _plain_method(self) -> Method:
        shared = self.mean.ksp.getType() != "preonly"  # a user's direct solver factorises each
        self.mean.ksp.getPC().setReusePreconditioner(shared)
        return PlainKrylov(self.mean.ksp, Gauge(self.mean.lowest_of_petsc, shared))

    def _factor_method(self) -> Method:
        assert self._cholesky is not None
        ksp = configured(self.mean.matrix, self._cholesky, "factor_")
        return PlainKrylov(ksp, Gauge(1.0, shared=False))

    def _renewed_method(self) -> Method:
        return PlainKrylov(self.mean.ksp, Gauge(self.mean.lowest or 0.1, shared=False), self._renew)

    def _renew(self, matrix: Any) -> Any:
        if self._renewed is not None:
            self._renewed.destroy()
        matrix.setNearNullSpace(self.mean.matrix.getNearNullSpace())
        options = multigrid_options(self.energy.dimension, lean=True)
        self._renewed = configured(matrix, options, "", ritz=True)
        return self._renewed

    def _expected(self, systems: Systems, tolerance: float) -> dict[_Route, float]:
        """The iterations of the rungs that suit these systems, by CG's bound."""

        def iterations(contrast: float) -> float:
            root = np.sqrt(contrast / (self.mean.lowest or 1e-300))
            return 0.5 * root * np.log(2 * root / tolerance)

        shared = iterations((systems.betas / systems.alphas).max())
        at_best = min(iterations(1), 300)
        by_name = {"shared": shared * (shared > _FEW_ITERATIONS), "factor": 1.0}
        own = self._shared_rung(systems)
        return {
            rung: by_name.get(rung.name, at_best)
            for rung in self.ladder.rungs
            if rung is own or (rung.name != "shared" and rung.width <= own.width)
        }

    def _shared_rung(self, systems: Systems) -> _Route:
        return self._plain if systems.kind == "foreign" else self._shared

    def _solve(
        self, systems: Systems, solutions: np.ndarray, tolerance: float, confirm: bool
    ) -> np.ndarray:
        def attempt(rung: _Route, limit: int | None) -> np.ndarray:
            errors, method = np.zeros(len(systems)), rung.method
            guesses = (
                0.0 if rung.name == "shared" else solutions.copy()
            )  # too dear for the usual case
            for start in range(0, len(systems), rung.width):
                part, before = slice(start, start + rung.width), method.iterations
                try:
                    errors[part] = refine(
                        method, systems[part], solutions[part], tolerance, confirm, limit, self.comm
                    )
                except SolveFailed as failure:
                    solutions[:] = guesses
                    rung.reset()
                    raise SolveFailed(str(failure), start + failure.index) from None
                finally:
                    rung.iterations += method.iterations - before
            return errors

        return self.ladder.climb(len(systems), self._expected(systems, tolerance), attempt)

    def multiply(self, systems: Systems, rows: np.ndarray) -> np.ndarray:
        if len(systems) == 1 and systems.kind != "terms":  # not worth filling all lanes
            return multiply(systems.matrix(systems.thetas[0]), rows)
        return self._each("multiply", systems, rows)

    def errors(self, systems: Systems, solutions: np.ndarray) -> np.ndarray:
        if not self.mean.lowest:
            return np.full(len(systems), np.inf)
        return self._each("errors", systems, systems.loads - self.multiply(systems, solutions))

    def _each(self, operation: str, systems: Systems, rows: np.ndarray) -> np.ndarray:
        rung, results = self._shared_rung(systems), []
        for start in range(0, len(systems), rung.width):
            rung.method.use(systems[start : start + rung.width])
            results.append(getattr(rung.method, operation)(rows[start : start + rung.width]))
        return np.concatenate(results)

    def contrasts(self, thetas: np.ndarray) -> np.ndarray:
        return self.energy.contrasts(thetas)

    def reduced_norms(self, loads: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(np.einsum("mn,mn->m", loads, coordinates)))

    def norms_at_mean(self, loads: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(dots(self.comm, loads, solutions)))

    def dual_norms(self, functionals: np.ndarray) -> np.ndarray:
        solutions = self.team.together(lambda: self.solve_at_mean(functionals, 0.1)[0])
        return self.norms_at_mean(functionals, solutions)

    def dual_norm(self, accuracy: float) -> DualNorm:
        return self.energy.dual_norm(accuracy, None if self._is_users else self.mean)
