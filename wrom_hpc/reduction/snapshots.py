"""Full solutions as coordinates in one span. The set only grows, and has no weights."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

import numpy as np

from wrom_hpc.reduction.full_model import FullModel
from wrom_hpc.reduction.span import Span
from wrom_hpc.runtime.work import State

# Shares of the tolerance: for the solver, whose noise would otherwise inflate the span; and for
# what the compression drops.
_SOLVER, _DROPPED = 0.3, 0.4
_ROUND_OFF = 1e-14


def digest(*arrays: np.ndarray) -> str:
    """Of nodes and weights, by which stored work is known as that on the same ones."""
    return hashlib.sha256(b"".join(map(np.ndarray.tobytes, arrays))).hexdigest()[:16]


class Snapshots:
    """Each is within `tolerance` of the solution at its point. Collective over all groups.

    Attributes:
        points: (M, K), those that were solved.
        failed: (M,), true where there is no stable solution. Its coordinates are zero.
        solves: how many were solved, also those of which only the span is left.
    """

    def __init__(self, full: FullModel, tolerance: float) -> None:
        self.full, self.tolerance, self.span = full, tolerance, Span(full.space)
        self.solves = 0
        self.forget_points()
        # The least true error so far. Solves are checked until one has met the tolerance.
        self._floor = np.inf

    def forget_points(self) -> None:
        """Keep only the span, for the guesses that it gives."""
        self.points = np.zeros((0, self.full.parameters.dimension))
        self.failed, self._blocks = np.zeros(0, dtype=bool), list[np.ndarray]()

    @property
    def coordinates(self) -> np.ndarray:
        """(M, span.size)."""
        size = self.span.size
        rows = [np.pad(block, [(0, 0), (0, size - block.shape[1])]) for block in self._blocks]
        return np.vstack([np.zeros((0, size)), *rows])

    def rows_of(self, points: np.ndarray) -> np.ndarray:
        """Where each point is among those that were solved; -1 if it is not."""
        rows = {bytes(point): row for row, point in enumerate(self.points)}
        return np.array(
            [rows.get(bytes(each), -1) for each in points] if rows else [-1] * len(points), int
        )

    @property
    def attainable(self) -> float:
        """The tolerance, or what round-off leaves of it at even the best point."""
        return max(self.tolerance, self._floor / _SOLVER if np.isfinite(self._floor) else 0.0)

    def state(self) -> State:
        arrays = {"points": self.points, "coordinates": self.coordinates, "failed": self.failed}
        frame = self.full.frame(self.points)
        values = frame.values | {"solves": self.solves, "tolerance": self.tolerance}
        return State(values, arrays | frame.arrays, {"span": self.span.vectors} | frame.vectors)

    def restore(self, state: State) -> None:
        self.solves = state.values["solves"]
        self.span = Span(self.full.space, state.vectors["span"])
        self.points, self.failed = state.arrays["points"], state.arrays["failed"]
        self._blocks = [state.arrays["coordinates"]]

    def solve(self, points: np.ndarray, solutions: np.ndarray, labels: Sequence[str]) -> np.ndarray:
        """Add the snapshots at these points, from guesses (B, n), and return their coordinates."""
        full, team = self.full, self.full.space.team
        errors, own = np.zeros(len(points)), slice(team.group, None, team.groups)
        tolerance = _SOLVER * self.tolerance
        confirm = self._floor > tolerance
        errors[own] = team.together(
            lambda: full.solve(points[own], solutions[own], tolerance, labels[own], confirm)
        )
        team.exchange(solutions)
        team.exchange(errors)
        failed = np.isnan(errors)
        solutions[failed], errors[failed] = 0.0, 0.0
        if confirm:
            self._floor = errors[errors > 0].min(initial=self._floor)
        self.solves += len(points)
        return self.add(points, solutions, errors, failed)

    def add(
        self, points: np.ndarray, solutions: np.ndarray, errors: np.ndarray, failed: np.ndarray
    ) -> np.ndarray:
        """The like for `solutions` that are known, with their relative `errors`."""
        full, space = self.full, self.full.space
        images = space.images(solutions)
        # A solve that has stalled within its round-off raises only its own allowance.
        shares = _DROPPED * np.maximum(self.tolerance, errors) / np.sqrt(full.contrasts(points))
        allowances = np.maximum(shares, _ROUND_OFF) * space.norms(solutions, images)
        self._blocks.append(
            self.span.extend(solutions, np.maximum(allowances, space.noise), images)
        )
        self.points, self.failed = np.vstack([self.points, points]), np.append(self.failed, failed)
        return self._blocks[-1]
