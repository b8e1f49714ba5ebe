"""The tables behind the error bound, in the form that is stable against round-off.

The residual is a combination z of fixed functionals: the loads, and A_q applied to each mode.
With an orthonormal basis of their Riesz representatives, its dual norm is |table z|. Expanding
the square instead would lose half of the digits.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from wrom_hpc.online.certificate import Certificate
from wrom_hpc.reduction.span import Span
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.truth import Truth

# What a representative may lose to its solve and to the compression, relative to its norm.
_ALLOWANCE = 1e-12
_BLOCK = 32


class ResidualTable:
    """The table for a basis that grows mode by mode. All calls are collective."""

    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        self._span = Span(truth)
        self._table = np.zeros((0, 0))
        self._norms = np.zeros(0)

    @property
    def size(self) -> int:
        """The number of modes taken in."""
        return max(len(self._norms) - len(self._truth.loads), 0) // self._truth.terms.count

    def state(self) -> State:
        arrays = {"table": self._table, "norms": self._norms}
        return State({}, arrays, {"representatives": self._span.vectors})

    def restore(self, state: State) -> None:
        self._table, self._norms = state.arrays["table"], state.arrays["norms"]
        self._span = Span(self._truth, state.vectors["representatives"])

    def _represent(self, functionals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Riesz representatives and their norms."""
        truth = self._truth
        mine = truth.team.mine(len(functionals))
        representatives = np.empty_like(functionals)
        representatives[mine] = truth.riesz_solver.solve(functionals[mine]) * truth.terms.free
        truth.team.exchange(representatives)
        squares = total(truth.comm, np.einsum("in,in->i", representatives, functionals))
        return representatives, np.sqrt(np.abs(squares))

    def _add(self, functionals: np.ndarray) -> None:
        for start in range(0, len(functionals), _BLOCK):
            block = functionals[start : start + _BLOCK]
            representatives, norms = self._represent(block)
            self._span.extend(representatives, _ALLOWANCE * norms)
            # Applying the functionals themselves keeps the solver's error out of the table.
            columns = total(self._truth.comm, self._span.vectors @ block.T)
            older = np.pad(self._table, [(0, len(columns) - len(self._table)), (0, 0)])
            self._table = np.hstack([older, columns])
            self._norms = np.concatenate([self._norms, norms])

    def update(self, basis: np.ndarray) -> None:
        """Take in those rows of `basis` that are new since the last call."""
        if not len(self._norms):
            self._add(self._truth.loads)
        for mode in basis[self.size :]:
            self._add(self._truth.terms.apply(mode))

    def certificate(self, size: int, with_outputs: bool = True) -> Certificate:
        """The bound's data for the first `size` modes."""
        truth = self._truth
        table = self._table[:, : len(truth.loads) + size * truth.terms.count]
        outputs = truth.discretisation.outputs[: None if with_outputs else 0] * truth.terms.free
        return Certificate(
            table=table[: int(np.flatnonzero(table.any(axis=1)).max(initial=-1)) + 1],
            slack=2 * _ALLOWANCE * self._norms[: table.shape[1]],
            coercivity=truth.coercivity,
            output_norms=self._represent(outputs)[1] if len(outputs) else np.zeros(0),
            compliance=_compliance(truth, outputs),
        )


def _compliance(truth: Truth, outputs: np.ndarray) -> np.ndarray:
    """For each output of which every load is a multiple, those multiples; else NaN. (S, P)."""
    loads = truth.loads
    result = np.full((len(outputs), len(loads)), np.nan)
    sizes = total(truth.comm, np.einsum("pn,pn->p", loads, loads))
    for row, output in zip(result, outputs, strict=True):
        if square := total(truth.comm, output @ output):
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

    def __init__(self, truth: Truth, basis: np.ndarray) -> None:
        self._basis, self._signature = basis, truth.team.agree(signature(truth, basis))
        self.total = len(basis)
        self.table = ResidualTable(truth)

    def state(self) -> State:
        state = self.table.state()
        return State(
            {}, {**state.arrays, "modes": self._signature[: self.table.size]}, state.vectors
        )

    def restore(self, state: State) -> bool:
        if fits := same_modes(self._signature, state.arrays["modes"]):
            self.table.restore(state)
        return fits

    def steps(self) -> Iterator[int]:
        self.table.update(self._basis[:0])
        while self.table.size < self.total:
            self.table.update(self._basis[: self.table.size + 1])
            yield self.table.size
