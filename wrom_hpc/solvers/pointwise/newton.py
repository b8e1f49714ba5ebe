"""PETSc's SNES on the true problem, damped and stopped by the size of the error.

A residual's length depends on the units of each row and on the mesh. So steps are judged by
|B F|, the preconditioned residual in the problem's norm, which is about the error.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import placed
from wrom_hpc.online.quadrature.newton import PICARD_STEPS, RELAXATION, ROUNDS
from wrom_hpc.runtime.options import default_options, given_options
from wrom_hpc.solvers.advective import routes_for
from wrom_hpc.solvers.pointwise.equation import Assembler, Equation
from wrom_hpc.solvers.preconditioners import PIVOTS, check_converged, multigrid_options, refusing
from wrom_hpc.solvers.systems import ROUND_OFF, SolveFailed

if TYPE_CHECKING:
    from wrom_hpc.solvers.truth import Truth

_REASON = PETSc.SNES.ConvergedReason
_REASONS = {value: name for name, value in vars(_REASON).items() if "VERGED_" in name}
_DAMPINGS = 0.4 ** np.arange(25)
# A step that lessens nothing is round-off below this share of the solution; and never above that.
_NOISE, _MOST_NOISE = 1e-5, 0.02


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
        self._truth, self._assembler, self.noise = truth, assembler, noise + truth.noise
        self.jacobian = truth.terms.matrix(truth.mean_theta)
        self._definite = truth.terms.matrix(truth.mean_theta)
        self._unknown, self._value = self.jacobian.createVecs()
        self._left, self._right = self.jacobian.createVecs()
        self._routes = _routes(truth)
        self._snes: Any = None
        self._last: tuple[np.ndarray, np.ndarray | None] | None = None
        self._iterations, self._picard = 0, False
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
        preconditioning = self.jacobian if self._direct else self._definite
        snes.setJacobian(self._linearise, self.jacobian, preconditioning)
        with default_options(options), refusing():
            snes.setFromOptions()
        snes.setLineSearchPreCheck(self._damp)
        snes.setConvergenceTest(self._test)
        self._options = options

    def begin(self, equation: Equation) -> None:
        """Take up another point."""
        self._equation, self._fault, self._iterations, self._last = equation, "", 0, None

    def residual(self, solution: np.ndarray) -> np.ndarray | None:
        """F, which is kept for the next call; None outside the formulas' domains."""
        comm = self._truth.comm
        if self._last is None or comm.allreduce(not np.array_equal(solution, self._last[0])):
            solution = solution * self._truth.terms.free
            fault = self._equation.move(solution)
            self._fault = fault or self._fault
            self._last = solution, None if fault else self._equation.residual()
        return self._last[1]

    def _function(self, _: Any, given: Any, result: Any) -> None:
        residual = self.residual(given.array_r)
        result.array_w[:] = np.nan if residual is None else residual

    def _linearise(self, _: Any, given: Any, *matrices: Any) -> None:
        self.linearise(given.array_r, 0.0)

    def linearise(self, solution: np.ndarray, shift: float) -> bool:
        """Fill `jacobian`, with `shift` times the norm's matrix; False outside the domains."""
        if self.residual(solution) is None:
            return False
        pairs = [(self.jacobian, self._picard), (self._definite, True)][: 2 - self._direct]
        for matrix, definite in pairs:
            entries = self._equation.entries(self._assembler, definite, shift)
            self._truth.terms.filled(entries, matrix)
        self._snes.getKSP().setOperators(self.jacobian, pairs[-1][0])
        return True

    def response(self, load: np.ndarray) -> np.ndarray:
        """The solution for `jacobian`, to a few digits."""
        ksp = self._snes.getKSP()
        with default_options(self._options), placed(self._right, load):
            ksp.solve(self._right, self._left)
        self._iterations += ksp.getIterationNumber()
        check_converged(ksp)
        return self._left.array_r * self._truth.terms.free

    def _norm(self, vector: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(self._truth.norms(vector[None])[0])

    def _merit(self, solution: np.ndarray) -> float:
        if (residual := self.residual(solution)) is None:
            return np.inf
        return self._preconditioned(residual)

    def _preconditioned(self, residual: np.ndarray) -> float:
        with placed(self._right, residual):
            self._snes.getKSP().getPC().apply(self._right, self._left)
        return self._norm(self._left.array_r)

    def floor(self, solution: np.ndarray) -> float:
        """What round-off in the residual can change of the solution, within reason."""
        sizes = np.abs(self.jacobian.getDiagonal().array_r * solution)
        return min(self._preconditioned(ROUND_OFF * sizes), _MOST_NOISE * self._norm(solution))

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
        may_be_noise = length <= max(_NOISE * self._size, 4 * self.noise, self.floor(solution))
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

    def _run(self, solution: np.ndarray, tolerance: float) -> int:
        """Improve `solution`, if that converges. Returns SNES's reason."""
        self._tolerance = tolerance
        self._error, self._size, self._stalled = np.inf, 0.0, False
        if self.residual(solution) is None:
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        self._unknown.array_w[:] = solution
        with default_options(self._options):
            self._snes.solve(None, self._unknown)
        self._iterations += self._snes.getLinearSolveIterations()
        if (reason := self._snes.getConvergedReason()) > 0:
            solution[:] = self._unknown.array_r * self._truth.terms.free
        return reason

    def _run_any_way(self, solution: np.ndarray, tolerance: float) -> int:
        """A route whose linear solve fails gives way to the next, or is itself set up anew."""
        for _ in range(len(self._routes) + 1):
            if (reason := self._run(solution, tolerance)) != _REASON.DIVERGED_LINEAR_SOLVE:
                break
            self._routes.append(self._routes.pop(0))
            self._set_up()
        return reason

    def converges(self, solution: np.ndarray, tolerance: float) -> bool:
        """Turn a guess into a root, stable or not, if Newton's method finds one."""
        self._reason = self._run_any_way(solution, tolerance)
        return self._reason > 0

    def after_picard(self, solution: np.ndarray, tolerance: float) -> None:
        """The same after rounds of Picard's steps, or else `SolveFailed`."""
        for _ in range(ROUNDS):
            self._picard = True
            goes_on = self.converges(solution, tolerance)
            self._picard = False
            if not goes_on:
                break
            if self.converges(solution, tolerance):
                return
        met = f", and met values at which problem.{self._fault} is not finite"
        met += " or not positive" * self._fault.startswith("conductivity")
        raise SolveFailed(f"SNES ends with {_REASONS[self._reason]}{met * bool(self._fault)}")

    def finish(self, solution: np.ndarray) -> float:
        """Leave the equation at the last root, and return that one's relative error."""
        self.residual(solution)
        self._truth.solver.count("newton", self._iterations)
        return self._error / max(self._norm(solution), self._error, 1e-300)
