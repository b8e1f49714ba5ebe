"""A `Predictor` for problems that are not affine: a rough model of the snapshots so far.

No cheap residual could show that a node needs no solve, so it only gives guesses.
"""

from __future__ import annotations

import numpy as np

from wrom_hpc.full.nonaffine import NonAffineModel
from wrom_hpc.hyperreduction.candidates import Candidates
from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.reduction.training import BATCH, Predictor
from wrom_hpc.reduction.validation import model_guesses

# Its modes, the points of each term, and the snapshots from which it is renewed for good.
_MODES, _POINTS, _UNTIL = 16, 4000, 128


class RoughModel(Predictor):
    """It is renewed whenever the number of snapshots has doubled."""

    def __init__(self, full: NonAffineModel) -> None:
        super().__init__()
        self._full, self._built_from = full, -1

    def batch(self, snapshots: Snapshots) -> int:
        """Short ones while the model is still being renewed."""
        is_young = len(snapshots.points) < _UNTIL
        return BATCH * self._full.space.team.groups if is_young else super().batch(snapshots)

    def guesses(self, snapshots: Snapshots, points: np.ndarray) -> np.ndarray:
        space, count = self._full.space, len(snapshots.points)
        if not snapshots.span.size:
            return super().guesses(snapshots, points)
        if count >= 2 * self._built_from and self._built_from < _UNTIL:
            # A span may be all that is left of its snapshots.
            rows = snapshots.coordinates[:_UNTIL] if count else np.eye(_MODES, snapshots.span.size)
            modes = np.linalg.svd(rows, full_matrices=False)[2][:_MODES]
            self._basis, self._built_from = space.team.agree(modes) @ snapshots.span.vectors, count
            scale = float(np.linalg.norm(rows) / np.sqrt(len(rows))) * bool(count)
            self._model = Candidates(self._full, self._basis, scale, _POINTS).sampled(_POINTS)
        own = slice(space.team.group, None, space.team.groups)
        guesses = super().guesses(snapshots, points)
        guesses[own] = model_guesses(
            space, self._basis, self._model, points[own]
        )  # each solves its own
        return guesses
