"""Statistics of a model's outputs under the parameters' distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wrom_hpc.online import galerkin
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty import estimators
from wrom_hpc.online.uncertainty.draws import draws, replicate_sizes
from wrom_hpc.online.uncertainty.mesh_error import mesh_error
from wrom_hpc.online.uncertainty.replicates import Replicate, Settings, sample, sobol_sizes
from wrom_hpc.reading.text import show

_BOUND_SAMPLES = 2048
# An output that varies by less than this, relative to its mean, varies by round-off alone.
_ROUND_OFF = 1e-14
# It takes this many full solves to show that an output is constant.
WITNESSES = 3
_RARE = 100.0


def statistics(
    data: ModelData, settings: Settings, replicates: Sequence[Replicate] | None = None
) -> dict[str, Any]:
    """What statistics.json holds, as strict JSON data. `replicates` are sampled unless given."""
    if replicates is None:
        replicates = sample(data, settings, range(len(replicate_sizes(settings.samples))))
    size, sobol_sums = data.operator.shape[1], np.array([each.sobol_sums for each in replicates])
    indices, index_errors = estimators.sobol_indices(sobol_sums)
    bounds = _sample_bounds(data, size, settings)
    differences = validation_differences(data)

    outputs, doubts = {}, []
    for s, name in enumerate(data.output_names):
        values = [replicate.outputs[:, s] for replicate in replicates]
        mean, std = estimators.mean_and_deviation(values, settings.method == "monte-carlo")
        limits = settings.thresholds.get(name, ())
        varies = np.nan if is_constant(data, s, float(mean[0]), float(std[0])) else 1.0
        if varies == 1 and (count := estimators.tail_count(np.concatenate(values))):
            doubts.append(
                f"the output {show(name)} has so heavy a tail that about {count:.0f} of the "
                f"{settings.samples:,} samples carry its variance, so the standard errors of its "
                "mean, deviation and Sobol indices are unreliable; raise statistics.samples, "
                "narrow the parameters' bounds, or go by its quantiles"
            )
        tables = {
            "quantiles": (
                _keys(settings.quantiles),
                estimators.quantiles(values, settings.quantiles),
            ),
            "exceedance": (_keys(limits), estimators.exceedance(values, limits)),
        }
        for order, key in enumerate(("sobol_first", "sobol_total")):
            estimate = varies * indices[order, :, s], varies * index_errors[order, :, s]
            tables[key] = list(data.parameters.groups), estimate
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
            "model_error": _model_error(data, bounds[:, s], differences[:, s], varies * std[0]),
            "mesh_error": mesh_error(data, s, float(mean[0])),
            "multi_fidelity": _multi_fidelity(mean, len(replicates) - 1, differences[:, s]),
        }
    return _strict(
        {
            "samples": settings.samples,
            "sobol_samples": sum(sobol_sizes(settings.samples, data)),
            "seed": settings.seed,
            "method": settings.method,
            "basis_size": size,
            "validation_samples": len(differences),
            "warnings": doubts,
            "outputs": outputs,
        }
    )


def is_constant(data: ModelData, index: int, mean: float, deviation: float) -> bool:
    """Whether an output varies by numerical noise alone, in the model or in the full problem."""
    noise = _ROUND_OFF * abs(mean) + (0.0 if data.resolution is None else data.resolution[index])
    if data.validation is None or len(data.validation.points) < WITNESSES:
        return not deviation > noise
    if data.validation.outputs[:, index].std() > noise:
        return not deviation > 0
    # A deviation well above the model's error there comes from a rare event that they missed.
    return not deviation > noise + _RARE * np.abs(validation_differences(data)[:, index]).max()


def _sample_bounds(data: ModelData, size: int, settings: Settings) -> np.ndarray:
    """Output bounds (m, S) at a few draws, which is enough for their mean; m = 0 without any."""
    if data.bound_kind is None:
        return np.empty((0, len(data.output_names)))
    count = min(settings.samples, _BOUND_SAMPLES)
    chunks = draws(data.parameters, count, settings.seed, settings.method)
    return np.concatenate([galerkin.output_bounds(data, points, size) for points in chunks])


def validation_differences(data: ModelData) -> np.ndarray:
    """Full less reduced outputs at the validation points: (V, S)."""
    if data.validation is None:
        return np.empty((0, len(data.output_names)))
    return data.validation.outputs - galerkin.outputs(
        data, data.validation.points, data.operator.shape[1]
    )


def _model_error(
    data: ModelData, bounds: np.ndarray, differences: np.ndarray, deviation: np.ndarray
) -> dict[str, Any]:
    def summary(values: np.ndarray) -> dict[str, float] | None:
        if not len(values):
            return None
        return {"mean": values.mean(), "rms": np.sqrt(np.mean(values**2)), "max": values.max()}

    measured = summary(np.abs(differences))
    return {
        "bound_kind": data.bound_kind,
        "bound": summary(bounds),
        "measured": measured,
        "relative": measured and measured["rms"] / deviation,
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
