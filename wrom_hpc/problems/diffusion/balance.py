"""The uniform value of u at which all that flows into a body balances."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from wrom_hpc.online.quadrature.continuation import BLOW_UP

# How far from its start the search looks: as far as floats go, whatever the units.
_DISTANCES = 10.0 ** np.arange(-300, 300, 0.25)
# It skips this many of them at a time, two decades, while the flows are those of its start.
_STRIDE = 8
_CHANGED = 0.01  # of the inflow at the start: a change that is no longer round-off


def stable_balance(inflow: Callable[[float], float], start: float, is_cooled: bool) -> float | None:
    """The value at which `inflow` falls through zero: the one that it leads to from `start`.

    If it leads to none, the nearest one on the other side counts. A body that `is_cooled` by
    convection has none then, nor one that lies beyond a blow-up, such as the 1e16 K at which an
    Arrhenius law levels off.
    """
    if (first := inflow(start)) == 0 and not _leaves(inflow, start):
        return start
    onward = -1.0 if first < 0 else 1.0
    for direction in (onward,) if is_cooled else (onward, -onward):
        with np.errstate(all="ignore"):
            found, steepening = _search(inflow, start, first, direction)
        if found is not None and not (is_cooled and steepening > BLOW_UP):
            return found
    return None if first else start


def _levels(
    inflow: Callable[[float], float], start: float, first: float, direction: float
) -> np.ndarray:
    """Ever further from the start, and beginning where the inflow starts to change."""
    levels = np.unique(direction * start + _DISTANCES) * direction
    while len(levels) > _STRIDE and inflow(levels[_STRIDE]) == first:
        levels = levels[_STRIDE:]
    return levels


def _leaves(inflow: Callable[[float], float], start: float) -> bool:
    """Whether a balance at the start is unstable, so that a small rise would grow."""
    return next(filter(None, map(inflow, _levels(inflow, start, 0.0, 1.0))), 0.0) > 0


def _search(
    inflow: Callable[[float], float], start: float, first: float, direction: float
) -> tuple[float | None, float]:
    """The first stable balance on one side, and how many times steeper the way to it became."""
    from scipy import optimize  # slow to import, and seldom needed

    before, last, slopes = start, first, list[float]()
    for level in _levels(inflow, start, first, direction):
        if (found := inflow(level)) * direction <= 0 < last * direction:
            ends = sorted([before, level])
            root = optimize.bisect(inflow, *ends, xtol=1e-300, rtol=1e-13, disp=False)
            return float(root), max(slopes) / abs(slopes[0]) if slopes else 1.0
        if abs(found - first) > _CHANGED * abs(first):
            slopes.append((found - first) / (level - start))
        before, last = level, found
    return None, np.inf
