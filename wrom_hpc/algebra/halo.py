"""Between vectors of a rank's own dofs, as rows, and columns that also have its halo's."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


@cache
def _unit(size: int) -> Any:
    """The MPI type of a row of so many bytes. PETSc cannot add up a "row" of one number."""
    return MPI.DOUBLE if size == 8 else MPI.DOUBLE.Create_contiguous(size // 8).Commit()


def owners_of(ranges: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For rows by their global numbers, of which rank r has ranges[r] and up."""
    return np.searchsorted(ranges, rows, side="right") - 1


class Forest:
    """Copies of the rows at `places` on the ranks `owners`. This rank has `size`. Collective."""

    def __init__(self, comm: Any, size: int, owners: np.ndarray, places: np.ndarray) -> None:
        self.owners, self._stars = owners, None
        if comm.size > 1:
            self._stars = PETSc.SF().create(comm)
            leaves = np.column_stack([owners, places]).astype(PETSc.IntType).ravel()
            self._stars.setGraph(size, None, leaves)

    @classmethod
    def of_rows(cls, comm: Any, ranges: np.ndarray, wanted: np.ndarray) -> Forest:
        owners = owners_of(ranges, wanted)
        size = ranges[comm.rank + 1] - ranges[comm.rank]
        return cls(comm, size, owners, wanted - ranges[owners])

    def fetch(self, rows: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Fill `copies`, and return them."""
        if self._stars is not None and rows.shape[1]:
            arguments = _unit(rows.shape[1] * rows.itemsize), rows, copies, MPI.REPLACE
            self._stars.bcastBegin(*arguments)
            self._stars.bcastEnd(*arguments)
        return copies

    def add_back(self, copies: np.ndarray, rows: np.ndarray) -> None:
        """Add each of `copies` to its row."""
        if self._stars is not None:
            sums = rows.astype(float, copy=False)  # PETSc adds only in its own precision
            arguments = _unit(8 * rows.shape[1]), copies.astype(float, copy=False), sums, MPI.SUM
            self._stars.reduceBegin(*arguments)
            self._stars.reduceEnd(*arguments)
            if sums is not rows:
                rows[:] = sums


class Halo:
    """For a Firedrake space. `numbers` are the global ones of all its dofs. Collective."""

    def __init__(self, space: Any) -> None:
        self.size = space.node_set.size * space.block_size
        self.numbers = space.dof_dset.lgmap.indices.copy()
        ranges = np.cumsum([0, *space.comm.allgather(self.size)])
        self._forest = Forest.of_rows(space.comm, ranges, self.numbers[self.size :])

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """(B, n) -> (n + halo, B)."""
        columns = np.empty((len(self.numbers), len(rows)))
        columns[: self.size] = rows.T
        self._forest.fetch(columns[: self.size], columns[self.size :])
        return columns

    def summed(self, columns: np.ndarray) -> np.ndarray:
        """(n + halo, B) -> (B, n), with what other ranks hold for a dof added. Overwrites."""
        self._forest.add_back(columns[self.size :], columns[: self.size])
        return columns[: self.size].T
