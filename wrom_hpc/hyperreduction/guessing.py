"""A `Predictor` for problems that are not affine: a rough model of the snapshots so far.

No cheap residual could show that a node needs no solve, so it only gives guesses.
"""

from __future__ import annotations

import numpy as np

from wrom_hpc.full.nonaffine import NonAffineModel
from wrom_hpc.hyperreduction.candidates import Candidates
from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.reduction.training import BATCH, Predictor

# Its modes, the points of each term, and the snapshots from which it is renewed for good.
_MODES, _POINTS, _UNTIL = 16, 4000, 128
_FOR_A_FEATURE = 2.5  # snapshots, in a regression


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
            self._modes = space.team.agree(np.linalg.svd(rows, full_matrices=False)[2][:_MODES])
            self._basis, self._built_from = self._modes @ snapshots.span.vectors, count
            scale = float(np.linalg.norm(rows) / np.sqrt(len(rows))) * bool(count)
            self._model = Candidates(self._full, self._basis, scale, _POINTS).sampled(_POINTS)
            self._scale = scale or 1.0
            self._mending = self._regression(snapshots)
        own = slice(space.team.group, None, space.team.groups)  # each solves its own
        guesses, coordinates = super().guesses(snapshots, points), self._solutions(points[own])
        if self._mending is not None:
            features = self._features(points[own], coordinates)[:, : len(self._mending)]
            coordinates = coordinates + features @ self._mending
        guesses[own] = np.nan_to_num(coordinates) @ self._basis
        return guesses

    def _solutions(self, points: np.ndarray) -> np.ndarray:
        return self._full.space.team.comm.bcast(self._model.solutions(points))

    def _features(self, points: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        laws = self._full.parameters.distributions
        scaled = (points - self._full.parameters.mean) / [law.std for law in laws]
        return np.hstack([np.ones((len(points), 1)), scaled, coordinates / self._scale])

    def _regression(self, snapshots: Snapshots) -> np.ndarray | None:
        """From features to the model's error, which is smooth, as it is that of its few points."""
        points, true = snapshots.points[:_UNTIL], snapshots.coordinates[:_UNTIL] @ self._modes.T
        if (affordable := int(len(points) / _FOR_A_FEATURE)) <= points.shape[1]:
            return None
        found = self._solutions(points)
        good = np.isfinite(found).all(axis=1) & ~snapshots.failed[:_UNTIL]
        features, errors = self._features(points, found)[good, :affordable], (true - found)[good]
        fitted = np.linalg.lstsq(features, errors, rcond=1e-8)[0] if good.any() else None
        return self._full.space.team.agree(fitted)
