"""Snapshots that no weights ask for yet: to test a model by, or to teach it what it lacks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.reduction.training import BATCH, Predictor, Training
from wrom_hpc.runtime.work import State


class Probing(Training):
    """As `Work`. The result is `outputs`, (M, S); NaN where there is no stable solution.

    It ends early after the `most` solves, which the predictor then picks among the points.
    """

    _is_whole = False

    def __init__(
        self, snapshots: Snapshots, predictor: Predictor, points: np.ndarray, most: int | None
    ) -> None:
        # No pass has these weights, so none takes this one's progress for its own.
        weights = np.full(len(points), np.inf)
        super().__init__(snapshots, predictor, points, weights, lambda _: "a new node")
        self.outputs = np.full((len(points), len(snapshots.full.output_names)), np.nan)
        self._most = self.total = len(points) if most is None else min(most, len(points))

    def restore(self, state: State) -> bool:
        return super().restore(replace(state, values=state.values | {"nodes": ""}))

    def steps(self) -> Iterator[int]:
        snapshots, before = self.snapshots, self.snapshots.solves
        for nodes, coordinates in self.batches():
            rows = snapshots.rows_of(points := self._nodes[nodes])
            solved = np.flatnonzero(~np.append(snapshots.failed, False)[rows])
            for part in np.split(solved, range(BATCH, len(solved), BATCH)) if len(solved) else ():
                solutions = coordinates[part] @ snapshots.span.vectors[: coordinates.shape[1]]
                found = snapshots.full.values(points[part], solutions)
                self.outputs[nodes[part]] = snapshots.full.space.team.agree(found)
            yield min(snapshots.solves - before, self.total)
            if snapshots.solves - before >= self._most < len(self._nodes):
                break
