"""A V-cycle on 8 vectors at once, on the hierarchy that PETSc's GAMG has built.

Its smoother is Gauss-Seidel, forward on the way down and backward on the way up. So the cycle is
a fixed symmetric operator B, and the spectrum of B A lies in (0, 1].
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.coarsening import coarsenings_of
from wrom_hpc.algebra.lanes import (
    LANES,
    LaneMatrix,
    LaneRows,
    convert,
    has_lanes,
    lane_dots,
    new_block,
)
from wrom_hpc.runtime.collective import total

_SWEEPS = 2
_LARGEST_COARSE = 1500  # every rank holds the inverse of the coarsest matrix


def suits_lanes(pc: Any) -> bool:
    """Whether a `Cycle` can be made of this preconditioner. Collective."""
    if pc.getType() != "gamg" or pc.getMGLevels() < 2:
        return False
    fine, coarse = pc.getOperators()[1].getSize()[0], pc.getMGInterpolation(1).getSize()[1]
    fits = coarse <= _LARGEST_COARSE and fine * LANES <= np.iinfo(PETSc.IntType).max
    return fits and has_lanes(pc.comm.tompi4py())


def prolongators_of(pc: Any) -> list[Any]:
    """From the finest level down."""
    return [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]


def dense_of(matrix: Any, values: np.ndarray) -> np.ndarray:
    """All of a small matrix with these values, on every rank. Collective."""
    starts, columns, _ = matrix.getValuesCSR()
    dense = np.zeros(matrix.getSize())
    dense[np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts)), columns] = values
    return total(matrix.comm.tompi4py(), dense)


def _root_of_inverse(matrix: Any, values: np.ndarray) -> np.ndarray:
    """Z with Z^T Z the (pseudo-)inverse of a small matrix with these values. Collective."""
    comm, dense = matrix.comm.tompi4py(), dense_of(matrix, values)
    root = np.empty(dense.shape)
    if comm.rank == 0:
        diagonal = np.diag(dense)
        scales = np.divide(1.0, np.sqrt(np.abs(diagonal)), out=0 * diagonal, where=diagonal > 0)
        sizes, vectors = np.linalg.eigh(np.nan_to_num(dense * scales * scales[:, None]))
        root[:] = (vectors * (sizes > 1e-14) / np.sqrt(np.maximum(sizes, 1e-14))).T * scales
    comm.Bcast(root)
    return root


class Cycle:
    """The cycle of the matrix that `pc` was set up for, the same in every lane. Collective."""

    def __init__(self, pc: Any) -> None:
        self.comm, self.prolongators = pc.comm.tompi4py(), prolongators_of(pc)
        self._up = [LaneMatrix(each) for each in self.prolongators]
        levels = reversed(range(pc.getMGLevels()))
        matrices = [pc.getMGSmoother(level).getOperators()[1] for level in levels]
        self.matrices = [LaneMatrix(each) for each in matrices[:-1]]
        for matrix in self.matrices:
            matrix.prepare_sweeps()
        self._roots = _root_of_inverse(matrices[-1], matrices[-1].getValuesCSR()[2])[None]
        self._coarse_rows = slice(*matrices[-1].getOwnershipRange())
        self._coarse = [[new_block(each.own_columns) for _ in range(2)] for each in self._up]

    def apply(self, load: np.ndarray, x: np.ndarray) -> None:
        """x = B load, for blocks."""
        self._descend(load, x, 0)

    def _descend(self, load: np.ndarray, x: np.ndarray, level: int) -> None:
        if level == len(self.matrices):
            whole = np.zeros((self._roots.shape[1], LANES))
            whole[self._coarse_rows] = load
            columns = total(self.comm, whole).T.reshape(len(self._roots), -1, len(whole))
            solved = columns @ self._roots.transpose(0, 2, 1) @ self._roots[..., self._coarse_rows]
            x[:] = solved.reshape(LANES, len(x)).T
            return
        matrix, up = self.matrices[level], self._up[level]
        coarse_load, correction = self._coarse[level]
        for sweep in range(_SWEEPS):
            matrix.sweep(load, x, min(sweep, 1))
        matrix.restrict_residual(up, load, x, coarse_load)
        self._descend(coarse_load, correction, level + 1)
        up.multiply(correction, x, x)
        for _ in range(_SWEEPS):
            matrix.sweep(load, x, -1)


class AdaptedCycle(Cycle):
    """A cycle that keeps the prolongators of `shared`, but has each lane's own matrices."""

    def __init__(self, shared: Cycle, fine: LaneMatrix, pattern: Any) -> None:
        """`pattern` is the PETSc matrix that `fine` was made of."""
        vars(self).update(vars(shared))
        self._coarsenings = coarsenings_of(pattern, self.prolongators)
        *coarser, self._coarsest = (LaneMatrix(c.coarse, wide=True) for c in self._coarsenings)
        self.matrices = [fine, *coarser]
        self._roots = np.tile(shared._roots, (LANES, 1, 1))

    def adapt(self, count: int) -> None:
        """Follow the fine level's values. The lanes past the first `count` repeat the first."""
        levels = pairwise([*self.matrices, self._coarsest])
        for coarsening, (fine, coarse) in zip(self._coarsenings, levels, strict=True):
            coarsening.apply(fine.values, coarse.values)
            fine.prepare_sweeps()
        for lane, values in enumerate(self._coarsest.values.T[:count]):
            self._roots[lane] = _root_of_inverse(self._coarsenings[-1].coarse, values)
        self._roots[count:] = self._roots[0]


