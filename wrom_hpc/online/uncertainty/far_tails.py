"""What an output does just beyond its samples, where a rare branch may carry all of its variance.

The least and the largest sample are pushed outwards, by scaling their parameters' normal scores.
If the output follows one direction among those, a factor f leads from the probability Phi(-b) of
one sample to Phi(-f b).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from wrom_hpc.errors import InputError
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.replicates import Replicate, Settings, points_of

_FACTORS = 1 + np.arange(1, 13) / 25
_MOST_OUTPUTS = 64
_MATTERS = 0.1  # of the deviation


@dataclass(frozen=True)
class FarTail:
    """The `value` that an output reaches with this `probability`, and its `deviation` with that."""

    value: float
    probability: float
    deviation: float

    def if_above(self, sampled: np.ndarray, error: np.ndarray) -> "FarTail | None":
        """Itself, if it adds more to the `sampled` deviation than its standard `error` allows."""
        return (
            self if self.deviation > sampled + np.maximum(_MATTERS * sampled, 4 * error) else None
        )


def far_tails(
    data: ModelData, settings: Settings, replicates: Sequence[Replicate]
) -> dict[int, FarTail]:
    """By the index of an output that was asked for, the point that adds most to its variance."""
    space, asked = data.parameters, list(data.asked)[:_MOST_OUTPUTS]
    sampled = [np.concatenate([each.outputs[:, s] for each in replicates]) for s in asked]
    holders = [int(find(each)) for each in sampled for find in (np.nanargmin, np.nanargmax)]
    pairs = zip(space.distributions, points_of(data, settings, holders).T, strict=True)
    scores = np.array([each.scores(x) for each, x in pairs]).T
    outwards = special.ndtr(scores[:, None] * _FACTORS[:, None]).reshape(-1, space.dimension)
    try:
        values = data.values(space.from_marginals(outwards))
    except InputError:  # a coefficient need not be finite on the very bounds
        return {}
    chances = np.tile(special.ndtr(_FACTORS * special.ndtri(1 / (settings.samples + 1))), 2)
    values, found = values.reshape(len(asked), len(chances), len(data.outputs)), {}
    for s, own, rows in zip(asked, sampled, values, strict=True):
        added = np.nan_to_num(np.sqrt(chances) * np.abs(rows[:, s] - np.nanmean(own)))
        worst = int(np.argmax(added))
        found[s] = FarTail(rows[worst, s], chances[worst], np.hypot(np.nanstd(own), added[worst]))
    return found
