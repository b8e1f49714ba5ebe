"""Distributed sparse matrices that act on 8 vectors at once, by the kernels of lanes.c.

A block is an array (n, 8) of this rank's dofs, with one vector in each column. Blocks and
matrices are in double precision, unless they are called rounded.
"""

from __future__ import annotations

import copy
import ctypes
from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from wrom_hpc.algebra.halo import Forest
from wrom_hpc.native import load_library
from wrom_hpc.runtime.collective import once_a_node, total

LANES = 8

_SIZE, _REAL, _POINTER = ctypes.c_int64, ctypes.c_double, ctypes.c_void_p
_SIGNATURES: dict[str, list[Any]] = {
    "multiply": [_POINTER] * 3 + [_REAL, _POINTER],
    "multiply_sum": [_POINTER] * 5,
    "multiply_rows": [_SIZE, _POINTER, _POINTER, _SIZE, _SIZE, _POINTER, _SIZE, _POINTER, _POINTER],
    "restrict_residual": [_POINTER] * 5,
    "sweep": [_POINTER, _POINTER, ctypes.c_int, _POINTER],
    "invert_diagonal": [_POINTER],
    "factorise": [_POINTER] * 3,
    "substitute": [_POINTER] * 5,
    "round_off": [_SIZE, _POINTER, _REAL, _POINTER],
    "extend": [_SIZE, _POINTER, _REAL, _POINTER],
    "combine": [_SIZE] + [_POINTER] * 4 + [_SIZE, _POINTER],
    "coarsen": [_SIZE] * 2 + [_POINTER] * 8,
    "dot": [_SIZE] + [_POINTER] * 3,
    "mix": [_SIZE] + [_REAL, _POINTER] * 3,
    "interleave": [_SIZE] * 2 + [_POINTER] * 3,
    "separate": [_SIZE] * 2 + [_POINTER] * 3,
}
_ARRAYS = ("starts", "columns", "diagonals", "bordering", "values", "inverses", "ghosts")


class _Matrix(ctypes.Structure):
    _fields_ = [(name, _SIZE) for name in ("rows", "own", "wide")] + [
        (name, _POINTER) for name in _ARRAYS
    ]


@cache
def _library() -> Any:
    """The kernels by the bytes of their numbers, or None."""
    source = Path(__file__).with_name("lanes.c")
    libraries = {8: load_library(source, "REAL=double"), 4: load_library(source, "REAL=float")}
    if None in libraries.values():
        return None
    for library in libraries.values():
        for name, arguments in _SIGNATURES.items():
            getattr(library, name).argtypes = arguments
    return libraries


def has_lanes(comm: Any) -> bool:
    """Whether every rank could compile the kernels. Collective."""
    return comm.allreduce(once_a_node(comm, _library) is not None, op=MPI.LAND)


def call(name: str, *arguments: Any, itemsize: int = 8) -> None:
    """Run a kernel. Arrays are passed by their addresses."""
    getattr(_library()[itemsize], name)(
        *(a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments)
    )


def new_block(size: int, dtype: Any = float) -> np.ndarray:
    """A block of zeros whose rows straddle no cache line."""
    memory = np.zeros((size + 1) * LANES, dtype)
    start = -memory.ctypes.data % (memory.itemsize * LANES) // memory.itemsize
    return memory[start : start + size * LANES].reshape(size, LANES)


def convert(block: np.ndarray, scale: float, other: np.ndarray) -> None:
    """other = scale times block, where one of the two is rounded."""
    name = "round_off" if other.itemsize == 4 else "extend"
    call(name, len(block), block, scale, other, itemsize=4)


def interleave(rows: np.ndarray, block: np.ndarray, scales: np.ndarray | None = None) -> None:
    """Put up to 8 `rows`, each times its scale, into `block`."""
    scales = np.ones(LANES) if scales is None else scales
    call("interleave", len(block), len(rows), np.ascontiguousarray(rows), scales, block)


def separate(
    block: np.ndarray, count: int, scales: np.ndarray | None = None, out: np.ndarray | None = None
) -> np.ndarray:
    """The first `count` vectors of `block`, each times its scale, as rows."""
    rows = np.empty((count, len(block))) if out is None else out
    call("separate", len(block), count, block, np.ones(LANES) if scales is None else scales, rows)
    return rows


