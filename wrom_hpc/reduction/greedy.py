"""The weighted greedy algorithm: Algorithm 1 of the paper."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from wrom_hpc.errors import WromError
from wrom_hpc.reduction.residual import ResidualTable
from wrom_hpc.reduction.span import Galerkin, Span
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study.settings import Reduction, Solver

_EXPONENTS = {"none": 0.0, "sqrt-density": 0.5, "density": 1.0}
# The snapshots' share of the tolerance. The rest is room for the bound's overestimate, so that
# it is small at the points already chosen.
_SOLVER = 0.2
# Bounds this close count as equal, so that round-off does not pick among symmetric points.
# The second is for dual norms by multigrid, which differ a little with the partition.
_TIE, _ROUGH_TIE = 1e-6, 2e-3
_GAP = 1e-3


def greedy_weights(log_density: np.ndarray, weight: str) -> np.ndarray:
    """w(y), scaled to a largest value of 1. An infinite density counts as the largest finite."""
    finite = log_density[np.isfinite(log_density)]
    if not _EXPONENTS[weight] or not len(finite):
        return np.ones(len(log_density))
    return np.exp(_EXPONENTS[weight] * np.minimum(log_density - finite.max(), 0.0))


class Greedy:
    """Builds `basis` and its residual `table`, as `Work`.

    `estimates[n - 1]` is the largest weighted bound over the training set with n modes,
    relative to the largest weighted norm of a reduced solution.
    """

    def __init__(
        self, truth: Truth, nodes: np.ndarray, solver: Solver, reduction: Reduction
    ) -> None:
        self._truth, self._snapshot_tolerance = truth, solver.tolerance
        self._recycle = solver.recycle
        self._size, self._tolerance = reduction.size, reduction.tolerance
        self._points = np.vstack([truth.parameters.mode, nodes])
        weights = greedy_weights(truth.parameters.log_density(nodes), reduction.weight)
        self._weights = np.concatenate([[0.0], weights])
        self.total = self._size or len(self._points)
        self._span, self._galerkin = Span(truth), Galerkin(truth)
        self.table = ResidualTable(truth, truth.dual_norm(0.1 * _ROUGH_TIE))
        self._tie = _TIE if self.table.dual.exact else _ROUGH_TIE
        self._chosen: list[int] = []  # indices of the points solved: 0 is the mode
        self._useful: list[int] = []  # those of them that added a mode
        self._estimates: list[float] = []
        self._next: int | None = 0

    def _outcome(self) -> tuple[int, str | None]:
        """The size of the basis, and the reason if it is final."""
        for size, estimate in enumerate(self._estimates, start=1):
            if self._tolerance is not None and estimate <= self._tolerance:
                return size, "tolerance"
            if size == self._size:
                return size, "size"
        return len(self._estimates), "exhaustion" if self._next is None else None

    @property
    def basis(self) -> np.ndarray:
        return self._span.vectors[: self._outcome()[0]]

    @property
    def estimates(self) -> list[float]:
        return self._estimates[: self._outcome()[0]]

    @property
    def chosen_points(self) -> np.ndarray:
        """The points of the basis's snapshots, in order."""
        return self._points[self._useful[: self._outcome()[0]]]

    @property
    def stop_reason(self) -> str | None:
        return self._outcome()[1]

    @property
    def solves(self) -> int:
        return len(self._chosen)

    def state(self) -> State:
        table = self.table.state()
        values = {
            "solves": self.solves,
            "chosen": self._chosen,
            "useful": self._useful,
            "estimates": self._estimates,
            "next": self._next,
        }
        return State(
            values | table.values, table.arrays, {**table.vectors, "basis": self._span.vectors}
        )

    def restore(self, state: State) -> bool:
        self._chosen, self._estimates = state.values["chosen"], state.values["estimates"]
        self._useful, self._next = state.values["useful"], state.values["next"]
        self._span = Span(self._truth, state.vectors["basis"])
        self.table.restore(state)
        return True

    def approximate(self, points: np.ndarray) -> np.ndarray:
        """Initial guesses, (M, n), for full solves at any points. Collective."""
        self._galerkin.update(self._span.vectors)
        return self._galerkin.approximate(points, self._span.vectors)

    def steps(self) -> Iterator[int]:
        while self.stop_reason is None:
            assert self._next is not None
            grew = self._extend(self._next)
            if grew or not self._span.size:  # the solution at the mode may be zero
                bounds, scale = self._weighted_bounds()
                if grew:
                    self._useful.append(self._next)
                    self._estimates.append(float(bounds.max() / scale) if scale else 1.0)
                bounds[self._chosen] = 0.0
                best = int(np.argmax(bounds >= (1 - self._tie) * bounds.max()))
                self._next = best if bounds[best] > 0 else None
            else:  # the worst point is resolved to the solver's tolerance, and so are all
                self._next = None
            yield self._span.size

    def _extend(self, index: int) -> bool:
        """Solve at a point and add what is new in the solution; whether there was anything."""
        truth, point = self._truth, self._points[index]
        solution = self.approximate(point[None]) * self._recycle
        label = f"training node {index}" if index else "the mode"
        points, tolerance = point[None][: truth.team.group == 0], _SOLVER * self._snapshot_tolerance
        truth.team.together(
            lambda: truth.solve(
                truth.systems(points), solution[: len(points)], tolerance, [label], points
            )
        )
        truth.team.exchange(solution)
        self._chosen.append(index)
        before = self._span.size
        allowance = 0.5 * self._snapshot_tolerance * truth.norms(solution)
        self._span.extend(solution, np.maximum(allowance, truth.noise))
        self._galerkin.update(self._span.vectors)
        self.table.update(self._span.vectors)
        return self._span.size > before

    def _weighted_bounds(self) -> tuple[np.ndarray, float]:
        """w(y) times the error bound at every point, and the largest w(y) |u_N(y)|."""
        truth = self._truth
        certificate = self.table.certificate(self._span.size, final=False)

        def share(part: slice) -> np.ndarray:
            points = self._points[part]
            thetas, loads = truth.coefficients.operator(points), truth.coefficients.load(points)
            coordinates = self._galerkin.solve(thetas, loads)
            alphas = truth.coercivity(thetas)
            if truth.coercivity.constraints is not None:  # a gap between them is no reason to stop
                alphas = np.where(alphas > 0, alphas, _GAP * truth.coercivity.constant)
            bounds = certificate.residual_norms(thetas, loads, coordinates) / alphas
            bounds[alphas <= 0] = np.inf
            return np.column_stack([bounds, np.linalg.norm(coordinates, axis=1)])

        table = truth.team.spread(share, len(self._points))
        for index in np.flatnonzero(~np.isfinite(table).all(axis=1)):
            raise WromError(
                f"the error bound is not finite at the point {self._points[index].tolist()}: "
                "the problem's coercivity has no positive lower bound there"
            )
        return self._weights * table[:, 0], float((self._weights * table[:, 1]).max())
