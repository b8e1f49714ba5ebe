"""PETSc's SNES on the true problem, damped and stopped by the size of the error.

A residual's length depends on the units of each row and on the mesh. So steps are judged by
|B F|, the preconditioned residual in the problem's norm, which is about the error.
"""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import placed
from wrom_hpc.full.equation import Equation
from wrom_hpc.online.quadrature.stable import PICARD_STEPS, RELAXATION
from wrom_hpc.reduction.space import Space
from wrom_hpc.runtime.options import default_options, given_options
from wrom_hpc.solvers.gmres import ROUGHLY, Route, routes_for
from wrom_hpc.solvers.ladder import Ladder
from wrom_hpc.solvers.operator import Operator
from wrom_hpc.solvers.preconditioners import refusing
from wrom_hpc.solvers.systems import ROUND_OFF, SolveFailed

_REASON = PETSc.SNES.ConvergedReason
_REASONS = {value: name for name, value in vars(_REASON).items() if "VERGED_" in name}
_STEPS = 4  # the usual linear solves for one root
_DAMPINGS = 0.4 ** np.arange(25)
# A step that lessens nothing is round-off below this share of the solution; and never above that.
_NOISE, _MOST_NOISE = 1e-5, 0.02
# Multigrid is set up anew once a diagonal entry has changed by the first factor, or once it has
# misjudged the length of a step by the second.
_DRIFT, _MISFIT = 2.0, 4.0
# A step that can be the last aims at this share of the tolerance, by a reduction in this range.
_AIM, _REDUCTIONS = 0.02, (1e-7, 0.01)


