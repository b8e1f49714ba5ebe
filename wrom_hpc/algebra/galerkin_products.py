"""V^T A V for many matrices A of one pattern, in one pass over V that stores no A V."""

from __future__ import annotations

from typing import Any

import numpy as np

from wrom_hpc.algebra.halo import Forest
from wrom_hpc.algebra.lanes import LANES, call, local_columns
from wrom_hpc.runtime.collective import total

_CACHED = 2**16  # numbers of the products at a time


class GalerkinProducts:
    """For matrices with this `pattern`. It needs the kernels of lanes.c. Collective."""

    def __init__(self, pattern: Any) -> None:
        self._comm, (starts, columns, _) = pattern.comm.tompi4py(), pattern.getValuesCSR()
        self._starts = starts.astype(np.int64)
        self._columns, ghosts = local_columns(columns, *pattern.getOwnershipRange())
        self._halo = Forest.of_rows(self._comm, pattern.getOwnershipRanges(), ghosts)

    def __call__(self, entries: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """(B, N, N), from the matrices' `entries` (B, count) and a basis (N, n)."""
        (size, own), count, entries = basis.shape, len(entries), np.ascontiguousarray(entries)
        blocks = -(-size // LANES)
        table = np.zeros((own + len(self._halo.owners), width := blocks * LANES))
        step = max(_CACHED // (count * width), 16)
        parts = [(start, min(start + step, own)) for start in range(0, own, step)]
        for start, end in parts:
            table[start:end, :size] = basis[:, start:end].T
        self._halo.fetch(table[:own], table[own:])
        images, sums = np.empty((step, count * width)), np.zeros((size, count * width))
        matrices = self._columns, count, entries.shape[1], entries
        for start, end in parts:
            call(
                "multiply_rows", end - start, self._starts[start:], *matrices, blocks, table, images
            )
            sums += table[start:end, :size].T @ images[: end - start]
        return total(self._comm, sums).reshape(size, count, width)[..., :size].swapaxes(0, 1)
