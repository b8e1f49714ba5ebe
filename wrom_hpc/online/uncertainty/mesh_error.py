"""The error that the mesh makes in an output, from its values on one or two refinements."""

from typing import Any

import numpy as np

from wrom_hpc.online.data import ModelData

# The order of convergence that is assumed, and the range in which a measured one is believed.
_USUAL_ORDER, _ORDERS = 2.0, (0.75, 4.0)
_LEAST_FOR_SLOPE = 4
# Round-off on the finer meshes, as a multiple of the model's resolution and of the output.
_NOISE, _ROUND_OFF = 100.0, 1e-12


def is_noise(data: ModelData, index: int, mean: float, error: float) -> bool:
    """Whether round-off on the finer meshes explains such an error."""
    resolution = 0.0 if data.resolution is None else data.resolution[index]
    return bool(error <= _NOISE * resolution + _ROUND_OFF * abs(mean))


def mesh_error(data: ModelData, index: int, mean: float) -> dict[str, Any] | None:
    """Exact less this mesh's values, for an output with this `mean`; None if not measured.

    The changes from mesh to mesh are continued as a geometric series. The draws are few, so
    their errors are then fitted by a line in the output's value, and read off at its mean.
    """
    if data.mesh_outputs is None:
        return None
    values = data.mesh_outputs[:, :, index]
    steps, order = np.diff(values, axis=0), None
    is_real = not is_noise(data, index, mean, np.abs(steps[0]).max())
    if len(steps) > 1 and is_real and (product := steps[0] @ steps[1]) > 0:
        order = float(np.clip(np.log2(steps[0] @ steps[0] / product), *_ORDERS))
    errors = steps.sum(axis=0) + steps[-1] / (2 ** (order or _USUAL_ORDER) - 1)

    offsets, estimate = values[0] - values[0].mean(), errors.mean()
    rest, freedom = errors - estimate, len(errors) - 1
    if len(errors) >= _LEAST_FOR_SLOPE and offsets.any():
        slope = offsets @ rest / (offsets @ offsets)
        estimate += slope * np.clip(mean - values[0].mean(), offsets.min(), offsets.max())
        rest, freedom = rest - slope * offsets, freedom - 1
    return {
        "mean": estimate,
        "standard_error": np.sqrt(rest @ rest / freedom / len(errors)) if freedom else None,
        "rms": np.sqrt(np.mean(errors**2)),
        "order": order,
    }
