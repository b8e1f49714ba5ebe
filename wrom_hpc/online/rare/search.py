"""A weighted sample of a rare event, by whichever of two methods suits it.

A first, rough subset simulation finds the event. Scouts look for regions that its levels do not
lead to. An importance density is fitted to both, and used if it covers what they found. Otherwise
subset simulation is repeated, which is less exact but needs no shape.
"""

from collections.abc import Callable, Iterator

import numpy as np

from wrom_hpc.online.rare.design_point import design_point
from wrom_hpc.online.rare.goals import Function, Goal
from wrom_hpc.online.rare.mixture import Mixture, beyond, fitted
from wrom_hpc.online.rare.scouts import scouted, wandered
from wrom_hpc.online.rare.subsets import Climb, climb
from wrom_hpc.online.rare.tail import REPLICATES, Part, Tail, joined, spliced

# The first search has an eighth of the samples on each level, within these limits. A trial of the
# density has twice as many.
_PILOT = 512, 1024
_FOR_A_DIMENSION = 40  # points of such a trial, at least
_OF_A_CHAIN = 0.2  # what a chain's state is worth, in independent ones
# From so many dimensions on, a half-space is tried first. Its draws' relative weights must stay
# below these, on average and at worst.
_MANY, _FLAT = 16, (12.0, 300.0)
_MOST_DIMENSIONS = 400  # for an importance density
_SCOUTS_SHARE, _FIRST_SHARE = 0.3, 0.2
_MOST_MISFIT = 5.0  # the ratio of its probability and the first search's that chance explains

# A replicate's number, and a count and a dimension, to points of the unit cube.
Unit = Callable[[int, int, int], np.ndarray]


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
    scouts = scouted(function, known, floor, share, random)
    if pilot.reached:
        if dimension >= _MANY and (plain := _about_one_point(function, pilot, scouts)):
            return plain
        particles = wandered(function, pilot.last_level[-pilot.count // 4 :], pilot.floor, random)
    if len(scouts):
        scouts = wandered(function, scouts, floor, random)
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
) -> Iterator[Part]:
    for index in range(REPLICATES):
        scores = density.mapped(unit(index, count, 1 + len(density.bells[0].centre)))
        yield Part.of(function(scores), density.ratios(scores) / count, scores, floor)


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
        tail = spliced(joined(parts, goal, 0.0), pilot)
        share, first = tail.above(tail.floor)[0], pilot.weights @ (pilot.values > tail.floor)
        # Subset simulation has a relative variance of about 12 for each factor of e.
        if _MOST_MISFIT * share > first and found[2] < 12 * max(-np.log(first + 1e-300), 1):
            return tail
    climbs = [pilot]
    if pilot.reached:
        climbs = [climb(function, dimension, count, goal, random) for _ in range(REPLICATES)]
    floors = [goal.floor(each.values, each.weights) for each in climbs]
    parts = [Part.of(c.values, c.weights, c.scores, f) for c, f in zip(climbs, floors, strict=True)]
    other = joined(parts, goal, pilot.unseen)
    if tail is None:
        return other
    # Either method can only miss a region, so a clearly larger probability is the truer one.
    (own, own_error), (theirs, error) = tail.above(other.floor), other.above(other.floor)
    return tail if own - theirs > 2 * np.hypot(own_error, error) or not theirs else other
