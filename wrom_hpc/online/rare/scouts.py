"""Points in all regions of an event, also in those that no climb leads to."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from wrom_hpc.online.rare.goals import Function
from wrom_hpc.online.rare.subsets import RAREST, Walk

# Scouts: random directions and axes; how far beyond the event, in scores; and their number.
_DIRECTIONS, _MOST_AXES, _AHEAD, _SCOUTS = 256, 512, (0.75, 2.0), 64
_SLOPES, _STEP, _ON_AXES = 24, 1e-2, 1024
_MOVES = 4, 40  # of a chain within the event, between the states that count


def _slopes(function: Function, draws: np.ndarray) -> Iterator[np.ndarray]:
    """At the highest of them. In many dimensions no random direction leads to a region."""
    steps = _STEP * np.eye(1 + draws.shape[1], draws.shape[1], -1)
    for draw in draws[np.argsort(-function(draws))[: _SLOPES * (draws.shape[1] > 3)]]:
        if np.isfinite(values := function(draw + steps)).all() and np.ptp(values):
            yield (values[1:] - values[0]) / np.ptp(values)


def scouted(
    function: Function, known: np.ndarray, floor: float, share: float, random: np.random.Generator
) -> np.ndarray:
    """Points of the event: `known` ones, and others along the axes, slopes and random lines."""
    dimension = known.shape[1]
    axes = np.eye(min(dimension, _MOST_AXES), dimension)
    draws = random.normal(size=(_DIRECTIONS, dimension))
    lines = np.vstack([axes, -axes, *_slopes(function, draws), draws])
    lines = np.unique(lines / np.linalg.norm(lines, axis=1, keepdims=True), axis=0)
    distance = max(-special.ndtri(max(share, RAREST)), 0.0)
    # A thin region may cross an axis anywhere.
    places = np.linspace(0, distance + _AHEAD[-1], 1 + max(_ON_AXES // (2 * len(axes)), 1))[1:]
    along = [np.vstack([axes, -axes]) * each for each in places if each > distance / 2]
    scores = np.vstack([known, *along, *(lines * (distance + each) for each in _AHEAD)])
    if not len(found := scores[function(scores) > floor]):
        return found
    # Those that look least like each other, since a small region may have a single one.
    lengths = np.linalg.norm(found, axis=1).clip(1e-300)
    directions, chosen, nearness = found / lengths[:, None], [], 1e-3 * lengths
    for _ in range(min(_SCOUTS, 8 * len(found))):
        chosen.append(np.argmin(nearness))
        nearness += np.exp(8 * directions @ directions[chosen[-1]])
    return found[chosen]


def wandered(
    function: Function, scores: np.ndarray, floor: float, random: np.random.Generator
) -> np.ndarray:
    """Four late states of a chain from each. A fit in more dimensions needs them further apart."""
    walk, state, kept = Walk(function, random), (scores, function(scores)), []
    for _ in range(5):
        for _ in range(int(np.clip(scores.shape[1] // 5, *_MOVES))):
            state = walk.moved(*state, floor)
        kept.append(state[0])
    return np.vstack(kept[1:])
