"""What a search leaves: a weighted sample of a law, from independent replicates."""

from dataclasses import dataclass

import numpy as np

from wrom_hpc.online.rare.goals import Goal
from wrom_hpc.online.rare.subsets import Climb

REPLICATES = 16
_SPLICE = 10.0  # importance sampling gives the law up to this multiple of the event's probability
_KEPT = 64  # points of each replicate beside the floor


@dataclass(frozen=True, eq=False)
class Tail:
    """A weighted sample of a function's whole law, which is exact near the `floor` of an event.

    Attributes:
        values, weights, replicates: (M,). The last is the number of the independent replicate that
            has a point; or -1, for one far below the floor.
        beside: (m, K), draws of the law near the floor, by rising `values_beside`. If the event
            was not found, they are the highest points that were.
        unseen: about the most probability that may lie above all values.
    """

    values: np.ndarray
    weights: np.ndarray
    replicates: np.ndarray
    floor: float
    beside: np.ndarray
    values_beside: np.ndarray
    unseen: float

    def above(self, value: float) -> tuple[float, float]:
        """The probability above a value near the floor, and its standard error."""
        weights = self.weights * (self.values > value)
        sums = np.bincount(self.replicates + 1, weights, REPLICATES + 1)[1:]
        return float(weights.sum()), float(np.sqrt(REPLICATES) * sums.std(ddof=1))


@dataclass(frozen=True, eq=False)
class Part:
    """One replicate's `values` and `weights`, and a weighted few of its `scores` near the floor."""

    values: np.ndarray
    weights: np.ndarray
    scores: np.ndarray
    values_beside: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, weights: np.ndarray, scores: np.ndarray, floor: float
    ) -> "Part":
        """`scores` are those of the last values. As much lies beside the floor as above it."""
        own, shares = values[-len(scores) :], weights[-len(scores) :]
        order = np.argsort(-own, kind="stable")
        sums = np.cumsum(shares[order])
        reach = min(2 * shares[own > floor].sum() or sums[min(_KEPT, len(sums)) - 1], sums[-1])
        rows = order[np.searchsorted(sums, reach * (np.arange(_KEPT) + 0.5) / _KEPT)]
        return cls(values, weights, scores[rows], own[rows])


def joined(parts: list[Part], goal: Goal, unseen: float) -> Tail:
    values, weights, scores, beside = map(
        np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)
    )
    replicates = np.repeat(np.arange(len(parts)), [len(each.values) for each in parts])
    weights, order = weights / len(parts), np.argsort(beside, kind="stable")
    if len(parts) == 1:
        replicates[:] = -1
    floor = goal.floor(values, weights)
    return Tail(values, weights, replicates, floor, scores[order], beside[order], unseen)


def spliced(tail: Tail, pilot: Climb) -> Tail:
    """Far below the floor an importance density has no points. The pilot's fill the law there."""
    order = np.argsort(-tail.values, kind="stable")
    sums, inside = np.cumsum(tail.weights[order]), np.count_nonzero(tail.values > tail.floor)
    share = sums[inside - 1] if inside else 0.0
    kept = order[: max(np.searchsorted(sums, min(_SPLICE * share, (1 + share) / 2)), inside, 1)]
    mass, highest = tail.weights[kept].sum(), min(tail.values[kept[-1]], tail.floor)
    order = np.argsort(-pilot.values, kind="stable")
    left = np.diff(np.cumsum(pilot.weights[order]).clip(min(mass, 1.0)), prepend=min(mass, 1.0))
    return Tail(
        np.append(tail.values[kept], np.minimum(pilot.values[order], highest)),
        np.append(tail.weights[kept], left),
        np.append(tail.replicates[kept], np.full(len(left), -1)),
        tail.floor,
        tail.beside,
        tail.values_beside,
        0.0,
    )
