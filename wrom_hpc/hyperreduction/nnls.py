"""Sparse least squares with positive weights, on columns that are spread over the ranks.

Column e is the matrix sum_d flows[:, d, e] tests[:, d, e]^T, of J states by I test functions. It is
never formed: products of columns come from products of the factors. In each round every rank
scores its own columns against the residual, and rank 0 takes in the best of those it is sent.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py.util import pkl5
from scipy.linalg import cholesky, solve_triangular

from wrom_hpc.runtime.collective import on_root

# Products of unit columns resolve no smaller squared distance from the span of the others.
_RIDGE, _NOVELTY = 2e-14, 1e-13
_PROPOSED, _LEAST_ADDED, _GROWTH = 4, 12, 0.15
_FAIR_SHARES = 4  # of the proposed columns, whose scores a rank shows the others
# The search ends when this many rounds have not lessened the residual by this factor.
_PATIENCE, _PROGRESS = 6, 0.95


@dataclass(frozen=True)
class Columns:
    """flows (M, d, J), tests (M, d, I), and `names` (M,), which are unique over the ranks."""

    flows: np.ndarray
    tests: np.ndarray
    names: np.ndarray

    def __getitem__(self, chosen: Any) -> Columns:
        return Columns(self.flows[chosen], self.tests[chosen], self.names[chosen])

    @staticmethod
    def joined(parts: list[Columns]) -> Columns:
        return Columns(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def _flat(self) -> list[np.ndarray]:
        rows = self.flows.shape[0] * self.flows.shape[1]
        return [each.reshape(rows, each.shape[2]) for each in (self.flows, self.tests)]

    def lengths(self) -> np.ndarray:
        flows, tests = (a @ a.transpose(0, 2, 1) for a in (self.flows, self.tests))
        return np.sqrt(np.abs(np.einsum("mde,mde->m", flows, tests)))

    def products(self, other: Columns) -> np.ndarray:
        (flows, tests), (other_flows, other_tests) = self._flat(), other._flat()
        pairs = (flows @ other_flows.T) * (tests @ other_tests.T)
        axes, products = self.flows.shape[1], np.zeros((len(self.names), len(other.names)))
        for i, j in np.ndindex(axes, axes):
            products += pairs[i::axes, j::axes]
        return products

    def scores(self, residual: np.ndarray) -> np.ndarray:
        along = (self._flat()[0] @ residual).reshape(self.tests.shape)
        return np.einsum("mdi,mdi->m", along, self.tests)

    def combined(self, weights: np.ndarray) -> np.ndarray:
        flows, tests = self._flat()
        return flows.T @ (tests * np.repeat(weights, self.flows.shape[1])[:, None])


class _ActiveSet:
    """The columns in use, on rank 0, with their weights and their residual."""

    def __init__(self, columns: Columns, weights: np.ndarray, target: np.ndarray) -> None:
        self._columns, self._weights, self._target = columns, weights, target
        self._gram = columns.products(columns)
        self._settle()

    def result(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._columns.names, self._weights, self._residual

    def _factorise(self) -> None:
        identity = np.eye(len(self._gram))
        for ridge in _RIDGE * 10.0 ** np.arange(14):
            try:
                self._factor = cholesky(self._gram + ridge * identity, True, check_finite=False)
                return
            except np.linalg.LinAlgError:
                continue

    def _solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        if not right.size:
            return right
        return solve_triangular(self._factor, right, int(transposed), True, check_finite=False)

    def _settle(self) -> None:
        """Lawson and Hanson's inner loop: towards the best weights, dropping what reaches zero.

        A dropped weight is a constraint on the step, so that one factor serves throughout.
        """
        self._factorise()
        start, count = self._weights, len(self._weights)
        gradient = self._columns.scores(self._target - self._columns.combined(start))
        step, weights = self._solve(gradient), start.copy()
        kept, normals = np.ones(count, dtype=bool), np.zeros((0, count))
        while len(bad := np.flatnonzero(kept & ((best := start + self._solve(step, True)) <= 0))):
            shares = weights[bad] / np.maximum(weights[bad] - best[bad], 1e-300)
            weights += shares.min() * (best - weights)
            kept[dropped := bad[shares.argmin()]] = False
            normal = own = self._solve(1.0 * (np.arange(count) == dropped))
            for _ in range(2):
                normal = normal - (normals @ normal) @ normals
            normals = np.vstack([normals, normal / np.linalg.norm(normal)])
            step = step - normal * best[dropped] / (normal @ own)
        self._columns, self._weights = self._columns[kept], best[kept]
        if not kept.all():
            self._gram = self._gram[np.ix_(kept, kept)]
            self._factorise()
        self._residual = self._target - self._columns.combined(self._weights)

    def extend(self, proposed: Columns, most: int) -> None:
        """Add up to `most` columns, each in turn the one that lessens the residual most."""
        across, among = self._columns.products(proposed), proposed.products(proposed)
        inside = self._solve(across)
        outside, scores = among - inside.T @ inside, proposed.scores(self._residual)
        scores -= inside.T @ self._solve(self._columns.scores(self._residual))
        novelty, chosen = np.diag(outside).copy(), list[int]()
        directions = np.zeros((most, len(scores)))
        for direction in directions:
            usable = (scores > 0) & (novelty > _NOVELTY)
            if not usable.any():
                break
            chosen.append(best := int(np.argmax(usable * scores**2 / novelty.clip(_NOVELTY))))
            length = np.sqrt(novelty[best])
            direction[:] = (outside[best] - directions[:, best] @ directions) / length
            scores -= direction * scores[best] / length
            novelty -= direction**2
            novelty[best] = 0.0
        across, among = across[:, chosen], among[np.ix_(chosen, chosen)]
        self._gram = np.block([[self._gram, across], [across.T, among]])
        self._columns = Columns.joined([self._columns, proposed[chosen]])
        self._weights = np.append(self._weights, np.zeros(len(chosen)))
        self._settle()


def fit(
    comm: Any,
    columns: Columns,
    weights: np.ndarray,
    target: np.ndarray,
    tolerance: float,
    most: int,
) -> Iterator[float]:
    """Improve `weights`, of this rank's columns, and yield the residual's norm. Collective.

    It ends at `tolerance`, at `most` positive weights, or where it gets no further.
    """
    lengths = columns.lengths()
    scales = np.divide(1.0, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    columns.flows[:] *= scales[:, None, None]
    place = {name: index for index, name in enumerate(columns.names.tolist())}
    active: list[_ActiveSet] = []

    def gathered(own: Any) -> list[Any]:
        return pkl5.Intracomm(comm).gather(own) or []

    def begin() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sent, given = zip(*parts, strict=True)
        active.append(_ActiveSet(Columns.joined(list(sent)), np.concatenate(given), target))
        return active[0].result()

    def go_on() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        active[0].extend(Columns.joined(parts), wanted)
        return active[0].result()

    used = weights * lengths > 0
    parts = gathered((columns[used], (weights * lengths)[used]))
    (names, found, residual), history = on_root(comm, begin), []
    while True:
        weights[:] = 0.0
        for name, weight in zip(names.tolist(), found, strict=True):
            if name in place:
                weights[place[name]] = weight * scales[place[name]]
        history.append(float(np.linalg.norm(residual)))
        yield history[-1]
        is_stuck = len(history) > _PATIENCE and history[-1] > _PROGRESS * history[-1 - _PATIENCE]
        if history[-1] <= tolerance or len(names) >= most or is_stuck:
            return
        wanted = min(max(_LEAST_ADDED, int(_GROWTH * len(names))), most - len(names))
        scores, count = columns.scores(residual) * (weights == 0), _PROPOSED * max(wanted, 32)
        best = np.sort(scores)[-count:]
        shown = best[-(_FAIR_SHARES * count // comm.size + 1) :]  # so that the list does not grow
        least = max([np.sort(np.concatenate(comm.allgather(shown)))[-count:][0], *best[:1]])
        parts = gathered(columns[(scores >= least) & (scores > 0)])
        names, found, residual = on_root(comm, go_on)
