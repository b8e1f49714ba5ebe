"""A weighted sample of a rare event, by whichever of two methods suits it.

A first, rough subset simulation finds the event. Scouts look for regions that its levels do not
lead to. An importance density is fitted to both, and used if it covers what they found. Otherwise
subset simulation is repeated, which is less exact but needs no shape.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from wrom_hpc.online.rare.design_point import design_point
from wrom_hpc.online.rare.goals import Function, Goal
from wrom_hpc.online.rare.mixture import Mixture, beyond, fitted
from wrom_hpc.online.rare.subsets import RAREST, Climb, Walk, climb

REPLICATES = 16
# The first search has an eighth of the samples on each level, within these limits. A trial of the
# density has twice as many.
_PILOT = 512, 1024
_FOR_A_DIMENSION = 40  # points of such a trial, at least
_MOVES = 4, 40  # of a chain within the event, between the states that count
_OF_A_CHAIN = 0.2  # what such a state is worth, in independent ones
# From so many dimensions on, a half-space is tried first. Its draws' relative weights must stay
# below these, on average and at worst.
_MANY, _FLAT = 16, (12.0, 300.0)
_MOST_DIMENSIONS = 400  # for an importance density
# Scouts: random directions and axes; how far beyond the event, in scores; and their number.
_DIRECTIONS, _MOST_AXES, _AHEAD, _SCOUTS = 256, 512, (0.75, 2.0), 64
_SLOPES, _STEP, _ON_AXES = 24, 1e-2, 1024
_SCOUTS_SHARE, _FIRST_SHARE = 0.3, 0.2
_SPLICE = 10.0  # importance sampling gives the law up to this multiple of the event's probability
_MOST_MISFIT = 5.0  # the ratio of its probability and the first search's that chance explains
_KEPT = 64  # points of each replicate beside the floor

# A replicate's number, and a count and a dimension, to points of the unit cube.
Unit = Callable[[int, int, int], np.ndarray]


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
class _Part:
    """One replicate's `values` and `weights`, and a weighted few of its `scores` near the floor."""

    values: np.ndarray
    weights: np.ndarray
    scores: np.ndarray
    values_beside: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, weights: np.ndarray, scores: np.ndarray, floor: float
    ) -> "_Part":
        """`scores` are those of the last values. As much lies beside the floor as above it."""
        own, shares = values[-len(scores) :], weights[-len(scores) :]
        order = np.argsort(-own, kind="stable")
        sums = np.cumsum(shares[order])
        reach = min(2 * shares[own > floor].sum() or sums[min(_KEPT, len(sums)) - 1], sums[-1])
        rows = order[np.searchsorted(sums, reach * (np.arange(_KEPT) + 0.5) / _KEPT)]
        return cls(values, weights, scores[rows], own[rows])


def _slopes(function: Function, draws: np.ndarray) -> Iterator[np.ndarray]:
    """At the highest of them. In many dimensions no random direction leads to a region."""
    steps = _STEP * np.eye(1 + draws.shape[1], draws.shape[1], -1)
    for draw in draws[np.argsort(-function(draws))[: _SLOPES * (draws.shape[1] > 3)]]:
        if np.isfinite(values := function(draw + steps)).all() and np.ptp(values):
            yield (values[1:] - values[0]) / np.ptp(values)


