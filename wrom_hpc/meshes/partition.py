"""Sharing cells among ranks by recursive coordinate bisection.

PT-Scotch splits one mesh differently each time, and groups of ranks must split it alike.
"""

from collections.abc import Callable

import numpy as np

_HALVINGS = 32
# Cuts are tilted by this much, so that a row of cells of a regular mesh can be divided.
_TILT = 1e-4 * np.sqrt([2.0, 3.0, 5.0])


def bisect_cells(
    centres: np.ndarray, parts: int, total: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> np.ndarray:
    """The part, from 0, of each cell with a centre in `centres` (n, dimension).

    If the cells are spread over ranks, `total` sums an array over those, and this is collective.
    """
    dimension = centres.shape[1]
    part = np.zeros(len(centres), dtype=int)
    # Part p is yet to be cut into shares[p] parts, which are p, p + 1, ...
    shares = np.r_[parts, np.zeros(parts - 1, dtype=int)]

    def sums(values: np.ndarray) -> np.ndarray:
        return total(np.bincount(part, values, parts))

    while shares.max() > 1:
        counts = np.maximum(sums(np.ones(len(part))), 1)
        offsets = np.array([axis - (sums(axis) / counts)[part] for axis in centres.T])
        spreads = np.array([sums(offset**2) for offset in offsets])
        position = offsets[spreads.argmax(axis=0)[part], np.arange(len(part))]
        position += _TILT[:dimension] @ offsets
        lower_shares = shares - shares // 2
        wanted = counts * lower_shares / np.maximum(shares, 1)
        # By Chebyshev's inequality the cut is within four standard deviations of the mean.
        cut, step = np.zeros(parts), 2 * np.sqrt(spreads.max(axis=0) / counts)
        for _ in range(_HALVINGS):
            below = sums(1.0 * (position <= cut[part]))
            cut += step * np.sign(np.rint(wanted) - below)
            step /= 2
        part += (lower_shares * (shares > 1))[part] * (position > cut[part])
        split = np.flatnonzero(shares > 1)
        shares[split + lower_shares[split]] = shares[split] // 2
        shares[split] = lower_shares[split]
    return part
