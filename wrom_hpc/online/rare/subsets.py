"""Subset simulation (Au and Beck): a rare event as a chain of events that are each likely enough.

Its Markov chains take Crank-Nicolson steps, which do as well in any dimension.
"""

from dataclasses import dataclass

import numpy as np

from wrom_hpc.online.rare.goals import Function, Goal

RAREST = 1e-12  # where the search gives up
_CHAIN = 8  # states of a chain, and so about the ratio of two levels' probabilities
_ACCEPTED, _FIRST_STEP = 0.4, 0.6


class Walk:
    """Moves that keep the normal law above a floor. Their length adapts to how many succeed."""

    def __init__(self, function: Function, random: np.random.Generator) -> None:
        self._function, self._random, self._step = function, random, _FIRST_STEP

    def moved(
        self, scores: np.ndarray, values: np.ndarray, floor: float
    ) -> tuple[np.ndarray, np.ndarray]:
        noise = self._random.normal(size=scores.shape)
        tried = np.sqrt(1 - self._step**2) * scores + self._step * noise
        taken = (found := self._function(tried)) > floor
        self._step = min(self._step * float(np.sqrt((taken.mean() + 0.02) / _ACCEPTED)), 1.0)
        return np.where(taken[:, None], tried, scores), np.where(taken, found, values)


@dataclass(frozen=True, eq=False)
class Climb:
    """A weighted sample of the whole law, ever denser towards the event.

    Attributes:
        values, weights: (M,). The weights sum to 1.
        scores: (m, K), of the last m values, which are those of the last two levels.
        floor: the last level's. That level is the event if it was `reached`.
        unseen: about the most probability that may lie above all values.
        count: the points of a level.
    """

    values: np.ndarray
    weights: np.ndarray
    scores: np.ndarray
    floor: float
    reached: bool
    unseen: float
    count: int

    @property
    def last_level(self) -> np.ndarray:
        """Its scores, which are a sample of the law above the floor."""
        return self.scores[self.values[-len(self.scores) :] > self.floor]


def _next_floor(values: np.ndarray) -> float:
    """Where about one value in `_CHAIN` lies above; if that many tie for the top, just below it."""
    floor = float(np.sort(values)[-len(values) // _CHAIN - 1])
    if floor < values.max():
        return floor
    return float(values[values < floor].max()) if values.min() < floor else floor


def climb(
    function: Function, dimension: int, count: int, goal: Goal, random: np.random.Generator
) -> Climb:
    """With about `count` points on each level."""
    chains, walk = max(count // _CHAIN, 2), Walk(function, random)
    scores = random.normal(size=(chains * _CHAIN, dimension))
    values, floor, share, reached = function(scores), -np.inf, 1.0, False
    left_values, left_weights, left_scores = [], [], scores[:0]
    while not reached and share > RAREST:
        weights = np.full(len(values), share / len(values))
        following, final = _next_floor(values), goal.floor(values, weights)
        reached = final <= following and values.max() > final
        if not (above := values > (final if reached else following)).any():
            break
        floor, share = final if reached else following, share * above.mean()
        left_values.append(values[~above])
        left_weights.append(weights[~above])
        left_scores, seeds = (
            scores[~above],
            np.resize(random.permutation(above.nonzero()[0]), chains),
        )
        states = [(scores[seeds], values[seeds])]
        while len(states) < _CHAIN:
            states.append(walk.moved(*states[-1], floor))
        scores, values = map(np.concatenate, zip(*states, strict=True))
    weights = np.concatenate([*left_weights, np.full(len(values), share / len(values))])
    return Climb(
        np.concatenate([*left_values, values]),
        weights,
        np.vstack([left_scores, scores]),
        floor,
        bool(reached),
        3 * share / chains,
        chains * _CHAIN,
    )
