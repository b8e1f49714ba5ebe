"""What round-off in the assembled terms, and the solvers' errors, can do to a solution.

An entry of A_q may be off by eps of its size. That leaves a residual of up to eps |A_q| |v| for
a vector v. It is taken with every sign alike, since on a regular mesh the errors are.
"""

from __future__ import annotations

from functools import cached_property

import firedrake
import numpy as np

from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.full.lifting import Lifting
from wrom_hpc.online.data import ModelData
from wrom_hpc.problems.matrices import vectors_of
from wrom_hpc.runtime.collective import bounding_box, largest, total
from wrom_hpc.solvers.operator import Operator

EPS = np.finfo(float).eps / 2
# The share of the solution's norm below which a change in an output is the solvers' noise.
SOLVER_NOISE = 1e-10
_DRAWS = 32
_LEAST_RANGE = 1e-4  # of the boundary data, so that a uniform solution has a scale too


class Noise:
    """Sizes near the mean parameter, by which each output judges its own noise. Collective.

    Attributes:
        points: draws that are like the mean.
        norm, of_solvers: the noise in a solution, in the solvers' norm; and their tolerance's part.
        share: the most that round-off may be of the solution.
        peak, swing: about the solution's largest size, less its level; and its liftings' part.
        range: from the solution's least value to its largest.
    """

    def __init__(
        self,
        operator: Operator,
        lifting: Lifting,
        basis: np.ndarray,
        model: ModelData,
        tolerance: float,
    ) -> None:
        self._operator = operator
        self._lifting = lifting
        comm = operator.comm
        energy = operator.energy
        points = energy.parameters.sample(_DRAWS, seed=0, stream=3)
        contrasts = energy.contrasts(lifting.coefficients.operator(points))
        self.points = points = points[np.argsort(contrasts)[: _DRAWS // 2]]
        # Any of them may lack a solution, and validation will say so.
        coordinates = model.results(points)[0]
        if not len(coordinates := coordinates[~np.isnan(coordinates).any(axis=1)]):
            coordinates = model.solutions(model.typical_point())
        squares = np.mean(comm.bcast(coordinates) ** 2, axis=0)
        modes = (mode[None] for mode in basis)
        norms = [operator.norms_at_mean(multiply(energy.mean_matrix, v), v)[0] for v in modes]
        typical = np.sqrt(squares @ np.square(norms))
        sizes = np.sqrt(np.einsum("m,mn,mn->n", squares, basis, basis))
        # Dirichlet groups are lifted one by one, each with the level, so data near 0 lessen this.
        self.swing = np.abs(lifting.coefficients.lifting(points)).mean(axis=0) @ lifting.swings
        self.peak = largest(comm, sizes.max(initial=0.0)) + self.swing
        diagonal = np.abs(operator.matrix(energy.mean_weights).getDiagonal().array_r)
        load = 2 * EPS * (diagonal * operator.terms.free * (sizes + self.swing))[None]
        change = operator.team.together(lambda: operator.solve_at_mean(load, 0.1)[0])
        self.of_solvers = max(SOLVER_NOISE, 0.01 * tolerance) * typical
        self.norm = self.of_solvers + 3 * lifting.noise
        self.norm += operator.norms_at_mean(load, change)[0] / 4
        self.share = float(largest(comm, np.abs(change).max(initial=0.0)) / (self.peak or 1.0))
        # The liftings' swings hold the level, which cancels in their sum.
        fields = (lifting.at(point[None]) for point in points)
        ends = np.array([[each.min(), each.max()] for each in fields if each.size])
        (lower,), (upper,) = bounding_box(comm, ends.reshape(-1, 1))
        self.range = self.peak - self.swing + max(upper - lower, _LEAST_RANGE * self.swing)

    @cached_property
    def flow(self) -> float:
        """What the peak would drive through the body, or the sources' supply if that is less."""
        operator, space = self._operator, self._operator.discretisation.problem.space
        integral = vectors_of(
            [firedrake.TestFunction(space) * firedrake.dx], len(operator.terms.free)
        )
        integral *= operator.terms.free
        if not (norm := operator.dual_norms(integral)[0]):
            return 0.0
        return min(self.peak * (total(operator.comm, integral.sum()) / norm) ** 2, self._supply())

    def _supply(self) -> float:
        """What the loads put in or take out, counted from the level; infinite without any."""
        discretisation, coefficients = self._operator.discretisation, self._lifting.coefficients
        level = discretisation.problem.level or 0.0
        ones, sums = discretisation.constant_images() if level else None, np.zeros(2)
        pairs = zip(
            coefficients.source(self.points), coefficients.operator(self.points), strict=True
        )
        for phi, theta in pairs:
            load = phi @ discretisation.sources
            rest = load if ones is None else load - level * theta @ ones[: len(theta)]
            sums += np.abs(rest).sum(), np.abs(load).sum()
        supply, whole = total(self._operator.comm, sums) / len(self.points)
        return float(supply) if supply > SOLVER_NOISE * whole else np.inf