def _scouts(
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


def _wandered(
    function: Function, scores: np.ndarray, floor: float, random: np.random.Generator
) -> np.ndarray:
    """Four late states of a chain from each. A fit in more dimensions needs them further apart."""
    walk, state, kept = Walk(function, random), (scores, function(scores)), []
    for _ in range(5):
        for _ in range(int(np.clip(scores.shape[1] // 5, *_MOVES))):
            state = walk.moved(*state, floor)
        kept.append(state[0])
    return np.vstack(kept[1:])


def _about_one_point(
    function: Function, pilot: Climb, scouts: np.ndarray
) -> tuple[Mixture, float, float] | None:
    """The like of `_density`, with far fewer solves, if the event is much like a half-space."""
    inside, floor = pilot.last_level, pilot.floor
    if function(np.zeros((1, inside.shape[1])))[0] > floor:
        return None
    if (point := design_point(function, floor, inside[:: len(inside) // 4 + 1], 1)) is None:
        return None
    density, share = beyond(point), pilot.weights @ (pilot.values > floor)
    variance = density.ratios(inside).mean() / share
    worst = density.ratios(np.vstack([inside, scouts])).max() / share
    return (density, floor, variance) if variance < _FLAT[0] and worst < _FLAT[1] else None


def _density(
    function: Function, pilot: Climb, known: np.ndarray, goal: Goal, random: np.random.Generator
) -> tuple[Mixture, float, float] | None:
    """With the event's floor, and the relative variance of a draw. None if nothing was found."""
    floor, dimension = goal.floor(pilot.values, pilot.weights), pilot.scores.shape[1]
    particles, share = pilot.scores[:0], pilot.weights @ (pilot.values > floor)
    scouts = _scouts(function, known, floor, share, random)
    if pilot.reached:
        if dimension >= _MANY and (plain := _about_one_point(function, pilot, scouts)):
            return plain
        particles = _wandered(function, pilot.last_level[-pilot.count // 4 :], pilot.floor, random)
    if len(scouts):
        scouts = _wandered(function, scouts, floor, random)
    if not len(seeds := np.vstack([particles, scouts])):
        return None
    weights = np.append(
        np.full(len(particles), (1 - _SCOUTS_SHARE) / max(len(particles), 1)),
        np.full(len(scouts), _SCOUTS_SHARE / max(len(scouts), 1)),
    )
    density = first = fitted(seeds, weights, _OF_A_CHAIN, random)
    count = max(2 * pilot.count, _FOR_A_DIMENSION * dimension)
    for _ in range(2):
        scores = density.mapped(random.random((count, 1 + dimension)))
        values, weights = function(scores), density.ratios(scores) / count
        if not (share := weights @ (inside := values > (floor := goal.floor(values, weights)))):
            return None
        variance = count * np.square(weights[inside] / share).sum()
        # A few large weights would make the fit worse than the last.
        tempered = weights[inside].clip(max=np.sqrt(inside.sum()) * weights[inside].mean() / 4)
        fresh = fitted(scores[inside], tempered, 1.0, random)
        density = fresh.blended(first, _FIRST_SHARE)
    # The chains' points are draws of the event itself, so they show any part that is not covered.
    if len(particles := particles[function(particles) > floor] if len(particles) else particles):
        share = min(share, 3 * pilot.weights @ (pilot.values > floor))  # one lucky draw inflates it
        variance = max(variance / 4, fresh.ratios(particles).mean() / share)
    return density, floor, float(variance)


def _by_importance(
    function: Function, density: Mixture, floor: float, count: int, unit: Unit
) -> Iterator[_Part]:
    for index in range(REPLICATES):
        scores = density.mapped(unit(index, count, 1 + len(density.bells[0].centre)))
        yield _Part.of(function(scores), density.ratios(scores) / count, scores, floor)


def _joined(parts: list[_Part], goal: Goal, unseen: float) -> Tail:
    values, weights, scores, beside = map(
        np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)
    )
    replicates = np.repeat(np.arange(len(parts)), [len(each.values) for each in parts])
    weights, order = weights / len(parts), np.argsort(beside, kind="stable")
    if len(parts) == 1:
        replicates[:] = -1
    floor = goal.floor(values, weights)
    return Tail(values, weights, replicates, floor, scores[order], beside[order], unseen)


def _spliced(tail: Tail, pilot: Climb) -> Tail:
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


def search(
    function: Function,
    dimension: int,
    goal: Goal,
    samples: int,
    unit: Unit,
    random: np.random.Generator,
    known: np.ndarray | None = None,
) -> Tail:
    """`samples` are those of the importance density, or else of each level.

    Some scores may be `known` to lie in the event, or near it.
    """
    known = np.zeros((0, dimension)) if known is None else known
    pilot = climb(function, dimension, int(np.clip(samples // 8, *_PILOT)), goal, random)
    count = -(-samples // REPLICATES)
    found = (
        _density(function, pilot, known, goal, random) if dimension <= _MOST_DIMENSIONS else None
    )
    tail = None
    if found:
        parts = [*_by_importance(function, found[0], found[1], count, unit)]
        tail = _spliced(_joined(parts, goal, 0.0), pilot)
        share, first = tail.above(tail.floor)[0], pilot.weights @ (pilot.values > tail.floor)
        # Subset simulation has a relative variance of about 12 for each factor of e.
        if _MOST_MISFIT * share > first and found[2] < 12 * max(-np.log(first + 1e-300), 1):
            return tail
    climbs = [pilot]
    if pilot.reached:
        climbs = [climb(function, dimension, count, goal, random) for _ in range(REPLICATES)]
    floors = [goal.floor(each.values, each.weights) for each in climbs]
    parts = [
        _Part.of(c.values, c.weights, c.scores, f) for c, f in zip(climbs, floors, strict=True)
    ]
    other = _joined(parts, goal, pilot.unseen)
    if tail is None:
        return other
    # Either method can only miss a region, so a clearly larger probability is the truer one.
    (own, own_error), (theirs, error) = tail.above(other.floor), other.above(other.floor)
    return tail if own - theirs > 2 * np.hypot(own_error, error) or not theirs else other
