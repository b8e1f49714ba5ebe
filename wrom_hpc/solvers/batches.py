"""Eight systems as one, for PETSc's CG: block diagonal, with a system in each SIMD lane."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.lane_operators import LaneOperator, LaneSum
from wrom_hpc.algebra.lanes import LANES, interleave, lane_dots, separate
from wrom_hpc.runtime.options import default_options
from wrom_hpc.solvers.krylov import Gauge
from wrom_hpc.solvers.multigrid import AdaptedCycle, Cycle, RoundedCycle, lane_pc
from wrom_hpc.solvers.systems import Systems

# Up to this condition number a cycle in single precision is right to a percent.
_ROUNDED_CONDITION = 1e11


class LaneKrylov:
    """A `Method`. The lanes share CG's step lengths, so they are scaled to look alike.

    `unit` and `condition` are those of `Approximation.conditioning`. CG works in double precision,
    and only its cycle may be rounded.
    """

    def __init__(
        self,
        operator: LaneOperator | LaneSum,
        cycle: Cycle,
        gauge: Gauge,
        unit: float,
        condition: float,
    ) -> None:
        self._unit, self._condition = unit, condition
        self._rounded: RoundedCycle | None = None
        self._operator, self._cycle, self._gauge = operator, cycle, gauge
        self._ksp = PETSc.KSP().create(cycle.comm)
        with default_options({"ksp_type": "cg", "ksp_norm_type": "natural", "pc_type": "none"}):
            self._ksp.setFromOptions()
        self._ksp.setComputeSingularValues(not gauge.shared)
        self._ksp.setPC(pc := lane_pc(operator, cycle.apply, cycle.comm))
        self._preconditioner = pc.getPythonContext()
        self._vectors = pc.getOperators()[0].createVecs()
        self.iterations = 0

    # Fetched anew each time: PETSc would not notice a write through an old view, and then trusts
    # what it has cached, such as that a vector is zero.
    @property
    def _given(self) -> np.ndarray:
        return self._vectors[0].array.reshape(-1, LANES)

    @property
    def _result(self) -> np.ndarray:
        return self._vectors[1].array.reshape(-1, LANES)

    def use(self, systems: Systems) -> None:
        self._systems, self._scales = systems, np.ones(len(systems))
        if self._gauge.shared:
            self._scales = np.sqrt(systems.alphas * systems.betas)
        if systems.kind == "terms":
            self._operator.assemble(systems.thetas / self._scales[:, None])
        else:
            assert isinstance(self._operator, LaneOperator)
            self._operator.fill(systems.thetas, 1 / self._scales)
        if isinstance(self._cycle, AdaptedCycle):
            self._cycle.adapt(len(systems))

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        interleave(rows, self._given)
        self._operator.multiply(self._given, self._result)
        return separate(self._result, len(rows), self._scales)

    def errors(self, residuals: np.ndarray) -> np.ndarray:
        interleave(residuals, self._given)
        self._cycle.apply(self._given, self._result)
        squares = lane_dots(self._cycle.comm, self._given, self._result)[: len(residuals)]
        return np.sqrt(np.abs(squares) / self._gauge.ends(self._systems)[0])

    def _quickest_cycle(self) -> Cycle:
        alphas, betas = self._systems.alphas, self._systems.betas
        spread = 1.0 if self._gauge.shared else (betas / alphas).max()
        if not self._condition * spread < _ROUNDED_CONDITION:
            return self._cycle
        if self._rounded is None:
            self._rounded = RoundedCycle(self._cycle, self._unit)
        elif not self._gauge.shared:
            self._rounded.follow()
        return self._rounded

    def correct(
        self, residuals: np.ndarray, energies: np.ndarray, tolerance: float, limit: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        count, systems = len(residuals), self._systems
        squares = energies if energies.all() else np.maximum(energies, self.errors(residuals) ** 2)
        targets = np.sqrt(np.where(squares > 0, squares, 1.0) * self._gauge.ends(systems)[0])
        interleave(residuals, self._given, 1 / targets)

        def sizes(_: float) -> np.ndarray:
            return targets * np.sqrt(
                np.abs(self._preconditioner.last_products(self._cycle.comm)[:count])
            )

        self._preconditioner.function = self._quickest_cycle().apply
        try:
            errors = self._gauge.solve(
                self._ksp, self._vectors, systems, sizes, energies, tolerance, limit
            )
        finally:
            self.iterations += count * self._ksp.getIterationNumber()
        return separate(self._result, count, targets / self._scales), errors
