"""The solver of a run: it sends each batch of systems by the route that costs least.

shared: the preconditioner of the mean parameter, whose iterations grow with the contrast.
adapted: its prolongators, with each node's own matrices on all levels. Only in lanes.
factor: a sparse Cholesky factor of each node's matrix.
renewed: GAMG set up anew for each node.
"""

from __future__ import annotations

import itertools
import time
from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np

from wrom_hpc.algebra.lanes import LANES, LaneOperator
from wrom_hpc.algebra.terms import Terms
from wrom_hpc.runtime.collective import largest
from wrom_hpc.runtime.options import given_options
from wrom_hpc.solvers.batches import LaneKrylov
from wrom_hpc.solvers.krylov import Gauge, PlainKrylov
from wrom_hpc.solvers.multigrid import AdaptedCycle
from wrom_hpc.solvers.preconditioners import (
    cholesky_options,
    configured,
    has_users_solver,
    multigrid_options,
)
from wrom_hpc.solvers.riesz import Approximation
from wrom_hpc.solvers.systems import Method, SolveFailed, Systems, refine

# Up to this many expected iterations no other route is tried, so a mild problem is always solved
# the same way.
_FEW_ITERATIONS = 50
# A route is given up when it has cost this many times the next one's estimate.
_PATIENCE = 4
_MOST_ITERATIONS = 10_000


