"""Points on both sides of the edge where a model's solutions end, at known probabilities from it.

They lie on the line of normal scores through the mean of the failures. As in the first-order
reliability method, the edge is taken for a plane across that line.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from wrom_hpc.online.data import ModelData

_DRAWS, _FEWEST = 8192, 4  # and of those, on each side
_REACH, _STEPS = 5.0, 65  # of each of two searches along the line
_OFFSETS = np.array([0.25, 0.5, 0.99, 4.0, 16.0])


@dataclass(frozen=True, eq=False)
class Brink:
    """`points` (E, K), and the probability between each and the edge, in `multiples` of the rarer
    side's.
    """

    points: np.ndarray
    multiples: np.ndarray


def brink_of(model: ModelData) -> Brink:
    """It has no points if the edge is too far out to be found."""
    space = model.parameters
    nothing = Brink(np.zeros((0, space.dimension)), np.zeros(0))

    def fails(scores: np.ndarray) -> np.ndarray:
        return np.isnan(model.solutions(space.quantile(special.ndtr(scores)))).any(axis=1)

    if not model.system.may_run_away:
        return nothing
    failed = fails(scores := np.random.default_rng(0).normal(size=(_DRAWS, space.dimension)))
    if min(failed.sum(), (~failed).sum()) < _FEWEST:
        return nothing
    line = scores[failed].mean(axis=0) - scores[~failed].mean(axis=0)
    line /= np.linalg.norm(line)
    ends = np.array([-_REACH, _REACH])
    for _ in range(2):
        places = np.linspace(ends[0], ends[1], _STEPS)
        if not len(edges := np.flatnonzero(np.diff(1 * fails(places[:, None] * line)) > 0)):
            return nothing
        nearest = edges[np.argmin(np.abs(places[edges] + special.ndtri(failed.mean())))]
        ends = places[nearest : nearest + 2]
    below, offsets = special.ndtr(ends.mean()), np.append(_OFFSETS, -_OFFSETS)
    levels = below + min(below, 1 - below) * offsets
    exist = (levels > 0) & (levels < 1)
    points = space.quantile(special.ndtr(special.ndtri(levels[exist])[:, None] * line))
    return Brink(points, np.abs(offsets[exist]))
