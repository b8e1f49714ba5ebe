"""Full solves of the extreme samples of the statistics, and what a model's error comes from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.errors import WromError
from wrom_hpc.online import galerkin
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.model_error import Comparison
from wrom_hpc.reduction.outputs import full_outputs
from wrom_hpc.reduction.validation import BATCH, solve_in_full
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.truth import Truth

# The interpolation is the cause if, without it, at most this share of the error would be left,
# and nowhere more than the second share of a deviation.
_LEFT, _MOST_LEFT = 0.5, 0.5


def outputs_in_full(
    truth: Truth, points: np.ndarray, guesses: np.ndarray, tolerance: float
) -> np.ndarray:
    """(B, S), with NaN at the points where the full solve fails. Collective.

    An extreme sample may defeat the solvers or leave a formula's domain, and that is a finding.
    """
    solutions = guesses.copy()
    try:
        for _ in solve_in_full(truth, np.arange(len(points)), points, solutions, tolerance):
            pass
        return full_outputs(truth, points, solutions)
    except WromError:
        if len(points) == 1:
            return np.full((1, len(truth.discretisation.outputs)), np.nan)
    alone = (slice(index, index + 1) for index in range(len(points)))
    return np.vstack([outputs_in_full(truth, points[k], guesses[k], tolerance) for k in alone])


def _solutions(truth: Truth, basis: np.ndarray, model: ModelData, points: np.ndarray) -> np.ndarray:
    """The model's, with zero where it has none."""
    coordinates = galerkin.results_or_nan(model, points, len(basis))[0]
    return np.nan_to_num(truth.comm.bcast(coordinates)) @ basis


class Checker:
    """As `Work`. The result is `outputs`, (E, S), at the `points`."""

    def __init__(
        self,
        truth: Truth,
        basis: np.ndarray,
        model: ModelData,
        points: np.ndarray,
        tolerance: float,
    ) -> None:
        self._truth, self._points, self._tolerance = truth, points, tolerance
        self._guesses = partial(_solutions, truth, basis, model)
        self.total, self.solves = len(points), 0
        self.outputs = np.zeros((len(points), len(model.output_names)))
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
            rows[:] = outputs_in_full(self._truth, points, self._guesses(points), self._tolerance)

    def steps(self) -> Iterator[int]:
        team = self._truth.team
        while len(indices := np.flatnonzero(~self._done)[: BATCH * team.groups]):
            rows, own = self.outputs[indices], slice(team.group, None, team.groups)
            team.together(partial(self._solve, self._points[indices[own]], rows[own]))
            team.exchange(rows)
            self.outputs[indices], self._done[indices] = rows, True
            self.solves += len(indices)
            yield int(self._done.sum())


def with_cause(truth: Truth, basis: np.ndarray, model: ModelData) -> ModelData:
    """The model with what its warnings need to name the right key. Collective."""
    if not (model.coefficients.interpolates and model.validation):
        return model
    found = {"interpolation_dominates": _interpolation_dominates(truth, basis, model)}
    return replace(model, metadata=model.metadata | found)


def _interpolation_dominates(truth: Truth, basis: np.ndarray, model: ModelData) -> bool:
    """Whether interpolated terms, and not the basis, make most of the outputs' errors.

    At the worst points, the exact terms less the interpolated ones are a load. Its effect is
    taken from the operator at the mean parameter.
    """
    comparison, asked = truth.team.agree(Comparison.of(model)), model.asked
    spreads = comparison.full[: comparison.typical, asked].std(axis=0)
    scales = np.divide(1.0, spreads, out=np.zeros(len(asked)), where=spreads > 0)
    errors = np.nan_to_num(comparison.full - comparison.reduced)[:, asked] * scales
    sizes, weights = np.linalg.norm(errors, axis=1), np.sqrt(comparison.shares)
    worst = np.unique(
        [np.argsort(-each, kind="stable")[: BATCH // 2] for each in (sizes, sizes * weights)]
    )

    def effects() -> np.ndarray:
        points = comparison.points[worst]
        pairs = zip(points, _solutions(truth, basis, model, points), strict=True)
        loads = np.array([_interpolation_load(truth, *pair) for pair in pairs])
        functionals = truth.discretisation.outputs * truth.terms.free
        functionals[truth.discretisation.fluxes.indices] = truth.mean_fluxes
        changes = truth.solve_at_mean(loads * truth.terms.free, 1e-3)[0]
        return total(truth.comm, changes @ functionals[asked].T) * scales

    left = np.linalg.norm(errors[worst] - truth.team.together(effects), axis=1)
    after, before = (np.linalg.norm(each * weights[worst]) for each in (left, sizes[worst]))
    return truth.team.agree(bool(after < _LEFT * before and left.max() < _MOST_LEFT))


def _interpolation_load(truth: Truth, point: np.ndarray, solution: np.ndarray) -> np.ndarray:
    discretisation = truth.discretisation
    if discretisation.pointwise:  # beside those terms only loads are interpolated
        interpolated = truth.coefficients.source(point[None])[0] @ discretisation.sources
        return discretisation.exact_source(point) - interpolated
    exact, interpolated = (
        systems.loads[0] - multiply(systems.matrix(systems.thetas[0]), solution[None])[0]
        for systems in (truth.exact_system(point), truth.systems(point[None]))
    )
    return exact - interpolated
