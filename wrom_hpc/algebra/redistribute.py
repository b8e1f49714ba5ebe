"""Moving values between two partitions of the same keys, with no rank seeing them all."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np


class _Route:
    """The way between the ranks that hold some keys and each key's home rank, key % size."""

    def __init__(self, keys: np.ndarray, comm: Any) -> None:
        homes = (keys % np.uint64(comm.size)).astype(np.intp)
        self._comm = comm
        self._order = np.argsort(homes, kind="stable")
        self._sent = np.bincount(homes, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def home(self, values: np.ndarray) -> np.ndarray:
        arrived = np.empty(self._received.sum(), values.dtype)
        self._comm.Alltoallv((values[self._order], self._sent), (arrived, self._received))
        return arrived

    def back(self, values: np.ndarray) -> np.ndarray:
        arrived = np.empty(len(self._order), values.dtype)
        self._comm.Alltoallv((values, self._received), (arrived, self._sent))
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result


def redistribute(
    held: np.ndarray, wanted: np.ndarray, comm: Any
) -> Callable[[np.ndarray], np.ndarray] | None:
    """A function from values at this rank's `held` keys to those at its `wanted` keys.

    None unless the keys are distinct and the same set overall. Both calls are collective.
    """
    inward, outward = _Route(held, comm), _Route(wanted, comm)
    offered, asked = inward.home(held), outward.home(wanted)
    order = np.argsort(offered)
    ranked = offered[order]
    matching = np.array_equal(ranked, np.sort(asked)) and (ranked[1:] != ranked[:-1]).all()
    if not all(comm.allgather(matching)):
        return None
    places = order[np.searchsorted(ranked, asked)]
    return lambda values: outward.back(inward.home(values)[places])
