"""Solving the true problem at any points: by the routes if it is linear, and else by SNES."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.runtime.collective import total
from wrom_hpc.solvers.pointwise.dynamics import stable_solution
from wrom_hpc.solvers.pointwise.equation import Assembler, Equation
from wrom_hpc.solvers.pointwise.newton import Newton
from wrom_hpc.solvers.systems import SolveFailed, Systems

if TYPE_CHECKING:
    from wrom_hpc.solvers.truth import Truth


class PointwiseSolver:
    """All methods are collective. `failure` names the last point without a solution, and why."""

    def __init__(self, truth: Truth) -> None:
        assert truth.discretisation.pointwise is not None
        self._truth, self._pointwise = truth, truth.discretisation.pointwise
        self._assembler = Assembler(truth, self._pointwise)
        self.failure = ""
        self._work = truth.terms.matrix(truth.mean_theta)
        lifting = truth.coefficients.lifting(truth.parameters.mean[None])[0] @ truth.lifting
        squares = truth.mean_matrix.getDiagonal().array_r * truth.terms.free * lifting**2
        # The norm of a lifting's own round-off, which u_0 makes up for.
        self.noise = 2 * np.finfo(float).eps * float(np.sqrt(total(truth.comm, squares.sum())))

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self._truth, self._assembler, self.noise)

    def _matrix(self, entries: np.ndarray) -> Any:
        return self._truth.terms.filled(entries, self._work)

    def solve(
        self,
        points: np.ndarray,
        solutions: np.ndarray,
        tolerance: float,
        labels: Sequence[str],
        confirm: bool = False,
    ) -> tuple[Systems, np.ndarray]:
        """Turn the guesses `solutions` into u_0 at `points`, and return their relative errors.

        The systems are those that were solved; of a nonlinear problem, the definite parts of its
        Jacobians, which are there only to `confirm`. Where such a problem has no stable solution,
        u_0 and its error are NaN.
        """
        truth, count, nonlinear = self._truth, len(points), self._pointwise.nonlinear
        entries = np.zeros((count, truth.terms.shares.getSize()[1] * (confirm or not nonlinear)))
        loads, ends, errors = np.zeros(solutions.shape), np.ones((2, count)), np.zeros(count)
        for index, point in enumerate(points):
            equation = Equation(truth, point)
            place = f"{labels[index]} ({describe_point(truth.parameters.names, point)})"
            if nonlinear:
                try:
                    arguments = self._newton, equation, solutions[index], tolerance
                    errors[index] = stable_solution(truth, *arguments)
                except SolveFailed as failure:
                    self.failure = f"at {place} {failure}"
                    solutions[index] = errors[index] = np.nan
                    continue
            elif key := equation.move(loads[index]):
                raise InputError(f"problem.{key} is not positive and finite at {place}")
            else:
                loads[index] = -equation.residual()
            if confirm or not nonlinear:
                entries[index] = equation.entries(self._assembler, definite=True)
                ends[:, index] = equation.ends()
        systems = Systems(entries, loads, ends[0], ends[1], self._matrix, "entries")
        if not nonlinear:
            errors = truth.solve(systems, solutions, tolerance, labels, points, confirm)
        return systems, errors

    def fluxes(self, point: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """What the pointwise terms add to each flux of a full solution."""
        equation = Equation(self._truth, point)
        equation.move(solution)
        return total(self._truth.comm, equation.fluxes())
