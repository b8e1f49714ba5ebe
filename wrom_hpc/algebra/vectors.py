"""PETSc operations on distributed vectors that are held as rows of NumPy arrays."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.errors import InputError
from wrom_hpc.runtime.collective import total

_LARGE, HUGE = 2000, 400_000  # rows of a rank


def is_huge(matrix: Any) -> bool:
    """Whether memory and its bandwidth, and no longer the cache, set the pace on a rank."""
    return matrix.getSize()[0] > HUGE * matrix.comm.size


def check_indices(count: float, subject: str) -> None:
    """Refuse a size that PETSc's integers cannot hold. `subject` ends in "has" or "have"."""
    if count > (limit := np.iinfo(PETSc.IntType).max):
        raise InputError(
            f"{subject} {count:.3g} items to number, and the {limit.bit_length() + 1}-bit "
            f"indices of this PETSc end at {limit:.3g}; use a PETSc configured "
            "--with-64-bit-indices, or a coarser mesh"
        )


def dots(comm: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of each row of `left` with that of `right`. Collective."""
    return total(comm, [one @ other for one, other in zip(left, right, strict=True)])


@contextmanager
def placed(vec: Any, array: np.ndarray) -> Iterator[Any]:
    """Let a PETSc Vec work on the memory of a contiguous array."""
    vec.placeArray(array)
    try:
        yield vec
    finally:
        vec.resetArray()


@contextmanager
def as_columns(rows: np.ndarray, sizes: tuple[int, int], comm: Any) -> Iterator[Any]:
    """A dense PETSc matrix on the memory of contiguous rows, which are its columns. Collective."""
    matrix = PETSc.Mat().createDense((sizes, (None, len(rows))), array=rows.ravel(), comm=comm)
    yield matrix
    matrix.destroy()


def multiply(matrix: Any, vectors: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """The matrix times each row of `vectors`. Collective."""
    vectors = np.ascontiguousarray(vectors)
    products = np.empty((len(vectors), matrix.getLocalSize()[0])) if out is None else out
    # PETSc reads the matrix once for four columns, which pays unless it is small.
    if len(vectors) >= 4 and matrix.getSize()[0] >= _LARGE * matrix.comm.size:
        heights, widths = matrix.getSizes()
        with (
            as_columns(vectors, widths, matrix.comm) as right,
            as_columns(products, heights, matrix.comm) as result,
        ):
            matrix.matMult(right, result)
        return products
    if (work := matrix.getAttr("work")) is None:
        matrix.setAttr("work", work := matrix.createVecs())
    for vector, product in zip(vectors, products, strict=True):
        with placed(work[0], vector), placed(work[1], product):
            matrix.mult(*work)
    return products


def fetch(owned: np.ndarray, indices: np.ndarray, comm: Any) -> np.ndarray:
    """Entries of a distributed vector at global indices of each rank's choice. Collective."""
    source = PETSc.Vec().createWithArray(owned, size=(len(owned), None), comm=comm)
    start, end = source.getOwnershipRange()
    remote = (indices < start) | (indices >= end)
    wanted = PETSc.IS().createGeneral(indices[remote], comm=PETSc.COMM_SELF)
    received = PETSc.Vec().createSeq(wanted.getSize(), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(source, wanted, received, None)
    scatter.scatter(source, received)
    values = np.empty(len(indices))
    values[~remote] = owned[indices[~remote] - start]
    values[remote] = received.array_r
    for temporary in (scatter, source):
        temporary.destroy()
    return values
