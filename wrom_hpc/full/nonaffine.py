"""The full models of problems with terms that are not affine: linear ones, and nonlinear ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from wrom_hpc.algebra.galerkin_products import GalerkinProducts
from wrom_hpc.algebra.lanes import has_lanes
from wrom_hpc.errors import InputError
from wrom_hpc.full.dynamics import FullDynamics
from wrom_hpc.full.equation import Equation, Equations
from wrom_hpc.full.lifted import LiftedModel
from wrom_hpc.full.lifting import Lifting
from wrom_hpc.full.newton import Newton
from wrom_hpc.full.outputs import FluxOutput, FullOutput
from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.online.quadrature.stable import stable_solutions
from wrom_hpc.runtime.collective import bounding_box, total
from wrom_hpc.solvers.operator import Operator
from wrom_hpc.solvers.systems import Systems

_APART = 0.01  # of their norms: the distance of two solutions that are not the same
_ROUGHLY = 1e-3


class NonAffineModel(LiftedModel):
    """A linear one. The operator, with its reference term, preconditions each point's matrix."""

    def __init__(
        self, operator: Operator, lifting: Lifting, outputs: Mapping[str, FullOutput]
    ) -> None:
        super().__init__(operator, lifting, outputs)
        nonaffine, energy = self.discretisation.problem.nonaffine, operator.energy
        assert nonaffine is not None
        self.equations = Equations(operator, lifting, nonaffine)
        self._matrix = partial(
            operator.terms.filled, out=operator.terms.matrix(energy.mean_weights)
        )
        # The norm of a lifting's own round-off, which u_0 makes up for.
        squares = (
            energy.mean_matrix.getDiagonal().array_r
            * lifting.at(self.parameters.mean[None])[0] ** 2
        )
        own = (
            2
            * np.finfo(float).eps
            * float(np.sqrt(total(operator.comm, squares @ self.space.free)))
        )
        self.space = replace(self.space, noise=self.space.noise + own)

    @property
    def flux_indices(self) -> list[int]:
        """The outputs to which the terms that are not affine add."""
        return [n for n, each in enumerate(self.outputs.values()) if isinstance(each, FluxOutput)]

    def flux_duals(self) -> np.ndarray:
        """(R, n). Collective over all groups."""
        duals = [each.dual for each in self.outputs.values() if isinstance(each, FluxOutput)]
        return np.reshape(duals, (len(duals), self.space.size))

    def _place(self, label: str, point: np.ndarray) -> str:
        return f"{label} ({describe_point(self.parameters.names, point)})"

    def _no_systems(self, count: int) -> Systems:
        entries = np.zeros((count, self.operator.terms.shares.getSize()[1]))
        loads, ends = np.zeros((count, self.space.size)), np.ones((2, count))
        return Systems(entries, loads, ends[0], ends[1], self._matrix, "entries")

    def systems(self, points: np.ndarray, labels: Sequence[str] = ()) -> Systems:
        systems = self._no_systems(len(points))
        for index, point in enumerate(points):
            equation = Equation(self.equations, point)
            if key := equation.move(systems.loads[index]):
                place = self._place(labels[index], point)
                raise InputError(f"problem.{key} is not positive and finite at {place}")
            systems.loads[index] = -equation.residual()
            systems.thetas[index] = equation.entries(True)
            systems.alphas[index], systems.betas[index] = equation.ends()
        return systems

    @cached_property
    def _products(self) -> GalerkinProducts | None:
        pattern = self.operator.energy.mean_matrix
        return GalerkinProducts(pattern) if has_lanes(self.operator.comm) else None

    def _projected(self, systems: Systems, basis: np.ndarray) -> np.ndarray:
        if self._products is None:
            return super()._projected(systems, basis)
        return self._products(systems.thetas, basis)

    def _energy_matrix(self, point: np.ndarray, solution: np.ndarray) -> Any:
        equation = Equation(self.equations, point)
        return None if equation.move(solution) else self._matrix(equation.entries(definite=True))

    def contrasts(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points))

    def _tested(self, points: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        rows = []
        for point, solution in zip(points, solutions, strict=True):
            if self.flux_indices:
                (equation := Equation(self.equations, point)).move(solution)
                rows.append(equation.fluxes())
        return np.array(rows)


class NonlinearModel(NonAffineModel):
    """Its solution is the stable one that time leads to, if there is any.

    Attributes:
        obstacle: the key of the formula whose domain stopped the last solve that failed, if that
            was no runaway and nothing grew with u; else "".
    """

    obstacle = ""

    _together, _solves = 1, 0

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.operator, self.space)

    @cached_property
    def _neutral_start(self) -> np.ndarray:
        """Roughly the solution at the mean parameter; or zero."""
        equation, zero = Equation(self.equations, self.parameters.mean), np.zeros(self.space.size)
        if self.equations.nonaffine.rest is not None:  # time then starts there, from no guess
            return zero
        return np.nan_to_num(self._followed(equation, zero, _ROUGHLY, False)[0])

    def _followed(
        self, equation: Equation, guess: np.ndarray, tolerance: float, has_own_rest: bool
    ) -> tuple[np.ndarray, float, bool]:
        """The stable u_0, its norm, which is NaN if none is found, and whether it runs away."""
        self._newton.begin(equation, tolerance)
        with np.errstate(all="ignore"):
            found, (runs_away,) = stable_solutions(
                FullDynamics(self._newton, equation, has_own_rest), guess[None]
            )
            return found[0], self.space.norms(found)[0], runs_away

    def _stable(
        self, point: np.ndarray, solution: np.ndarray, tolerance: float, label: str
    ) -> float:
        """Turn a guess into u_0, and return its relative error."""
        newton, equation = self._newton, Equation(self.equations, point)
        has_own_rest = self.equations.nonaffine.rest is not None
        solution[:], norm, runs_away = self._followed(equation, solution, tolerance, has_own_rest)
        if np.isnan(norm):
            cause = "the solution grows without limit" if runs_away else newton.failure()
            self.failure = f"at {self._place(label, point)} {cause}"
            self.obstacle = "" if runs_away or equation.has_grown else newton.fault
            return np.nan
        self._solves += 1
        return newton.error / max(norm, newton.error, 1e-300)

    def depends_on_start(self, point: np.ndarray, tolerance: float) -> bool:
        """Whether uniform starts at the least and at the largest boundary value end apart.

        If all sources push one way at rest, every kind of time leads to the same state. Otherwise
        the way decides, and with it the heat capacity, which a steady study does not give.
        """
        equation, lifting = Equation(self.equations, point), self.lifting.at(point[None])
        starts = (np.array(bounding_box(self.operator.comm, lifting.T)) - lifting) * self.space.free
        if equation.move(equation.rest) or not equation.pushes_both_ways():
            return False
        if not equation.grows_between(starts[:1], starts[1:]):
            return False
        ends = []
        for start in starts:
            equation.rest = start
            ends.append(self._followed(equation, start, tolerance, True))
        (low, low_norm, low_runs), (high, high_norm, high_runs) = ends
        apart = _APART * max(low_norm, high_norm) + self.space.noise / _APART
        return low_runs != high_runs or self.space.norms((high - low)[None])[0] > apart

    def solve(
        self,
        points: np.ndarray,
        solutions: np.ndarray,
        tolerance: float,
        labels: Sequence[str],
        confirm: bool = False,
    ) -> np.ndarray:
        each = zip(points, solutions, labels, strict=True)
        return np.array([self._stable(point, row, tolerance, label) for point, row, label in each])

    def _exactly(
        self, points: np.ndarray, solutions: np.ndarray, tolerance: float, labels: Sequence[str]
    ) -> tuple[Systems, np.ndarray]:
        """There may be several roots, so it does not start from the answer that it is to check.

        The energy norm is that of the Jacobian's definite part.
        """
        solutions[:], systems = self._neutral_start, self._no_systems(1)
        errors = self.solve(points, solutions, tolerance, labels)
        if not np.isnan(errors[0]):
            (equation := Equation(self.equations, points[0])).move(solutions[0])
            systems.thetas[0] = equation.entries(definite=True)
            systems.alphas[0], systems.betas[0] = equation.ends()
        return systems, errors

    def work(self) -> tuple[Counter[str], int]:
        solves, iterations = super().work()
        return solves + Counter(newton=self._solves), iterations + self._newton.ladder.iterations
