"""Checking a reduced model against full solves: its errors at fresh draws, and chosen points."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from wrom_hpc.algebra.vectors import dots
from wrom_hpc.errors import WromError
from wrom_hpc.online.data import Checks, ModelData, Validation
from wrom_hpc.reduction.full_model import FullModel, Solved
from wrom_hpc.reduction.space import Space, same_modes
from wrom_hpc.reduction.training import BATCH
from wrom_hpc.runtime.work import State

# Tighter than the snapshots, so that errors near the snapshots' tolerance can be measured.
_TIGHTER, _TIGHTEST = 1e-3, 1e-13
# An error counts in an effectivity from this multiple of the solve's own, and this relative size.
_MEASURABLE, _SMALLEST = 30.0, 1e-10

# From points (B, K) to initial guesses (B, n). Collective over a group.
Guesses = Callable[[np.ndarray], np.ndarray]


def draws(full: FullModel, samples: int, seed: int, spent: int = 0) -> np.ndarray:
    """The validation points, independent of a training set with the same seed.

    So many are `spent`, since the model has learned from some of them.
    """
    return full.parameters.sample(spent + samples, seed, stream=1)[spent:]


def model_guesses(
    space: Space, basis: np.ndarray, model: ModelData, points: np.ndarray
) -> np.ndarray:
    """A model's own solutions, with zero where it has none."""
    return np.nan_to_num(space.team.comm.bcast(model.solutions(points))) @ basis


def solve_in_full(
    full: FullModel, indices: np.ndarray, points: np.ndarray, guesses: np.ndarray, tolerance: float
) -> Iterator[tuple[slice, Solved]]:
    """As `FullModel.solve_exactly`, for a model whose snapshots have that tolerance."""
    labels = [f"validation point {index + 1}" for index in indices]
    return full.solve_exactly(points, guesses, max(_TIGHTER * tolerance, _TIGHTEST), labels)


def outputs_in_full(
    full: FullModel, indices: np.ndarray, points: np.ndarray, guesses: np.ndarray, tolerance: float
) -> np.ndarray:
    """(B, S). Collective."""
    solutions = guesses.copy()
    for _ in solve_in_full(full, indices, points, solutions, tolerance):
        pass
    return full.values(points, solutions)


def outputs_or_nan(
    full: FullModel, points: np.ndarray, guesses: np.ndarray, tolerance: float
) -> np.ndarray:
    """An extreme sample may defeat the solvers or leave a formula's domain; that is a finding."""
    try:
        return outputs_in_full(full, np.arange(len(points)), points, guesses, tolerance)
    except WromError:
        if len(points) == 1:
            return np.full((1, len(full.output_names)), np.nan)
    alone = (slice(index, index + 1) for index in range(len(points)))
    return np.vstack([outputs_or_nan(full, points[k], guesses[k], tolerance) for k in alone])


class ErrorMeter:
    """Measures the reduced solutions on one basis against full ones. Collective."""

    def __init__(self, space: Space, basis: np.ndarray) -> None:
        self._space, self._basis = space, basis

    def errors(self, nested: np.ndarray, solved: Solved, solutions: np.ndarray) -> np.ndarray:
        """In the problem's norm and in the energy norm, (2, B, N), from `ReducedSystem.nested`.

        An error is w + d V, with w the part of the solution outside the basis V and d the
        error of the coordinates. Both are small, so that no digits cancel.
        """
        space, basis = self._space, self._basis
        if not len(basis):
            return np.zeros((2, len(solutions), 0))
        coordinates = space.products(space.images(solutions), basis)
        inside = coordinates[:, None] - nested
        factors = inside @ solved.projected(basis)
        np.subtract(solutions, outside := coordinates @ basis, out=outside)
        squares = space.norms(outside)[:, None] ** 2 + np.square(inside).sum(axis=2)
        factors += 2 * space.products(images := solved.images(outside), basis)[:, None]
        energies = dots(space.team.comm, outside, images)[:, None] + (factors * inside).sum(axis=2)
        return np.sqrt(np.abs([squares, energies]))


