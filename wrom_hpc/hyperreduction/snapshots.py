"""Solutions of the true problem at every node, as coordinates in a growing span."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from wrom_hpc.errors import WromError
from wrom_hpc.hyperreduction.candidates import Candidates
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.quadrature import results
from wrom_hpc.reduction.span import Span
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study.settings import Solver

_SOLVER, _DROPPED = 0.3, 0.4  # shares of the tolerance
_BATCH = 8
# The model that guesses: its modes, the points of each term, and when it is renewed for good.
_GUESS_MODES, _GUESS_POINTS, _GUESS_UNTIL = 16, 4000, 128
# The run fails if fewer than this share of the nodes have a solution, as soon as so many are tried.
_LEAST_SOLVED, _TRIED = 0.02, 128


def guesses(truth: Truth, model: ModelData, basis: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A model's solutions (M, n), with zero where it has none. Collective over the group."""
    coordinates = results.at_sizes(model, points, [len(basis)], with_outputs=False)[0][0]
    return np.nan_to_num(truth.comm.bcast(coordinates)) @ basis


class TrueSnapshots:
    """As `Work`. The result is `span`, and a row of `coordinates` for each of `points`.

    That row is zero for a point that is not among the `solved`.
    """

    def __init__(
        self, truth: Truth, points: np.ndarray, labels: Sequence[str], solver: Solver
    ) -> None:
        self._truth, self._points, self._labels, self._settings = truth, points, labels, solver
        self.total, self.solves, self.span = len(points), 0, Span(truth)
        self._blocks: list[np.ndarray] = []
        self._guess: Callable[[np.ndarray], np.ndarray] | None = None
        self._guessed_from, self._failed = 0, list[int]()

    @property
    def coordinates(self) -> np.ndarray:
        size = self.span.size
        padded = (np.pad(block, [(0, 0), (0, size - block.shape[1])]) for block in self._blocks)
        return np.vstack([np.zeros((0, size)), *padded])

    @property
    def solved(self) -> np.ndarray:
        """The indices of the points that have a solution."""
        return np.setdiff1d(np.arange(self.solves), self._failed)

    def state(self) -> State:
        arrays = {"coordinates": self.coordinates}
        return State(
            {"solves": self.solves, "failed": self._failed}, arrays, {"span": self.span.vectors}
        )

    def restore(self, state: State) -> bool:
        self.solves, self._blocks = state.values["solves"], [state.arrays["coordinates"]]
        self._failed = state.values.get("failed", [])
        self.span = Span(self._truth, state.vectors["span"])
        return True

    def _renew_guesses(self) -> None:
        """A rough model from the snapshots so far, whenever their number has doubled."""
        is_due = self.solves >= 2 * self._guessed_from and self._guessed_from < _GUESS_UNTIL
        if self._settings.recycle and self.span.size and is_due:
            truth, coordinates = self._truth, self.coordinates[:_GUESS_UNTIL]
            modes = np.linalg.svd(coordinates, full_matrices=False)[2][:_GUESS_MODES]
            basis = truth.team.agree(modes) @ self.span.vectors
            scale = float(np.linalg.norm(coordinates) / np.sqrt(len(coordinates)))
            model = Candidates(truth, basis, scale, _GUESS_POINTS).sampled(_GUESS_POINTS)
            self._guess, self._guessed_from = partial(guesses, truth, model, basis), self.solves

    def _solve(self, nodes: range, solutions: np.ndarray, errors: np.ndarray) -> None:
        points, labels = self._points[nodes], [self._labels[node] for node in nodes]
        if self._guess and len(points):
            solutions[:] = self._guess(points)
        tolerance = _SOLVER * self._settings.tolerance
        errors[:] = self._truth.pointwise.solve(points, solutions, tolerance, labels)[1]

    def steps(self) -> Iterator[int]:
        truth, team = self._truth, self._truth.team
        while self.solves < self.total:
            self._renew_guesses()
            nodes = range(self.total)[self.solves : self.solves + _BATCH * team.groups]
            solutions, errors = np.zeros((len(nodes), truth.size)), np.zeros(len(nodes))
            own = slice(team.group, None, team.groups)
            team.together(partial(self._solve, nodes[own], solutions[own], errors[own]))
            team.exchange(solutions)
            team.exchange(errors)
            failed = np.isnan(errors)
            solutions[failed], errors[failed] = 0.0, 0.0
            self._failed += np.array(nodes)[failed].tolist()
            shares = np.maximum(_DROPPED * self._settings.tolerance, errors)
            noise = max(truth.noise, truth.pointwise.noise)
            allowances = np.maximum(shares * truth.norms(solutions), noise)
            self._blocks.append(self.span.extend(solutions, allowances))
            self.solves += len(nodes)
            self._require_some()
            yield self.solves

    def _require_some(self) -> None:
        count, is_due = len(self._failed), self.solves >= min(self.total, _TRIED)
        if is_due and self.solves - count < _LEAST_SOLVED * self.solves:
            failure = max(self._truth.team.world.allgather(self._truth.pointwise.failure))
            raise WromError(
                f"the problem has no stable solution at {count} of the {self.solves} training "
                f"nodes that were tried, as in a thermal runaway: {failure}. Check the formulas "
                "that use the solution, and the parameters' bounds. If a few per cent of the draws "
                "should have one, give [training] more nodes"
            )