def lane_dots(comm: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The 8 products of two blocks. Collective."""
    call("dot", len(left), left, right, result := np.empty(LANES))
    return total(comm, result)


def mix(a: float, x: np.ndarray, b: float, y: np.ndarray, c: float, z: np.ndarray) -> None:
    """y = a x + b y + c z, for blocks."""
    call("mix", len(y), a, x, b, y, c, z)


def local_columns(columns: np.ndarray, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
    """Number a rank's own columns from 0 and its ghosts after them; and the ghosts' old numbers."""
    remote = np.flatnonzero((columns < first) | (columns >= end))
    ghosts, places = np.unique(columns[remote], return_inverse=True)
    local = (columns - first).astype(np.int32)
    local[remote] = end - first + places
    return local, ghosts


class LaneRows(ABC):
    """A copy of a PETSc matrix; if `wide`, its pattern, with `values` (entries, 8) to be filled.

    All methods are collective.
    """

    def __init__(self, matrix: Any, wide: bool = False) -> None:
        starts, columns, values = matrix.getValuesCSR()
        (self.size, own), ranges = matrix.getLocalSize(), matrix.getOwnershipRangesColumn()
        self.own_columns = own
        first = ranges[matrix.comm.rank]
        rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(starts))
        self._starts = starts.astype(np.int32)
        below = np.bincount(rows[columns - first < rows], minlength=self.size)
        self._diagonals = (starts[:-1] + below).astype(np.int32)
        self._columns, wanted = local_columns(columns, first, first + own)
        self._bordering = np.zeros(self.size, dtype=np.uint8)
        self._bordering[rows[self._columns >= own]] = 1
        self._halo = Forest.of_rows(matrix.comm, ranges, wanted)
        self._hold(new_block(len(values)) if wide else values, len(wanted))

    def _hold(self, values: np.ndarray, ghosts: int) -> None:
        wide, dtype = values.ndim == 2, values.dtype
        self.values, self._ghosts = values, new_block(ghosts, dtype)
        self._inverses = new_block(self.size, dtype) if wide else np.zeros(self.size, dtype)
        arrays = (
            self.values if name == "values" else getattr(self, f"_{name}") for name in _ARRAYS
        )
        addresses = (array.ctypes.data for array in arrays)
        self._struct = _Matrix(self.size, self.own_columns, wide, *addresses)

    def _call(self, name: str, *arguments: Any) -> None:
        call(name, ctypes.addressof(self._struct), *arguments, itemsize=self.values.itemsize)

    @abstractmethod
    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = A x."""


class LaneMatrix(LaneRows):
    """One whose values are its entries, so that it can be a level of multigrid."""

    def rounded(self, scale: float, out: LaneMatrix | None = None) -> LaneMatrix:
        """This times `scale`, for rounded blocks. `out` is an earlier result to reuse. Local."""
        wide = self.values.ndim == 2
        if out is None:
            out, count = copy.copy(self), len(self.values)
            out._hold(new_block(count, "f4") if wide else np.empty(count, "f4"), len(self._ghosts))
        if wide:
            convert(self.values, scale, out.values)
        else:
            out.values[:] = np.minimum(scale * self.values, 1e30)
        return out

    def multiply(
        self, x: np.ndarray, y: np.ndarray, base: np.ndarray | None = None, sign: float = 1.0
    ) -> None:
        """y = A x, or base + sign A x."""
        self._halo.fetch(x, self._ghosts)
        self._call("multiply", x, base, sign, y)

    def restrict_residual(
        self, prolongator: LaneMatrix, load: np.ndarray, x: np.ndarray, y: np.ndarray
    ) -> None:
        """y = P^T (load - A x)."""
        self._halo.fetch(x, self._ghosts)
        y[:], prolongator._ghosts[:] = 0.0, 0.0
        self._call("restrict_residual", ctypes.addressof(prolongator._struct), load, x, y)
        prolongator._halo.add_back(prolongator._ghosts, y)

    def prepare_sweeps(self) -> None:
        """To be called whenever the values have changed."""
        self._call("invert_diagonal")

    def sweep(self, load: np.ndarray, x: np.ndarray, direction: int) -> None:
        """Gauss-Seidel within each rank: forward (1), backward (-1), or forward from zero (0)."""
        if direction:
            self._halo.fetch(x, self._ghosts)
        self._call("sweep", load, direction, x)


class LaneFactors:
    """Incomplete factors of this rank's block of a wide matrix, in place of its sweeps. Local."""

    def __init__(self, matrix: LaneMatrix) -> None:
        self._matrix, self._values = matrix, new_block(len(matrix.values), matrix.values.dtype)

    def renew(self) -> None:
        """To be called whenever the matrix's values have changed."""
        self._matrix._call("factorise", self._values, np.empty(self._matrix.size, np.int32))

    def solve(self, load: np.ndarray, x: np.ndarray, sums: np.ndarray | None = None) -> None:
        """x, which may be `load` itself, is also added to `sums`."""
        self._matrix._call("substitute", self._values, load, x, sums)
