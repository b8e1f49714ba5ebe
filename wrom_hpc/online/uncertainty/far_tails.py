"""What an output does just beyond its samples, where a rare branch may carry all of its variance.

The least and the largest sample are pushed outwards, by scaling their parameters' normal scores.
If the output follows one direction among those, a factor f leads from the probability Phi(-b) of
one sample to Phi(-f b). Each parameter is also taken at least that far, alone and with others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import comb

import numpy as np
from scipy import special

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.estimators import mean_and_deviation
from wrom_hpc.online.uncertainty.model_error import noise_of
from wrom_hpc.online.uncertainty.replicates import Replicate, Settings, points_of
from wrom_hpc.sampling import ParameterSpace

_FACTORS = 1 + np.arange(1, 13) / 25
_FARTHEST = 6.0  # a normal score, for a probability of 1e-9
_MOST_LINES, _AT_ONCE = 130, 64  # and outputs
_MOST_POINTS, _STEPS = 2048, (8, 32)  # on all lines, and on each
_MATTERS, _ABOVE_NOISE = 0.1, 100.0


@dataclass(frozen=True)
class FarTail:
    """The `value` that an output reaches with this `probability`, and its `deviation` with that."""

    value: float
    probability: float
    deviation: float


def far_lines(space: ParameterSpace) -> np.ndarray:
    """The likeliest scores (L, K) that put one, or a signed sum of some, a deviation off."""
    axes = np.eye(space.dimension)[: _MOST_LINES // 2]
    sums = np.stack([axes, -axes], axis=1).reshape(-1, space.dimension)
    for count in range(2, len(axes) + 1):
        if len(sums) + 2**count * comb(len(axes), count) > _MOST_LINES:
            break
        signs = np.array([*product((1, -1), repeat=count)])
        sums = np.vstack([sums, *(signs @ some for some in combinations(axes, count))])
    lines = sums @ space.copula.matrix(range(space.dimension))
    return lines / np.sqrt((lines * sums).sum(axis=1, keepdims=True))


def _pushed(data: ModelData, settings: Settings, sampled: dict[int, np.ndarray]) -> np.ndarray:
    """Each of these outputs beyond its least sample, and then beyond its largest."""
    space, finds = data.parameters, (np.nanargmin, np.nanargmax)
    holders = [int(find(each)) for each in sampled.values() for find in finds]
    pairs = zip(space.distributions, points_of(data, settings, holders).T, strict=True)
    scores = np.array([each.scores(x) for each, x in pairs]).T
    outwards = special.ndtr(scores[:, None] * _FACTORS[:, None]).reshape(-1, space.dimension)
    values = data.values_or_nan(space.from_marginals(outwards))
    own = values.reshape(len(sampled), -1, len(data.outputs))
    return own[np.arange(len(sampled)), :, [*sampled]]


def far_tails(
    data: ModelData, settings: Settings, replicates: Sequence[Replicate]
) -> dict[int, FarTail]:
    """By the index of an output that was asked for, the point that adds most to its variance.

    Only where that is more than the sampling error and the noise allow.
    """
    reaches = _FACTORS * (edge := special.ndtri(1 / (settings.samples + 1)))
    lines, found = far_lines(data.parameters), {}
    steps = int(np.clip(_MOST_POINTS // len(lines), *_STEPS))
    places = np.linspace(edge, min(reaches[-1], -_FARTHEST), steps + 1)[1:]
    along = special.ndtr(lines[:, None] * places[:, None]).reshape(-1, lines.shape[1])
    shared = data.values_or_nan(data.parameters.from_marginals(along))
    chances = special.ndtr(np.r_[reaches, reaches, np.tile(places, len(lines))])
    for start in range(0, len(asked := data.asked), _AT_ONCE):
        sampled = {
            s: np.concatenate([each.outputs[:, s] for each in replicates])
            for s in asked[start : start + _AT_ONCE]
        }
        for s, pushed in zip(sampled, _pushed(data, settings, sampled), strict=True):
            solved = [each.outputs[each.solved, s] for each in replicates if each.solved.any()]
            (mean, _), (std, error) = mean_and_deviation(solved, settings.method == "monte-carlo")
            values = np.append(pushed, shared[:, s])
            added = np.nan_to_num(np.sqrt(chances) * np.abs(values - mean))
            worst, noise = int(np.argmax(added)), noise_of(data, s, float(mean))
            allowed = np.max([_MATTERS * std, 4 * error, _ABOVE_NOISE * noise])
            if (deviation := np.hypot(std, added[worst])) > std + allowed:
                found[s] = FarTail(values[worst], chances[worst], deviation)
    return found
