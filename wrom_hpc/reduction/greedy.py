"""The weighted greedy algorithm: Algorithm 1 of the paper."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from wrom_hpc.reduction.snapshots import Snapshots, digest
from wrom_hpc.reduction.training import Predictor
from wrom_hpc.runtime.work import State

_EXPONENTS = {"none": 0.0, "sqrt-density": 0.5, "density": 1.0}
# Errors this close count as equal, so that round-off does not pick among symmetric points.
TIE = 1e-6
# A snapshot adds a mode if more than this many of its tolerances lie outside the basis.
_NOVEL = 0.75


def greedy_weights(log_density: np.ndarray, weight: str) -> np.ndarray:
    """w(y), scaled to a largest value of 1. An infinite density counts as the largest finite."""
    finite = log_density[np.isfinite(log_density)]
    if not _EXPONENTS[weight] or not len(finite):
        return np.ones(len(log_density))
    return np.exp(_EXPONENTS[weight] * np.minimum(log_density - finite.max(), 0.0))


def greedy_label(index: int) -> str:
    return f"training node {index}" if index else "the mode"


class Errors(Protocol):
    """What the greedy chooses by. Errors within the share `tie` of each other count as equal."""

    tie: float

    def __call__(self, snapshots: Snapshots, modes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(2, M): a growing basis's errors at the points, and the norms of the solutions."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


class Distances:
    """The `Errors` of the strong greedy: the distances of snapshots that are all there."""

    tie = TIE

    def __call__(self, snapshots: Snapshots, modes: np.ndarray, points: np.ndarray) -> np.ndarray:
        rows = snapshots.rows_of(points)
        own = snapshots.coordinates[rows] * (rows >= 0)[:, None]
        sizes = np.linalg.norm([own - own @ modes.T @ modes, own], axis=2)
        return snapshots.full.space.team.agree(sizes)

    def state(self) -> State:
        return State({})

    def restore(self, state: State) -> None:
        pass


class Greedy:
    """As `Work`. It starts at the first of the `points`, and stops at `size` or at `tolerance`.

    `estimates[n - 1]` is the largest weighted error over the points with n modes, relative to the
    largest weighted norm of a solution.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        predictor: Predictor,
        errors: Errors,
        points: np.ndarray,
        weights: np.ndarray,
        size: int | None,
        tolerance: float | None,
    ) -> None:
        self.snapshots, self._predictor, self._errors = snapshots, predictor, errors
        self._points, self._weights, self._size, self._tolerance = points, weights, size, tolerance
        self.total = size or len(points)
        self._modes = np.zeros((0, 0))  # orthonormal, in the coordinates of the snapshots' span
        self._chosen: list[int] = []  # indices of the points
        self._useful: list[int] = []  # those of them that added a mode
        self._estimates: list[float] = []
        self._next: int | None = 0

    def steps(self) -> Iterator[int]:
        while self.stop_reason is None:
            assert self._next is not None
            self._chosen.append(self._next)
            grew = self._extend(self._snapshot(self._next))
            if grew or not len(self._modes):  # the first solution may be zero
                errors, norms = self._weights * self._errors(
                    self.snapshots, self._modes, self._points
                )
                if grew:
                    self._useful.append(self._next)
                    self._estimates.append(
                        float(errors.max() / norms.max()) if norms.any() else 1.0
                    )
                errors[self._chosen] = 0.0
                best = int(np.argmax(errors >= (1 - self._errors.tie) * errors.max()))
                self._next = best if errors[best] > 0 else None
            else:  # the worst point is resolved to the snapshots' tolerance, and so are all
                self._next = None
            yield len(self._modes)

    def _snapshot(self, index: int) -> np.ndarray:
        snapshots, point = self.snapshots, self._points[index : index + 1]
        if (row := snapshots.rows_of(point)[0]) >= 0:
            return snapshots.coordinates[row]
        return snapshots.solve(
            point, self._predictor.guesses(snapshots, point), [greedy_label(index)]
        )[0]

    def _extend(self, snapshot: np.ndarray) -> bool:
        """Add what is new in a snapshot, by Gram-Schmidt; whether there was anything."""
        space = self.snapshots.full.space
        modes = np.pad(self._modes, [(0, 0), (0, len(snapshot) - self._modes.shape[1])])
        new = snapshot - modes @ snapshot @ modes
        new -= modes @ new @ modes
        least = max(_NOVEL * self.snapshots.tolerance * np.linalg.norm(snapshot), space.noise)
        if (length := np.linalg.norm(new)) > least:
            modes = np.vstack([modes, new / length])
        before, self._modes = len(self._modes), space.team.agree(modes)
        return len(self._modes) > before

    def _outcome(self) -> tuple[int, str | None]:
        """The size of the basis, and the reason if it is final."""
        for size, estimate in enumerate(self._estimates, start=1):
            if self._tolerance is not None and estimate <= self._tolerance:
                return size, "tolerance"
            if size == self._size:
                return size, "size"
        return len(self._estimates), "exhaustion" if self._next is None else None

    @property
    def modes(self) -> np.ndarray:
        """The basis, in the coordinates of the snapshots' span."""
        return self._modes[: self._outcome()[0]]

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

    def state(self) -> State:
        own, others = self.snapshots.state(), self._errors.state()
        values = {"chosen": self._chosen, "useful": self._useful, "estimates": self._estimates}
        values = own.values | others.values | values | {"next": self._next}
        values["nodes"] = digest(self._points, self._weights)
        return State(
            values,
            own.arrays | others.arrays | {"modes": self._modes},
            own.vectors | others.vectors,
        )

    def restore(self, state: State) -> bool:
        """Of any other work it takes the snapshots."""
        self.snapshots.restore(state)
        own = digest(self._points, self._weights)
        if state.values.get("nodes", own) != own or "chosen" not in state.values:
            return True
        self._errors.restore(state)
        self._chosen, self._estimates = state.values["chosen"], state.values["estimates"]
        self._useful, self._next = state.values["useful"], state.values["next"]
        self._modes = state.arrays["modes"]
        return True
