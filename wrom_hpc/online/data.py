"""A reduced model: a system, its outputs, an error estimator, and what the run measured of it.

K parameters, N modes, S outputs, V validation solves, and M points in a batch.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from wrom_hpc.errors import InputError, NoSolution, WromError
from wrom_hpc.online.affine import AffineSystem, Sensitivity, States
from wrom_hpc.online.certificate import Residuals
from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.sampling import ParameterSpace

_TYPICAL_DRAWS = 512
NO_BOUND = (
    "this model has no error bound, because it was built with reduction.certify = false; "
    "run the study again with reduction.certify = true"
)


class ReducedSystem(Protocol):
    """The reduced equations of one class of problem."""

    @property
    def affine(self) -> AffineSystem:
        """Its affine terms, with the coefficients of the liftings."""

    @property
    def is_costly(self) -> bool:
        """Whether a solve takes far longer than one dense factorisation."""

    @property
    def may_run_away(self) -> bool:
        """Whether a point without a solution is a property of the problem, and no defect."""

    def solve(self, points: np.ndarray, sizes: Sequence[int]) -> Iterator[tuple[slice, States]]:
        """Parts of the points with their states, for each of the falling numbers of modes."""

    def nested(self, points: np.ndarray) -> np.ndarray:
        """(M, N, N): the coordinates at the sizes 1 to N, padded with zeros."""

    def floors(self, norms: np.ndarray) -> np.ndarray:
        """The least error that the system can resolve in solutions of these norms."""

    def no_solution(self, points: np.ndarray, failed: list[int]) -> NoSolution:
        """The error that tells a user why these rows have no solution."""

    def facts(self) -> dict[str, str]:
        """Labelled lines for the report."""


class Output(Protocol):
    """One number of a solution. Each method gives a row for each of the states."""

    def value(self, states: States) -> np.ndarray: ...

    def sensitivity(self, states: States) -> Sensitivity: ...

    def bound(self, states: States, residuals: Residuals, noise: float) -> np.ndarray:
        """Of its error, from the solutions' residuals. `noise` is the output's resolution."""


class Estimator(Protocol):
    """A bound of a model's errors, or an indicator. It is NaN where the model has no solution."""

    @property
    def is_rigorous(self) -> bool: ...

    @property
    def work(self) -> float:
        """The operations that it adds to a solve; infinite if it takes further solves."""

    def errors(self, model: ModelData, points: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        """(sizes, M), in the problem's norm."""

    def output_errors(self, model: ModelData, points: np.ndarray, size: int) -> np.ndarray:
        """(M, S)."""

    def round_off(self, model: ModelData, points: np.ndarray) -> np.ndarray:
        """(M,), the part of `errors` that allows for round-off in the assembled terms."""


@dataclass(frozen=True, eq=False)
class Validation:
    """Full solves at fresh draws from the distribution, and the model's errors against them.

    points: (V, K).
    outputs: (V, S), of the full solves.
    errors, energy_errors: (V, N), in the problem's norm and the energy norm, at sizes 1 to N.
    floors: (V,). An error below this cannot be measured, so it counts in no effectivity.
    """

    points: np.ndarray
    outputs: np.ndarray
    errors: np.ndarray
    energy_errors: np.ndarray
    floors: np.ndarray


@dataclass(frozen=True, eq=False)
class Checks:
    """Other full solves: of extreme samples, and of validation draws where either side failed.

    points: (E, K).
    outputs: (E, S); NaN where the full problem has no stable solution.
    shares: (E,), the probability that each point stands for.
    """

    points: np.ndarray
    outputs: np.ndarray
    shares: np.ndarray

    def subset(self, rows: np.ndarray) -> Checks:
        return Checks(self.points[rows], self.outputs[rows], self.shares[rows])

    def after(self, earlier: Checks | None) -> Checks:
        if earlier is None:
            return self
        pairs = zip(vars(earlier).values(), vars(self).values(), strict=True)
        return Checks(*map(np.concatenate, pairs))


@dataclass(frozen=True, eq=False)
class ModelData:
    """Its methods take points (M, K) that are checked, and give NaN where there is no solution.

    approximate: whether terms are interpolated or summed by a quadrature, so no bound is proved.
    metadata: JSON data on how the model was built; no solve depends on it.
    resolution: (S,), the least deviation of each output that is more than numerical noise.
    scales: (S,), the size that the solution's range gives each output.
    warnings: the run's reasons not to trust the model.
    mesh_outputs: (meshes, draws, S), of full solves on the model's mesh and its refinements.
    mesh_extremes: the like, of extreme samples.
    """

    parameters: ParameterSpace
    system: ReducedSystem
    outputs: Mapping[str, Output]
    estimator: Estimator | None = None
    approximate: bool = False
    metadata: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    validation: Validation | None = None
    checks: Checks | None = None
    resolution: np.ndarray | None = None
    scales: np.ndarray | None = None
    mesh_outputs: np.ndarray | None = None
    mesh_extremes: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.system.affine.load.shape[1]

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.outputs)

    @property
    def asked(self) -> list[int]:
        """The outputs that the study names. A diffusion problem has its integral unasked."""
        study = self.metadata.get("study", {})
        named = {*((study.get("problem") or {}).get("outputs") or self.outputs)}
        named |= {*study.get("statistics", {}).get("thresholds", ())}
        named |= {*(study.get("reduction", {}).get("duals") or ())}
        return [index for index, name in enumerate(self.outputs) if name in named]

    @property
    def bound_kind(self) -> str | None:
        """Whether the error bound is "rigorous" or an "indicator"; None without one."""
        if self.estimator is None:
            return None
        return "rigorous" if self.estimator.is_rigorous and not self.approximate else "indicator"

    def required_estimator(self) -> Estimator:
        if self.estimator is None:
            raise WromError(NO_BOUND)
        return self.estimator

    def liftings(self, points: np.ndarray) -> np.ndarray:
        """The coefficients of the liftings, (M, L)."""
        return self.system.affine.coefficients.lifting(points)

    def states(self, points: np.ndarray, size: int | None = None) -> Iterator[tuple[slice, States]]:
        return self.system.solve(points, [self.size if size is None else size])

    def solutions(self, points: np.ndarray, size: int | None = None) -> np.ndarray:
        """The coefficients of the first `size` modes, or of all: (M, size)."""
        return _joined([states.coordinates for _, states in self.states(points, size)])

    def values_of(self, states: States) -> np.ndarray:
        values = np.empty((len(self.outputs), len(states.points)))
        for row, output in zip(values, self.outputs.values(), strict=True):
            row[:] = output.value(states)
        return values.T

    def results(self, points: np.ndarray, size: int | None = None) -> list[np.ndarray]:
        """The solutions (M, size) and the outputs (M, S). A point that fails has NaN in both."""
        parts = [(each.coordinates, self.values_of(each)) for _, each in self.states(points, size)]
        both = [_joined(each) for each in zip(*parts, strict=True)]
        failed = [row for each in both for row in _not_finite(each)]
        for each in both:
            each[failed] = np.nan
        return both

    def values(self, points: np.ndarray, size: int | None = None) -> np.ndarray:
        """The outputs, (M, S)."""
        return self.results(points, size)[1]

    def values_or_nan(self, points: np.ndarray) -> np.ndarray:
        """Also NaN where a coefficient is not finite, which it need not be on the very bounds."""
        try:
            return self.values(points)
        except InputError:
            if len(points) == 1:
                return np.full((1, len(self.outputs)), np.nan)
            return np.concatenate([*map(self.values_or_nan, np.array_split(points, 2))])

    def jacobians(self, points: np.ndarray, size: int) -> np.ndarray:
        """The outputs' exact derivatives, (M, K, S). A point without any is an error."""
        found = np.empty((len(self.outputs), *points.shape[::-1]))
        with np.errstate(all="ignore"):
            for part, states in self.states(points, size):
                self.require(states.points, states.coordinates)
                for rows, output in zip(found, self.outputs.values(), strict=True):
                    rows[:, part] = states.pull_back(output.sensitivity(states))
        if not np.isfinite(found).all():
            _, axis, row = np.argwhere(~np.isfinite(found))[0]
            raise InputError(
                f"the outputs have no finite derivative by {self.parameters.names[axis]} at "
                f"{describe_point(self.parameters.names, points[row])}"
            )
        return found.T

    def require(self, points: np.ndarray, results: np.ndarray) -> np.ndarray:
        """The results at these points; or an error that names one without a solution."""
        if (failed := np.isnan(results)).any():
            rows = failed.reshape(len(points), -1).any(axis=1)
            raise self.system.no_solution(points, np.flatnonzero(rows).tolist())
        return results

    def typical_point(self) -> np.ndarray:
        """The mean parameter, (1, K); if the model has no solution there, a draw where it has."""
        mean = self.parameters.mean[None]
        if not _not_finite(self.solutions(mean)):
            return mean
        points = self.parameters.sample(_TYPICAL_DRAWS, seed=0, stream=3)
        if not len(solved := np.delete(points, _not_finite(self.results(points)[0]), axis=0)):
            raise self.system.no_solution(mean, [0])
        return solved[:1]


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _not_finite(rows: np.ndarray) -> list[int]:
    finite = np.isfinite(rows)
    return [] if finite.all() else np.flatnonzero(~finite.all(axis=1)).tolist()
