"""Sparse matrices from coefficients at quadrature points, without a pass through the forms."""

from __future__ import annotations

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from wrom_hpc.algebra.halo import Forest, owners_of
from wrom_hpc.native import load_library
from wrom_hpc.runtime.collective import once_a_node

_CELLS_PER_PASS = 2**15

# Factors (E, P) at the cells' points, and the tables (E, P or 1, m) of the rows and the columns.
Product = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Table(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("cell", ctypes.c_int64), ("point", ctypes.c_int64))

    def __init__(self, array: np.ndarray) -> None:
        self.array = array if array.strides[2] == 8 else np.ascontiguousarray(array)
        cell, point, _ = np.array(self.array.strides) // 8 * (np.array(array.shape) > 1)
        super().__init__(self.array.ctypes.data, cell, point)


@cache
def _kernel() -> Any:
    library = load_library(Path(__file__).with_name("assembly.c"))
    if library is not None:
        library.add_products.argtypes = [ctypes.c_int64] * 3 + [ctypes.c_void_p] * 5
    return library and library.add_products


class Assembly:
    """For cells that couple the dofs `rows` with the dofs `columns`, each (E, m), by global number.

    Its results are entries of `pattern`, in the order of their storage. What has no place there,
    as at a Dirichlet dof, is dropped. Collective.
    """

    def __init__(self, pattern: Any, rows: np.ndarray, columns: np.ndarray) -> None:
        comm, ranges, width = pattern.comm.tompi4py(), pattern.getOwnershipRanges(), pattern.size[1]
        once_a_node(comm, _kernel)
        starts, present, _ = pattern.getValuesCSR()
        own = np.arange(*pattern.getOwnershipRange(), dtype=np.int64)
        keys = np.append(np.repeat(own, np.diff(starts)) * width + present, width * width)
        self._count = count = len(present)

        def find(wanted: np.ndarray) -> np.ndarray:
            return np.where(keys[places := keys.searchsorted(wanted)] == wanted, places, count)

        def wanted(cells: Any) -> np.ndarray:
            return rows[cells, :, None].astype(np.int64) * width + columns[cells, None]

        self._slots = np.empty((*rows.shape, columns.shape[1]), dtype=np.int32)
        for start in range(0, len(rows), _CELLS_PER_PASS):
            part = slice(start, start + _CELLS_PER_PASS)
            self._slots[part] = find(wanted(part))
        # Other ranks' rows are summed here first, after the slot for what is dropped.
        cell, row = np.nonzero((rows < ranges[comm.rank]) | (rows >= ranges[comm.rank + 1]))
        foreign, places = np.unique(wanted(cell)[np.arange(len(cell)), row], return_inverse=True)
        self._slots[cell, row] = count + 1 + places.reshape(len(cell), columns.shape[1])
        owners = owners_of(ranges, foreign // width)
        asked = comm.alltoall(np.split(foreign, owners.searchsorted(np.arange(1, comm.size))))
        answers = np.concatenate(comm.alltoall([find(each) for each in asked]))
        self._forest, self.room = Forest(comm, count + 1, owners, answers), 1 + len(foreign)

    def add(self, entries: np.ndarray, products: list[Product]) -> None:
        """Add the products to `entries`, which has `room` for work at its end."""
        own, foreign, _ = np.split(entries[:, None], [self._count + 1, self._count + self.room])
        foreign[:] = 0.0
        for factors, rows, columns in products:
            self._add(entries, np.ascontiguousarray(factors), rows, columns)
        self._forest.add_back(foreign, own)

    def _add(
        self, entries: np.ndarray, factors: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> None:
        if (kernel := _kernel()) is None:
            left = (factors[..., None] * rows).swapaxes(1, 2)
            cells = left @ np.broadcast_to(columns, (*factors.shape, columns.shape[2]))
            entries += np.bincount(self._slots.ravel(), cells.ravel(), len(entries))
            return
        tables = _Table(rows), _Table(columns)
        pointers = *map(ctypes.addressof, tables), self._slots.ctypes.data, entries.ctypes.data
        kernel(rows.shape[2], *factors.shape, factors.ctypes.data, *pointers)
