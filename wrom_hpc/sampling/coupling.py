"""Turning a sample of one distribution into a sample of another, with as few new points as can be.

This is the maximal coupling: a point stays with the probability min(1, new density / old), and
those that go are replaced by draws of what the new density has over the old.
"""

import numpy as np

from wrom_hpc.sampling.space import ParameterSpace, generator

_STREAM, _BLOCK, _MOST_BLOCKS = 10, 1024, 4096


def coupled(points: np.ndarray, old: ParameterSpace, new: ParameterSpace, seed: int) -> np.ndarray:
    """Draws (M, K) of `new`, from draws of `old`. Both have the same parameters in one order."""
    # The points decide the chances too, so that a second change is independent of the first.
    random = generator(seed + int(points.view(np.uint64).sum() >> np.uint64(8)), _STREAM)

    def stays(own: np.ndarray, of: ParameterSpace, to: ParameterSpace) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.log(random.random(len(own))) < to.log_density(own) - of.log_density(own)

    points = points.copy()
    open_rows = np.flatnonzero(~stays(points, old, new))
    for block in range(_MOST_BLOCKS):
        if not len(open_rows):
            break
        draws = new.quantile(random.random((_BLOCK, new.dimension)))
        if block + 1 < _MOST_BLOCKS:
            draws = draws[~stays(draws, new, old)]
        points[open_rows[: len(draws)]] = draws[: len(open_rows)]
        open_rows = open_rows[len(draws) :]
    return points
