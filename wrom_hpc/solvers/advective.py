"""Solves with matrices that are not symmetric, one at a time, by GMRES and iterative refinement.

No residual bounds the error well when advection dominates. So each residual's equation is solved
roughly, and the sizes of those corrections, in the problem's norm, tell the error.
"""

from __future__ import annotations

import time
from collections import Counter
from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import dots, multiply, placed
from wrom_hpc.runtime.collective import largest
from wrom_hpc.runtime.options import default_options, given_options
from wrom_hpc.solvers.preconditioners import (
    PIVOTS,
    check_converged,
    cholesky_options,
    refusing,
)
from wrom_hpc.solvers.systems import ROUND_OFF, SolveFailed, Systems

_ROUGHLY, _REFINEMENTS = 1e-4, 12
# A correction's own error is taken as this many times the worst that the route has lately shown.
_CAUTION, _MEMORY = 3.0, 0.9
# Corrections that no longer shrink are round-off, if they are below this share of the solution.
_NOISE, _TINY = 1e-5, 1e-12
# Up to these dofs, by dimension, a factor comes first; and a rank may factorise its own part.
_SMALL = {1: 100_000, 2: 10_000, 3: 2_000}
_LOCAL = {1: 10**8, 2: 600_000, 3: 40_000}


def routes_for(matrix: Any, dimension: int) -> dict[str, dict[str, Any]]:
    """The options of each route, in the order of trial. Collective."""
    gmres = {**PIVOTS, "ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 60}
    gmres |= {"ksp_rtol": _ROUGHLY, "ksp_atol": 1e-300, "ksp_max_it": 120}
    multigrid = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 1000, "mg_levels_ksp_max_it": 1}
    multigrid |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "bjacobi"}
    multigrid |= {"mg_coarse_sub_pc_type": "lu", "pc_gamg_reuse_interpolation": True}
    # Aggregates then follow the flow, and stop at the jumps of the coefficient.
    multigrid |= {"pc_gamg_threshold": 0.06 if dimension < 3 else 0.03}
    multigrid |= {"pc_gamg_threshold_scale": 0.5}
    if given_options("ksp_type", "pc_type", "ksp_max_it"):
        own = {k: v for k, v in gmres.items() if k != "ksp_pc_side"} | {"ksp_max_it": 10_000}
        return {"given": own | ({} if given_options("pc_type") else multigrid)}
    schwarz = gmres | {"pc_type": "asm", "sub_pc_factor_levels": 2 if dimension < 3 else 1}
    routes = {"multigrid": gmres | multigrid, "schwarz": schwarz | {"ksp_max_it": 600}}
    if factor := cholesky_options(matrix, dimension):
        direct = {"factor": PIVOTS | factor | {"pc_type": "lu"}}
        if matrix.comm.size == 1 and dimension < 3:  # PETSc's own is quicker to start
            direct["factor"]["pc_factor_mat_solver_type"] = "petsc"
        return direct | routes if matrix.getSize()[0] <= _SMALL[dimension] else routes | direct
    exact = {"sub_pc_type": "lu", "pc_asm_overlap": 2, "ksp_max_it": 2000}
    if largest(matrix.comm.tompi4py(), matrix.getLocalSize()[0]) > _LOCAL[dimension]:
        exact = {"sub_pc_factor_levels": 3, "ksp_max_it": 10_000}
    return routes | {"subdomains": schwarz | exact}


