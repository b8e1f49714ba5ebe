"""The training solutions, compressed as U = C Z, solving only for what is new.

Z is a distributed orthonormal span. A node whose Galerkin solution in Z already meets the
tolerance, as a random sketch of its residual shows, needs no solve. The others start a KSP from
that solution and add their correction to Z.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from wrom_hpc.algebra.vectors import dots, multiply
from wrom_hpc.reduction.pod import SnapshotOperator
from wrom_hpc.reduction.sketch import sketch_vectors
from wrom_hpc.reduction.span import Galerkin, Span
from wrom_hpc.runtime.work import State
from wrom_hpc.sampling import TrainingSet
from wrom_hpc.solvers.truth import Truth

# Shares of the tolerance: for the solver, whose noise would otherwise inflate Z; for what the
# compression drops; and for the estimate of an unsolved node, which may be too low by half.
_SOLVER, _DROPPED, _ESTIMATE = 0.3, 0.4, 0.5
# With advection a Galerkin solution is far from the best one, so Z must be that much more exact.
_ADVECTIVE = 0.2
_ROUND_OFF = 1e-14
_POOL = 512  # nodes whose residuals are estimated at a time
_BATCH = 8  # solves between two such sweeps
_LARGEST_TABLE = 2**26  # entries of the projected terms, which every rank holds


@dataclass(frozen=True)
class _Sweep:
    nodes: np.ndarray  # (M,) indices into the training set
    coordinates: np.ndarray  # (M, r) Galerkin solutions
    sketches: np.ndarray  # (M, J) whose row norms estimate the relative errors

    @property
    def estimates(self) -> np.ndarray:
        return np.linalg.norm(self.sketches, axis=1)


class Snapshots:
    """Step 2 of the paper's Algorithm 2, as `Work`. The result is `span` and `operator`."""

    def __init__(
        self, truth: Truth, training_set: TrainingSet, tolerance: float, recycle: bool
    ) -> None:
        self._truth, self._training_set, self._tolerance = truth, training_set, tolerance
        self._recycle = recycle
        self._margin = _ADVECTIVE if recycle and not truth.discretisation.is_symmetric else 1.0
        self.total = len(training_set.weights)
        self.span = Span(truth)
        self.operator = SnapshotOperator.empty()
        self.solves = 0
        self._done = training_set.weights == 0
        self._galerkin = Galerkin(truth)
        self._sketched = False
        self._frozen_at: int | None = None if recycle else 0  # the size where recycling ended
        self._caution = 1.0
        # The least true error so far. Solves are checked until one has met the tolerance.
        self._floor: float | None = None
        self._history: list[tuple[int, float]] = []

    def state(self) -> State:
        values = {"solves": self.solves, "frozen_at": self._frozen_at, "caution": self._caution}
        arrays = {
            "done": self._done,
            "positive": self.operator.positive,
            "negative": self.operator.negative,
        }
        return State(values, arrays, {"span": self.span.vectors})

    def restore(self, state: State) -> bool:
        self.solves, self._caution = state.values["solves"], state.values["caution"]
        self._frozen_at = state.values["frozen_at"] if self._recycle else 0
        self._done = state.arrays["done"]
        self.operator = SnapshotOperator(state.arrays["positive"], state.arrays["negative"])
        self.span = Span(self._truth, state.vectors["span"])
        return True

    def approximate(self, points: np.ndarray) -> np.ndarray:
        """Initial guesses, (M, n), for full solves at any points. Collective."""
        self._galerkin.update(self.span.vectors[: self._frozen_at])
        return self._galerkin.approximate(points, self.span.vectors)

    def steps(self) -> Iterator[int]:
        for nodes, coordinates in self.batches():
            self.operator = self.operator.added(self._training_set.weights[nodes], coordinates)
            yield int(self._done.sum())

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield nodes, (M,), and the coordinates of their snapshots in the span so far."""
        groups = self._truth.team.groups
        batch = -(-min(_BATCH * groups, 2 * _BATCH) // groups) * groups
        # Shuffled, since neighbours in a tensor rule differ in few parameters.
        queue = np.random.default_rng(0).permutation(np.flatnonzero(~self._done))
        while len(queue):
            if self._frozen_at is not None or not self.span.size:
                # A long span is read from memory for each batch, which more rows repay.
                count = _BATCH * max(2 * groups, min(self.span.size // (4 * _BATCH), 4))
                nodes = queue[: count if self.solves or not self._recycle else groups]
                yield self._solve(nodes, self.approximate(self._training_set.nodes[nodes]))
            else:
                nodes = queue[:_POOL]
                yield from self._recycle_round(nodes, batch, len(queue))
            queue = np.concatenate([nodes[~self._done[nodes]], queue[len(nodes) :]])

    def _recycle_round(
        self, pool: np.ndarray, batch: int, waiting: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        sweep = self._sweep(pool)
        resolved = self._confirmed(sweep)
        if resolved.any():
            self._done[pool[resolved]] = True
            yield pool[resolved], sweep.coordinates[resolved]
        unresolved = np.flatnonzero(~resolved)
        if len(unresolved) >= (batch if waiting > len(pool) else 1):
            chosen = unresolved[self._most_novel(sweep.sketches[unresolved], batch)]
            guesses = sweep.coordinates[chosen] @ self.span.vectors
            if self._futile(sweep, waiting):
                self._frozen_at = self.span.size
            yield self._solve(pool[chosen], guesses)

    def _sweep(self, nodes: np.ndarray) -> _Sweep:
        truth = self._truth
        if not self._sketched:
            self._galerkin, self._sketched = Galerkin(truth, sketch_vectors(truth)), True
        galerkin = self._galerkin
        galerkin.update(self.span.vectors)

        def share(part: slice) -> np.ndarray:
            points = self._training_set.nodes[nodes[part]]
            thetas, loads = truth.coefficients.operator(points), truth.coefficients.load(points)
            coordinates = galerkin.solve(thetas, loads)
            scales = galerkin.energies(loads, coordinates) * np.sqrt(truth.ends(thetas)[0])
            sketches = galerkin.tested_residuals(thetas, loads, coordinates)
            # An approximation that is all error is as bad as any; the floor keeps it finite.
            scales = np.maximum(scales, np.linalg.norm(sketches, axis=1) + 1e-300)
            return np.hstack([coordinates, sketches / scales[:, None]])

        table = truth.team.spread(share, len(nodes))
        return _Sweep(nodes, table[:, : galerkin.size], table[:, galerkin.size :])

    @property
    def _attainable(self) -> float:
        """The tolerance, or what round-off leaves of it at even the best node."""
        return max(self._tolerance, (self._floor or 0.0) / _SOLVER / self._margin)

    def _confirmed(self, sweep: _Sweep) -> np.ndarray:
        """Which nodes need no solve. The true residual of the worst must bear the estimate out."""
        truth, estimates = self._truth, sweep.estimates
        while (resolved := self._caution * estimates <= _ESTIMATE * self._attainable).any():
            worst = int(np.argmax(np.where(resolved, estimates, -1.0)))
            point = self._training_set.nodes[sweep.nodes[worst]]
            coordinates = sweep.coordinates[worst]
            guess = coordinates[None] @ self.span.vectors
            error = truth.solver.errors(truth.systems(point[None]), guess)[0]
            norm = self._galerkin.energies(truth.coefficients.load(point[None]), coordinates[None])
            error, norm = truth.team.agree((error, norm[0]))
            if error <= self._attainable * norm:
                break
            if not estimates[worst] * norm or error == np.inf:
                return np.zeros_like(resolved)
            # From now on allow for estimates that are as much too low as this one, and a bit.
            self._caution = float(1.1 * _ESTIMATE * error / (norm * estimates[worst]))
        return resolved

    def _most_novel(self, sketches: np.ndarray, batch: int) -> np.ndarray:
        """Up to `batch` nodes with large errors that point in different directions."""
        triangle, order = scipy.linalg.qr(sketches.T, mode="r", pivoting=True)
        novelty = self._caution * np.abs(np.diag(triangle))
        useful = int((novelty > _ESTIMATE * self._attainable).sum())
        groups = self._truth.team.groups
        count = min(batch, -(-max(useful, 1) // groups) * groups)  # leave no group idle
        return self._truth.team.agree(order[:count])

    def _futile(self, sweep: _Sweep, waiting: int) -> bool:
        """Whether the errors fall too slowly to spare a solve before the nodes run out."""
        size, terms = self.span.size, self._truth.terms.count
        level = float(np.log(np.median(sweep.estimates) + 1e-300))
        self._history.append((size, level))
        if terms * size**2 > _LARGEST_TABLE:
            return True
        earlier = [entry for entry in self._history if entry[0] <= size // 2]
        # The error falls in steps, of which the first is about as wide as there are terms.
        if size < max(64, 2 * terms) or not earlier:
            return False
        slope = (earlier[-1][1] - level) / (size - earlier[-1][0])
        return level - np.log(self._attainable) > max(slope, 0.0) * waiting

    def _solve(self, nodes: np.ndarray, solutions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        truth = self._truth
        points = self._training_set.nodes[nodes]
        mine, errors = truth.team.mine(len(nodes)), np.zeros(len(nodes))
        own = slice(mine.start, None, mine.step)
        labels, tolerance = (
            [f"training node {node + 1}" for node in nodes[own]],
            _SOLVER * self._margin * self._tolerance,
        )
        confirm = self._floor is None or self._floor > tolerance
        errors[own] = truth.team.together(
            lambda: truth.solve(
                truth.systems(points[own]), solutions[own], tolerance, labels, points[own], confirm
            )
        )
        truth.team.exchange(solutions)
        truth.team.exchange(errors)
        if confirm and errors.any():
            self._floor = float(min(errors[errors > 0].min(), self._floor or np.inf))
        contrasts = truth.contrasts(truth.coefficients.operator(points))
        images = multiply(truth.norm, solutions)
        norms = np.sqrt(np.abs(dots(truth.comm, solutions, images)))
        if self._margin < 1:  # that solver's errors are in the problem's norm already
            contrasts[:] = 1.0
        allowances = (
            _DROPPED
            * np.maximum(self._margin * self._tolerance, errors)
            * norms
            / np.sqrt(contrasts)
        )
        allowances = np.maximum(allowances, np.maximum(_ROUND_OFF * norms, truth.noise))
        coordinates = self.span.extend(solutions, allowances, images)
        self.solves += len(nodes)
        self._done[nodes] = True
        return nodes, coordinates
