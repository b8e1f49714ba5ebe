"""From the errors so far: how large the next model is to be, or why none would help."""

from __future__ import annotations

import numpy as np

from wrom_hpc.offline.aiming.plan import Plan

MOST_MODES = 300  # unless reduction.size says otherwise
COSTLY_SIZE = 40  # from so many modes on, a run asks whether going on is worth it
_FIRST_SIZES = 16, 32  # and between those, one for each parameter
# A round multiplies the modes by at least the first. It adds at most the last, within the second.
_LEAST_GROWTH, _MOST_GROWTH, _MOST_ADDED = 1.25, (1.6, 2.5), 30
_ORDERS = 1.5, 6.0  # between which the error is taken to fall with the modes
_NODES_PER_MODE, _NODES_PER_LAST_MODE, _MOST_SPARE_NODES = 1.25, 4, 100
_MOST_FUTILE, _MOST_ROUNDS = 3, 30
# An aim under the first share of the mesh error is eased to the second, but not past the third.
_FAR_BELOW, _BELOW, _LOOSEST = 0.01, 0.1, 0.02
_USUAL_MESH_ERROR = 0.2  # of a deviation; no finer mesh is built on the chance of a larger one


def first_size(parameters: int) -> int:
    return int(np.clip(parameters, *_FIRST_SIZES))


def grown(size: int, ratio: float, order: float = 0.0) -> int:
    """The modes that lessen the error so many times, if it falls with that power of them."""
    growth = ratio ** (1 / np.clip(order, *_ORDERS))
    most = np.clip(1 + _MOST_ADDED / max(size, 1), *_MOST_GROWTH)
    return int(np.clip(growth, _LEAST_GROWTH, most) * size) + 2


def nodes_for(size: int, is_capped: bool) -> int:
    """A basis that cannot grow can still gain from more nodes."""
    each = _NODES_PER_LAST_MODE if is_capped else _NODES_PER_MODE
    return min(int(each * size), size + _MOST_SPARE_NODES)


def smaller_sizes(size: int, least: int) -> list[int]:
    """Falling from that size by about a tenth."""
    least, sizes = min(max(least, 1), size), np.ceil(size * 0.9 ** np.arange(60)).astype(int)
    return sorted({*sizes[sizes >= least].tolist(), least}, reverse=True)


def obstacle(plan: Plan, nodes: int, cap: int) -> str:
    """Why no further round would help; or ""."""
    size, ratio, has_tails = plan.history[-1]
    if size >= cap and nodes >= nodes_for(cap, is_capped=True):
        return "size"
    if plan.futile >= _MOST_FUTILE:
        return "rank"
    earlier = [each for each in plan.history if 0 < each[0] <= size / 4 and each[2] == has_tails]
    if earlier and size >= 2 * COSTLY_SIZE and ratio > 1:
        order = np.log(earlier[-1][1] / ratio + 1e-300) / np.log(size / earlier[-1][0])
        if order * np.log(3 * max(cap, MOST_MODES) / size) < np.log(ratio):
            return "stall"
    return "stall" if len(plan.history) >= _MOST_ROUNDS else ""


def may_be_eased(accuracies: np.ndarray) -> bool:
    return bool(accuracies.min(initial=1.0) < _FAR_BELOW * _USUAL_MESH_ERROR)


def eased(accuracies: np.ndarray, mesh_errors: np.ndarray) -> np.ndarray:
    """What those errors, as shares of the deviations, leave worth pursuing."""
    worth = np.minimum(_BELOW * mesh_errors, _LOOSEST) * (accuracies < _FAR_BELOW * mesh_errors)
    return np.maximum(accuracies, worth)
