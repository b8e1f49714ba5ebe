"""Statistics of a model's outputs under the parameters' distribution."""

from operator import attrgetter
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty import estimators
from wrom_hpc.online.uncertainty.assessment import Assessment
from wrom_hpc.online.uncertainty.doubts import Findings, doubts
from wrom_hpc.online.uncertainty.draws import draws
from wrom_hpc.online.uncertainty.far_tails import far_tails
from wrom_hpc.online.uncertainty.model_error import Comparison
from wrom_hpc.online.uncertainty.rare_events import Threshold
from wrom_hpc.online.uncertainty.replicates import Settings, sobol_sizes
from wrom_hpc.online.uncertainty.sampled import Sampled
from wrom_hpc.online.uncertainty.searches import likeliest_point

_BOUND_SAMPLES = 2048


def statistics(data: ModelData, sampled: Sampled) -> dict[str, Any]:
    """What statistics.json holds, as strict JSON data. `data` may have been measured since."""
    settings, failed_share = sampled.settings, sampled.failed_share
    if failed_share == 1:
        raise InputError(
            f"the model has no stable solution at any of the {settings.samples:,} samples; raise "
            "statistics.samples"
        )
    beyond = far_tails(data, settings, sampled.replicates)
    replicates = [each for each in sampled.replicates if each.solved.any()]
    size, comparison = data.size, Comparison.of(data)
    indices = estimators.sobol_indices(np.array([each.sobol_sums for each in replicates]))
    bounds = _sample_bounds(data, size, settings)

    outputs, assessments = {}, []
    for s, name in enumerate(data.output_names):
        assessments.append(
            own := Assessment(data, comparison, s, sampled.answers(s), beyond.get(s))
        )
        is_plain = settings.method == "monte-carlo"
        mean, std = estimators.mean_and_deviation(sampled.values(s), is_plain)
        varies = np.nan if own.is_constant else 1.0
        value, error = (
            {
                key: dict(zip(data.parameters.groups, varies * row, strict=True))
                for key, row in zip(("sobol_first", "sobol_total"), part[..., s], strict=True)
            }
            for part in indices
        )
        differences = comparison.differences[:, s]
        outputs[name] = {
            "mean": mean[0],
            "std": std[0],
            "standard_error": mean[1],
            **_by_key(own, "answer.value"),
            **value,
            "exceedance_interval": _by_key(own, "interval")["exceedance"],
            "likeliest_point": _likeliest_points(data, sampled, own),
            "sampling_error": {"mean": mean[1], "std": std[1]}
            | _by_key(own, "answer.error")
            | error,
            "model_error": _model_error(data, bounds[:, s], differences, varies * std[0])
            | _by_key(own, "model"),
            "mesh_error": _mesh_error(own),
            "multi_fidelity": _multi_fidelity(mean, len(replicates) - 1, differences),
        }
    asked = [assessments[index] for index in data.asked]
    return _strict(
        {
            "samples": settings.samples,
            "sobol_samples": sum(sobol_sizes(settings.samples, data)),
            "seed": settings.seed,
            "method": settings.method,
            "basis_size": size,
            "validation_samples": comparison.typical,
            "failed_share": failed_share,
            "warnings": doubts(Findings(data, comparison, asked, failed_share)),
            "outputs": outputs,
        }
    )


def validation_differences(data: ModelData) -> np.ndarray:
    """Full less reduced outputs at the validation points: (V, S)."""
    return Comparison.of(data).differences


def _by_key(own: Assessment, attribute: str) -> dict[str, Any]:
    return {
        kind: {repr(each.answer.key): attrgetter(attribute)(each) for each in found}
        for kind, found in (("quantiles", own.quantiles), ("exceedance", own.probabilities))
    }


def _likeliest_points(data: ModelData, sampled: Sampled, own: Assessment) -> dict[str, Any]:
    searches, found = sampled.searches_of(own.index, Threshold), {}
    for key in (each.answer.key for each in own.probabilities):
        near = searches[key].points if key in searches else None
        point = likeliest_point(data, sampled.settings, own.index, key, near)
        named = None if point is None else zip(data.parameters.names, point, strict=True)
        found[repr(key)] = named and dict(named)
    return found


def _sample_bounds(data: ModelData, size: int, settings: Settings) -> np.ndarray:
    """Output bounds (m, S) at a few draws, which is enough for their mean; m = 0 without any."""
    if data.estimator is None:
        return np.empty((0, len(data.output_names)))
    count = min(settings.samples, _BOUND_SAMPLES)
    chunks = draws(data.parameters, count, settings.seed, settings.method)
    bounds = [data.estimator.output_errors(data, each, size) for each in chunks]
    return np.concatenate([each[~np.isnan(each).any(axis=1)] for each in bounds])


def _mesh_error(own: Assessment) -> dict[str, Any] | None:
    if own.mesh is None:
        return None
    keys = "mean", "standard_error", "interval", "std", "rms", "order"
    return {key: getattr(own.mesh, key) for key in keys} | _by_key(own, "mesh")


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


def _strict(value: Any) -> Any:
    """Plain JSON data, with None for a number that is not finite."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float | np.ndarray):
        return float(value) if np.isfinite(value) else None
    return value
