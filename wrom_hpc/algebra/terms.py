"""The matrices A_q of an affine operator, each stored only where it is not zero."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import check_indices, fetch, multiply
from wrom_hpc.runtime.collective import largest, total

# Entries this far below their row's largest are the round-off of an exact zero.
_NEGLIGIBLE = 1e-15
_ROWS_PER_PASS = 2048


def _integers(array: np.ndarray) -> np.ndarray:
    return array.astype(PETSc.IntType, copy=False)


def _offsets(counts: Any) -> np.ndarray:
    return _integers(np.concatenate([[0], np.cumsum(counts)]))


def _significant(
    values: np.ndarray, rows: np.ndarray, is_diagonal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The positions and the values, stored row by row, that are more than round-off.

    The others go to the diagonal. They tend to have one sign, so the rows' sums would drift.
    """
    positions = np.flatnonzero(values)
    values, rows = values[positions], rows[positions]
    if not len(positions):
        return _integers(positions), values
    sizes, starts = np.abs(values), np.flatnonzero(np.diff(rows, prepend=-1))
    counts = np.diff(starts, append=len(sizes))
    tiny = sizes <= _NEGLIGIBLE * np.repeat(np.maximum.reduceat(sizes, starts), counts)  # not NaN
    if tiny.any():
        lost = np.repeat(np.add.reduceat(values * tiny, starts), counts)
        values, positions = (values + lost * is_diagonal[positions])[~tiny], positions[~tiny]
    return _integers(positions), values


