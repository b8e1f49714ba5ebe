"""The errors of a reduced model, at every size, against full solves at fresh draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg

from wrom_hpc.algebra.vectors import dots, multiply
from wrom_hpc.online.data import Checks, ModelData, Validation
from wrom_hpc.online.quadrature import results
from wrom_hpc.online.quadrature.terms import FINEST
from wrom_hpc.reduction.outputs import full_outputs
from wrom_hpc.reduction.residual import same_modes, signature
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.systems import Systems
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study.settings import Validation as ValidationSettings

# Tighter than the snapshots, so that errors near the snapshots' tolerance can be measured.
_TIGHTER, _TIGHTEST = 1e-3, 1e-13
# An error counts in an effectivity from this multiple of the solve's own, and this relative size.
_MEASURABLE, _SMALLEST = 30.0, 1e-10
BATCH = 8


def draws(truth: Truth, samples: int, seed: int) -> np.ndarray:
    """The validation points, independent of a training set with the same seed."""
    return truth.parameters.sample(samples, seed, stream=1)


def _nested_solutions(matrix: np.ndarray, load: np.ndarray, symmetric: bool) -> np.ndarray:
    """Row n - 1 solves the leading n x n system, padded with zeros."""
    if not symmetric:
        rows = np.zeros(matrix.shape)
        for n, row in enumerate(rows, 1):
            row[:n] = np.linalg.solve(matrix[:n, :n], load[:n])
        return rows
    inverse = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]
    return np.cumsum((inverse @ load)[:, None] * inverse, axis=0)


class ErrorMeter:
    """Measures one model against full solutions."""

    def __init__(self, truth: Truth, basis: np.ndarray, model: ModelData) -> None:
        self._truth, self._basis, self._model = truth, basis, model
        self._duals = multiply(truth.norm, basis)

    def _nested(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """For each point, the model's solutions at the sizes 1 to N, as (N, N); NaN for none."""
        model = self._model
        if model.quadrature:
            sizes = range(1, len(self._basis) + 1)
            solutions = results.at_sizes(model, points, sizes, with_outputs=False)[0]
            solutions = self._truth.comm.bcast(solutions)  # round-off must not split the verdict
            yield from solutions.transpose(1, 0, 2)
            return
        thetas, loads = model.coefficients.operator(points), model.coefficients.load(points)
        for theta, load in zip(thetas, loads @ model.load, strict=True):
            matrix = np.tensordot(theta, model.operator, 1)
            try:
                yield _nested_solutions(matrix, load, model.symmetric)
            except np.linalg.LinAlgError:
                yield np.full(matrix.shape, np.nan)

    def errors(self, points: np.ndarray, systems: Systems, solutions: np.ndarray) -> np.ndarray:
        """The errors in the problem's norm and in the energy norm, (B, 2, N). Collective.

        An error is w + d V, with w the part of the solution outside the basis V and d the
        error of the coordinates. Both are small, so that no digits cancel.
        """
        truth, basis, model = self._truth, self._basis, self._model
        errors = np.zeros((len(points), 2, len(basis)))
        if not errors.size:
            return errors
        coordinates = total(truth.comm, solutions @ self._duals.T)
        outside = solutions - coordinates @ basis
        images = truth.solver.multiply(systems, outside)
        squares, energies = truth.norms(outside) ** 2, dots(truth.comm, outside, images)
        couplings = total(truth.comm, images @ basis.T)
        for i, (theta, nested) in enumerate(zip(systems.thetas, self._nested(points), strict=True)):
            inside = coordinates[i] - nested
            if systems.kind == "terms":
                matrix = np.tensordot(theta, model.operator, 1)
            else:
                matrix = total(truth.comm, basis @ multiply(systems.matrix(theta), basis).T)
            errors[i, 0] = squares[i] + np.square(inside).sum(axis=1)
            errors[i, 1] = energies[i] + np.einsum(
                "sn,sn->s", 2 * couplings[i] + inside @ matrix, inside
            )
        return np.sqrt(np.abs(errors))