class Validator:
    """Validation as `Work`. It keeps numbers, not solutions, so its memory stays flat."""

    def __init__(
        self,
        full: FullModel,
        basis: np.ndarray,
        model: ModelData,
        guesses: Guesses,
        samples: int,
        seed: int,
        tolerance: float,
        spent: int = 0,
    ) -> None:
        self._full, self._system, self._guesses = full, model.system, guesses
        self._seed, self._spent, self._tolerance = seed, spent, tolerance
        self._points = draws(full, samples, seed, spent)
        self._meter, self._signature = ErrorMeter(full.space, basis), full.space.signature(basis)
        self.total, self.solves = samples, 0
        # Columns: outputs, errors, energy errors, floor.
        self._splits = np.cumsum([len(model.outputs), len(basis), len(basis)])
        self._rows = np.zeros((samples, self._splits[-1] + 1))

    def state(self) -> State:
        values = {"solves": self.solves, "seed": self._seed, "spent": self._spent}
        return State(values, {"rows": self._rows[: self.solves], "modes": self._signature})

    def restore(self, state: State) -> bool:
        rows = state.arrays["rows"][: self.total]
        same_draws = (state.values["seed"], state.values.get("spent", 0)) == (
            self._seed,
            self._spent,
        )
        if fits := same_draws and same_modes(self._signature, state.arrays["modes"]):
            self.solves = len(rows)
            self._rows[: self.solves] = rows
        return fits

    def _measure(self, indices: np.ndarray) -> None:
        full, points = self._full, self._points[indices]
        solutions, self._rows[indices] = self._guesses(points), np.nan
        nested = full.space.team.comm.bcast(
            self._system.nested(points)
        )  # lest round-off divide them
        for part, solved in solve_in_full(full, indices, points, solutions, self._tolerance):
            if not np.isnan(solved.errors).any():
                norms = full.space.norms(own := solutions[part])
                floors = np.maximum(_MEASURABLE * solved.errors, _SMALLEST) * norms
                floors += _MEASURABLE * solved.noises + self._system.floors(norms)
                errors = self._meter.errors(nested[part], solved, own)
                self._rows[indices[part]] = np.column_stack(
                    [full.values(points[part], own), *errors, floors]
                )

    def steps(self) -> Iterator[int]:
        team = self._full.space.team
        while (start := self.solves) < self.total:
            count = min(BATCH * team.groups, self.total - start)
            team.together(partial(self._measure, start + np.array(team.mine(count), dtype=int)))
            team.exchange(self._rows[start : start + count])
            self.solves += count
            yield self.solves

    def results(self) -> tuple[Validation | None, Checks | None]:
        """The draws at which the full problem and the model have a solution; and the others."""
        outputs, errors, energies, floors = np.split(self._rows, self._splits, axis=1)
        failed = np.isnan(np.hstack([floors, errors[:, -1:]]).sum(axis=1))
        found = Validation(
            *(each[~failed] for each in (self._points, outputs, errors, energies, floors[:, 0]))
        )
        others = Checks(self._points, outputs, np.full(self.total, 1 / self.total)).subset(failed)
        return None if failed.all() else found, others if failed.any() else None


class Checker:
    """Full solves at chosen `points`, as `Work`. The result is `outputs`, (E, S)."""

    def __init__(
        self, full: FullModel, points: np.ndarray, guesses: Guesses, tolerance: float
    ) -> None:
        self._full, self._points, self._guesses, self._tolerance = full, points, guesses, tolerance
        self.total, self.solves = len(points), 0
        self.outputs = np.zeros((len(points), len(full.output_names)))
        self._done = np.zeros(len(points), dtype=bool)

    def state(self) -> State:
        return State({}, {"points": self._points[self._done], "outputs": self.outputs[self._done]})

    def restore(self, state: State) -> bool:
        """Any of its solves that are wanted again: they do not depend on the model."""
        known = dict(zip(map(bytes, state.arrays["points"]), state.arrays["outputs"], strict=True))
        for index, point in enumerate(self._points):
            if bytes(point) in known:
                self.outputs[index], self._done[index] = known[bytes(point)], True
        return bool(self._done.any())

    def _solve(self, points: np.ndarray, rows: np.ndarray) -> None:
        if len(points):
            rows[:] = outputs_or_nan(self._full, points, self._guesses(points), self._tolerance)

    def steps(self) -> Iterator[int]:
        team = self._full.space.team
        while len(indices := np.flatnonzero(~self._done)[: BATCH * team.groups]):
            rows, own = self.outputs[indices], slice(team.group, None, team.groups)
            team.together(partial(self._solve, self._points[indices[own]], rows[own]))
            team.exchange(rows)
            self.outputs[indices], self._done[indices] = rows, True
            self.solves += len(indices)
            yield int(self._done.sum())
