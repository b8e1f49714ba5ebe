"""Statistics of a model's outputs under the parameters' distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.online import estimators, galerkin
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.draws import METHODS, draws, replicate_sizes, unit_draws
from wrom_hpc.online.model import ReducedModel, data_of

MOST_SAMPLES = 10**8

_DEFAULTS = {
    "samples": 100_000,
    "seed": 0,
    "method": "sobol",
    "quantiles": (0.01, 0.05, 0.5, 0.95, 0.99),
    "thresholds": {},
}
# Sobol indices cost K + 1 more solves a point, so past this K they take a share of the points.
_FULL_SOBOL_DIMENSION = 10
_LEAST_SOBOL_SAMPLES = 8192
_BOUND_SAMPLES = 2048
# An output that varies by less than this, relative to its mean, varies by round-off alone.
_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class _Settings:
    samples: int
    seed: int
    method: str
    quantiles: Sequence[float]
    thresholds: Mapping[str, Sequence[float]]


def statistics(
    model: ReducedModel,
    samples: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    quantiles: Sequence[float] | None = None,
    thresholds: Mapping[str, Sequence[float]] | None = None,
) -> dict[str, Any]:
    """What statistics.json holds, as strict JSON data. None stands for the study's own value."""
    data = data_of(model)
    settings = _settings(
        data, samples=samples, seed=seed, method=method, quantiles=quantiles, thresholds=thresholds
    )
    replicates, sobol_sums = _sample(data, model.size, settings)
    indices, index_errors = estimators.sobol_indices(sobol_sums)
    bounds = _sample_bounds(data, model.size, settings)
    differences = _validation_differences(data, model.size)

    outputs = {}
    for s, name in enumerate(data.output_names):
        values = [replicate[:, s] for replicate in replicates]
        mean, std = estimators.mean_and_deviation(values, settings.method == "monte-carlo")
        limits = settings.thresholds.get(name, ())
        varies = 1.0 if std[0] > _ROUND_OFF * abs(mean[0]) else np.nan
        tables = {
            "quantiles": (
                _keys(settings.quantiles),
                estimators.quantiles(values, settings.quantiles),
            ),
            "exceedance": (_keys(limits), estimators.exceedance(values, limits)),
        }
        for order, key in enumerate(("sobol_first", "sobol_total")):
            estimate = varies * indices[order, :, s], varies * index_errors[order, :, s]
            tables[key] = list(model.parameter_names), estimate
        value, error = (
            {key: dict(zip(keys, pair[part], strict=True)) for key, (keys, pair) in tables.items()}
            for part in (0, 1)
        )
        outputs[name] = {
            "mean": mean[0],
            "std": std[0],
            "standard_error": mean[1],
            **value,
            "sampling_error": {"mean": mean[1], "std": std[1], **error},
            "model_error": _model_error(data, bounds[:, s], differences[:, s]),
            "multi_fidelity": _multi_fidelity(mean, len(replicates) - 1, differences[:, s]),
        }
    return _strict(
        {
            "samples": settings.samples,
            "sobol_samples": sum(_sobol_sizes(settings.samples, data.parameters.dimension)),
            "seed": settings.seed,
            "method": settings.method,
            "basis_size": model.size,
            "validation_samples": len(differences),
            "outputs": outputs,
        }
    )


