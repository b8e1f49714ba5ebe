"""The sampled distribution of one output, and places in it by their normal scores."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

# Values are near each other within this many units of normal score: a factor of 2 in a tail
# probability of 1%, and of 3 in one of 1e-5.
NEAR = 0.25


class Empirical:
    """`ordered` are the values. A value's score is the z with Phi(z) = the share below it."""

    def __init__(self, values: np.ndarray) -> None:
        self.ordered = np.sort(values[np.isfinite(values)])
        self.count = len(self.ordered)

    @property
    def deviation(self) -> float:
        return float(self.ordered.std())

    def shifted(self, changes: np.ndarray) -> "Empirical":
        """With a change to each of the ordered values."""
        return Empirical(self.ordered + changes)

    def quantile(self, levels: ArrayLike) -> np.ndarray:
        position = np.clip(levels, 0, 1) * (self.count - 1)
        below = position.astype(int)
        low, high = self.ordered[below], self.ordered[np.minimum(below + 1, self.count - 1)]
        return low + (position - below) * (high - low)

    def above(self, values: ArrayLike) -> np.ndarray:
        """The share of the samples that exceed each value."""
        return (self.count - np.searchsorted(self.ordered, values, side="right")) / self.count

    def scores(self, values: ArrayLike) -> np.ndarray:
        """Equal samples share the middle of their ranks. Beyond the ends, the ends' scores hold."""
        left = np.searchsorted(self.ordered, values, side="left")
        ranks = (left + np.searchsorted(self.ordered, values, side="right")) / 2
        return special.ndtri(ranks.clip(0.5, self.count - 0.5) / self.count)

    def around(self, value: float, reach: float = NEAR) -> tuple[float, float]:
        """The range of values whose scores are within `reach` of this one's."""
        low, high = self.quantile(special.ndtr(self.scores(value) + np.array([-reach, reach])))
        return min(float(low), value), max(float(high), value)

    def spread_at(self, value: float) -> float:
        """What an error of a quantile is measured against: for a normal law, the deviation.

        It is the range of one unit of score about the value, which widens in a long tail; and at
        least that about the median, or a hundredth of the deviation where many samples are equal.
        """
        median = float(self.quantile(0.5))
        ranges = [np.ptp(self.around(each, 0.5)) for each in (value, median)]
        return float(max(*ranges, 0.01 * self.deviation))


class Weighted(Empirical):
    """Of values with weights, which may differ by many powers of ten."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        rows = np.flatnonzero(np.isfinite(values) & (weights > 0))
        rows = rows[np.argsort(values[rows], kind="stable")]
        self.ordered, self.count = values[rows], len(rows)
        self._weights = weights[rows] / weights[rows].sum()
        # Each sum starts at its own end, and so keeps its digits there.
        self._below = np.append(0.0, np.cumsum(self._weights))
        self._above = np.append(np.cumsum(self._weights[::-1])[::-1], 0.0)

    @property
    def deviation(self) -> float:
        return float(np.sqrt(self._weights @ (self.ordered - self._weights @ self.ordered) ** 2))

    def shifted(self, changes: np.ndarray) -> "Weighted":
        return Weighted(self.ordered + changes, self._weights)

    def quantile(self, levels: ArrayLike) -> np.ndarray:
        levels, half = np.asarray(levels), self._weights / 2
        low = np.interp(levels, self._below[:-1] + half, self.ordered)
        high = np.interp(1 - levels, (self._above[1:] + half)[::-1], self.ordered[::-1])
        return np.where(levels < 0.5, low, high)

    def above(self, values: ArrayLike) -> np.ndarray:
        return self._above[np.searchsorted(self.ordered, values, side="right")]

    def scores(self, values: ArrayLike) -> np.ndarray:
        left = np.searchsorted(self.ordered, values, side="left")
        right = np.searchsorted(self.ordered, values, side="right")
        below = np.maximum(self._below[left] + self._below[right], self._weights[0]) / 2
        above = np.maximum(self._above[left] + self._above[right], self._weights[-1]) / 2
        return np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))


def tail_of(scores: ArrayLike) -> np.ndarray:
    """The probability beyond each score, on its own side of the median."""
    return special.ndtr(-np.abs(scores))
