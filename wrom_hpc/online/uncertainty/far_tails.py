"""What an output does just beyond its samples, where a rare branch may carry all of its variance.

The least and the largest sample are pushed outwards, by scaling their parameters' normal scores.
If the output follows one direction among those, a factor f leads from the probability Phi(-b) of
one sample to Phi(-f b). Each parameter is also taken that far on its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from wrom_hpc.errors import InputError
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.replicates import Replicate, Settings, points_of

_FACTORS = 1 + np.arange(1, 13) / 25
_MOST = 64  # outputs, and parameters
_MATTERS, _ABOVE_NOISE = 0.1, 100.0


@dataclass(frozen=True)
class FarTail:
    """The `value` that an output reaches with this `probability`, and its `deviation` with that."""

    value: float
    probability: float
    deviation: float

    def if_above(self, sampled: np.ndarray, error: np.ndarray, noise: float) -> "FarTail | None":
        """Itself, if it adds more to the `sampled` deviation than its `error` and `noise` allow."""
        allowed = np.max([_MATTERS * sampled, 4 * error, _ABOVE_NOISE * noise])
        return self if self.deviation > sampled + allowed else None


def far_tails(
    data: ModelData, settings: Settings, replicates: Sequence[Replicate]
) -> dict[int, FarTail]:
    """By the index of an output that was asked for, the point that adds most to its variance."""
    space, asked = data.parameters, list(data.asked)[:_MOST]
    sampled = [np.concatenate([each.outputs[:, s] for each in replicates]) for s in asked]
    holders = [int(find(each)) for each in sampled for find in (np.nanargmin, np.nanargmax)]
    pairs = zip(space.distributions, points_of(data, settings, holders).T, strict=True)
    scores = np.array([each.scores(x) for each, x in pairs]).T
    outwards = special.ndtr(scores[:, None] * _FACTORS[:, None]).reshape(-1, space.dimension)
    reaches = _FACTORS * special.ndtri(1 / (settings.samples + 1))
    sides = np.outer([1, -1], reaches[::3]).ravel()
    alone = space.tails(range(space.dimension)[:_MOST], sides).reshape(-1, space.dimension)
    try:
        pushed, shared = data.values(space.from_marginals(outwards)), data.values(alone)
    except InputError:  # a coefficient need not be finite on the very bounds
        return {}
    chances = special.ndtr(np.r_[reaches, reaches, np.resize(-np.abs(sides), len(alone))])
    pushed, found = pushed.reshape(len(asked), 2 * len(reaches), len(data.outputs)), {}
    for s, own, rows in zip(asked, sampled, pushed, strict=True):
        values = np.append(rows[:, s], shared[:, s])
        added = np.nan_to_num(np.sqrt(chances) * np.abs(values - np.nanmean(own)))
        worst = int(np.argmax(added))
        found[s] = FarTail(values[worst], chances[worst], np.hypot(np.nanstd(own), added[worst]))
    return found
