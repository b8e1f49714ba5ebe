"""Solving only for what is new, as a `Predictor` of affine problems.

A node whose Galerkin solution in the snapshots' span already meets the tolerance, as a random
sketch of its residual shows, needs no solve. The others start from that solution.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from wrom_hpc.full.affine import AffineModel
from wrom_hpc.galerkin.projection import Projection
from wrom_hpc.galerkin.sketch import sketch_vectors
from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.reduction.training import BATCH, Predictor, Triage

# The share of the tolerance for the estimate of an unsolved node, which may be too low by half.
# Its square is chi-squared with 16 degrees of freedom, so one in a thousand is lower still.
_ESTIMATE = 0.5
_LARGEST_TABLE = 2**26  # entries of the projected terms, which every rank holds


class Recycler(Predictor):
    """Its `values` are the span's size at which it was `frozen_at`, as no more solves could be
    spared; and the `caution` by which its estimates are multiplied.
    """

    choice = 16

    def __init__(self, full: AffineModel) -> None:
        self._full, self._team, self.margin = full, full.space.team, full.operator.margin
        self.values = {"frozen_at": None, "caution": 1.0}
        self._projection, self._is_sketched = Projection(full), False
        self._history: list[tuple[int, float]] = []

    def guesses(self, snapshots: Snapshots, points: np.ndarray) -> np.ndarray:
        self._projection.update(vectors := snapshots.span.vectors[: self.values["frozen_at"]])
        return self._projection.solve(points)[2] @ vectors

    def rest(self) -> None:
        self._projection.forget_tests()
        self._is_sketched = False

    def batch(self, snapshots: Snapshots) -> int:
        return super().batch(snapshots) if snapshots.solves else self._team.groups

    def triage(self, snapshots: Snapshots, points: np.ndarray, waiting: int) -> Triage:
        if self.values["frozen_at"] is not None or not snapshots.span.size:
            return super().triage(snapshots, points, waiting)
        groups, tolerance = self._team.groups, snapshots.attainable / self.margin
        batch = -(-min(BATCH * groups, 2 * BATCH) // groups) * groups
        coordinates, sketches = self._sweep(snapshots, points)
        estimates = np.linalg.norm(sketches, axis=1)
        resolved = self._confirmed(snapshots, points, coordinates, estimates, tolerance)
        chosen = np.flatnonzero(~resolved)
        if len(chosen) >= (batch if waiting > len(points) else 1):
            chosen = chosen[self._most_novel(sketches[chosen], batch, tolerance)]
            if self._futile(snapshots.span.size, estimates, tolerance, waiting):
                self.values["frozen_at"] = snapshots.span.size
        else:
            chosen = chosen[:0]
        guesses = coordinates[chosen] @ snapshots.span.vectors
        return Triage(chosen, guesses, np.flatnonzero(resolved), coordinates[resolved])

    def _sweep(self, snapshots: Snapshots, points: np.ndarray) -> list[np.ndarray]:
        """The Galerkin solutions, and sketches whose row norms estimate their relative errors."""
        operator = self._full.operator
        if not self._is_sketched:
            self._projection = Projection(self._full, sketch_vectors(operator))
            self._is_sketched = True
        (projection := self._projection).update(snapshots.span.vectors)

        def share(part: slice) -> np.ndarray:
            thetas, loads, coordinates = projection.solve(points[part])
            scales = operator.reduced_norms(loads @ projection.load, coordinates)
            scales *= np.sqrt(operator.energy.ends(thetas)[0])
            sketches = projection.tested_residuals(thetas, loads, coordinates)
            # An approximation that is all error is as bad as any; the floor keeps it finite.
            scales = np.maximum(scales, np.linalg.norm(sketches, axis=1) + 1e-300)
            return np.hstack([coordinates, sketches / scales[:, None]])

        return np.split(self._team.spread(share, len(points)), [projection.size], axis=1)

    def _confirmed(
        self,
        snapshots: Snapshots,
        points: np.ndarray,
        coordinates: np.ndarray,
        estimates: np.ndarray,
        tolerance: float,
    ) -> np.ndarray:
        """Which nodes need no solve. The true residual of the worst must bear the estimate out."""
        full = self._full
        while (resolved := self.values["caution"] * estimates <= _ESTIMATE * tolerance).any():
            worst = int(np.argmax(np.where(resolved, estimates, -1.0)))
            point, own = points[worst][None], coordinates[worst][None]
            error = full.operator.errors(full.systems(point), own @ snapshots.span.vectors)[0]
            norm = full.operator.reduced_norms(
                full.coefficients.load(point) @ self._projection.load, own
            )
            error, norm = self._team.agree((error, norm[0]))
            if error <= tolerance * norm:
                break
            if not estimates[worst] * norm or error == np.inf:
                return np.zeros_like(resolved)
            # From now on allow for estimates that are as much too low as this one, and a bit.
            self.values["caution"] = float(1.1 * _ESTIMATE * error / (norm * estimates[worst]))
        return resolved

    def _most_novel(self, sketches: np.ndarray, batch: int, tolerance: float) -> np.ndarray:
        """Up to `batch` nodes with large errors that point in different directions."""
        triangle, order = scipy.linalg.qr(sketches.T, mode="r", pivoting=True)
        useful = np.sum(self.values["caution"] * np.abs(np.diag(triangle)) > _ESTIMATE * tolerance)
        count = min(
            batch, -(-max(useful, 1) // self._team.groups) * self._team.groups
        )  # none idles
        return self._team.agree(order[:count])

    def _futile(self, size: int, estimates: np.ndarray, tolerance: float, waiting: int) -> bool:
        """Whether the errors fall too slowly to spare a solve before the nodes run out."""
        terms = self._full.operator.terms.count
        logarithm = float(np.log(np.median(estimates) + 1e-300))
        self._history.append((size, logarithm))
        if terms * size**2 > _LARGEST_TABLE:
            return True
        earlier = [entry for entry in self._history if entry[0] <= size // 2]
        # The error falls in steps, of which the first is about as wide as there are terms.
        if size < max(64, 2 * terms) or not earlier:
            return False
        slope = (earlier[-1][1] - logarithm) / (size - earlier[-1][0])
        return logarithm - np.log(tolerance) > max(slope, 0.0) * waiting
