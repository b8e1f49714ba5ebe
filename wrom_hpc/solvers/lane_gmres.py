"""Eight systems that are not symmetric as one, for PETSc's flexible GMRES."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.lane_operators import LaneOperator
from wrom_hpc.algebra.lanes import LANES, has_lanes, interleave, lane_dots, separate
from wrom_hpc.algebra.terms import Terms
from wrom_hpc.algebra.vectors import is_huge
from wrom_hpc.runtime.collective import largest
from wrom_hpc.runtime.options import default_options, given_options
from wrom_hpc.solvers.flow_cycle import FlowCycle
from wrom_hpc.solvers.gmres import Route
from wrom_hpc.solvers.multigrid import lane_pc, suits_lanes
from wrom_hpc.solvers.preconditioners import check_converged, has_users_solver
from wrom_hpc.solvers.systems import SolveFailed, Systems

_FEWEST_DOFS = 5000  # below them the calls cost more than the work
_STEP = 2.6  # the measured work of an iteration in all lanes
# Each iteration up to a restart holds 16 more vectors.
_KRYLOV = {"ksp_type": "fgmres", "ksp_gmres_restart": 15, "ksp_max_it": 60, "ksp_atol": 1e-300}


class LaneRoute(Route):
    """The route `multigrid` in lanes, for sums of `terms`, with their `mean`'s prolongators."""

    def __init__(self, multigrid: Route, terms: Terms, mean: np.ndarray) -> None:
        options = multigrid.options | {"pc_gamg_coarse_eq_limit": 300}
        super().__init__("lanes", multigrid.setup, multigrid.expected, options)
        self.step, self.width, self._terms, self._mean = _STEP, LANES, terms, mean
        self._cycle: FlowCycle | None = None

    @staticmethod
    def serves(matrix: Any) -> bool:
        """For matrices like this one, unless the user has chosen a solver or memory is at stake."""
        if has_users_solver() or given_options("ksp_type", "pc_type", "ksp_max_it"):
            return False
        fits = matrix.getSize()[0] >= _FEWEST_DOFS and not is_huge(matrix)
        return fits and has_lanes(matrix.comm.tompi4py())

    def _new_cycle(self, near_nullspace: Any) -> FlowCycle:
        (mean := self._terms.matrix(self._mean)).setNearNullSpace(near_nullspace)
        (hierarchy := self.ksp(mean.comm)).setOperators(mean)
        with default_options(self.options):
            hierarchy.setUp()
        self.reset()
        if not suits_lanes(pc := hierarchy.getPC()):
            raise SolveFailed("a hierarchy that does not suit the lanes")
        diagonal = np.abs(mean.getDiagonal().array_r)[self._terms.free]
        unit = float(largest(self._terms.comm, diagonal.max(initial=0.0)))
        self._operator = LaneOperator(self._terms, mean)
        cycle = FlowCycle(pc, self._operator, mean, unit)
        self._krylov = PETSc.KSP().create(mean.comm)
        with default_options(_KRYLOV | {"pc_type": "none"}):
            self._krylov.setFromOptions()
        self._krylov.setPC(lane_pc(self._operator, cycle.apply, cycle.comm))
        self._vectors = self._krylov.getOperators()[0].createVecs()
        hierarchy.destroy()
        return cycle

    def use(self, systems: Systems, like: Any) -> None:
        self._cycle = self._cycle or self._new_cycle(like.getNearNullSpace())
        self._operator.assemble(systems.thetas)
        self._cycle.adapt()

    def _load(self, loads: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """The lanes share one residual, so theirs are divided by their lengths, which it returns.

        PETSc trusts the norms that it has cached until these views of its vectors are gone.
        """
        given, result = (each.array.reshape(-1, LANES) for each in self._vectors)
        interleave(guesses, result)
        interleave(loads, given)
        self._operator.multiply(result, given, given, -1.0)
        lengths = np.sqrt(lane_dots(self._terms.comm, given, given))
        given /= np.where(lengths > 0, lengths, 1.0)
        return lengths

    def corrections(self, loads: np.ndarray, guesses: np.ndarray, reduction: float) -> np.ndarray:
        count, lengths = len(loads), self._load(loads, guesses)
        self._krylov.setTolerances(rtol=reduction / count**0.5)
        self._krylov.solve(*self._vectors)
        self.iterations += count * self._krylov.getIterationNumber()
        check_converged(self._krylov)
        return separate(self._vectors[1].array_r.reshape(-1, LANES), count, lengths)