class Solver:
    """Solves with any A(theta). All methods are collective over one group of ranks.

    Attributes:
        mean: the preconditioner of the mean parameter's matrix.
        solves: how many systems each route has solved.
    """

    def __init__(self, terms: Terms, mean_matrix: Any, noise: np.ndarray, dimension: int) -> None:
        self._terms, self._comm, self._dimension = terms, terms.comm, dimension
        self.is_users = has_users_solver()
        # A user's limit on the iterations would mean nothing if another route stepped in.
        self._pinned = self.is_users or bool(given_options("ksp_max_it"))
        self._cholesky = cholesky_options(mean_matrix, dimension)
        insist = self._pinned or not self._cholesky
        self.mean = Approximation(mean_matrix, noise, dimension, "", not self.is_users, insist)
        self.solves: Counter[str] = Counter()
        self._methods: dict[tuple[str, bool], Method] = {}
        self._seconds: dict[str, float] = {}  # of each route's last batch, or system
        self._calibration = 1.0
        self._renewed: Any = None
        self._other_iterations = 0

    @property
    def iterations(self) -> int:
        return self._other_iterations + sum(each.iterations for each in self._methods.values())

    @property
    def path(self) -> str:
        return "petsc" if self.mean.cycle is None else "lanes"

    def count(self, route: str, iterations: int) -> None:
        """Take note of a solve that went another way."""
        self.solves[route] += 1
        self._other_iterations += iterations

    @cached_property
    def _operator(self) -> LaneOperator:
        return LaneOperator(self._terms, self.mean.matrix)

    def _method(self, route: str, systems: Systems) -> Method:
        in_lanes = self._in_lanes(route, systems)
        if (route, in_lanes) not in self._methods:
            self._methods[route, in_lanes] = self._new_method(route, in_lanes, systems)
        return self._methods[route, in_lanes]

    def _in_lanes(self, route: str, systems: Systems) -> bool:
        fits = systems.kind != "foreign" and self.mean.cycle is not None
        return fits and route in ("shared", "adapted")

    def _new_method(self, route: str, in_lanes: bool, systems: Systems) -> Method:
        mean, cycle = self.mean, self.mean.cycle
        if in_lanes and cycle is not None:
            cycle = cycle if route == "shared" else AdaptedCycle(cycle, self._operator)
            gauge = Gauge(mean.lowest, route == "shared")
            return LaneKrylov(self._operator, cycle, gauge, *mean.conditioning)
        if route == "shared":
            # A direct solver of the user's has to factorise each matrix.
            shared = mean.ksp.getType() != "preonly"
            mean.ksp.getPC().setReusePreconditioner(shared)
            return PlainKrylov(mean.ksp, Gauge(mean.lowest_of_petsc, shared))
        if route == "factor":
            assert self._cholesky is not None
            ksp = configured(systems.matrix(systems.thetas[0]), self._cholesky, "factor_")
            return PlainKrylov(ksp, Gauge(1.0, shared=False))
        return PlainKrylov(mean.ksp, Gauge(mean.lowest or 0.1, shared=False), self._renew)

    def _renew(self, matrix: Any) -> Any:
        if self._renewed is not None:
            self._renewed.destroy()
        matrix.setNearNullSpace(self.mean.matrix.getNearNullSpace())
        options = {"pc_gamg_agg_nsmooths": 1}
        self._renewed = configured(
            matrix, multigrid_options(self._dimension) | options, "", ritz=True
        )
        return self._renewed

    def _expected_iterations(self, contrast: float, tolerance: float) -> float:
        ratio = contrast / (self.mean.lowest or 1e-300)
        return 0.5 * np.sqrt(ratio) * np.log(2 * np.sqrt(ratio) / tolerance)

    def _ranked(self, systems: Systems, tolerance: float) -> list[tuple[float, str]]:
        """The routes with their costs in seconds, cheapest first.

        A route that has not run yet gets a hopeful guess, in iterations of the shared one.
        """
        if self._pinned:
            return [(0.0, "shared")]
        count, step = len(systems), self.mean.iteration_seconds
        in_lanes = self._in_lanes("shared", systems)
        expected = self._expected_iterations((systems.betas / systems.alphas).max(), tolerance)
        shared = self._calibration * expected * step * (1 if self.mean.cycle else count)
        costs = {"shared": 0.0 if expected <= _FEW_ITERATIONS else shared}
        at_best = self._expected_iterations(1.0, tolerance)
        if in_lanes and self.mean.lowest:
            costs["adapted"] = self._seconds.get("adapted", (2 * count + at_best) * step)
        if self._cholesky:
            dofs = self.mean.matrix.getSize()[0]
            guess = 2 + (dofs / 500 if self._dimension == 3 else np.sqrt(dofs) / 15)
            costs["factor"] = count * self._seconds.get("factor", guess * step)
        costs["renewed"] = count * self._seconds.get("renewed", (30 + min(at_best, 300)) * step)
        if not self.mean.lowest:
            del costs["shared"]
        return sorted((cost, route) for route, cost in costs.items())

    def solve(
        self, systems: Systems, solutions: np.ndarray, tolerance: float, confirm: bool = False
    ) -> np.ndarray:
        """Improve `solutions` in place, and return their relative errors; see `refine`."""
        errors = np.zeros(len(systems))
        for start in range(0, len(systems), LANES):
            part = slice(start, start + LANES)
            try:
                errors[part] = self._solve_batch(systems[part], solutions[part], tolerance, confirm)
            except SolveFailed as failure:
                raise SolveFailed(str(failure), start + failure.index) from None
        solutions *= self._terms.free
        return errors

    def _solve_batch(
        self, systems: Systems, solutions: np.ndarray, tolerance: float, confirm: bool
    ) -> np.ndarray:
        ranked = self._ranked(systems, tolerance)
        for (_, route), (next_cost, _) in itertools.pairwise(ranked):
            limit = int(
                np.clip(_PATIENCE * next_cost / self.mean.iteration_seconds, 200, _MOST_ITERATIONS)
            )
            guesses = None if route == "shared" else solutions.copy()
            try:
                return self._by_route(route, systems, solutions, tolerance, confirm, limit)
            except SolveFailed:
                self._seconds[route] = _PATIENCE * max(next_cost, self._seconds.get(route, 0.0))
                self._calibration *= _PATIENCE if route == "shared" else 1
                solutions[:] = 0.0 if guesses is None else guesses
        last = None if self._pinned else _MOST_ITERATIONS
        return self._by_route(ranked[-1][1], systems, solutions, tolerance, confirm, last)

    def _by_route(
        self,
        route: str,
        systems: Systems,
        solutions: np.ndarray,
        tolerance: float,
        confirm: bool,
        limit: int | None,
    ) -> np.ndarray:
        is_new = (route, self._in_lanes(route, systems)) not in self._methods
        method = self._method(route, systems)
        errors, started, before = np.zeros(len(systems)), time.perf_counter(), method.iterations
        for start in range(0, len(systems), method.width):
            part = slice(start, start + method.width)
            try:
                errors[part] = refine(
                    method, systems[part], solutions[part], tolerance, confirm, limit, self._comm
                )
            except SolveFailed as failure:
                raise SolveFailed(str(failure), start + failure.index) from None
        seconds = float(largest(self._comm, time.perf_counter() - started))
        if route == "shared":
            expected = self._expected_iterations((systems.betas / systems.alphas).max(), tolerance)
            self._calibration = max((method.iterations - before) / len(systems) / expected, 0.1)
        elif not (is_new and len(systems) == 1):  # whose time is mostly that of setting up
            self._seconds[route] = seconds / (len(systems) if method.width == 1 else 1)
        self.solves[route] += len(systems)
        return errors

    def multiply(self, systems: Systems, rows: np.ndarray) -> np.ndarray:
        """Each system's matrix times its row."""
        return self._each("multiply", systems, rows)

    def errors(self, systems: Systems, solutions: np.ndarray) -> np.ndarray:
        """Bounds of the errors in the energy norm, from the true residuals."""
        if not self.mean.lowest:
            return np.full(len(systems), np.inf)
        return self._each("errors", systems, systems.loads - self.multiply(systems, solutions))

    def _each(self, operation: str, systems: Systems, rows: np.ndarray) -> np.ndarray:
        method, results = self._method("shared", systems), []
        for start in range(0, len(systems), method.width):
            method.use(systems[start : start + method.width])
            results.append(getattr(method, operation)(rows[start : start + method.width]))
        return np.concatenate(results)
