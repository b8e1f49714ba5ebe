"""Which points lie inside the bounds, but far from anything that the distribution draws.

For normal parameters the measure is the squared Mahalanobis distance. For any others it is never
more than that of their normal scores, so a draw exceeds the chi-squared limit yet more rarely. A
parameter counts only as far as its density falls, so the ends of a uniform one are not remote.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from wrom_hpc.sampling.space import ParameterSpace

_CHANCE = 1e-9  # that a draw counts as remote, by each of the two tests
# Where the density stays level, as at a uniform parameter's bound, the normal score grows without
# limit though the value hardly moves. There it counts at most this much towards a correlation.
_LEVEL_SCORE = 3.0


class Remoteness:
    """`near` is a box (2, K) that holds no remote point. With a correlation it is empty."""

    def __init__(self, space: ParameterSpace) -> None:
        self._space = space
        self._medians = [
            float(each.log_density(each.quantile(0.5))) for each in space.distributions
        ]
        self._own_limit = special.chdtri(1, _CHANCE / max(space.dimension, 1))
        self._limit = special.chdtri(max(space.dimension, 1), _CHANCE)
        share = min(self._limit / max(space.dimension, 1), self._own_limit)
        tail = special.ndtr(-np.sqrt(share))
        self.near = space.from_marginals(np.outer([tail, 1 - tail], np.ones(space.dimension)))
        ends = np.array([space.lower, space.upper])
        self.near = np.where(self._falls(ends) <= share, ends, self.near)
        if space.copula.pairs:
            self.near[0] = np.inf

    def _falls(self, points: np.ndarray) -> np.ndarray:
        """Twice the logarithm of how far each density has fallen from its value at the median."""
        pairs = zip(self._space.distributions, self._medians, points.T, strict=True)
        return np.array([2 * (at - each.log_density(x)) for each, at, x in pairs]).T.clip(0.0)

    def of(self, points: np.ndarray) -> np.ndarray:
        """(M,): whether each of the points, which lie inside the bounds, is remote."""
        remote, falls = np.zeros(len(points), dtype=bool), self._falls(points)
        rows = np.flatnonzero(
            (falls.sum(axis=1) > self._own_limit) | bool(self._space.copula.pairs)
        )
        pairs = zip(self._space.distributions, points[rows].T, strict=True)
        scores = np.array([each.scores(x) for each, x in pairs]).T
        squares = np.minimum(scores**2, falls[rows])
        held = np.copysign(np.minimum(np.abs(scores), np.sqrt(squares).clip(_LEVEL_SCORE)), scores)
        linked = np.minimum(*map(self._space.copula.added_distance, (scores, held)))
        remote[rows] = (squares.sum(axis=1) + linked > self._limit) | (
            squares > self._own_limit
        ).any(1)
        return remote


@lru_cache(maxsize=16)
def remoteness(space: ParameterSpace) -> Remoteness:
    return Remoteness(space)
