"""Points on both sides of the edge where a model's solutions end, at known probabilities from it.

They lie on the line of normal scores through the mean of the failures; where those are few, the
largest solutions join them. As in the first-order reliability method, the edge is taken for a
plane across that line.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from wrom_hpc.online.data import ModelData

_DRAWS, _FEWEST = 8192, 4  # and of those, on each side
_LARGEST = 32
_REACH, _STEPS = 5.0, 65  # of each of two searches along the line
_OFFSETS = np.array([0.25, 0.5, 0.99, 4.0, 16.0])
# Tail probabilities that are looked at as well, where the edge lies far beyond them or is missing.
_TAILS = 0.01 / 5.0 ** np.arange(4)


@dataclass(frozen=True, eq=False)
class Brink:
    """`points` (E, K), and the probability between each and the edge.

    That is in `multiples` of the rarer side's for the first of them, and in `shares` for the rest.
    """

    points: np.ndarray
    multiples: np.ndarray
    shares: np.ndarray


def _edge(fails: Callable[[np.ndarray], np.ndarray], expected: float) -> float:
    """The place on the line where failures begin, nearest to that expected; else infinite."""
    ends = np.array([-_REACH, _REACH])
    for _ in range(2):
        places = np.linspace(ends[0], ends[1], _STEPS)
        if not len(edges := np.flatnonzero(np.diff(1 * fails(places)) > 0)):
            return np.inf
        nearest = edges[np.argmin(np.abs(places[edges] - expected))]
        ends = places[nearest : nearest + 2]
    return float(ends.mean())


def brink_of(model: ModelData) -> Brink:
    space = model.parameters
    nothing = Brink(np.zeros((0, space.dimension)), np.zeros(0), np.zeros(0))

    def sizes(scores: np.ndarray) -> np.ndarray:
        norms = np.linalg.norm(model.solutions(space.quantile(special.ndtr(scores))), axis=1)
        return np.where(np.isnan(norms), np.inf, norms)

    if not model.system.may_run_away:
        return nothing
    found = sizes(scores := np.random.default_rng(0).normal(size=(_DRAWS, space.dimension)))
    if (failures := np.isinf(found).sum()) > _DRAWS - _FEWEST:
        return nothing
    order = np.argsort(-found, kind="stable")
    worst, others = np.split(scores[order], [failures if failures >= _FEWEST else _LARGEST])
    line = worst.mean(axis=0) - others.mean(axis=0)
    line /= np.linalg.norm(line)
    expected = -special.ndtri(max(failures, 1) / _DRAWS)
    below = special.ndtr(_edge(lambda places: np.isinf(sizes(places[:, None] * line)), expected))
    offsets = np.append(_OFFSETS, -_OFFSETS)
    levels = below + min(below, 1 - below) * offsets
    exist = (levels > 0) & (levels < 1)
    tails = _TAILS[(1 + _OFFSETS[-1]) * max(1 - below, failures / _DRAWS) < _TAILS]
    places = special.ndtri(np.append(levels[exist], 1 - tails))
    points = space.quantile(special.ndtr(places[:, None] * line))
    return Brink(points, np.abs(offsets[exist]), tails - (1 - below))