def reduced_moments(
    model: ReducedModel, samples: int, seed: int, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Mean (L + N,) and covariance (L + N, L + N) of [lifting coefficients | mode coefficients]."""
    data = data_of(model)

    def state(points: np.ndarray) -> np.ndarray:
        modes = galerkin.solutions(data, points, model.size)
        return np.hstack([data.coefficients.lifting(points), modes])

    shift = state(data.parameters.mean[None])[0]
    mean, second = np.zeros(len(shift)), np.zeros((len(shift), len(shift)))
    for points in draws(data.parameters, samples, seed, method):
        shifted = state(points) - shift
        mean += shifted.sum(axis=0) / samples
        second += shifted.T @ shifted / samples
    return shift + mean, second - np.outer(mean, mean)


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


def _settings(data: ModelData, **given: Any) -> _Settings:
    stored = data.metadata.get("study", {}).get("statistics", {})
    # A study that skipped its statistics has samples = 0, which leaves the default in force.
    values: dict[str, Any] = {
        key: value if value is not None else stored.get(key, _DEFAULTS[key])
        for key, value in given.items()
    }
    if given["samples"] is None and not values["samples"]:
        values["samples"] = _DEFAULTS["samples"]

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
    return _Settings(int(samples), int(seed), values["method"], levels, values["thresholds"])


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _are_numbers(values: object) -> bool:
    if isinstance(values, np.ndarray):
        values = values.tolist()
    return isinstance(values, list | tuple) and all(
        isinstance(value, Real) and np.isfinite(float(value)) for value in values
    )


def _sobol_sizes(samples: int, dimension: int) -> list[int]:
    """How many of each replicate's leading points also serve the Sobol indices."""
    share = max(samples * _FULL_SOBOL_DIMENSION // dimension, _LEAST_SOBOL_SAMPLES)
    return replicate_sizes(min(samples, share))


def _sample(data: ModelData, size: int, settings: _Settings) -> tuple[list[np.ndarray], np.ndarray]:
    """Each replicate's outputs (m, S), and its sums for the Sobol indices (R, 6, K, S)."""
    space, dimension = data.parameters, data.parameters.dimension
    typical = galerkin.outputs(data, space.mean[None], size)

    def centred(points: np.ndarray) -> np.ndarray:
        return galerkin.outputs(data, points, size) - typical

    replicates, sums = [], []
    sizes = replicate_sizes(settings.samples), _sobol_sizes(settings.samples, dimension)
    for index, (count, left) in enumerate(zip(*sizes, strict=True)):
        values, parts = [], []
        for unit in unit_draws(2 * dimension, count, settings.seed, settings.method, index):
            first = space.quantile(unit[:, :dimension])
            values.append(galerkin.outputs(data, first, size))
            if used := min(left, len(unit)):
                left -= used
                second = space.quantile(unit[:used, dimension:])
                swaps = np.eye(dimension, dtype=bool)
                mixed = np.array([centred(np.where(swap, second, first[:used])) for swap in swaps])
                at_first = values[-1][:used] - typical
                parts.append(estimators.sobol_sums(at_first, centred(second), mixed))
        replicates.append(np.concatenate(values))
        sums.append(np.sum(parts, axis=0))
    return replicates, np.array(sums)


def _sample_bounds(data: ModelData, size: int, settings: _Settings) -> np.ndarray:
    """Output bounds (m, S) at a few draws, which is enough for their mean; m = 0 without any."""
    if data.certificate is None:
        return np.empty((0, len(data.output_names)))
    count = min(settings.samples, _BOUND_SAMPLES)
    chunks = draws(data.parameters, count, settings.seed, settings.method)
    return np.concatenate([galerkin.output_bounds(data, points, size) for points in chunks])


def _validation_differences(data: ModelData, size: int) -> np.ndarray:
    """Full less reduced outputs at the validation points: (V, S)."""
    if data.validation is None:
        return np.empty((0, len(data.output_names)))
    return data.validation.outputs - galerkin.outputs(data, data.validation.points, size)


def _model_error(data: ModelData, bounds: np.ndarray, differences: np.ndarray) -> dict[str, Any]:
    def summary(values: np.ndarray) -> dict[str, float] | None:
        if not len(values):
            return None
        return {"mean": values.mean(), "rms": np.sqrt(np.mean(values**2)), "max": values.max()}

    return {
        "bound_kind": data.bound_kind,
        "bound": summary(bounds),
        "measured": summary(np.abs(differences)),
    }


def _multi_fidelity(
    reduced_mean: estimators.Estimate, freedom: int, differences: np.ndarray
) -> dict[str, Any] | None:
    if len(differences) < 2:
        return None
    mean, error, interval = estimators.multi_fidelity_mean(
        float(reduced_mean[0]), float(reduced_mean[1]), freedom, differences
    )
    return {
        "mean": mean,
        "standard_error": error,
        "interval_95": interval,
        "correction": differences.mean(),
    }


def _keys(numbers: Sequence[float]) -> list[str]:
    return [repr(float(number)) for number in numbers]


def _strict(value: Any) -> Any:
    """Plain JSON data, with None for a number that is not finite."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float | np.ndarray):
        return float(value) if np.isfinite(value) else None
    return value
