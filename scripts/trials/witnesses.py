"""The reference's law of the outputs, from a large cloud of the model and a few of its own solves.

The witnesses are a probability sample of the cloud that favours its tails. Every other point then
gets the trend of the model's error at its value, and borrows the rest from a witness of about its
own rank (hot-deck imputation). Each version of that uses half of the witnesses, so that what all
versions show rests on several.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

_VERSIONS = 16
_BAND = 0.2  # of normal score, within which points share their donors


@dataclass(frozen=True)
class Witnesses:
    """`rows` of the cloud, the probability that each stands for, and the reference's `truths`.

    The first `typical` are the cloud's first, and so a plain sample of the reference.
    """

    rows: np.ndarray
    shares: np.ndarray
    typical: int
    truths: np.ndarray


def _ranks(values):
    """From 0, with NaN last."""
    ranks = np.empty(len(values), dtype=int)
    ranks[np.argsort(values)] = np.arange(len(values))
    return ranks


def _interests(points, cloud, marks):
    """Ways to weigh the points: by their tails, their nearness to a mark, and their failure."""
    solved = ~np.isnan(cloud).any(axis=1)
    count, ranks = solved.sum(), [_ranks(each) for each in cloud.T]
    outputs = np.min([np.minimum(each + 1, count - each) for each in ranks], axis=0)
    inputs = np.min([np.minimum(r + 1, len(r) - r) for r in map(_ranks, points.T)], axis=0)
    near = np.zeros(len(cloud))
    for s, value in marks:
        below = np.count_nonzero(cloud[:, s] < value)
        tail, distances = 2 + min(below, count - below), abs(ranks[s] - below)
        near += (distances < 3 * tail) / (distances + tail / 3)
    return [(4, solved / outputs.clip(min=1)), (2, 1 / inputs), (4, solved * near), (1, ~solved)]


def choose(points, cloud, marks, budget, solve):
    """About `budget` of them. `marks` are pairs (output, value); `solve` takes points."""
    typical = max(budget // 3, 8)
    parts = [(share, each) for share, each in _interests(points, cloud, marks) if each.any()]
    chances = sum(share * each / each.sum() for share, each in parts)
    chances = (chances * (budget - typical) / chances.sum()).clip(max=1)
    is_drawn = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0  # systematic sampling
    rows = np.flatnonzero(is_drawn | (np.arange(len(cloud)) < typical))
    weights = 1 / (1 - (1 - chances[rows]) * (1 - typical / len(cloud)))
    return Witnesses(rows, weights / weights.sum(), typical, solve(points[rows]))


def _halves(count, random):
    for _ in range(_VERSIONS // 2):
        half = random.permutation(count) % 2 == 0
        yield from (half, ~half)


def _trend(values, errors, odds):
    """Knots (value, error): the medians of each band's donors, which a rare error does not move."""

    def medians(of):
        order = np.argsort(of)
        sums = odds[:, order].cumsum(axis=1)
        return of[order][(sums >= sums[:, -1:] / 2).argmax(axis=1)]

    return np.sort(medians(values)), medians(np.nan_to_num(errors))


def versions(values, witnesses, s):
    """What the reference may give where the model gives these `values` of output s: (R, N)."""
    random, rows, truths = np.random.default_rng(s), witnesses.rows, witnesses.truths[:, s]
    solved = ~np.isnan(values)
    scores = special.ndtri((_ranks(values)[solved] + 0.5) / solved.sum())
    bands, own = np.zeros(len(values), dtype=int), np.zeros(len(values))
    bands[solved], own[solved] = np.round((scores - scores.min()) / _BAND), scores
    centres = scores.min() + _BAND * np.arange(bands.max() + 1)
    # A witness counts by the range of scores that it stands for, and by its nearness.
    odds = witnesses.shares * np.exp(own[rows] ** 2 / 2) * solved[rows]
    odds = odds / (1 + ((centres[:, None] - own[rows]) / _BAND) ** 2) ** 3
    odds = np.vstack([odds, witnesses.shares * ~solved[rows]])  # failures borrow from failures
    bands[~solved], base = len(centres), np.nan_to_num(values)
    members = [np.flatnonzero(bands == band) for band in range(len(odds))]
    found = np.tile(values, (_VERSIONS, 1))
    for version, half in zip(found, _halves(len(rows), random), strict=True):
        knots = _trend(base[rows], truths - base[rows], odds[:-1] * half)
        moved = base + solved * np.interp(base, *knots)
        for takers, chances in zip(members, odds * half, strict=True):
            if chances.any():
                counts = random.multinomial(len(takers), chances / chances.sum())
                version[takers] = moved[takers] + np.repeat(truths - moved[rows], counts)
        version[rows] = truths
    return found