class RoundedCycle(Cycle):
    """A cycle in single precision, which moves half the bytes. Its blocks are ordinary ones.

    It is off by about 1e-7 times the root of the condition number, and so serves CG, but not
    the error bound. `unit` is the size of the matrix's entries, and its root that of a load.
    """

    def __init__(self, exact: Cycle, unit: float) -> None:
        vars(self).update(vars(exact))
        self._exact, self._unit = exact, unit
        self.matrices = [each.rounded(1 / unit) for each in exact.matrices]
        self._up = [each.rounded(1.0) for each in exact._up]
        self._coarse = [[new_block(len(each), "f4") for each in pair] for pair in exact._coarse]
        self._fine = [new_block(exact.matrices[0].size, "f4") for _ in range(2)]
        self.follow()

    def follow(self) -> None:
        """Take the values that the exact cycle has now."""
        self._roots = self._exact._roots * self._unit**0.5
        for exact, rounded in zip(self._exact.matrices, self.matrices, strict=True):
            exact.rounded(1 / self._unit, rounded).prepare_sweeps()

    def apply(self, load: np.ndarray, x: np.ndarray) -> None:
        convert(load, self._unit**-0.5, self._fine[0])
        self._descend(self._fine[0], self._fine[1], 0)
        convert(self._fine[1], self._unit**-0.5, x)


class LaneShell:
    """A function of blocks as a PETSc matrix or preconditioner, on interleaved vectors."""

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], None]) -> None:
        self.function = function
        self._last: tuple[np.ndarray, ...] = ()

    def mult(self, _: Any, given: Any, result: Any) -> None:
        self._last = given.array_r.reshape(-1, LANES), result.array_w.reshape(-1, LANES)
        self.function(*self._last)

    apply = mult

    def last_products(self, comm: Any) -> np.ndarray:
        """In each lane, the last argument times its result. Collective."""
        return lane_dots(comm, *self._last)


def lane_pc(matrix: LaneRows, apply: Callable[[np.ndarray, np.ndarray], None], comm: Any) -> Any:
    """A cycle's `apply` as a PETSc preconditioner, with `matrix` as its operator. Collective."""
    size = (matrix.size * LANES, None)
    operator = PETSc.Mat().createPython((size, size), LaneShell(matrix.multiply), comm=comm)
    pc = PETSc.PC().createPython(LaneShell(apply), comm=comm)
    pc.setOperators(operator)
    return pc
