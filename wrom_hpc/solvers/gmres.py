"""The ladder's rungs for matrices that are not symmetric, as of a flow or of Newton's method."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import multiply, placed
from wrom_hpc.runtime.collective import largest
from wrom_hpc.runtime.options import default_options, given_options
from wrom_hpc.solvers.ladder import Rung, factor_work
from wrom_hpc.solvers.preconditioners import (
    PIVOTS,
    check_converged,
    cholesky_options,
    multigrid_options,
    refusing,
    repeatable_options,
)
from wrom_hpc.solvers.systems import Systems

ROUGHLY = 1e-4  # the reduction of a residual, unless another is asked for
# Up to these dofs, by dimension, a rank may factorise its own part.
_LOCAL = {1: 10**8, 2: 600_000, 3: 40_000}
# Multigrid's work with its prolongators kept, and its usual iterations for one system.
_SETUP, _USUAL = 12.0, 12.0


class Route(Rung):
    """A KSP with these `options`, which is `expected` to take so many iterations for a system."""

    def __init__(self, name: str, setup: float, expected: float, options: dict[str, Any]) -> None:
        super().__init__(name, setup, 1.0)
        self.expected, self.options, self._ksp = expected, options, None
        self._work: Any = None

    def ksp(self, comm: Any) -> Any:
        if self._ksp is None:
            self._ksp = ksp = PETSc.KSP().create(comm)
            with default_options(self.options), refusing():
                ksp.setFromOptions()
        return self._ksp

    def reset(self) -> None:
        """After a failure, forget what was set up for earlier matrices."""
        self._ksp = None

    def solve(self, load: np.ndarray, work: tuple[Any, Any]) -> np.ndarray:
        """With the KSP's present operators. The result lasts as long as the `work` vectors'."""
        ksp = self.ksp(work[0].comm)
        with default_options(self.options), placed(work[0], load):
            ksp.solve(*work)
        self.iterations += ksp.getIterationNumber()
        check_converged(ksp)
        return work[1].array_r

    def use(self, systems: Systems, like: Any) -> None:
        """Take up to `width` systems, with the layout and near-nullspace of the matrix `like`."""
        self._matrix, self._work = (
            systems.matrix(systems.thetas[0]),
            self._work or like.createVecs(),
        )
        self._matrix.setNearNullSpace(like.getNearNullSpace())
        self.ksp(like.comm).setOperators(self._matrix)

    def corrections(self, loads: np.ndarray, guesses: np.ndarray, reduction: float) -> np.ndarray:
        """What lessens the residual of each that much."""
        self.ksp(self._matrix.comm).setTolerances(rtol=reduction)
        return self.solve(loads[0] - multiply(self._matrix, guesses)[0], self._work)[None]


def routes_for(matrix: Any, dimension: int, on_definite_part: bool = False) -> list[Route]:
    """For matrices like this one. Multigrid may be built `on_definite_part` of them. Collective."""
    gmres = {**PIVOTS, "ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 60}
    gmres |= {"ksp_rtol": ROUGHLY, "ksp_atol": 1e-300, "ksp_max_it": 120}
    multigrid = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 1000, "mg_levels_ksp_max_it": 1}
    multigrid |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "bjacobi"}
    multigrid |= {"mg_coarse_sub_pc_type": "lu", "pc_gamg_reuse_interpolation": True}
    # The prolongators serve until a solve fails.
    # Aggregates then follow the flow, and stop at the jumps of the coefficient.
    multigrid |= {
        "pc_gamg_threshold": 0.06 if dimension < 3 else 0.03,
        "pc_gamg_threshold_scale": 0.5,
    }
    multigrid = gmres | multigrid
    if on_definite_part:
        multigrid = multigrid_options(dimension, lean=True) | PIVOTS
        multigrid |= {"ksp_type": "gmres", "ksp_norm_type": "preconditioned", "ksp_max_it": 150}
        multigrid |= {"ksp_rtol": ROUGHLY, "ksp_atol": 1e-300}
    multigrid |= repeatable_options(matrix.comm)
    if given_options("ksp_type", "pc_type", "ksp_max_it"):
        own = (gmres if given_options("pc_type") else multigrid) | {"ksp_max_it": 10_000}
        return [Route("given", 0.0, 1.0, {k: v for k, v in own.items() if k != "ksp_pc_side"})]
    dofs = matrix.getSize()[0]
    across = 2 * _USUAL + dofs ** (
        1 / dimension
    )  # without a coarse level, a step crosses a few cells
    schwarz = gmres | {"pc_type": "asm", "sub_pc_factor_levels": 2 if dimension < 3 else 1}
    routes = [
        Route("multigrid", _SETUP, _USUAL, multigrid),
        Route("schwarz", _SETUP, across, schwarz | {"ksp_max_it": 600}),
    ]
    if factor := cholesky_options(matrix, dimension):
        direct = PIVOTS | factor | {"pc_type": "lu"}
        if matrix.comm.size == 1 and dimension < 3:  # PETSc's own is quicker to start
            direct["pc_factor_mat_solver_type"] = "petsc"
        work = 1.3 * factor_work(dofs, dimension, matrix.comm.size)
        routes.append(Route("factor", work, 2.0, direct))
        if matrix.comm.size == 1:
            return routes
    exact = {"sub_pc_type": "lu", "pc_asm_overlap": 2, "ksp_max_it": 2000}
    if largest(matrix.comm.tompi4py(), matrix.getLocalSize()[0]) > _LOCAL[dimension]:
        exact = {"sub_pc_factor_levels": 3, "ksp_max_it": 10_000}
    return [*routes, Route("subdomains", factor_work(dofs, dimension), across, schwarz | exact)]