def solve_in_full(
    truth: Truth, indices: np.ndarray, points: np.ndarray, guesses: np.ndarray, tolerance: float
) -> Iterator[tuple[slice, Systems, np.ndarray]]:
    """Turn `guesses` into the solutions, by their true residuals. Collective.

    Yields each part of the batch when it is solved, with its systems and its relative errors.
    Those and the solutions are NaN where none is stable. A nonlinear problem may have several
    roots, so it starts from the liftings, and not from the model's answer that it is to check.
    """
    if (pointwise := truth.discretisation.pointwise) and pointwise.nonlinear:
        guesses[:] = 0.0
    exact = truth.discretisation.problem.exact is not None and not pointwise
    tolerance, step = max(_TIGHTER * tolerance, _TIGHTEST), 1 if exact else BATCH
    for start in range(0, len(points), step):
        part = slice(start, start + step)
        labels = [f"validation point {index + 1}" for index in indices[part]]
        if pointwise:
            yield part, *truth.pointwise.solve(points[part], guesses[part], tolerance, labels, True)
            continue
        systems = truth.exact_system(points[start]) if exact else truth.systems(points[part])
        errors = truth.solve(systems, guesses[part], tolerance, labels, points[part], True)
        yield part, systems, errors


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
        self._seed, self._tolerance, self._quadrature = seed, tolerance, model.quadrature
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

    def _measure(self, indices: np.ndarray) -> None:
        truth, points = self._truth, self._points[indices]
        solutions = np.zeros((len(points), truth.size))
        if not (self._quadrature and self._quadrature.nonlinear):
            solutions = self._approximate(points)
        for part, systems, errors in solve_in_full(
            truth, indices, points, solutions, self._tolerance
        ):
            self._rows[indices[part]] = np.nan
            if len(kept := np.flatnonzero(~np.isnan(errors))):
                found = points[part][kept], systems[kept], solutions[part][kept], errors[kept]
                self._rows[indices[part][kept]] = self._compared(*found)

    def _compared(
        self, points: np.ndarray, systems: Systems, solutions: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        truth = self._truth
        norms = truth.norms(solutions)
        floors = np.maximum(_MEASURABLE * errors, _SMALLEST) * norms
        floors += _MEASURABLE * truth.noise * np.sqrt(systems.betas / systems.alphas)
        if self._quadrature:  # a solution may be tiny beside its lifting, and all noise
            scale = self._quadrature.scale
            floors += truth.pointwise.noise + 5 * FINEST * scale * (norms < 1e-3 * scale)
        measured = self._meter.errors(points, systems, solutions).transpose(1, 0, 2)
        return np.column_stack([full_outputs(truth, points, solutions), *measured, floors])

    def steps(self) -> Iterator[int]:
        team = self._truth.team
        while (start := self.solves) < self.total:
            count = min(BATCH * team.groups, self.total - start)
            team.together(partial(self._measure, start + np.array(team.mine(count), dtype=int)))
            team.exchange(self._rows[start : start + count])
            self.solves += count
            yield self.solves

    @property
    def _failed(self) -> np.ndarray:
        _, errors, _, floors = np.split(self._rows, self._splits, axis=1)
        return np.isnan(np.hstack([floors, errors[:, -1:]]).sum(axis=1))

    def result(self) -> Validation | None:
        """Of the draws at which the full problem and the model both have a solution."""
        kept = ~self._failed
        outputs, errors, energies, floors = np.split(self._rows[kept], self._splits, axis=1)
        found = Validation(self._points[kept], outputs, errors, energies, floors[:, 0])
        return found if kept.any() else None

    def failures(self) -> Checks | None:
        """The other draws."""
        outputs, shares = self._rows[:, : self._splits[0]], np.full(self.total, 1 / self.total)
        return (
            Checks(self._points, outputs, shares).subset(self._failed)
            if self._failed.any()
            else None
        )
