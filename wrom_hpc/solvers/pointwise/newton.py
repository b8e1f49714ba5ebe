"""PETSc's SNES on the true problem, damped and stopped by the size of the error.

A residual's length depends on the units of each row and on the mesh. So steps are judged by
|B F|, the preconditioned residual in the problem's norm, which is about the error.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import multiply, placed
from wrom_hpc.online.quadrature.newton import PICARD_STEPS, RELAXATION, ROUNDS, SPRINGS
from wrom_hpc.runtime.options import default_options, given_options
from wrom_hpc.solvers.advective import routes_for
from wrom_hpc.solvers.pointwise.equation import Assembler, Equation
from wrom_hpc.solvers.preconditioners import PIVOTS, multigrid_options, refusing
from wrom_hpc.solvers.systems import ROUND_OFF, SolveFailed

if TYPE_CHECKING:
    from wrom_hpc.solvers.truth import Truth

_REASON = PETSc.SNES.ConvergedReason
_REASONS = {value: name for name, value in vars(_REASON).items() if "VERGED_" in name}
_DAMPINGS = 0.4 ** np.arange(25)
# A step that lessens nothing is round-off below this share of the solution; and never above that.
_NOISE, _MOST_NOISE = 1e-5, 0.02
_ON_THE_WAY = 1e-3


def _routes(truth: Truth) -> list[dict[str, Any]]:
    """Without advection, multigrid is built on the Jacobian's definite part."""
    routes = routes_for(truth.mean_matrix, truth.dimension)
    if truth.discretisation.is_symmetric:
        own = multigrid_options(truth.dimension) | {"pc_gamg_agg_nsmooths": 1, **PIVOTS}
        own |= {"ksp_type": "gmres", "ksp_norm_type": "preconditioned", "ksp_max_it": 150}
        own |= {"ksp_rtol": 1e-4, "ksp_atol": 1e-300}
        if "given" in routes:
            return (
                [own | {"ksp_max_it": 10_000}]
                if not given_options("pc_type")
                else [routes["given"]]
            )
        routes["multigrid"] = own
        if "factor" in routes:
            del routes["schwarz"]
    return list(routes.values())


