"""The truth problem at any parameter point, with its boundary data lifted."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.dof_keys import probes
from wrom_hpc.algebra.lanes import LANES
from wrom_hpc.algebra.vectors import dots, multiply
from wrom_hpc.errors import InputError
from wrom_hpc.online.certificate import Coercivity
from wrom_hpc.online.coefficients import Coefficients, describe_point
from wrom_hpc.problems.build import LATEST
from wrom_hpc.problems.discretisation import Discretisation
from wrom_hpc.runtime.options import given_options
from wrom_hpc.runtime.team import Team
from wrom_hpc.sampling import ParameterSpace
from wrom_hpc.solvers.adjoint import adjoint
from wrom_hpc.solvers.advective import AdvectiveSolver
from wrom_hpc.solvers.lifting import lift
from wrom_hpc.solvers.pointwise.solver import PointwiseSolver
from wrom_hpc.solvers.preconditioners import attach_near_nullspace, cholesky_options
from wrom_hpc.solvers.riesz import Approximation, DualNorm, FixedSolver
from wrom_hpc.solvers.routes import Solver
from wrom_hpc.solvers.stability.cell_spectra import cell_regions
from wrom_hpc.solvers.stability.coercivity import CoercivityBounds, NotCoercive
from wrom_hpc.solvers.stability.symmetric_part import symmetric_part
from wrom_hpc.solvers.systems import SolveFailed, Systems

_TYPICAL_POINTS = 512
# Up to these dofs, by dimension, dual norms are exact, and so the same on any number of ranks.
_EXACT_DOFS = {1: 100_000, 2: 30_000, 3: 8_000}
# Past these many multigrid cycles a vector, a factor is cheaper, and then a solve.
_FACTOR_DEGREE, _SOLVE_DEGREE = 16, 300


class Truth:
    """u(y) = sum_l lifting_l(y) g_l + u_0(y), and the solves for u_0. All calls are collective.

    `proving`: an error bound will be asked for. `version`: see `lift`.
    Of a problem with pointwise terms this is the stand-in; see `PointwiseSolver`.

    Attributes:
        mean_theta: the operator's coefficients at the mean parameter.
        mean_matrix: the sum there of the `symmetric` terms that make the energy norm.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        parameters: ParameterSpace,
        team: Team,
        proving: bool = True,
        version: int = LATEST,
    ) -> None:
        self.discretisation, self.parameters, self.team = discretisation, parameters, team
        self.comm, self.terms = team.comm, discretisation.terms
        self.size, problem = len(discretisation.keys), discretisation.problem
        self.dimension = problem.space.mesh().topological_dimension

        theta = discretisation.coefficients.operator(parameters.mean[None])[0]
        self.mean_theta = discretisation.with_stand_in(theta)
        thetas = discretisation.with_stand_in(self._typical_thetas())
        self.symmetric = part = symmetric_part(discretisation, thetas, proving)
        self.mean_matrix = self._prepared(part.terms.matrix(self.mean_theta * part.in_norm))
        self._assembled: tuple[Any, Any] = None, None
        self.norm: Any = self.mean_matrix
        if (norm := self._norm_theta) is not None:
            is_energy = isinstance(norm, np.ndarray)
            self.norm = self._prepared(part.terms.matrix(norm) if is_energy else norm)
        self.bounds = self._bounds(thetas, proving)
        self.solver: Solver | AdvectiveSolver
        if discretisation.is_symmetric:
            self.solver = Solver(self.terms, self.mean_matrix, self.probes(LANES), self.dimension)
        else:
            self.solver = AdvectiveSolver(self.mean_matrix, self.terms.free, self.dimension)
        self.lifted = lift(discretisation, parameters.mean, self._extend, version)
        self.coefficients, self.loads = self.lifted.coefficients, self.lifted.loads
        self.lifting = self.lifted.vectors

    @property
    def _norm_theta(self) -> Any:
        """The discretisation's norm; if that is an energy norm, without the terms that it lacks."""
        norm = self.discretisation.norm
        return norm * self.symmetric.in_norm if isinstance(norm, np.ndarray) else norm

    def _bounds(self, thetas: np.ndarray, proving: bool) -> CoercivityBounds:
        """A built-in advection whose coercivity is not found is left out, and with it the proof."""
        part, discretisation = self.symmetric, self.discretisation
        theta = self.mean_theta * part.in_norm
        bounds = partial(
            CoercivityBounds,
            part.terms,
            theta,
            mean_solver=lambda: self._mean_solver,
            approximate=self._is_approximate,
        )
        self._estimate: float | None = None
        is_spoilt = (part.counted != part.in_norm).any()
        if is_spoilt and not self._is_approximate:
            with suppress(NotCoercive, SolveFailed):
                return bounds(thetas * part.counted, False, counted=part.counted)
        found = bounds(
            thetas * part.in_norm,
            discretisation.problem.semidefinite,
            regions=partial(cell_regions, discretisation, theta, thetas * part.in_norm),
            proving=proving and not is_spoilt,
            counted=part.in_norm,
        )
        if is_spoilt:
            self._estimate = 0.5 * float(found.ends(thetas * part.in_norm)[0].min())
        return found

    def copy(self) -> Truth:
        """One that shares the solvers and the bounds, and may be given other terms and loads."""
        other = copy.copy(self)
        other._assembled = None, None
        vars(other).pop("flux_duals", None)
        return other

    @property
    def _is_approximate(self) -> bool:
        """Whether the operator may be interpolated. Beside pointwise terms only loads are."""
        return self.discretisation.problem.exact is not None and not self.discretisation.pointwise

    @cached_property
    def pointwise(self) -> PointwiseSolver:
        return PointwiseSolver(self)

    def _extend(self, loads: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        found = self.team.together(lambda: self.solve_at_mean(loads, tolerance, confirm=True))
        self.team.adopt(*found)
        return found

    @property
    def mean_fluxes(self) -> np.ndarray:
        """(R, n): each flux as a functional of u_0, at the mean parameter."""
        rows = [self.mean_theta @ each for each in self.discretisation.fluxes.rows]
        return np.reshape(rows, (len(rows), self.size)) * self.terms.free

    @cached_property
    def flux_duals(self) -> np.ndarray:
        """(R, n): the transposed operator's solutions for `mean_fluxes` as loads."""
        return self.transposed._extend(self.mean_fluxes, 1e-13)[0]

    @property
    def transposed(self) -> Truth:
        """For solves at the mean."""
        if self.discretisation.is_symmetric:
            return self
        return adjoint(self, self.loads[:0], Coefficients(self.parameters.names, ()))

    def _typical_thetas(self) -> np.ndarray:
        parameters = self.parameters
        points = parameters.sample(_TYPICAL_POINTS, seed=0, stream=3)
        if not self._is_approximate:  # an interpolant is no guide at corners
            corners = np.where(points > parameters.mean, parameters.upper, parameters.lower)
            points = np.vstack([points, corners, parameters.lower, parameters.upper])
        self.discretisation.coefficients.load(points)
        return self.discretisation.coefficients.operator(points)

    def _prepared(self, matrix: Any) -> Any:
        diagonal = matrix.getDiagonal()
        smallest = diagonal.min()[1]
        diagonal.destroy()
        if not smallest > 0:
            raise InputError(
                "the problem is not coercive: at the mean parameter some dofs have no positive "
                "stiffness. Check that the operator's terms cover the whole mesh, and that "
                "nothing is carried in through a free boundary"
            )
        attach_near_nullspace(matrix, self.discretisation.near_nullspace)
        return matrix

    @cached_property
    def _mean_solver(self) -> FixedSolver:
        return FixedSolver(self.mean_matrix, self.dimension)

    @cached_property
    def coercivity(self) -> Coercivity:
        """The lower bound of A(y) against the problem's norm."""
        bound, signs = self.bounds.against(self._norm_theta), self.symmetric.signs
        if self._estimate is not None:
            return replace(bound, constant=self._estimate, rigorous=False)
        return replace(bound, signs=signs) if signs.any() else bound

    def dual_norm(self, accuracy: float) -> DualNorm:
        """The dual of the problem's norm, too large by a share of `accuracy` at most."""
        small = self.norm.getSize()[0] <= _EXACT_DOFS[self.dimension]
        factor = cholesky_options(self.norm, self.dimension) is not None
        if not (given_options("riesz_") or (small and factor)):
            if isinstance(self.solver, Solver) and not self.solver.is_users and self._norm_scale:
                inverse, scale = self.solver.mean, self._norm_scale
            else:
                inverse, scale = self._inverse, 1.0
            degree = inverse.degree(accuracy)
            if degree <= (_FACTOR_DEGREE if factor else _SOLVE_DEGREE):
                upper = partial(inverse.upper_inverse, degree=int(degree), factor=1 / scale)
                return DualNorm(upper, False, self.comm)
        solver = (
            self._mean_solver
            if self.norm is self.mean_matrix
            else FixedSolver(self.norm, self.dimension)
        )

        def apply(rows: np.ndarray) -> np.ndarray:
            mine, results = self.team.mine(len(rows)), np.empty(rows.shape)
            results[mine] = self.team.together(lambda: solver.solve(rows[mine])) * self.terms.free
            self.team.exchange(results)
            return results

        return DualNorm(apply, True, self.comm)

    @cached_property
    def _inverse(self) -> Approximation:
        in_lanes = not (isinstance(self.solver, Solver) and self.solver.is_users)
        arguments = self.norm, self.probes(LANES), self.dimension, "riesz_"
        return Approximation(*arguments, in_lanes, insist=False)

    @property
    def _norm_scale(self) -> float | None:
        """The norm's matrix as a multiple of the mean's, if it is one."""
        norm = self.mean_theta if self.discretisation.norm is None else self.discretisation.norm
        if not isinstance(norm, np.ndarray):
            return None
        scale = float(np.abs(norm).max() / np.abs(self.mean_theta).max())
        return scale if np.allclose(norm, scale * self.mean_theta, rtol=1e-13, atol=0.0) else None

    def probes(self, count: int) -> np.ndarray:
        """Fixed pseudo-random vectors on the free dofs, the same on any partition."""
        return probes(self.discretisation.keys, count) * self.terms.free

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        """The problem's norm of each row."""
        return np.sqrt(np.abs(dots(self.comm, vectors, multiply(self.norm, vectors))))

    @cached_property
    def noise(self) -> float:
        """The size, in the problem's norm, up to which u_0 is only the liftings' error."""
        if not self.lifted.noise:
            return 0.0
        probe = self.probes(1)
        energy = dots(self.comm, probe, multiply(self.mean_matrix, probe))[0]
        return 3 * self.lifted.noise * float(self.norms(probe)[0] / np.sqrt(energy))

    def ends(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `CoercivityBounds.ends`, for the terms of the energy norm, with any stand-in."""
        return self.bounds.ends(self.discretisation.with_stand_in(thetas) * self.symmetric.in_norm)

    def contrasts(self, thetas: np.ndarray) -> np.ndarray:
        """About how far the energy norm at each point is from a multiple of the problem's."""
        norm, thetas = self.discretisation.norm, self.discretisation.with_stand_in(thetas)
        own = norm if isinstance(norm, np.ndarray) else self.mean_theta
        alphas, betas = self.bounds.ends(np.vstack([thetas, own]) * self.symmetric.in_norm)
        return (betas / alphas)[:-1] * (betas / alphas)[-1]

    def matrix(self, theta: np.ndarray) -> Any:
        """The sum of the terms. It lasts until the next call."""
        if not np.array_equal(theta, self._assembled[0]):
            self._assembled = theta.copy(), self.terms.matrix(theta, self._assembled[1])
        return self._assembled[1]

    def systems(self, points: np.ndarray) -> Systems:
        """The affine systems at points (B, K)."""
        thetas = self.coefficients.operator(points)
        loads = self.coefficients.load(points, thetas) @ self.loads
        return Systems(thetas, loads, *self.ends(thetas), self.matrix)

    def exact_system(self, point: np.ndarray) -> Systems:
        """The system at one point, without interpolation, of a problem that has an exact form."""
        PETSc.garbage_cleanup(self.mean_matrix.comm)  # the matrices of the point before
        lifting = self.coefficients.lifting(point[None])[0] @ self.lifting
        matrix, load = self.discretisation.exact(point, lifting)
        thetas, loads = self.coefficients.operator(point[None]), load[None]
        return Systems(thetas, loads, *self.ends(thetas), lambda _: matrix, "foreign")

    def solve_at_mean(
        self, loads: np.ndarray, tolerance: float, confirm: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solutions for any loads at the mean parameter, and their errors' energy norms."""
        ones, solutions = np.ones(len(loads)), np.zeros(loads.shape)
        systems = Systems(np.outer(ones, self.mean_theta), loads, ones, ones, self.matrix)
        points, labels = np.outer(ones, self.parameters.mean), ["the mean"] * len(loads)
        errors = self.solve(systems, solutions, tolerance, labels, points, confirm)
        if not self.discretisation.is_symmetric:
            loads = multiply(self.mean_matrix, solutions)
        return solutions, errors * np.sqrt(np.abs(dots(self.comm, loads, solutions)))

    def solve(
        self,
        systems: Systems,
        solutions: np.ndarray,
        tolerance: float,
        labels: Sequence[str],
        points: np.ndarray,
        confirm: bool = False,
    ) -> np.ndarray:
        """As `Solver.solve`. A failure names its system by `labels` and `points`."""
        try:
            return self.solver.solve(systems, solutions, tolerance, confirm)
        except SolveFailed as failure:
            values = describe_point(self.parameters.names, points[failure.index])
            raise SolveFailed(
                f"the solve at {labels[failure.index]} ({values}) failed with {failure}; "
                "see solver.tolerance and solver.petsc"
            ) from None