class Newton:
    """One SNES for all points. Collective.

    Attributes:
        error: the norm of the last root's.
        fault: the key of the last term that was not finite, at this point.
    """

    def __init__(self, operator: Operator, space: Space) -> None:
        self.space, self._terms, energy = space, operator.terms, operator.energy
        self.jacobian, self._definite = (self._terms.matrix(energy.mean_weights) for _ in range(2))
        self._definite.setOption(PETSc.Mat.Option.SPD, True)
        for matrix in self.jacobian, self._definite:
            matrix.setNearNullSpace(energy.mean_matrix.getNearNullSpace())
        self._unknown, value = self.jacobian.createVecs()
        self._work = self.jacobian.createVecs()
        # Without advection, multigrid is built on the Jacobian's definite part.
        self.ladder = Ladder(
            routes_for(energy.mean_matrix, energy.dimension, operator.is_symmetric)
        )
        self._expected = {route: route.expected for route in self.ladder.rungs}
        self._snes = snes = PETSc.SNES().create(operator.comm)
        snes.setFunction(self._function, value)
        self._use(self.ladder.ranked(1, self._expected)[0][1])
        options = {"snes_linesearch_type": "basic", "snes_max_it": 60, "snes_max_funcs": 10**6}
        with (
            default_options(options | {"snes_divergence_tolerance": -1} | self._route.options),
            refusing(),
        ):
            snes.setFromOptions()
        snes.setLineSearchPreCheck(self._damp)
        snes.setConvergenceTest(self._test)
        self._picard, self._shift, self._error, self._size = False, 0.0, np.inf, 0.0
        self._adapts = not given_options("ksp_rtol", "snes_ksp_ew")
        self._last_merit: float | None = None  # where the last step ended, if B is still the same
        self._set_up_for: tuple[Any, np.ndarray] | None = None  # a KSP, and the Jacobian's diagonal

    def _use(self, route: Route) -> None:
        self._route, self._ksp = route, route.ksp(self.jacobian.comm)
        self._preconditioning = self._definite if "pc_use_amat" in route.options else self.jacobian
        self._snes.setKSP(self._ksp)
        self._snes.setJacobian(self._linearise, self.jacobian, self._preconditioning)

    def begin(self, equation: Equation, tolerance: float) -> None:
        """Take up another point."""
        self._equation, self._tolerance, self.fault = equation, tolerance, ""
        self._last: tuple[np.ndarray, np.ndarray | None] | None = None

    def residual(self, solution: np.ndarray) -> np.ndarray | None:
        """F, which is kept for the next call; None outside the formulas' domains."""
        comm = self.space.team.comm
        if self._last is None or comm.allreduce(not np.array_equal(solution, self._last[0])):
            solution = solution * self.space.free
            fault = self._equation.move(solution)
            self.fault = fault or self.fault
            self._last = solution, None if fault else self._equation.residual()
        return self._last[1]

    def _function(self, _: Any, given: Any, result: Any) -> None:
        residual = self.residual(given.array_r)
        result.array_w[:] = np.nan if residual is None else residual

    def _linearise(self, _: Any, given: Any, *matrices: Any) -> None:
        self.linearise(given.array_r, 0.0, may_lag=not self._picard)
        if self._adapts and not self._picard:
            self._ksp.setTolerances(rtol=self._reduction())

    def _reduction(self) -> float:
        """For the next step, which leaves about the square of the error whatever the KSP does."""
        error = self._error / (self._size or 1.0)
        if not 0 < error < (10 * self._tolerance) ** 0.5:
            return ROUGHLY
        return float(np.clip(_AIM * self._tolerance / error, *_REDUCTIONS))

    def linearise(self, solution: np.ndarray, shift: float, may_lag: bool = False) -> bool:
        """Fill `jacobian`, with `shift` times the norm's matrix; False outside the domains."""
        if self.residual(solution) is None:
            return False
        self._shift = shift
        self._terms.filled(self._equation.entries(self._picard, shift), self.jacobian)
        lags = self._preconditioning is self._definite and may_lag and self._still_fits()
        self._last_merit = self._last_merit if lags else None
        if self._preconditioning is self._definite and not lags:
            self._terms.filled(self._equation.entries(True, shift), self._definite)
            self._set_up_for = self._ksp, np.abs(self.jacobian.getDiagonal().array_r)
        self._ksp.setOperators(self.jacobian, self._preconditioning)
        return True

    def _still_fits(self) -> bool:
        """Whether multigrid may stay as it is, since the Jacobian has changed little."""
        if self._set_up_for is None or self._set_up_for[0] is not self._ksp:
            return False
        old, new = self._set_up_for[1], np.abs(self.jacobian.getDiagonal().array_r)
        fits = (new <= _DRIFT * old).all() and (old <= _DRIFT * new).all()
        return self.space.team.comm.allreduce(bool(fits), op=MPI.LAND)

    def response(self, load: np.ndarray) -> np.ndarray:
        """The solution for `jacobian`, to a few digits. Only an unstable one should defeat it."""
        try:
            return self._route.solve(load, self._work) * self.space.free
        except SolveFailed:
            self._find_route(load)
            return self._route.solve(load, self._work) * self.space.free

    def _find_route(self, load: np.ndarray) -> None:
        """Climb the ladder with the Jacobian's definite part, which is no excuse for a failure."""

        def attempt(route: Route, _: int | None) -> None:
            self._take(route)
            try:
                route.solve(load, self._work)
            except SolveFailed:
                route.reset()
                raise

        whole, entries = self.jacobian.copy(), self._equation.entries(True, self._shift)
        for matrix in self.jacobian, self._definite:
            self._terms.filled(entries, matrix)
        self._set_up_for = None
        try:
            self.ladder.climb(1, self._expected, attempt)
        finally:
            whole.copy(self.jacobian, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            whole.destroy()
            self._take(self._route)

    def _take(self, route: Route) -> None:
        self._use(route)
        self._ksp.setOperators(self.jacobian, self._preconditioning)

    def _norm(self, vector: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(self.space.norms(vector[None])[0])

    def _merit(self, solution: np.ndarray) -> float:
        if (residual := self.residual(solution)) is None:
            return np.inf
        return self._preconditioned(residual)

    def _preconditioned(self, residual: np.ndarray) -> float:
        with placed(self._work[0], residual):
            self._ksp.getPC().apply(*self._work)
        return self._norm(self._work[1].array_r)

    def floor(self, solution: np.ndarray) -> float:
        """What round-off in the residual can change of the solution, within reason."""
        sizes = np.abs(self.jacobian.getDiagonal().array_r * solution)
        return min(self._preconditioned(ROUND_OFF * sizes), _MOST_NOISE * self._norm(solution))

    def _damp(self, given: Any, step: Any) -> bool:
        """Shorten the step, which SNES subtracts, until it brings the solution nearer."""
        solution, direction = given.array_r, step.array_r * self.space.free
        if self._picard:
            step.array_w[:] = RELAXATION * direction
            return True
        length = self._norm(direction)
        merit, self._size = self._last_merit or self._merit(solution), self._norm(solution)
        # The diagonal hides a change in the lowest modes, as of a weak convection. This does not.
        if not merit / _MISFIT <= length <= merit * _MISFIT:
            self._set_up_for = None

        @cache
        def may_be_noise() -> bool:
            least = max(_NOISE * self._size, 4 * self.space.noise)
            return length <= least or length <= self.floor(solution)

        for damping in _DAMPINGS:
            found = self._merit(solution - damping * direction)
            self._stalled = np.isfinite(found) and not found < 0.7 * merit and may_be_noise()
            if self._stalled or found < (1 - 1e-4 * damping) * merit:
                self._error = length * (1.0 if self._stalled else found / merit)
                self._last_merit = found
                break
        else:
            damping, self._error = 0.0, np.nan
        step.array_w[:] = damping * direction
        return True

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        if not np.isfinite(norms[2]) or np.isnan(self._error):
            return _REASON.DIVERGED_LINE_SEARCH
        if self._picard:
            return _REASON.CONVERGED_ITS if iteration >= PICARD_STEPS else _REASON.ITERATING
        if norms[2] == 0:
            self._error = 0.0
        if self._stalled or self._error <= self._tolerance * self._size:
            return _REASON.CONVERGED_SNORM_RELATIVE
        return _REASON.DIVERGED_MAX_IT if iteration >= snes.max_it else _REASON.ITERATING

    def _run(self, guess: np.ndarray, route: Route, _: int | None) -> None:
        self._use(route)
        self._error, self._size, self._stalled = np.inf, 0.0, False
        self._last_merit = None
        self._unknown.array_w[:] = guess
        with default_options(route.options):
            self._snes.solve(None, self._unknown)
        if self._adapts:
            self._ksp.setTolerances(rtol=ROUGHLY)
        route.iterations += self._snes.getLinearSolveIterations()
        self._reason = self._snes.getConvergedReason()
        if self._reason == _REASON.DIVERGED_LINEAR_SOLVE:
            route.reset()
            raise SolveFailed(_REASONS[self._reason])

    def root(self, guess: np.ndarray, picard: bool = False) -> np.ndarray:
        """One that is stable or not; or the state after a round of `picard` steps; else NaN."""
        self._picard, self._reason = picard, _REASON.DIVERGED_FUNCTION_DOMAIN
        if self.residual(guess) is not None:
            try:
                self.ladder.climb(_STEPS, self._expected, partial(self._run, guess))
            except SolveFailed:
                self._use(self.ladder.ranked(1, self._expected)[0][1])
        self._picard = False
        if self._reason <= 0:
            return np.full(len(guess), np.nan)
        self.error = self._error
        return self._unknown.array_r * self.space.free

    def failure(self) -> str:
        """Why the last root will not do."""
        if self._reason > 0:
            return "the only solution that was found is unstable"
        met = f", and met values at which problem.{self.fault} is not finite"
        met += " or not positive" * self.fault.startswith("conductivity")
        return f"SNES ends with {_REASONS[self._reason]}{met * bool(self.fault)}"
