"""The symmetric part of an affine operator: the problem's norm, and what is known against it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from wrom_hpc.algebra.dof_keys import probes
from wrom_hpc.algebra.lanes import LANES
from wrom_hpc.algebra.vectors import is_huge
from wrom_hpc.errors import InputError
from wrom_hpc.online.certificate import Coercivity
from wrom_hpc.problems.discretisation import Discretisation
from wrom_hpc.runtime.options import given_options
from wrom_hpc.runtime.team import Team
from wrom_hpc.sampling import ParameterSpace
from wrom_hpc.solvers.preconditioners import (
    attach_near_nullspace,
    cholesky_options,
    multigrid_options,
)
from wrom_hpc.solvers.riesz import Approximation, DualNorm, FixedSolver
from wrom_hpc.solvers.stability.cell_spectra import cell_regions
from wrom_hpc.solvers.stability.coercivity import CoercivityBounds, NotCoercive
from wrom_hpc.solvers.stability.symmetric_part import symmetric_part
from wrom_hpc.solvers.systems import SolveFailed

_TYPICAL_POINTS = 512
# Up to these dofs, by dimension, dual norms are exact, and so the same on any number of ranks.
_EXACT_DOFS = {1: 100_000, 2: 30_000, 3: 8_000}
# Past these many multigrid cycles a vector, a factor is cheaper, and then a solve.
_FACTOR_DEGREE, _SOLVE_DEGREE = 16, 300
_ROUND_OFF, _EXACT_DEGREE = 1e-13, 60


class Energy:
    """`proving`: an error bound will be asked for. All calls are collective.

    Attributes:
        mean_weights: (T,), the terms' coefficients at the mean parameter.
        mean_matrix: the sum there of the `symmetric` parts that make the energy norm.
        norm: the matrix of the problem's norm.
    """

    def __init__(
        self, discretisation: Discretisation, parameters: ParameterSpace, team: Team, proving: bool
    ) -> None:
        self.discretisation, self.parameters, self.team = discretisation, parameters, team
        problem = discretisation.problem
        self.dimension = problem.space.mesh().topological_dimension
        # Beside terms that are not affine, only loads are interpolated.
        self._is_interpolated = problem.exact is not None and problem.nonaffine is None
        self.mean_weights = self._weights(parameters.mean[None])[0]
        typical = self._weights(self._typical_points())
        self.symmetric = part = symmetric_part(discretisation, typical, proving)
        self.mean_matrix = self.norm = self._prepared(
            part.terms.matrix(self.mean_weights * part.in_norm)
        )
        self._own_norm = norm = discretisation.norm
        if isinstance(norm, np.ndarray):
            self._own_norm = norm * part.in_norm
            norm = part.terms.matrix(self._own_norm)
        if norm is not None:
            self.norm = self._prepared(norm)
        self.bounds, self._estimate = self._bounds(typical, proving)

    def _weights(self, points: np.ndarray) -> np.ndarray:
        coefficients = self.discretisation.coefficients
        coefficients.load(points)  # refuses those that are not finite
        return self.discretisation.weights(coefficients.operator(points))

    def _typical_points(self) -> np.ndarray:
        parameters = self.parameters
        points = parameters.sample(_TYPICAL_POINTS, seed=0, stream=3)
        if self._is_interpolated:  # an interpolant is no guide at corners
            return points
        corners = np.where(points > parameters.mean, parameters.upper, parameters.lower)
        return np.vstack([points, corners, parameters.lower, parameters.upper])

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

    def _bounds(self, typical: np.ndarray, proving: bool) -> tuple[CoercivityBounds, float | None]:
        """An advection whose coercivity is not found is left out. An estimate then comes too."""
        part, discretisation = self.symmetric, self.discretisation
        mean, in_norm = self.mean_weights * part.in_norm, typical * part.in_norm
        bounds = partial(
            CoercivityBounds,
            part.terms,
            mean,
            mean_solver=lambda: self._mean_solver,
            approximate=self._is_interpolated,
        )
        is_spoilt = (part.counted != part.in_norm).any()
        if is_spoilt and not self._is_interpolated:
            with suppress(NotCoercive, SolveFailed):
                return bounds(typical * part.counted, False, counted=part.counted), None
        found = bounds(
            in_norm,
            discretisation.problem.semidefinite,
            regions=partial(cell_regions, discretisation, mean, in_norm),
            proving=proving and not is_spoilt,
            counted=part.in_norm,
        )
        return found, 0.5 * float(found.ends(in_norm)[0].min()) if is_spoilt else None

    @cached_property
    def _mean_solver(self) -> FixedSolver:
        return FixedSolver(self.mean_matrix, self.dimension)

    @cached_property
    def coercivity(self) -> Coercivity:
        """The lower bound of A(y) against the problem's norm."""
        bound, signs = self.bounds.against(self._own_norm), self.symmetric.signs
        if self._estimate is not None:
            return replace(bound, constant=self._estimate, rigorous=False)
        return replace(bound, signs=signs) if signs.any() else bound

    def ends(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `CoercivityBounds.ends`, for the terms of the energy norm."""
        return self.bounds.ends(self.discretisation.weights(thetas) * self.symmetric.in_norm)

    def contrasts(self, thetas: np.ndarray) -> np.ndarray:
        """About how far the energy norm at each point is from a multiple of the problem's."""
        own = self._own_norm if isinstance(self._own_norm, np.ndarray) else self.mean_weights
        alphas, betas = self.ends(np.vstack([thetas, own[: thetas.shape[1]]]))
        return (betas / alphas)[:-1] * (betas / alphas)[-1]

    def approximation(
        self, matrix: Any, prefix: str, in_lanes: bool, insist: bool
    ) -> Approximation:
        def noise() -> np.ndarray:
            return probes(self.discretisation.keys, LANES) * self.discretisation.free

        # Smoother prolongators make denser coarse matrices. That does not pay where each node
        # forms its own, nor where they outgrow the cache.
        lean = is_huge(matrix) or self.discretisation.problem.nonaffine is not None
        options = multigrid_options(self.dimension, lean)
        return Approximation(matrix, noise, options, prefix, in_lanes, insist)

    def dual_norm(self, accuracy: float, mean: Approximation | None = None) -> DualNorm:
        """The dual of the problem's norm, too large by a share of `accuracy` at most.

        `mean` is a preconditioner of `mean_matrix` that may spare setting up another.
        """
        small = self.norm.getSize()[0] <= _EXACT_DOFS[self.dimension]
        factor = cholesky_options(self.norm, self.dimension) is not None
        # MUMPS on several ranks adds in the order that messages come, and so is not repeatable.
        exact = small and factor
        if not (given_options("riesz_") or (exact and self.norm.comm.size == 1)):
            inverse, scale = (
                (mean, self._norm_scale) if mean and self._norm_scale else (self._inverse, 1.0)
            )
            degree = inverse.degree(_ROUND_OFF if exact else accuracy)
            if degree <= (_EXACT_DEGREE if exact else _FACTOR_DEGREE if factor else _SOLVE_DEGREE):
                upper = partial(inverse.upper_inverse, degree=int(degree), factor=1 / scale)
                return DualNorm(upper, exact, self.team.comm)
        is_mean = self.norm is self.mean_matrix
        solver = self._mean_solver if is_mean else FixedSolver(self.norm, self.dimension)

        def apply(rows: np.ndarray) -> np.ndarray:
            mine, results = self.team.mine(len(rows)), np.empty(rows.shape)
            results[mine] = self.team.together(lambda: solver.solve(rows[mine]))
            self.team.exchange(results)
            return results * self.discretisation.free

        return DualNorm(apply, True, self.team.comm)

    @cached_property
    def _inverse(self) -> Approximation:
        return self.approximation(self.norm, "riesz_", in_lanes=True, insist=False)

    @property
    def _norm_scale(self) -> float:
        """The norm's matrix as a multiple of the mean's; 0 if it is none."""
        norm = self.mean_weights if self._own_norm is None else self._own_norm
        if not isinstance(norm, np.ndarray):
            return 0.0
        scale = float(np.abs(norm).max() / np.abs(self.mean_weights).max())
        return scale * np.allclose(norm, scale * self.mean_weights, rtol=1e-13, atol=0.0)