class AdvectiveSolver:
    """As `Solver`, but errors are in the norm of the matrix `norm`. All methods are collective."""

    is_users, path = True, "petsc"

    def __init__(self, norm: Any, free: np.ndarray, dimension: int) -> None:
        self._norm, self._free, self._comm = norm, free, norm.comm.tompi4py()
        self.routes = routes_for(norm, dimension)
        self.solves: Counter[str] = Counter()
        self.iterations = 0
        self._left, self._right = norm.createVecs()
        self._solvers: dict[str, Any] = {}
        # Each route's time for a solve, and that lost to its failures, as running means.
        self._seconds: dict[str, float] = {}
        self._lost = dict.fromkeys(self.routes, 0.0)
        # How far each route's corrections are off, as a multiple of their residuals' reduction.
        self._slack: dict[str, float] = {}
        self._first_step = 1.0  # of the last solve, relative to its solution

    def count(self, route: str, iterations: int) -> None:
        self.solves[route] += 1
        self.iterations += iterations

    def _size(self, vector: np.ndarray) -> float:
        row = vector[None]
        return float(np.sqrt(np.abs(dots(self._comm, row, multiply(self._norm, row))[0])))

    def _corrected(
        self, route: str, matrix: Any, load: np.ndarray, solution: np.ndarray, reduction: float
    ) -> float:
        """Improve `solution` so as to lessen its residual that much. Returns the change's size."""
        matrix.setNearNullSpace(self._norm.getNearNullSpace())
        if (ksp := self._solvers.get(route)) is None:
            ksp = self._solvers[route] = PETSc.KSP().create(matrix.comm)
            with default_options(self.routes[route]), refusing():
                ksp.setFromOptions()
        ksp.setOperators(matrix)
        ksp.setTolerances(rtol=reduction)
        residual = load - multiply(matrix, solution[None])[0]
        with default_options(self.routes[route]), placed(self._right, residual):
            ksp.solve(self._right, self._left)
        self.iterations += ksp.getIterationNumber()
        check_converged(ksp)
        solution += (correction := self._left.array_r * self._free)
        return self._size(correction)

    def _floor(self, route: str, matrix: Any, load: np.ndarray, solution: np.ndarray) -> float:
        """What round-off in a residual can change of the solution."""
        sizes = np.abs(matrix.getDiagonal().array_r * solution) + np.abs(load)
        return self._corrected(route, matrix, ROUND_OFF * sizes, np.zeros(len(load)), 0.01)

    def _refined(
        self, route: str, matrix: Any, load: np.ndarray, solution: np.ndarray, tolerance: float
    ) -> float:
        """Each correction measures the error that the one before it left, and so the slack."""
        previous, asked, expected = np.inf, 1.0, self._first_step
        for turn in range(_REFINEMENTS + 1):
            slack = _CAUTION * self._slack.get(route, 10.0)
            # The first correction does most of the work, and the second checks it.
            wanted = tolerance / slack / expected * (0.5 if turn else 30.0)
            reduction = float(np.clip(wanted, _ROUGHLY**1.5, 0.01))
            step, size = (
                self._corrected(route, matrix, load, solution, reduction),
                self._size(solution) or 1.0,
            )
            has_stalled = not step < 0.5 * previous or turn == _REFINEMENTS
            if not turn:
                self._first_step = step / size or 1.0
            elif not has_stalled and (step > _TINY * size or route not in self._slack):
                seen = max(step / previous / asked, 1.0)
                self._slack[route] = max(seen, _MEMORY * self._slack.get(route, 0.0))
                slack = _CAUTION * self._slack[route]
            error = step * min(slack * reduction, 1.0) if turn else step
            if error <= tolerance * size:
                return error / size
            if has_stalled and (
                step <= _NOISE * size or step <= self._floor(route, matrix, load, solution)
            ):
                return step / size
            if has_stalled and (turn > 2 or not np.isfinite(step)):
                break
            previous, asked = step, reduction
            expected = step * min(slack * reduction / _CAUTION, 1.0) / size or 1.0
        raise SolveFailed(f"a relative error that stays at {step / size:.1e}")

    def _ranked(self) -> list[str]:
        """By cost. One that has not run is taken to cost as much as the dearest that has."""
        guess = max(self._seconds.values(), default=0.0)
        return sorted(self.routes, key=lambda r: self._seconds.get(r, 1.5 * guess) + self._lost[r])

    def _solve_one(
        self, matrix: Any, load: np.ndarray, solution: np.ndarray, tolerance: float
    ) -> float:
        guess, ranked = solution.copy(), self._ranked()
        self._lost = {route: _MEMORY * lost for route, lost in self._lost.items()}
        for route in ranked:
            started, error = time.perf_counter(), None
            try:
                error = self._refined(route, matrix, load, solution, tolerance)
            except SolveFailed:
                if route == ranked[-1]:
                    raise
                solution[:] = guess
                self._solvers.pop(route).destroy()
            seconds = float(largest(self._comm, time.perf_counter() - started))
            self._lost[route] = (self._lost[route] + seconds * 4 * (error is None)) / 2
            if error is not None:
                self._seconds[route] = (self._seconds.get(route, seconds) + seconds) / 2
                self.solves[route] += 1
                return error
        raise AssertionError

    def solve(
        self, systems: Systems, solutions: np.ndarray, tolerance: float, confirm: bool = False
    ) -> np.ndarray:
        """Improve `solutions` in place, and return their relative errors."""
        errors = np.zeros(len(systems))
        for index, (theta, load) in enumerate(zip(systems.thetas, systems.loads, strict=True)):
            if not dots(self._comm, load[None], load[None])[0]:
                solutions[index] = 0.0
                continue
            try:
                errors[index] = self._solve_one(
                    systems.matrix(theta), load, solutions[index], tolerance
                )
            except SolveFailed as failure:
                raise SolveFailed(str(failure), index) from None
        return errors

    def errors(self, systems: Systems, solutions: np.ndarray) -> np.ndarray:
        """Estimates of the errors, by solving for them roughly."""
        errors = np.full(len(systems), np.inf)
        for index, (theta, load) in enumerate(zip(systems.thetas, systems.loads, strict=True)):
            for route in self._ranked():
                try:
                    given = systems.matrix(theta), load, solutions[index].copy()
                    errors[index] = self._corrected(route, *given, _ROUGHLY)
                    break
                except SolveFailed:
                    self._solvers.pop(route).destroy()
        return errors

    def multiply(self, systems: Systems, rows: np.ndarray) -> np.ndarray:
        """The symmetric part of each system's matrix times its row."""
        products = np.empty(rows.shape)
        for theta, row, product in zip(systems.thetas, rows, products, strict=True):
            with placed(self._right, np.ascontiguousarray(row)):
                (matrix := systems.matrix(theta)).multTranspose(self._right, self._left)
            product[:] = (self._left.array_r + multiply(matrix, row[None])[0]) / 2
        return products
