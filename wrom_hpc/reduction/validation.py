"""The errors of a reduced model, at every size, against full solves at fresh draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.online.data import ModelData, Validation
from wrom_hpc.reduction.residual import same_modes, signature
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.truth import System, Truth
from wrom_hpc.study.settings import Validation as ValidationSettings

# Tighter than the snapshots, so that errors near the snapshots' tolerance can be measured.
_TIGHTER, _TIGHTEST = 1e-3, 1e-13
# An error counts in an effectivity from this multiple of the solve's own, and this relative size.
_MEASURABLE, _SMALLEST = 30.0, 1e-10
_BATCH = 8


def draws(truth: Truth, samples: int, seed: int) -> np.ndarray:
    """The validation points, independent of a training set with the same seed."""
    return truth.parameters.sample(samples, seed, stream=1)


def _nested_solutions(matrix: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Row n - 1 solves the leading n x n system, padded with zeros; one factor serves all."""
    inverse = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]
    return np.cumsum((inverse @ load)[:, None] * inverse, axis=0)


class ErrorMeter:
    """Measures one model against full solutions."""

    def __init__(self, truth: Truth, basis: np.ndarray, model: ModelData) -> None:
        self._truth, self._basis, self._model = truth, basis, model
        self._duals = multiply(truth.norm, basis)

    def errors(self, point: np.ndarray, system: System, solution: np.ndarray) -> np.ndarray:
        """The error in the problem's norm and in the energy norm, (2, N). Collective.

        The error is w + d V, with w the part of the solution outside the basis V and d the
        error of the coordinates. Both are small, so that no digits cancel.
        """
        truth, basis, model = self._truth, self._basis, self._model
        if not len(basis):
            return np.zeros((2, 0))
        matrix = np.tensordot(model.coefficients.operator(point[None])[0], model.operator, 1)
        reduced = _nested_solutions(matrix, model.coefficients.load(point[None])[0] @ model.load)
        coordinates = total(truth.comm, self._duals @ solution)
        outside = solution - coordinates @ basis
        image = multiply(system.matrix, outside[None])[0]
        squares = [outside @ multiply(truth.norm, outside[None])[0], outside @ image]
        sums = total(truth.comm, np.concatenate([squares, basis @ image]))
        if model.approximate:
            matrix = total(truth.comm, basis @ multiply(system.matrix, basis).T)
        inside = coordinates - reduced
        energy = sums[1] + 2 * inside @ sums[2:] + np.einsum("sn,sn->s", inside @ matrix, inside)
        return np.sqrt(np.abs([sums[0] + np.square(inside).sum(axis=1), energy]))


def solve_in_full(
    truth: Truth, index: int, point: np.ndarray, guess: np.ndarray, tolerance: float
) -> tuple[System, float]:
    """Turn `guess` into the solution, by its true residual; also its relative error. Collective."""
    system = truth.exact_system(point)
    tolerance = max(_TIGHTER * tolerance, _TIGHTEST)
    return system, truth.solve(
        system, guess, tolerance, f"validation point {index + 1}", point, confirm=True
    )


class Validator:
    """Validation as `Work`. It keeps numbers, not solutions, so its memory stays flat."""

    def __init__(
        self,
        truth: Truth,
        basis: np.ndarray,
        model: ModelData,
        approximate: Callable[[np.ndarray], np.ndarray],
        settings: ValidationSettings,
        tolerance: float,
    ) -> None:
        samples, seed = settings.samples, settings.seed
        self._truth, self._approximate = truth, approximate
        self._seed, self._tolerance = seed, tolerance
        self._points = draws(truth, samples, seed)
        self._meter = ErrorMeter(truth, basis, model)
        self._signature = truth.team.agree(signature(truth, basis))
        self.total = samples
        # Columns: outputs, errors, energy errors, floor.
        self._splits = np.cumsum([len(model.output_names), len(basis), len(basis)])
        self._rows = np.zeros((samples, self._splits[-1] + 1))
        self.solves = 0

    def state(self) -> State:
        values = {"solves": self.solves, "seed": self._seed}
        return State(values, {"rows": self._rows[: self.solves], "modes": self._signature})

    def restore(self, state: State) -> bool:
        rows, modes = state.arrays["rows"][: self.total], state.arrays["modes"]
        fits = state.values["seed"] == self._seed and len(modes) == len(self._signature)
        if fits := fits and same_modes(self._signature, modes):
            self.solves = len(rows)
            self._rows[: self.solves] = rows
        return fits

    def _measure(self, index: int, solution: np.ndarray) -> np.ndarray:
        truth, point = self._truth, self._points[index]
        system, error = solve_in_full(truth, index, point, solution, self._tolerance)
        whole = solution + truth.coefficients.lifting(point[None])[0] @ truth.lifting
        outputs = total(truth.comm, truth.discretisation.outputs @ whole)
        floor = max(_MEASURABLE * error, _SMALLEST) * truth.norms(solution[None])
        return np.concatenate([outputs, *self._meter.errors(point, system, solution), floor])

    def steps(self) -> Iterator[int]:
        team = self._truth.team
        while (start := self.solves) < self.total:
            count = min(_BATCH * team.groups, self.total - start)
            mine = team.mine(count)
            rows = self._rows[start : start + count]
            guesses = self._approximate(self._points[start : start + count][mine])
            for i, guess in zip(mine, guesses, strict=True):
                rows[i] = self._measure(start + i, guess)
            team.exchange(rows)
            self.solves += count
            yield self.solves

    def result(self) -> Validation:
        outputs, errors, energies, floors = np.split(self._rows, self._splits, axis=1)
        return Validation(self._points, outputs, errors, energies, floors[:, 0])
