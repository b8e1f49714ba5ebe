"""The truth problem at any parameter point, with its boundary data lifted."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.dof_keys import probes
from wrom_hpc.algebra.lanes import LANES
from wrom_hpc.algebra.vectors import dots, multiply
from wrom_hpc.errors import InputError
from wrom_hpc.online.certificate import Coercivity
from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.problems.assembly import Discretisation
from wrom_hpc.runtime.options import given_options
from wrom_hpc.runtime.team import Team
from wrom_hpc.sampling import ParameterSpace
from wrom_hpc.solvers.cell_spectra import cell_regions
from wrom_hpc.solvers.coercivity import CoercivityBounds
from wrom_hpc.solvers.lifting import lift
from wrom_hpc.solvers.pointwise.solver import PointwiseSolver
from wrom_hpc.solvers.preconditioners import attach_near_nullspace, cholesky_options
from wrom_hpc.solvers.riesz import Approximation, DualNorm, FixedSolver
from wrom_hpc.solvers.routes import Solver
from wrom_hpc.solvers.systems import SolveFailed, Systems

_TYPICAL_POINTS = 512
# Up to these dofs, by dimension, dual norms are exact, and so the same on any number of ranks.
_EXACT_DOFS = {1: 100_000, 2: 30_000, 3: 8_000}
# Past these many multigrid cycles a vector, a factor is cheaper, and then a solve.
_FACTOR_DEGREE, _SOLVE_DEGREE = 16, 300


class Truth:
    """u(y) = sum_l lifting_l(y) g_l + u_0(y), and the solves for u_0. All calls are collective.

    `proving`: an error bound will be asked for. Without `centring`, u_0 keeps its level.
    Of a problem with pointwise terms this is the stand-in; see `PointwiseSolver`.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        parameters: ParameterSpace,
        team: Team,
        proving: bool = True,
        centring: bool = True,
    ) -> None:
        self.discretisation, self.parameters, self.team = discretisation, parameters, team
        self.comm, self.terms = team.comm, discretisation.terms
        self.size, problem = len(discretisation.keys), discretisation.problem
        self.dimension = problem.space.mesh().topological_dimension

        theta = discretisation.coefficients.operator(parameters.mean[None])[0]
        self.mean_theta = discretisation.with_stand_in(theta)
        thetas = discretisation.with_stand_in(self._typical_thetas())
        self.mean_matrix = self._prepared(self.terms.matrix(self.mean_theta))
        self._assembled: tuple[Any, Any] = None, None
        self.norm = discretisation.norm
        if self.norm is None:
            self.norm = self.mean_matrix
        else:
            is_energy = isinstance(self.norm, np.ndarray)
            self.norm = self._prepared(self.terms.matrix(self.norm) if is_energy else self.norm)

        self.bounds = CoercivityBounds(
            self.terms,
            self.mean_theta,
            thetas,
            problem.semidefinite,
            lambda: self._mean_solver,
            partial(cell_regions, discretisation, self.mean_theta, thetas),
            approximate=self._is_approximate,
            proving=proving,
        )
        self.solver = Solver(self.terms, self.mean_matrix, self.probes(LANES), self.dimension)
        self.lifted = lift(discretisation, parameters.mean, self._extend, centring)
        self.coefficients, self.loads = self.lifted.coefficients, self.lifted.loads
        self.lifting = self.lifted.vectors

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
        """(R, n): the solutions that have `mean_fluxes` as their loads."""
        return self._extend(self.mean_fluxes, 1e-13)[0]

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
                "stiffness. Check that the operator's terms cover the whole mesh"
            )
        attach_near_nullspace(matrix, self.discretisation.near_nullspace)
        return matrix

    @cached_property
    def _mean_solver(self) -> FixedSolver:
        return FixedSolver(self.mean_matrix, self.dimension)

    @cached_property
    def coercivity(self) -> Coercivity:
        """The lower bound of A(y) against the problem's norm."""
        return self.bounds.against(self.discretisation.norm)

    def dual_norm(self, accuracy: float) -> DualNorm:
        """The dual of the problem's norm, too large by a share of `accuracy` at most."""
        small = self.norm.getSize()[0] <= _EXACT_DOFS[self.dimension]
        factor = cholesky_options(self.norm, self.dimension) is not None
        if not (given_options("riesz_") or (small and factor)):
            inverse, scale = self.solver.mean, self._norm_scale
            if self.solver.is_users or scale is None:
                in_lanes, noise = not self.solver.is_users, self.probes(LANES)
                inverse, scale = (
                    Approximation(self.norm, noise, self.dimension, "riesz_", in_lanes, False),
                    1.0,
                )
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

    def contrasts(self, thetas: np.ndarray) -> np.ndarray:
        """About how far the energy norm at each point is from a multiple of the problem's."""
        norm, thetas = self.discretisation.norm, self.discretisation.with_stand_in(thetas)
        alphas, betas = self.bounds.ends(
            np.vstack([thetas, norm if isinstance(norm, np.ndarray) else self.mean_theta])
        )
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
        return Systems(thetas, loads, *self.bounds.ends(thetas), self.matrix)

    def exact_system(self, point: np.ndarray) -> Systems:
        """The system at one point, without interpolation, of a problem that has an exact form."""
        PETSc.garbage_cleanup(self.mean_matrix.comm)  # the matrices of the point before
        lifting = self.coefficients.lifting(point[None])[0] @ self.lifting
        matrix, load = self.discretisation.exact(point, lifting)
        thetas, loads = self.coefficients.operator(point[None]), load[None]
        return Systems(thetas, loads, *self.bounds.ends(thetas), lambda _: matrix, "foreign")

    def solve_at_mean(
        self, loads: np.ndarray, tolerance: float, confirm: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solutions for any loads at the mean parameter, and their errors' energy norms."""
        ones, solutions = np.ones(len(loads)), np.zeros(loads.shape)
        systems = Systems(np.outer(ones, self.mean_theta), loads, ones, ones, self.matrix)
        points, labels = np.outer(ones, self.parameters.mean), ["the mean"] * len(loads)
        errors = self.solve(systems, solutions, tolerance, labels, points, confirm)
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
