"""A lower bound of the coercivity constant at any parameter, from a few stored numbers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

_MOST_TRIALS = 12
_CHUNK_POINTS = 256


@dataclass(frozen=True, eq=False)
class Coercivity:
    """What is known about A(theta) = sum_q theta_q A_q against the inner product X.

    A(reference) >= constant X, and lower_q X <= A_q <= upper_q X, with arrays of shape (Q,).
    If not `rigorous`, only `constant` is used, as an estimate for every parameter.

    With `regions`, (R, 2, Q), the mesh is made of R parts. On each, the reference operator is
    at least `constant` times that part of X, and the terms have their own lower and upper ends.
    """

    reference: np.ndarray
    constant: float
    lower: np.ndarray
    upper: np.ndarray
    rigorous: bool
    regions: np.ndarray | None = None

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """(M, Q) -> (M,). A result of zero or less means that nothing is proved there.

        For any t >= 0 and d = theta - t reference,
        alpha >= t constant + sum_q min(d_q lower_q, d_q upper_q). This is concave and piecewise
        linear in t, so the best t is zero or one of the ratios theta_q / reference_q.
        """
        if not self.rigorous:
            return np.full(len(theta), float(self.constant))
        if (self.reference > 0).all() and not self.lower.any() and np.isinf(self.upper).all():
            return self.constant * (theta / self.reference).min(axis=1)

        if self.regions is not None:
            return _in_chunks(self._by_regions, theta)
        best = np.full(len(theta), -np.inf)
        for t, d in self._trials(theta):
            extreme = np.where(d > 0, self.lower, np.where(d < 0, self.upper, 0.0))
            best = np.maximum(best, t * self.constant + (d * extreme).sum(axis=1))
        return best

    def _trials(self, theta: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Values of t, (M,), each with its d, (M, Q)."""
        moves = self.reference != 0
        scale = np.where(moves, self.reference, 1.0)
        ratios = theta / scale
        kinks = np.sort(np.maximum(ratios[:, moves], 0.0), axis=1)
        count = kinks.shape[1]
        trials = np.linspace(0, count - 1, min(count, _MOST_TRIALS)).round().astype(int)
        for t in (np.zeros(len(theta)), *kinks.T[trials]):
            # In this form d is exactly zero at its own kink, where `upper` may be infinite.
            yield t, scale * (ratios - t[:, None] * moves)

    def _by_regions(self, theta: np.ndarray) -> np.ndarray:
        """The least over the regions of each one's best bound."""
        assert self.regions is not None
        lower, upper = self.regions[:, 0].T, self.regions[:, 1].T
        best = np.full((len(theta), len(self.regions)), -np.inf)
        for t, d in self._trials(theta):
            bounds = np.maximum(d, 0.0) @ lower + np.minimum(d, 0.0) @ upper
            np.maximum(best, bounds + self.constant * t[:, None], out=best)
        return best.min(axis=1)

    def scaled(self, factor: float) -> "Coercivity":
        """The bound against X / factor."""
        return replace(
            self,
            constant=factor * self.constant,
            lower=factor * self.lower,
            upper=factor * self.upper,
            regions=None if self.regions is None else factor * self.regions,
        )


def _in_chunks(function: Callable[[np.ndarray], np.ndarray], theta: np.ndarray) -> np.ndarray:
    parts = np.array_split(theta, len(theta) // _CHUNK_POINTS + 1)
    return np.concatenate([function(part) for part in parts])
