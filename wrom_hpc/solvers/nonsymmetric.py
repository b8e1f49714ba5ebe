"""An operator that is not symmetric, solved by GMRES and iterative refinement.

No residual bounds the error well when advection dominates. So each residual's equation is solved
roughly, and the sizes of those corrections, in the energy norm at the mean, tell the error.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from wrom_hpc.algebra.lanes import LANES
from wrom_hpc.algebra.vectors import dots, multiply, placed
from wrom_hpc.solvers.energy import Energy
from wrom_hpc.solvers.gmres import ROUGHLY, Route, routes_for
from wrom_hpc.solvers.ladder import Ladder
from wrom_hpc.solvers.lane_gmres import LaneRoute
from wrom_hpc.solvers.operator import Operator
from wrom_hpc.solvers.systems import ROUND_OFF, SolveFailed, Systems

_REFINEMENTS = 12
# A correction's own error is taken as this many times the worst that the route has lately shown.
_CAUTION, _MEMORY = 3.0, 0.9
# Corrections that no longer shrink are round-off, if they are below this share of the solution.
_NOISE, _TINY = 1e-5, 1e-12


class NonsymmetricOperator(Operator):
    """If it is the transpose of an `original`, the two share their ladder."""

    # With advection a Galerkin solution is far from the best one.
    is_symmetric, margin, width, path = False, 0.2, 1, "petsc"

    def __init__(self, energy: Energy, original: Operator | None = None) -> None:
        own = energy.discretisation
        super().__init__(energy, own.transposed if original else own.terms)
        self._original, self._norm = original, energy.mean_matrix
        self.ladder = (
            original.ladder if original else Ladder(routes_for(self._norm, energy.dimension))
        )
        if not original and LaneRoute.serves(self._norm):
            self.ladder.rungs.append(
                LaneRoute(self.ladder.rungs[0], self.terms, energy.mean_weights)
            )
            self.width, self.path = LANES, "lanes"
        self._work = self._norm.createVecs()
        # How far each route's corrections are off, as a multiple of their residuals' reduction.
        self._slack: dict[Route, float] = {}
        self._first_step = 1.0  # of the last solve, relative to its solution

    @cached_property
    def transposed(self) -> Operator:
        return self._original or NonsymmetricOperator(self.energy, self)

    def _sizes(self, rows: np.ndarray) -> np.ndarray:
        return self.norms_at_mean(rows, rows)

    def _corrected(
        self, route: Route, loads: np.ndarray, solutions: np.ndarray, reduction: float
    ) -> np.ndarray:
        """Improve `solutions`, to lessen their residuals that much. Returns the steps' sizes."""
        solutions += (changes := route.corrections(loads, solutions, reduction) * self.terms.free)
        return self._sizes(changes)

    def _floors(self, route: Route, systems: Systems, solutions: np.ndarray) -> np.ndarray:
        """What round-off in the residuals can change of the solutions."""
        diagonals = [systems.matrix(theta).getDiagonal().array for theta in systems.thetas]
        sizes = np.abs(diagonals * solutions) + np.abs(systems.loads)
        return self._corrected(route, ROUND_OFF * sizes, np.zeros(sizes.shape), 0.01)

    def _refined(
        self, route: Route, systems: Systems, solutions: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Each correction measures the error that the one before it left, and so the slack."""
        route.use(systems, self._norm)
        previous, errors = np.full((2, len(systems)), np.inf)
        asked, expected, is_open = 1.0, self._first_step, errors > 0
        for turn in range(_REFINEMENTS + 1):
            slack = _CAUTION * self._slack.get(route, 10.0)
            # The first correction does most of the work, and the second checks it.
            wanted = tolerance / slack / expected * (0.5 if turn else 30.0)
            reduction = float(np.clip(wanted, ROUGHLY**1.5, 0.01))
            steps = self._corrected(route, systems.loads, solutions, reduction)
            sizes = np.where((sizes := self._sizes(solutions)) == 0, 1.0, sizes)
            shares, stalled = steps / sizes, ~(steps < 0.5 * previous) | (turn == _REFINEMENTS)
            telling = is_open & ~stalled & ((shares > _TINY) | (route not in self._slack))
            if not turn:
                self._first_step = shares.max() or 1.0
            elif telling.any():
                seen = max((steps[telling] / previous[telling]).max() / asked, 1.0)
                self._slack[route] = max(seen, _MEMORY * self._slack.get(route, 0.0))
                slack = _CAUTION * self._slack[route]
            left = shares * (min(slack * reduction, 1.0) if turn else 1.0)
            errors[is_open] = np.where(left <= tolerance, left, shares)[is_open]
            is_open &= ~(left <= tolerance) & ~(stalled & (shares <= _NOISE))
            if (is_open & stalled).any():
                is_open &= ~(stalled & (steps <= self._floors(route, systems, solutions)))
            if not is_open.any():
                return errors
            if (is_open & stalled & ((turn > 2) | ~np.isfinite(steps))).any():
                break
            previous, asked = steps, reduction
            expected = shares[is_open].max() * min(slack * reduction / _CAUTION, 1.0) or 1.0
        raise SolveFailed(f"a relative error that stays at {shares[is_open].max():.1e}")

    def _solve(
        self, systems: Systems, solutions: np.ndarray, tolerance: float, confirm: bool
    ) -> np.ndarray:
        errors = np.where(dots(self.comm, systems.loads, systems.loads) == 0, 0.0, np.nan)
        solutions[errors == 0] = 0.0

        def attempt(route: Route, _: int | None) -> np.ndarray:
            """What one route has solved stays, if it fails at the next system."""
            while len(rows := np.flatnonzero(np.isnan(errors))[: route.width]):
                own = solutions[rows]
                try:
                    errors[rows] = self._refined(route, systems[rows], own, tolerance)
                except SolveFailed as failure:
                    route.reset()
                    raise SolveFailed(str(failure), int(rows[0])) from None
                solutions[rows] = own
            return errors

        count = int(np.isnan(errors).sum())
        widest = self.width if systems.kind == "terms" else 1
        return self.ladder.climb(count, self._expected(widest), attempt) if count else errors

    def _expected(self, widest: int) -> dict[Route, float]:
        return {route: route.expected for route in self.ladder.rungs if route.width <= widest}

    def errors(self, systems: Systems, solutions: np.ndarray) -> np.ndarray:
        """Estimates, by solving for them roughly."""
        return np.array([*map(partial(self._error, systems), range(len(systems)), solutions)])

    def _error(self, systems: Systems, index: int, solution: np.ndarray) -> float:
        own = systems[index : index + 1]
        for _, route in self.ladder.ranked(1, self._expected(1)):
            try:
                route.use(own, self._norm)
                return self._corrected(route, own.loads, solution[None].copy(), ROUGHLY)[0]
            except SolveFailed:
                route.reset()
        return np.inf

    def multiply(self, systems: Systems, rows: np.ndarray) -> np.ndarray:
        products = np.empty(rows.shape)
        for theta, row, product in zip(systems.thetas, rows, products, strict=True):
            with placed(self._work[0], np.ascontiguousarray(row)):
                (matrix := systems.matrix(theta)).multTranspose(*self._work)
            product[:] = (self._work[1].array_r + multiply(matrix, row[None])[0]) / 2
        return products

    def contrasts(self, thetas: np.ndarray) -> np.ndarray:
        return np.ones(len(thetas))

    def reduced_norms(self, loads: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        return np.linalg.norm(coordinates, axis=1)

    def norms_at_mean(self, loads: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(dots(self.comm, solutions, multiply(self._norm, solutions))))

    def dual_norms(self, functionals: np.ndarray) -> np.ndarray:
        return self.dual_norm(0.5).norms(functionals)
