"""A pass over a weighted training set: step 2 of the paper's Algorithm 2."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom_hpc.errors import WromError
from wrom_hpc.reduction.pod import SnapshotOperator
from wrom_hpc.reduction.snapshots import Snapshots, digest
from wrom_hpc.runtime.work import State

BATCH = 8  # solves of one group at a time
_POOL = 512  # nodes that a predictor sees at a time
# The pass fails if fewer than this share of the nodes have a solution, once so many are tried.
_LEAST_SOLVED, _TRIED = 0.02, 128


@dataclass(frozen=True)
class Triage:
    """Of some points, by their indices: those that are to be solved next, with their `guesses`;
    and those that are `resolved` without a solve, with their `coordinates` in the span.
    """

    chosen: np.ndarray
    guesses: np.ndarray
    resolved: np.ndarray
    coordinates: np.ndarray


class Predictor:
    """What the snapshots so far tell of further solutions. This one knows nothing. Collective.

    Attributes:
        margin: the share of the snapshots' tolerance that their span must be exact to.
        choice: among how many points it can pick one to solve, at little cost.
        values: what a checkpoint has to keep of it.
    """

    margin, choice = 1.0, 1

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}

    def guesses(self, snapshots: Snapshots, points: np.ndarray) -> np.ndarray:
        """(M, n)."""
        return np.zeros((len(points), snapshots.full.space.size))

    def rest(self) -> None:
        """Free what only `triage` needs."""

    def batch(self, snapshots: Snapshots) -> int:
        """A long span is read from memory for each batch, which more rows repay."""
        groups = snapshots.full.space.team.groups
        return BATCH * max(2 * groups, min(snapshots.span.size // (4 * BATCH), 4))

    def triage(self, snapshots: Snapshots, points: np.ndarray, waiting: int) -> Triage:
        """Of the first of so many `waiting` points."""
        chosen = np.arange(min(self.batch(snapshots), len(points)))
        return Triage(chosen, self.guesses(snapshots, points[chosen]), chosen[:0], np.zeros((0, 0)))


def node_label(index: int) -> str:
    return f"training node {index + 1}"


def shuffled(nodes: np.ndarray) -> np.ndarray:
    """The order of a pass, since neighbours in a tensor rule differ in few parameters."""
    return np.random.default_rng(0).permutation(nodes)


class Training:
    """As `Work`. It adds to `snapshots` what the nodes need, and the result is `operator`.

    A node that needs no solve leaves only its share of that operator, so memory does not grow with
    the rule. Other weights take another pass, which repeats no solve.
    """

    _is_whole = True  # no further nodes will follow

    def __init__(
        self,
        snapshots: Snapshots,
        predictor: Predictor,
        nodes: np.ndarray,
        weights: np.ndarray,
        label: Callable[[int], str] = node_label,
    ) -> None:
        self.snapshots, self.predictor = snapshots, predictor
        self._nodes, self._weights, self._label = nodes, weights, label
        self.total, self._done = len(weights), weights == 0
        self.operator, self._digest = SnapshotOperator.empty(), digest(nodes, weights)

    @property
    def is_known(self) -> bool:
        """Whether all its nodes are among the snapshots already."""
        return bool((self.snapshots.rows_of(self._nodes[~self._done]) >= 0).all())

    def state(self) -> State:
        own = self.snapshots.state()
        arrays = own.arrays | vars(self.operator) | {"done": self._done}
        values = {"predictor": self.predictor.values, "nodes": self._digest}
        return State(own.values | values, arrays, own.vectors)

    def restore(self, state: State) -> bool:
        """Of any other work it takes the snapshots."""
        self.snapshots.restore(state)
        self.predictor.values |= state.values.get("predictor", {})
        if state.values.get("nodes", self._digest) == self._digest and "done" in state.arrays:
            self.operator = SnapshotOperator(state.arrays["positive"], state.arrays["negative"])
            self._done = state.arrays["done"]
        return True

    def steps(self) -> Iterator[int]:
        for nodes, coordinates in self.batches():
            self.operator = self.operator.added(self._weights[nodes], coordinates)
            yield int(self._done.sum())

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield nodes, (M,), and the coordinates of their solutions in the span so far."""
        snapshots = self.snapshots
        queue = shuffled(np.flatnonzero(~self._done))
        if (known := (rows := snapshots.rows_of(self._nodes[queue])) >= 0).any():
            yield self._taken(queue[known], snapshots.coordinates[rows[known]])
        queue = queue[~known]
        while len(pool := queue[:_POOL]):
            found = self.predictor.triage(snapshots, self._nodes[pool], len(queue))
            if len(found.resolved):
                yield self._taken(pool[found.resolved], found.coordinates)
            if len(nodes := pool[found.chosen]):
                labels = [self._label(node) for node in nodes]
                yield self._taken(nodes, snapshots.solve(self._nodes[nodes], found.guesses, labels))
            queue = np.concatenate([pool[~self._done[pool]], queue[len(pool) :]])

    def _taken(self, nodes: np.ndarray, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._done[nodes], failed = True, self.snapshots.failed
        is_telling = len(failed) >= _TRIED or (self._is_whole and self._done.all())
        if is_telling and np.sum(~failed) < _LEAST_SOLVED * len(failed):
            full = self.snapshots.full
            last = max(full.space.team.world.allgather(full.failure))  # none in a resumed run
            raise WromError(
                f"the problem has no stable solution at {failed.sum()} of the {len(failed)} "
                "training nodes that were tried, as in a thermal runaway"
                f"{last and ': '}{last}. Check the formulas that "
                "use the solution, and the parameters' bounds. If a few per cent of the draws "
                "should have one, give [training] more nodes"
            )
        return nodes, coordinates
