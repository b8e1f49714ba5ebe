"""The likeliest point at which a function reaches a floor: the nearest one to the origin."""

import numpy as np

from wrom_hpc.online.rare.goals import Function

_STARTS, _ROUNDS, _MOST_DIMENSIONS = 3, 20, 2000
_STEP, _CLOSE = 1e-4, 2e-5
_SHARES = 0.5 ** np.arange(4)  # of the way to the direction of the gradient
_GRID, _REFINEMENTS = np.linspace(0, 1, 5), 9


def _crossings(function: Function, floor: float, ends: np.ndarray) -> np.ndarray:
    """Where each line from the origin to its end first passes the floor; infinite if nowhere."""
    low, width, passes = np.zeros(len(ends)), 1.0, np.ones(len(ends), dtype=bool)
    for _ in range(_REFINEMENTS):
        places = low[:, None] + width * _GRID[1:]
        points = (places[:, :, None] * ends[:, None]).reshape(-1, ends.shape[1])
        above = function(points).reshape(places.shape) > floor
        passes &= above.any(axis=1)
        low, width = low + width * _GRID[above.argmax(axis=1)], width * _GRID[1]
    return np.where(passes[:, None], (low + width)[:, None] * ends, np.inf)


def _descended(function: Function, floor: float, point: np.ndarray) -> np.ndarray:
    """The line turns towards the gradient, as in Hasofer and Lind's iteration, while that helps."""
    for _ in range(_ROUNDS if len(point) <= _MOST_DIMENSIONS else 0):
        values = function(point + _STEP * np.eye(1 + len(point), len(point), -1))
        if not np.isfinite(values).all() or not (slope := values[1:] - values[0]).any():
            break
        length = np.linalg.norm(point)
        aim = length * slope / np.linalg.norm(slope)
        ends = point + _SHARES[:, None] * (aim - point)
        ends *= 1.001 * length / np.linalg.norm(ends, axis=1, keepdims=True).clip(1e-300)
        found = _crossings(function, floor, ends)
        if not (lengths := np.linalg.norm(found, axis=1)).min() < (1 - _CLOSE) * length:
            break
        point = found[np.argmin(lengths)]
    return point


def design_point(
    function: Function, floor: float, inside: np.ndarray, most: int = _STARTS
) -> np.ndarray | None:
    """From some scores (m, K) above the floor, which the origin is not; None if there are none.

    It is the best of the `most` descents.
    """
    if not len(inside):
        return None
    # In many dimensions each point is mostly noise, and their mean is not.
    found = _crossings(function, floor, np.vstack([2 * inside.mean(axis=0), inside]))
    lengths, starts = np.linalg.norm(found, axis=1), list[np.ndarray]()
    for row in np.argsort(lengths)[: np.isfinite(lengths).sum()]:
        own = found[row]
        if all(own @ each < 0.8 * lengths[row] * np.linalg.norm(each) for each in starts):
            starts.append(own)
    ends = [_descended(function, floor, each) for each in starts[:most]]
    return min(ends, key=lambda each: each @ each, default=None)
