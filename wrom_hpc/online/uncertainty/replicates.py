"""Sampling a model in independent replicates, which any number of processes may share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.online import galerkin
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty import estimators
from wrom_hpc.online.uncertainty.draws import (
    METHODS,
    quantile_function,
    replicate_sizes,
    unit_draws,
)

MOST_SAMPLES = 10**8

DEFAULTS: dict[str, Any] = {
    "samples": 100_000,
    "seed": 0,
    "method": "sobol",
    "quantiles": (0.01, 0.05, 0.5, 0.95, 0.99),
    "thresholds": {},
}
# Sobol indices cost K + 1 more solves a point, so past this K they take a share of the points.
_FULL_SOBOL_DIMENSION = 10
_LEAST_SOBOL_SAMPLES = 8192
# A solve with a quadrature costs far more, so there they get about as many solves as the moments.
_LEAST_WITH_QUADRATURE = 2048


@dataclass(frozen=True)
class Settings:
    """The keys of a study's [statistics] table."""

    samples: int
    seed: int
    method: str
    quantiles: Sequence[float]
    thresholds: Mapping[str, Sequence[float]]


@dataclass(frozen=True, eq=False)
class Replicate:
    """What one replicate of m points gives.

    outputs: (m, S).
    sobol_sums: (6, groups, S), see `estimators.sobol_sums`.
    moments: (1 + L + N, 1 + L + N), the sum of v v^T for v = [1 | state less that at the mean].
    """

    outputs: np.ndarray
    sobol_sums: np.ndarray
    moments: np.ndarray


def check_thresholds(thresholds: Mapping[str, Any], output_names: Sequence[str]) -> None:
    """Refuse thresholds for an output that does not exist, or that are not lists of numbers."""
    for name, values in thresholds.items():
        if name not in output_names:
            known = ", ".join(f'"{known}"' for known in output_names) or "none"
            raise InputError(f'statistics.thresholds: no output "{name}"; the outputs are {known}')
        if not _are_numbers(values):
            raise InputError(
                f"statistics.thresholds.{name} = {values!r}: give a list of finite numbers"
            )


def settings_of(data: ModelData, **given: Any) -> Settings:
    """Checked settings. One that is None or not given has its value in the model's study."""
    given = dict.fromkeys(DEFAULTS) | given
    stored = data.metadata.get("study", {}).get("statistics", {})
    # A study that skipped its statistics has samples = 0, which leaves the default in force.
    values: dict[str, Any] = {
        key: value if value is not None else stored.get(key, DEFAULTS[key])
        for key, value in given.items()
    }
    if given["samples"] is None and not values["samples"]:
        values["samples"] = DEFAULTS["samples"]

    def require(key: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"statistics.{key} = {values[key]!r}: give {wanted}")

    samples, seed, levels = values["samples"], values["seed"], values["quantiles"]
    require(
        "samples",
        _is_whole(samples) and 1 <= samples <= MOST_SAMPLES,
        f"a whole number from 1 to {MOST_SAMPLES:,}",
    )
    require("seed", _is_whole(seed) and seed >= 0, "a whole number, 0 or more")
    require("method", values["method"] in METHODS, '"sobol" or "monte-carlo"')
    require(
        "quantiles",
        _are_numbers(levels) and all(0 <= level <= 1 for level in levels),
        "a list of probabilities from 0 to 1",
    )
    require("thresholds", isinstance(values["thresholds"], Mapping), "lists by output name")
    check_thresholds(values["thresholds"], data.output_names)
    return Settings(int(samples), int(seed), values["method"], levels, values["thresholds"])


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _are_numbers(values: object) -> bool:
    if isinstance(values, np.ndarray):
        values = values.tolist()
    return isinstance(values, list | tuple) and all(
        isinstance(value, Real) and np.isfinite(float(value)) for value in values
    )


def sobol_sizes(samples: int, data: ModelData) -> list[int]:
    """How many of each replicate's leading points also serve the Sobol indices."""
    dimension = len(data.parameters.groups)
    share = max(samples * _FULL_SOBOL_DIMENSION // dimension, _LEAST_SOBOL_SAMPLES)
    if data.quadrature:
        share = max(samples // (dimension + 1), _LEAST_WITH_QUADRATURE)
    return replicate_sizes(min(samples, share))


def _states(data: ModelData, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[lifting coefficients | mode coefficients], (M, L + N), and the outputs, (M, S)."""
    modes, outputs = galerkin.solutions_and_outputs(data, points, data.operator.shape[1])
    return np.hstack([data.coefficients.lifting(points), modes]), outputs


def sample(data: ModelData, settings: Settings, indices: Iterable[int]) -> list[Replicate]:
    """The replicates with these indices, which count to `len(replicate_sizes(samples))`."""
    size, dimension = data.operator.shape[1], data.parameters.dimension
    shift, typical = _states(data, data.parameters.mean[None])
    quantile = quantile_function(data.parameters, settings.samples)
    counts, sobol_counts = (
        replicate_sizes(settings.samples),
        sobol_sizes(settings.samples, data),
    )

    swaps = [np.isin(range(dimension), group) for group in data.parameters.groups.values()]

    def centred(points: np.ndarray) -> np.ndarray:
        return galerkin.outputs(data, points, size) - typical

    def replicate(index: int) -> Replicate:
        values, sums, left = [], [], sobol_counts[index]
        moments = np.zeros((shift.size + 1,) * 2)
        for unit in unit_draws(2 * dimension, counts[index], settings.seed, settings.method, index):
            first = quantile(unit[:, :dimension])
            states, outputs = _states(data, first)
            values.append(outputs)
            shifted = np.hstack([np.ones((len(first), 1)), states - shift])
            moments += shifted.T @ shifted
            if used := min(left, len(unit)):
                left -= used
                second = quantile(unit[:used, dimension:])
                mixed = np.array([centred(np.where(swap, second, first[:used])) for swap in swaps])
                at_first = values[-1][:used] - typical
                sums.append(estimators.sobol_sums(at_first, centred(second), mixed))
        return Replicate(np.concatenate(values), np.sum(sums, axis=0), moments)

    return [replicate(index) for index in indices]


def reduced_moments(
    data: ModelData, replicates: Sequence[Replicate]
) -> tuple[np.ndarray, np.ndarray]:
    """Mean (L + N,) and covariance (L + N, L + N) of [lifting coefficients | mode coefficients]."""
    sums = np.sum([each.moments for each in replicates], axis=0)
    mean, second = sums[0, 1:] / sums[0, 0], sums[1:, 1:] / sums[0, 0]
    return _states(data, data.parameters.mean[None])[0][0] + mean, second - np.outer(mean, mean)
