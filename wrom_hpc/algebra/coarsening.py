"""Multigrid's coarse matrices P^T A P, for a fixed P and the 8 matrices A in the lanes.

A rank forms its own rows, from copies of the rows of A and P that those reach. So nothing is added
across ranks, and the sums have the same order in every run.
"""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from wrom_hpc.algebra.halo import Forest
from wrom_hpc.algebra.lanes import LANES, call, local_columns, new_block


class _Rows(ctypes.Structure):
    """Compressed rows for the kernel. It keeps their arrays alive."""

    _fields_ = [(name, ctypes.c_void_p) for name in ("starts", "columns", "values")]

    def __init__(self, starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        self.arrays = starts.astype(np.int64), columns.astype(np.int32), values
        super().__init__(*(each.ctypes.data for each in self.arrays))

    def pattern(self, width: int) -> sparse.csr_array:
        starts, columns, _ = self.arrays
        ones = np.ones(len(columns), dtype=bool)
        return sparse.csr_array((ones, columns, starts), shape=(len(starts) - 1, width))


def _extended(matrix: Any, wanted: np.ndarray) -> tuple[tuple[np.ndarray, ...], Forest]:
    """This rank's rows and then the `wanted` ones, and the forest that fetches their entries."""
    starts, columns, values = matrix.getValuesCSR()
    rows = Forest.of_rows(matrix.comm, matrix.getOwnershipRanges(), wanted)
    own_spans = np.column_stack([starts[:-1], np.diff(starts)]).astype(float)
    firsts, counts = rows.fetch(own_spans, np.empty((len(wanted), 2))).astype(np.int64).T
    ends = np.cumsum(counts)
    places = np.arange(counts.sum()) + np.repeat(firsts + counts - ends, counts)
    entries = Forest(matrix.comm, len(columns), np.repeat(rows.owners, counts), places)
    more = entries.fetch(np.column_stack([columns, values]), np.empty((len(places), 2)))
    return (
        np.append(starts, starts[-1] + ends),
        np.append(columns, more[:, 0].astype(columns.dtype)),
        np.append(values, more[:, 1]),
    ), entries


class Coarsening:
    """For matrices with the pattern of `fine`. All methods are collective.

    Attributes:
        coarse: a PETSc matrix with the pattern of the results.
    """

    def __init__(self, fine: Any, prolongator: Any) -> None:
        own, coarse_own = fine.getOwnershipRange(), prolongator.getOwnershipRangeColumn()
        size, coarse_size = prolongator.getLocalSize()

        starts, columns, values = prolongator.transpose(PETSc.Mat()).getValuesCSR()
        columns, near = local_columns(columns, *own)
        restriction = _Rows(starts, columns, values)

        (starts, columns, _), self._entries = _extended(fine, near)
        self._own_entries = int(starts[size])
        self._ghosts = new_block(len(columns) - self._own_entries)
        columns, far = local_columns(columns, *own)
        matrix = _Rows(starts, columns, self._ghosts)

        (starts, columns, values), _ = _extended(prolongator, far)
        columns, beside = local_columns(columns, *coarse_own)
        up = _Rows(starts, columns, values)

        half = restriction.pattern(size + len(near)) @ matrix.pattern(size + len(far))
        whole = half @ up.pattern(coarse_size + len(beside))
        row = _Rows(half.indptr, half.indices, new_block(np.diff(half.indptr).max(initial=0)))
        # PETSc keeps a row in the order of its global columns.
        numbers = np.append(np.arange(*coarse_own), beside)[whole.indices]
        order = np.lexsort((numbers, np.repeat(np.arange(coarse_size), np.diff(whole.indptr))))
        csr = whole.indptr.astype(PETSc.IntType), numbers[order].astype(PETSc.IntType)
        sizes = ((coarse_size, prolongator.getSize()[1]),) * 2
        self.coarse = PETSc.Mat().createAIJ(sizes, csr=(*csr, np.ones(len(order))), comm=fine.comm)
        result = _Rows(whole.indptr, whole.indices[order], np.empty((0, LANES)))
        self._rows = restriction, matrix, row, up, result
        self._places = np.zeros(max(half.shape[1], whole.shape[1]), dtype=np.int32)

    def apply(self, fine: np.ndarray, coarse: np.ndarray) -> None:
        """From the values (entries, 8) of the fine matrices to those of the coarse ones."""
        self._entries.fetch(fine, self._ghosts)
        arguments = *map(ctypes.addressof, self._rows), self._places, fine, coarse
        call("coarsen", self.coarse.getLocalSize()[0], self._own_entries, *arguments)


def coarsenings_of(fine: Any, prolongators: list[Any]) -> list[Coarsening]:
    """Those of all levels, from the finest down."""
    found: list[Coarsening] = []
    for prolongator in prolongators:
        found.append(Coarsening(found[-1].coarse if found else fine, prolongator))
    return found