class Newton:
    """One SNES for all points. `noise` is the norm of a u_0 that is as good as zero. Collective."""

    def __init__(self, truth: Truth, assembler: Assembler, noise: float) -> None:
        self._truth, self._assembler, self._noise = truth, assembler, noise + truth.noise
        self._jacobian = truth.terms.matrix(truth.mean_theta)
        self._definite = truth.terms.matrix(truth.mean_theta)
        self._unknown, self._value = self._jacobian.createVecs()
        self._left, self._right = self._jacobian.createVecs()
        self._routes = _routes(truth)
        self._snes: Any = None
        self._last: tuple[np.ndarray, np.ndarray | None] | None = None
        self._spring, self._iterations, self._picard = 0.0, 0, False
        self._set_up()

    def _set_up(self) -> None:
        """With the first of the routes."""
        options: dict[str, Any] = {"snes_linesearch_type": "basic", "snes_max_it": 60}
        options |= {"snes_divergence_tolerance": -1, "snes_max_funcs": 10**6, **self._routes[0]}
        self._direct = "pc_use_amat" not in options  # whether the Jacobian preconditions itself
        self._definite.setOption(PETSc.Mat.Option.SPD, not self._direct)
        if self._snes is not None:
            self._snes.destroy()
        self._snes = snes = PETSc.SNES().create(self._truth.comm)
        snes.setFunction(self._function, self._value)
        preconditioning = self._jacobian if self._direct else self._definite
        snes.setJacobian(self._linearise, self._jacobian, preconditioning)
        with default_options(options), refusing():
            snes.setFromOptions()
        snes.setLineSearchPreCheck(self._damp)
        snes.setConvergenceTest(self._test)
        self._options = options

    def _residual(self, solution: np.ndarray) -> np.ndarray | None:
        """F, which is kept for the next call; None outside the formulas' domains."""
        comm = self._truth.comm
        if self._last is None or comm.allreduce(not np.array_equal(solution, self._last[0])):
            solution, residual = solution * self._truth.terms.free, None
            if fault := self._equation.move(solution):
                self._fault = fault
            else:
                residual = self._equation.residual()
                if self._spring:
                    residual += self._spring * multiply(self._truth.mean_matrix, solution[None])[0]
            self._last = solution, residual
        return self._last[1]

    def _function(self, _: Any, given: Any, result: Any) -> None:
        residual = self._residual(given.array_r)
        result.array_w[:] = np.nan if residual is None else residual

    def _linearise(self, _: Any, given: Any, jacobian: Any, preconditioning: Any) -> None:
        self._residual(given.array_r)
        pairs = [(jacobian, self._picard), (preconditioning, True)]
        for matrix, definite in pairs[: 2 - self._direct]:
            entries = self._equation.entries(self._assembler, definite, self._spring)
            self._truth.terms.filled(entries, matrix)

    def _norm(self, vector: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(self._truth.norms(vector[None])[0])

    def _merit(self, solution: np.ndarray) -> float:
        if (residual := self._residual(solution)) is None:
            return np.inf
        return self._response(residual)

    def _response(self, residual: np.ndarray) -> float:
        with placed(self._right, residual):
            self._snes.getKSP().getPC().apply(self._right, self._left)
        return self._norm(self._left.array_r)

    def _floor(self, solution: np.ndarray) -> float:
        """What round-off in the residual can change of the solution, within reason."""
        sizes = np.abs(self._jacobian.getDiagonal().array_r * solution)
        return min(self._response(ROUND_OFF * sizes), _MOST_NOISE * self._size)

    def _damp(self, given: Any, step: Any) -> bool:
        """Shorten the step, which SNES subtracts, until it brings the solution nearer."""
        solution, direction = given.array_r, step.array_r * self._truth.terms.free
        if self._picard:
            step.array_w[:] = RELAXATION * direction
            return True
        length, merit, self._size = (
            self._norm(direction),
            self._merit(solution),
            self._norm(solution),
        )
        may_be_noise = length <= max(_NOISE * self._size, 4 * self._noise, self._floor(solution))
        for damping in _DAMPINGS:
            found = self._merit(solution - damping * direction)
            self._stalled = may_be_noise and np.isfinite(found) and not found < 0.7 * merit
            if self._stalled or found < (1 - 1e-4 * damping) * merit:
                self._error = length * (1.0 if self._stalled else found / merit)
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

    def _run(self, solution: np.ndarray, tolerance: float, spring: float = 0.0) -> int:
        """Improve `solution`, if that converges. Returns SNES's reason."""
        self._last = None
        self._tolerance, self._spring = tolerance, spring
        self._error, self._size, self._stalled = np.inf, 0.0, False
        if self._residual(solution) is None:
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        self._unknown.array_w[:] = solution
        with default_options(self._options):
            self._snes.solve(None, self._unknown)
        self._iterations += self._snes.getLinearSolveIterations()
        if (reason := self._snes.getConvergedReason()) > 0:
            solution[:] = self._unknown.array_r * self._truth.terms.free
        return reason

    def _run_any_way(self, solution: np.ndarray, tolerance: float, spring: float = 0.0) -> int:
        """A route whose linear solve fails gives way to the next, or is itself set up anew."""
        for _ in range(len(self._routes) + 1):
            if (reason := self._run(solution, tolerance, spring)) != _REASON.DIVERGED_LINEAR_SOLVE:
                break
            self._routes.append(self._routes.pop(0))
            self._set_up()
        return reason

    def _with_springs(self, solution: np.ndarray, tolerance: float) -> int:
        solution[:] = 0.0
        for spring in SPRINGS:
            reason = self._run_any_way(solution, _ON_THE_WAY if spring else tolerance, spring)
            if reason <= 0:
                break
        return reason

    def _after_picard(self, solution: np.ndarray, tolerance: float) -> bool:
        solution[:] = 0.0
        for _ in range(ROUNDS):
            self._picard = True
            reason = self._run_any_way(solution, tolerance)
            self._picard = False
            if reason <= 0:
                break
            if self._run_any_way(solution, tolerance) > 0:
                return True
        return False

    def solve(self, equation: Equation, solution: np.ndarray, tolerance: float) -> float:
        """Turn a guess into u_0, and return its relative error. `equation` is left there."""
        self._equation, self._fault, self._iterations = equation, "", 0
        reason = self._run_any_way(solution, tolerance)
        if reason == _REASON.DIVERGED_FUNCTION_DOMAIN:  # the guess's fault
            solution[:] = 0.0
            reason = self._run_any_way(solution, tolerance)
        if reason <= 0:
            reason = self._with_springs(solution, tolerance)
        fault = self._fault
        if reason <= 0 and not self._after_picard(solution, tolerance):
            met = f", and met values at which problem.{fault} is not finite"
            met += " or not positive" * fault.startswith("conductivity")
            raise SolveFailed(f"SNES ends with {_REASONS[reason]}{met * bool(fault)}")
        self._residual(solution)
        self._truth.solver.count("newton", self._iterations)
        return self._error / max(self._norm(solution), self._error, 1e-300)
