"""Between vectors of a rank's own dofs, as rows, and columns that also have its halo's."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


@cache
def doubles(count: int) -> Any:
    """The MPI type of so many numbers in a row. PETSc cannot add up a "row" of one."""
    return MPI.DOUBLE if count == 1 else MPI.DOUBLE.Create_contiguous(count).Commit()


def star_forest(comm: Any, size: int, owners: np.ndarray, places: np.ndarray) -> Any:
    """It fetches the items at `places` on the ranks `owners`. This rank has `size`. Collective."""
    forest = PETSc.SF().create(comm)
    forest.setGraph(size, None, np.column_stack([owners, places]).astype(PETSc.IntType).ravel())
    return forest


class Halo:
    """For a Firedrake space. `numbers` are the global ones of all its dofs. Collective."""

    def __init__(self, space: Any) -> None:
        self.size = space.node_set.size * space.block_size
        self.numbers = space.dof_dset.lgmap.indices.copy()
        starts = np.cumsum([0, *space.comm.allgather(self.size)])
        wanted = self.numbers[self.size :]
        owners = np.searchsorted(starts, wanted, side="right") - 1
        self._forest = None
        if space.comm.size > 1:
            self._forest = star_forest(space.comm, self.size, owners, wanted - starts[owners])

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """(B, n) -> (n + halo, B)."""
        columns = np.empty((len(self.numbers), len(rows)))
        columns[: self.size] = rows.T
        if self._forest is not None and len(rows):
            arguments = doubles(len(rows)), columns[: self.size], columns[self.size :], MPI.REPLACE
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)
        return columns

    def summed(self, columns: np.ndarray) -> np.ndarray:
        """(n + halo, B) -> (B, n), with what other ranks hold for a dof added. Overwrites."""
        if self._forest is not None:
            unit = doubles(columns.shape[1])
            arguments = unit, columns[self.size :], columns[: self.size], MPI.SUM
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)
        return columns[: self.size].T