class Terms:
    """Sums, products and projections of the A_q, at the cost of one matrix if they are disjoint.

    Vectors are NumPy arrays of this rank's dofs, one per row; `free` is false on those with
    Dirichlet data. All methods are collective.

    Attributes:
        shares: a local PETSc matrix with a row for each term: its part of each entry of `matrix`,
            in the order of their storage.
        fixed_entries: which of those entries are the diagonal of a Dirichlet dof.
    """

    def __init__(
        self, matrices: Iterable[Any], free: np.ndarray, comm: Any, whole: bool = False
    ) -> None:
        """`matrices` yields each term, without boundary conditions, in one sparsity pattern.

        If `whole`, sums keep all of that pattern, and not just the entries that are not zero.
        """
        self.comm, self.free = comm, free
        self._subsets: dict[tuple[int, ...], tuple[Any, np.ndarray]] = {}
        positions: list[np.ndarray] = []
        values: list[np.ndarray] = []
        for matrix in matrices:
            row_starts, columns, entries = matrix.getValuesCSR()
            if not positions:
                rows = _integers(np.repeat(np.arange(len(free)), np.diff(row_starts)))
                is_diagonal = columns == rows + matrix.getOwnershipRange()[0]
            at, kept = _significant(entries, rows, is_diagonal)
            positions.append(at)
            values.append(kept)
        self.count = len(values)
        self._sizes, self._block_size = matrix.getSizes()[0], matrix.getBlockSize()
        self._stack(rows, columns, positions, values)
        kept = np.full(len(rows), whole or self._block_size > 1)  # multigrid wants whole blocks
        for at in positions:
            kept[at] = True
        kept = self._symmetric(kept, row_starts, columns)
        self._plan_sums(kept, rows, columns, matrix.getOwnershipRange()[0], positions, values)

    def _symmetric(self, kept: np.ndarray, starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`kept` with the mirror image of each entry. PETSc's orderings loop on other patterns."""
        if self.comm.allreduce(bool(kept.all()), op=MPI.LAND):
            return kept
        marks = PETSc.Mat().createAIJ(
            (self._sizes, self._sizes), csr=(starts, columns, 1.0 * kept), comm=self.comm
        )
        mirrored = marks.transpose().getValuesCSR()[2] > 0
        marks.destroy()
        return kept | mirrored

    def _stack(
        self, rows: np.ndarray, columns: np.ndarray, positions: list, values: list[np.ndarray]
    ) -> None:
        """Pile the non-zero rows of all terms into one tall matrix, for products A_q v."""
        supports = [np.unique(rows[at], return_counts=True) for at in positions]
        self._supports = [support.astype(np.intp) for support, _ in supports]
        height = self.comm.allreduce(sum(map(len, self._supports)))
        entries = self.comm.allreduce(sum(map(len, values)), op=MPI.MAX)
        check_indices(max(height, entries), f"the {self.count} terms of the operator have")
        self._starts = _offsets([len(support) for support in self._supports])
        csr = (
            _offsets(np.concatenate([counts for _, counts in supports])),
            columns[np.concatenate(positions)],
            np.concatenate(values),
        )
        self._row_sizes = np.add.reduceat(np.append(np.abs(csr[2]), 0.0), csr[0][:-1])
        size = ((int(self._starts[-1]), None), self._sizes)
        self._stacked = PETSc.Mat().createAIJ(size, csr=csr, comm=self.comm)

    def _plan_sums(
        self,
        kept: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        first_row: int,
        positions: list[np.ndarray],
        values: list[np.ndarray],
    ) -> None:
        """Tabulate each term's share of every entry that couples two free dofs."""
        coupled = kept & self.free[rows] & (fetch(1.0 * self.free, columns, self.comm) > 0)
        fixed = (columns == rows + first_row) & ~self.free[rows]
        kept = coupled | fixed
        slots = _integers(np.cumsum(kept) - 1)
        self.fixed_entries = slots[fixed]
        inside = [coupled[at] for at in positions]
        csr = (
            _offsets([mask.sum() for mask in inside]),
            np.concatenate([slots[at[mask]] for at, mask in zip(positions, inside, strict=True)]),
            np.concatenate([part[mask] for part, mask in zip(values, inside, strict=True)]),
        )
        size = (self.count, int(kept.sum()))
        self.shares = PETSc.Mat().createAIJ(size, csr=csr, comm=PETSc.COMM_SELF)
        self._entries, self._theta = self.shares.createVecs()
        self._pattern = PETSc.Mat().create(self.comm)
        self._pattern.setSizes((self._sizes, self._sizes), bsize=self._block_size)
        self._pattern.setType("aij")
        self._pattern.setPreallocationCOO(rows[kept] + first_row, columns[kept])

    def matrix(self, theta: np.ndarray, out: Any = None, diagonal: float = 1.0) -> Any:
        """sum_q theta_q A_q on the free dofs, and `diagonal` times the identity on the others."""
        return self.filled(self.entries(theta, diagonal), out)

    def entries(self, theta: np.ndarray, diagonal: float = 1.0) -> np.ndarray:
        """Those of `matrix`, in the order of their storage. They last until the next call."""
        self._theta.array[:] = theta
        self.shares.multTranspose(self._theta, self._entries)
        entries = self._entries.array
        entries[self.fixed_entries] = diagonal
        return entries

    def filled(self, entries: np.ndarray, out: Any = None) -> Any:
        """The matrix with these entries."""
        out = self._pattern.duplicate() if out is None else out
        out.setValuesCOO(entries)
        return out

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """A_q v for all q, (Q, n), zero on the Dirichlet dofs. v itself may be non-zero there."""
        stacked = multiply(self._stacked, vector[None])[0]
        return self._spread(stacked, range(self.count))

    def _spread(self, stacked: np.ndarray, terms: range) -> np.ndarray:
        rows = np.zeros((len(terms), len(self.free)))
        for row, q in zip(rows, terms, strict=True):
            support = self._supports[q]
            row[support] = stacked[self._starts[q] : self._starts[q + 1]] * self.free[support]
        return rows

    def magnitudes(self, terms: range) -> np.ndarray:
        """The sum of the sizes of each row's entries, for some of the terms: (len(terms), n)."""
        return self._spread(self._row_sizes, terms)

    def peaks(self, vectors: np.ndarray) -> np.ndarray:
        """The largest size of each vector on each term's part of the mesh, (len(vectors), Q)."""
        table = [
            [row[at].max(initial=0.0) for at in self._supports] for row in map(np.abs, vectors)
        ]
        return largest(self.comm, table).reshape(len(vectors), self.count)

    def _some(self, chosen: tuple[int, ...]) -> tuple[Any, np.ndarray]:
        """The stacked matrix with only these terms' rows, and where each term's start."""
        if len(chosen) == self.count:
            return self._stacked, self._starts
        if chosen not in self._subsets:
            counts = np.diff(self._starts)
            kept = np.isin(range(self.count), chosen)
            rows = np.flatnonzero(np.repeat(kept, counts)) + self._stacked.getOwnershipRange()[0]
            own = PETSc.IS().createGeneral(_integers(rows), comm=self.comm)
            self._subsets[chosen] = self._stacked.createSubMatrix(own), _offsets(counts * kept)
        return self._subsets[chosen]

    def project(
        self, right: np.ndarray, *lefts: np.ndarray, only: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """For each `left` (r, n), the products left_i . A_q right_j as (Q, r, len(right)).

        With a mask, they are zero but for `only` some terms.
        """
        chosen = tuple(range(self.count) if only is None else np.flatnonzero(only).tolist())
        stacked, starts = self._some(chosen)
        images = multiply(stacked, right)
        results = [np.zeros((self.count, len(left), len(right))) for left in lefts]
        for q in chosen:
            support, image = self._supports[q], images[:, starts[q] : starts[q + 1]]
            for start in range(0, len(support), _ROWS_PER_PASS):
                rows = support[start : start + _ROWS_PER_PASS]
                part = image[:, start : start + len(rows)]
                contiguous = rows[-1] - rows[0] == len(rows) - 1
                for left, result in zip(lefts, results, strict=True):
                    columns = left[:, rows[0] : rows[-1] + 1] if contiguous else left.take(rows, 1)
                    result[q] += columns @ part.T
        return [total(self.comm, result) for result in results]
