"""sum_q theta_q A_q on blocks of 8 vectors, with other coefficients in each lane."""

from __future__ import annotations

from typing import Any

import numpy as np

from wrom_hpc.algebra.lanes import LANES, LaneMatrix, LaneRows, call, interleave
from wrom_hpc.algebra.terms import Terms


def _in_lanes(thetas: np.ndarray) -> np.ndarray:
    """(B, Q) -> (Q, 8). Spare lanes repeat the first."""
    return np.vstack([thetas, np.tile(thetas[0], (LANES - len(thetas), 1))]).T.copy()


class LaneOperator(LaneMatrix):
    """It holds each lane's matrix. `example` is any sum of the terms."""

    def __init__(self, terms: Terms, example: Any) -> None:
        super().__init__(example, wide=True)
        starts, slots, self._shares = terms.shares.getValuesCSR()
        self._table = starts.astype(np.int64), slots.astype(np.int32, copy=False)
        self._fixed, self._thetas = terms.fixed_entries, np.zeros((0, 0))

    def fill(self, entries: np.ndarray, scales: np.ndarray) -> None:
        """Take B <= 8 matrices by their `entries` (B, count), each times its scale. Local."""
        self._thetas = np.zeros((0, 0))
        interleave(entries, self.values, scales)
        if len(entries) < LANES:
            self.values[:, len(entries) :] = self.values[:, :1]
        self.values[self._fixed] = 1.0

    def assemble(self, thetas: np.ndarray) -> None:
        """Take the coefficients (B, Q) of B <= 8 points. Local."""
        if not np.array_equal(thetas, self._thetas):
            self._thetas, table = thetas.copy(), (*self._table, self._shares)
            call(
                "combine", thetas.shape[1], *table, _in_lanes(thetas), len(self.values), self.values
            )
            self.values[self._fixed] = 1.0


class LaneSum(LaneRows):
    """It holds each term once, which is far less where few of them overlap."""

    def __init__(self, terms: Terms, example: Any) -> None:
        super().__init__(example)
        starts, slots, shares = terms.shares.getValuesCSR()
        # The diagonal of the Dirichlet dofs is one more term.
        counts = np.append(np.diff(starts), len(terms.fixed_entries))
        slots = np.append(slots, terms.fixed_entries)
        order = np.argsort(slots, kind="stable")
        self._terms = np.repeat(np.arange(len(counts), dtype=np.int32), counts)[order]
        self._starts = (slots := slots[order]).searchsorted(self._starts).astype(np.int32)
        self._columns = self._columns[slots]
        self._hold(np.append(shares, np.ones(counts[-1]))[order], len(self._ghosts))

    @staticmethod
    def pays(terms: Terms) -> bool:
        """Collective."""
        own = np.array([terms.shares.getInfo()["nz_used"], terms.shares.getSize()[1]])
        stored, entries = terms.comm.allreduce(own)
        return bool(stored <= 2 * entries)

    def assemble(self, thetas: np.ndarray) -> None:
        """As that of `LaneOperator`."""
        self._thetas = _in_lanes(np.column_stack([thetas, np.ones(len(thetas))]))

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        self._halo.fetch(x, self._ghosts)
        self._call("multiply_sum", self._terms, self._thetas, x, y)
