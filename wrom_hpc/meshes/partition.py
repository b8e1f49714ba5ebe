"""Sharing cells among ranks by recursive coordinate bisection.

PT-Scotch splits one mesh differently each time, and groups of ranks must split it alike.
"""

from collections.abc import Callable

import numpy as np

_HALVINGS = 32
# Cuts are tilted by this much, so that a row of cells of a regular mesh can be divided.
_TILT = 1e-4 * np.sqrt([2.0, 3.0, 5.0])


def bisect_cells(
    centres: np.ndarray, parts: int, total: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The part, from 0, of each cell with a centre in `centres` (n, dimension).

    The cells are spread over ranks, and `total` sums an array over those. Collective.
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


def in_space_order(centres: np.ndarray, parts: int) -> np.ndarray:
    """An order of all n cells in which part p has those from n p // parts to n (p + 1) // parts.

    Within a part they follow a Z curve, so that neighbours in space are neighbours in memory.
    """
    count, dimension = centres.shape
    offsets = np.ascontiguousarray((centres - centres.min(axis=0)).T)
    bits = 12 if dimension == 2 else 8
    steps = np.arange(2**bits)
    spread = sum(((steps >> bit) & 1) << (dimension * bit) for bit in range(bits))
    grid = (offsets * ((2**bits - 1) / (offsets.max() or 1.0))).astype(int)
    codes = sum(spread[row] << axis for axis, row in enumerate(grid))  # type: ignore[index]

    def ordered(cells: np.ndarray, first: int, last: int) -> np.ndarray:
        if last - first == 1:
            return np.sort(codes[cells] * count + cells) % count  # type: ignore[index]
        middle, own = (first + last) // 2, offsets[:, cells]
        position = own[own.var(axis=1).argmax()] + _TILT[:dimension] @ own
        cut = count * middle // parts - count * first // parts
        cells = cells[np.argpartition(position, cut)]
        return np.r_[ordered(cells[:cut], first, middle), ordered(cells[cut:], middle, last)]

    return ordered(np.arange(count), 0, parts)
