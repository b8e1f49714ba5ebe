"""The tables behind the error bound, in the form that is stable against round-off.

The residual is a combination z of fixed functionals: the loads, and A_q applied to each mode.
With a basis of those that is orthonormal in the dual norm, its norm is |table z|. Expanding
the square instead would lose half of the digits.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.online.certificate import Certificate
from wrom_hpc.reduction.span import DualSpan
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.riesz import DualNorm
from wrom_hpc.solvers.truth import Truth

# What a functional may lose to the compression, relative to its norm.
_ALLOWANCE = 1e-12
# How far the dual norm may be too large where multigrid stands in for the inverse.
ACCURACY = 0.04
BLOCK = 32


class ResidualTable:
    """The table for a basis that grows mode by mode. All calls are collective."""

    def __init__(self, truth: Truth, dual: DualNorm | None = None) -> None:
        self._truth, self.dual = truth, dual or truth.dual_norm(ACCURACY)
        self._mark = dual_mark(truth, self.dual)
        self._clear()

    def _clear(self) -> None:
        self._span: DualSpan | None = DualSpan(self._truth, self.dual.apply)  # None: cannot grow
        self._table = np.zeros((0, 0))
        self._norms = np.zeros(0)

    @property
    def size(self) -> int:
        """The number of modes taken in."""
        return max(len(self._norms) - len(self._truth.loads), 0) // self._truth.terms.count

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
        if "representatives" in state.vectors:  # version 1, whose dual norm was exact
            vectors = multiply(self._truth.norm, state.vectors["representatives"])
        same = np.isclose(state.values.get("dual_norm", 0.0), self._mark, rtol=1e-11, atol=0.0)
        self._span = (
            DualSpan(self._truth, self.dual.apply, vectors)
            if same and vectors is not None
            else None
        )

    def update(self, basis: np.ndarray) -> None:
        """Take in those rows of `basis` that are new since the last call."""
        if len(self._norms) and self.size >= len(basis):
            return
        if self._span is None:
            self._clear()
        truth, step = self._truth, max(1, BLOCK // self._truth.terms.count)
        if not len(self._norms):
            self._add(truth.loads.copy())
        for start in range(self.size, len(basis), step):
            self._add(
                np.concatenate([truth.terms.apply(mode) for mode in basis[start : start + step]])
            )

    def _add(self, functionals: np.ndarray) -> None:
        assert self._span is not None
        for start in range(0, len(functionals), BLOCK):
            coordinates, norms = self._span.absorb(functionals[start : start + BLOCK], _ALLOWANCE)
            columns = coordinates.T
            older = np.pad(self._table, [(0, len(columns) - len(self._table)), (0, 0)])
            self._table = np.hstack([older, columns])
            self._norms = np.concatenate([self._norms, norms])

    def certificate(self, size: int, final: bool = True) -> Certificate:
        """The bound's data for the first `size` modes; unless `final`, without the outputs'."""
        truth = self._truth
        table = self._table[:, : len(truth.loads) + size * truth.terms.count]
        if final and table.size:
            table = np.asarray(np.linalg.qr(table, mode="r"))  # a triangle halves the online work
        return certificate_of(truth, self.dual, table, self._norms[: table.shape[1]], final)


def dual_mark(truth: Truth, dual: DualNorm) -> float:
    """A number that tells a dual norm from the one of another hierarchy. Collective."""
    return 0.0 if dual.exact else truth.team.agree(float(dual.norms(truth.probes(1))[0]))


def certificate_of(
    truth: Truth, dual: DualNorm, table: np.ndarray, norms: np.ndarray, with_outputs: bool = True
) -> Certificate:
    """The bound's data from a table whose columns' functionals have these `norms`. Collective."""
    outputs = truth.discretisation.outputs[: None if with_outputs else 0] * truth.terms.free
    return Certificate(
        table=table[: int(np.flatnonzero(table.any(axis=1)).max(initial=-1)) + 1],
        slack=2 * _ALLOWANCE * norms,
        coercivity=truth.coercivity,
        output_norms=dual.norms(outputs),
        compliance=_compliance(truth, outputs),
    )


def _compliance(truth: Truth, outputs: np.ndarray) -> np.ndarray:
    """For each output of which every load is a multiple, those multiples; else NaN. (S, P)."""
    loads = truth.loads
    result = np.full((len(outputs), len(loads)), np.nan)
    sizes = total(truth.comm, np.einsum("pn,pn->p", loads, loads))
    for row, output in zip(result, outputs, strict=True):
        if truth.discretisation.is_symmetric and (square := total(truth.comm, output @ output)):
            multiples = total(truth.comm, loads @ output) / square
            misfit = total(truth.comm, np.square(loads - np.outer(multiples, output)).sum(axis=1))
            if (misfit <= 1e-28 * sizes).all():
                row[:] = multiples
    return result


def signature(truth: Truth, basis: np.ndarray) -> np.ndarray:
    """A number per mode, to tell whether stored results belong to this basis. Collective."""
    return total(truth.comm, basis @ truth.probes(1)[0])


def same_modes(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two signatures agree on the modes that both have."""
    count = min(len(first), len(second))
    scale = np.abs(first).max(initial=0.0)
    return bool(np.allclose(first[:count], second[:count], rtol=0.0, atol=1e-12 * scale))


class Certification:
    """The table for a finished basis, as `Work`."""

    def __init__(self, truth: Truth, basis: np.ndarray, dual: DualNorm) -> None:
        self._basis, self._signature = basis, truth.team.agree(signature(truth, basis))
        self.total, self._step = len(basis), max(1, BLOCK // truth.terms.count)
        self.table = ResidualTable(truth, dual)

    def state(self) -> State:
        state = self.table.state()
        arrays = {**state.arrays, "modes": self._signature[: self.table.size]}
        return State(state.values, arrays, state.vectors)

    def restore(self, state: State) -> bool:
        if fits := same_modes(self._signature, state.arrays["modes"]):
            self.table.restore(state)
        return fits

    def steps(self) -> Iterator[int]:
        self.table.update(self._basis[:0])
        while self.table.size < self.total:
            self.table.update(self._basis[: self.table.size + self._step])
            if self.table.size >= self.total and not self.table.dual.exact:
                self.table.close()  # to begin anew for a larger basis is cheaper than to store this
            yield self.table.size
