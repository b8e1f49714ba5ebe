"""The truth problem at any parameter point, with its Dirichlet data lifted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.dof_keys import probes
from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.errors import InputError
from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.problems.assembly import Discretisation
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.team import Team
from wrom_hpc.sampling import ParameterSpace
from wrom_hpc.solvers.coercivity import coercivity_bounds
from wrom_hpc.solvers.krylov import EnergySolver, FixedSolver, SolveFailed, attach_near_nullspace

_LIFTING_TOLERANCE = 1e-13
_TYPICAL_POINTS = 512
# A solve that round-off stops short of its tolerance still passes at this relative error.
_ATTAINABLE = 1e-10


@dataclass(frozen=True)
class System:
    """A(y) u = f(y) for the part of u that vanishes on the Dirichlet boundary."""

    matrix: Any
    load: np.ndarray
    alpha: float  # A(y) >= alpha A(mean)


class Truth:
    """u(y) = sum_l lifting_l(y) g_l + u_0(y), and the solves for u_0. All calls are collective.

    Each g_l extends its boundary data with least energy at the mean parameter. Any other
    extension would put a mesh-dependent layer into u_0, and with it into tolerances and modes.
    """

    def __init__(
        self, discretisation: Discretisation, parameters: ParameterSpace, team: Team
    ) -> None:
        self.discretisation, self.parameters, self.team = discretisation, parameters, team
        self.comm = team.comm
        self.terms, self.coefficients = discretisation.terms, discretisation.coefficients
        self.size = len(discretisation.keys)
        self._dimension = discretisation.problem.space.mesh().topological_dimension
        self.mean_theta = self.coefficients.operator(parameters.mean[None])[0]
        thetas = self._typical_thetas()
        self.mean_matrix = self._prepared(self.terms.matrix(self.mean_theta))
        self._matrix = self.terms.matrix(self.mean_theta)
        self.norm = discretisation.norm
        if self.norm is None:
            self.norm = self.mean_matrix
        else:
            is_energy = isinstance(self.norm, np.ndarray)
            self.norm = self._prepared(self.terms.matrix(self.norm) if is_energy else self.norm)
        self.relative_coercivity, self.coercivity = coercivity_bounds(
            self.terms,
            self.mean_theta,
            thetas,
            discretisation.problem.semidefinite,
            lambda: self._mean_solver,
            discretisation.norm,
            approximate=discretisation.problem.exact is not None,
        )
        self.solver = EnergySolver(self.mean_matrix, self.probes(1)[0], self._dimension)
        self.lifting = np.array([self._extend(data) for data in discretisation.boundary_values])
        self.lifting = self.lifting.reshape(len(discretisation.boundary_values), self.size)
        self.loads = discretisation.sources
        if len(self.lifting):
            images = np.stack([self.terms.apply(g) for g in self.lifting], axis=1)
            self.loads = np.concatenate([self.loads, *images])

    def _typical_thetas(self) -> np.ndarray:
        parameters = self.parameters
        points = parameters.sample(_TYPICAL_POINTS, seed=0, stream=3)
        if self.discretisation.problem.exact is None:  # an interpolant is no guide at corners
            corners = np.where(points > parameters.mean, parameters.upper, parameters.lower)
            points = np.vstack([points, corners, parameters.lower, parameters.upper])
        self.coefficients.load(points)
        return self.coefficients.operator(points)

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
        return FixedSolver(self.mean_matrix, self._dimension)

    @cached_property
    def riesz_solver(self) -> FixedSolver:
        """Solves with the matrix of the inner product."""
        if self.norm is self.mean_matrix:
            return self._mean_solver
        return FixedSolver(self.norm, self._dimension)

    def _extend(self, data: np.ndarray) -> np.ndarray:
        inside = np.zeros(self.size)
        load = -self.mean_theta @ self.terms.apply(data)
        self.solver.solve(self.mean_matrix, load, inside, 1.0, _LIFTING_TOLERANCE)
        return data + inside * self.terms.free

    def probes(self, count: int) -> np.ndarray:
        """Fixed pseudo-random vectors on the free dofs, the same on any partition."""
        return probes(self.discretisation.keys, count) * self.terms.free

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        """The problem's norm of each row."""
        squares = np.einsum("in,in->i", vectors, multiply(self.norm, vectors))
        return np.sqrt(np.abs(total(self.comm, squares)))

    def alphas(self, thetas: np.ndarray) -> np.ndarray:
        """Lower bounds on A(y) against A(mean), for the solver's stopping test."""
        return np.maximum(self.relative_coercivity(thetas), 1e-6)

    def contrasts(self, thetas: np.ndarray) -> np.ndarray:
        """About how far the energy norm at each point is from a multiple of the problem's."""
        reference = self.coercivity.reference
        if (
            self.discretisation.problem.semidefinite
            and (reference > 0).all()
            and (thetas > 0).all()
        ):
            ratios = thetas / reference
            return ratios.max(axis=1) / ratios.min(axis=1)
        return np.maximum(1 / self.alphas(thetas), 1.0)

    def system(self, point: np.ndarray) -> System:
        """The affine system at a point. Its matrix is valid until the next call."""
        theta = self.coefficients.operator(point[None])
        load = self.coefficients.load(point[None])[0] @ self.loads
        return System(self.terms.matrix(theta[0], self._matrix), load, self.alphas(theta)[0])

    def exact_system(self, point: np.ndarray) -> System:
        """As `system`, but without interpolation where the problem has an exact form."""
        if self.discretisation.problem.exact is None:
            return self.system(point)
        PETSc.garbage_cleanup(self.mean_matrix.comm)  # the matrices of the point before
        full, matrix, source = self.discretisation.exact(point)
        lifted = multiply(full, self.coefficients.lifting(point[None]) @ self.lifting)[0]
        alpha = self.alphas(self.coefficients.operator(point[None]))[0]
        return System(matrix, source - lifted * self.terms.free, alpha)

    def solve(
        self,
        system: System,
        x: np.ndarray,
        tolerance: float,
        label: str,
        point: np.ndarray,
        confirm: bool = False,
    ) -> float:
        """Improve x in place and return its relative error; a failure names `label` and `point`."""
        try:
            error = self.solver.solve(
                system.matrix, system.load, x, system.alpha, tolerance, confirm
            )
            if not error <= max(tolerance, _ATTAINABLE):
                raise SolveFailed(f"a relative error that stays at {error:.1e}")
        except SolveFailed as failure:
            values = describe_point(self.parameters.names, point)
            raise SolveFailed(
                f"the solve at {label} ({values}) failed with {failure}; "
                "see solver.tolerance and solver.petsc"
            ) from None
        x *= self.terms.free
        return error
