"""The tables behind the error bound, in the form that is stable against round-off.

The residual is a combination z of fixed functionals: the loads, and A_q applied to each mode.
With a basis of those that is orthonormal in the dual norm, its norm is |table z|. Expanding
the square instead would lose half of the digits (Buhr and others, arXiv:1407.8005).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from wrom_hpc.full.affine import AffineModel
from wrom_hpc.online.certificate import Certificate
from wrom_hpc.reduction.space import Space, same_modes
from wrom_hpc.reduction.span import DualSpan
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.riesz import DualNorm

# What a functional may lose to the compression, relative to its norm.
_ALLOWANCE = 1e-12
# How far the dual norm may be too large where multigrid stands in for the inverse.
ACCURACY = 0.04


class ResidualTable:
    """The table for a basis that grows mode by mode. All calls are collective."""

    def __init__(self, full: AffineModel, dual: DualNorm) -> None:
        self._space = full.space
        self._terms = full.operator.terms
        self._loads = full.lifting.loads
        self.dual = dual
        self._mark = dual_mark(full.space, self.dual)
        self._clear()

    def _clear(self) -> None:
        self._span: DualSpan | None = DualSpan(self._space, self.dual.apply)  # None: cannot grow
        self._table = np.zeros((0, 0))
        self._norms = np.zeros(0)

    @property
    def size(self) -> int:
        """The number of modes taken in."""
        return max(len(self._norms) - len(self._loads), 0) // self._terms.count

    def close(self) -> None:
        """Free what only further modes would need."""
        self._span = None

    def state(self) -> State:
        arrays = {"table": self._table, "norms": self._norms}
        vectors = {} if self._span is None else {"functionals": self._span.vectors}
        return State({"dual_norm": self._mark}, arrays, vectors)

    def restore(self, state: State) -> None:
        """A table holds in any case, but can grow only under the dual norm that it began with."""
        self._table, self._norms = state.arrays["table"], state.arrays["norms"]
        vectors = state.vectors.get("functionals")
        same = np.isclose(state.values["dual_norm"], self._mark, rtol=1e-11, atol=0.0)
        self._span = (
            DualSpan(self._space, self.dual.apply, vectors)
            if same and vectors is not None
            else None
        )

    def update(self, basis: np.ndarray) -> None:
        """Take in those rows of `basis` that are new since the last call."""
        if len(self._norms) and self.size >= len(basis):
            return
        if self._span is None:
            self._clear()
        step = max(1, self._space.block // self._terms.count)
        if not len(self._norms):
            self._add(self._loads.copy())
        for start in range(self.size, len(basis), step):
            self._add(
                np.concatenate([self._terms.apply(mode) for mode in basis[start : start + step]])
            )

    def _add(self, functionals: np.ndarray) -> None:
        assert self._span is not None
        for start in range(0, len(functionals), step := self._space.block):
            coordinates, norms = self._span.absorb(functionals[start : start + step], _ALLOWANCE)
            columns = coordinates.T
            older = np.pad(self._table, [(0, len(columns) - len(self._table)), (0, 0)])
            self._table = np.hstack([older, columns])
            self._norms = np.concatenate([self._norms, norms])

    def certificate(self, size: int, final: bool = True) -> Certificate:
        """The bound's data for the first `size` modes."""
        table = self._table[:, : len(self._loads) + size * self._terms.count]
        if final and table.size:
            table = np.asarray(np.linalg.qr(table, mode="r"))  # a triangle halves the online work
        return certificate_of(table, self._norms[: table.shape[1]])


def dual_mark(space: Space, dual: DualNorm) -> float:
    """A number that tells a dual norm from the one of another hierarchy. Collective."""
    return 0.0 if dual.exact else space.team.agree(float(dual.norms(space.probes(1))[0]))


def certificate_of(table: np.ndarray, norms: np.ndarray) -> Certificate:
    """From a table whose columns' functionals have these `norms`."""
    height = int(np.flatnonzero(table.any(axis=1)).max(initial=-1)) + 1
    return Certificate(table[:height], slack=2 * _ALLOWANCE * norms)


class Certification:
    """The table for a finished basis, as `Work`."""

    def __init__(self, full: AffineModel, basis: np.ndarray, dual: DualNorm) -> None:
        self._basis, self._signature = basis, full.space.signature(basis)
        self.total, self._step = len(basis), max(1, full.space.block // full.operator.terms.count)
        self.table = ResidualTable(full, dual)

    def state(self) -> State:
        state = self.table.state()
        arrays = {**state.arrays, "modes": self._signature[: self.table.size]}
        return State(state.values, arrays, state.vectors)

    def restore(self, state: State) -> bool:
        if fits := same_modes(self._signature, state.arrays["modes"], whole=False):
            self.table.restore(state)
        return fits

    def steps(self) -> Iterator[int]:
        self.table.update(self._basis[:0])
        while self.table.size < self.total:
            self.table.update(self._basis[: self.table.size + self._step])
            if self.table.size >= self.total and not self.table.dual.exact:
                self.table.close()  # to begin anew for a larger basis is cheaper than to store this
            yield self.table.size
