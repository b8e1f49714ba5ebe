"""The error that the mesh makes in an output, from its values on one or two refinements.

The changes from mesh to mesh are continued as a geometric series (Richardson's extrapolation).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.empirical import Empirical
from wrom_hpc.online.uncertainty.model_error import reaches

# The order that is assumed, and the range in which a measured one is believed. The corners of a
# checkerboard give 0.4 at a contrast of 40, and that is taken as the worst that may be hidden.
USUAL_ORDER, ORDERS, _WORST_ORDER = 2.0, (0.25, 4.0), 0.4
_LEAST_OWN_ORDER = 0.75  # of a single extreme sample, whose ratio is less sure
_LEAST_FOR_SLOPE = 4
# Noise on the finer meshes, as multiples of the two parts of the model's resolution: round-off
# grows with each halving, while those solves are far tighter than the snapshots.
_OF_ROUNDING, _OF_SOLVERS = 100.0, 0.1
_ROUND_OFF = 1e-12  # of the output


def is_noise(data: ModelData, index: int, mean: float, error: float) -> bool:
    """Whether round-off and the solvers on the finer meshes explain such an error."""
    resolution = 0.0 if data.resolution is None else data.resolution[index]
    solvers = data.metadata["solver_noise"][index] if "solver_noise" in data.metadata else 0.0
    noise = _OF_ROUNDING * (resolution - solvers) + _OF_SOLVERS * solvers
    return bool(error <= noise + _ROUND_OFF * abs(mean))


def _extrapolated(steps: np.ndarray, order: float | np.ndarray) -> np.ndarray:
    return steps.sum(axis=0) + steps[-1] / (2**order - 1)


def worst_errors(values: np.ndarray) -> np.ndarray:
    """How large the errors may be at the worst order, from `values` (2, ...) on two meshes."""
    return np.abs(_extrapolated(np.diff(values, axis=0), _WORST_ORDER))


@dataclass(frozen=True, eq=False)
class MeshError:
    """Exact less this mesh's values. What is not known is NaN.

    Attributes:
        order: the measured one.
        interval: the error of the mean at half and twice that order; without one, at any.
        knots: (2, P), values of the output and their errors. P = 0 without extreme samples.
            They include those at the thresholds, which the moments leave out among typical draws.
    """

    mean: float
    standard_error: float
    rms: float
    std: float
    order: float
    interval: tuple[float, float]
    knots: np.ndarray

    def at(self, law: Empirical, values: np.ndarray) -> np.ndarray:
        """The errors of the quantiles with these values."""
        scores = law.scores(self.knots[0])
        known = [reaches(scores, float(score)) for score in law.scores(values)]
        return np.where(known, np.interp(values, *self.knots) if len(scores) else 0.0, np.nan)

    def exceedance(self, law: Empirical, thresholds: Sequence[float]) -> np.ndarray:
        """The errors of the probabilities above these."""
        if not self.knots.size or not len(thresholds):
            return np.full(len(thresholds), np.nan)
        exact = law.shifted(np.interp(law.ordered, *self.knots))
        return exact.above(thresholds) - law.above(thresholds)


def mesh_error(data: ModelData, index: int, law: Empirical) -> MeshError | None:
    """For an output with this sampled `law`; None if not measured.

    The typical draws are few, so their errors are fitted by a line in the output's value. Beyond
    their range, it bends to pass through the errors of the extreme samples.
    """
    if data.mesh_outputs is None:
        return None
    values, mean = data.mesh_outputs[:, :, index], float(law.ordered.mean())
    steps, order = np.diff(values, axis=0), np.nan
    is_real = not is_noise(data, index, mean, np.abs(steps[0]).max())
    if len(steps) > 1 and is_real and (product := steps[0] @ steps[1]) > 0:
        order = float(np.clip(np.log2(steps[0] @ steps[0] / product), *ORDERS))
    used = USUAL_ORDER if np.isnan(order) else order
    errors = _extrapolated(steps, used)

    offsets, slope = values[0] - values[0].mean(), 0.0
    rest, freedom = errors - errors.mean(), len(errors) - 1
    if len(errors) >= _LEAST_FOR_SLOPE and offsets.any():
        slope = offsets @ rest / (offsets @ offsets)
        rest, freedom = rest - slope * offsets, freedom - 1
    ends = np.array([offsets.min(), offsets.max()])
    line = np.array([values[0].mean() + ends, errors.mean() + slope * ends])
    estimate, rms, std = float(np.interp(mean, *line)), np.sqrt(np.mean(errors**2)), np.nan
    knots = np.zeros((2, 0))
    if data.mesh_extremes is not None:
        knots = _knots(line, data.mesh_extremes[:, :, index], used)
        each = np.interp(
            law.ordered, *knots[:, (knots[0] <= line[0, 0]) | (knots[0] >= line[0, 1])]
        )
        estimate, rms = each.mean(), max(rms, np.sqrt(np.mean(each**2)))
        std = (law.ordered + each).std() - law.ordered.std()

    orders = (ORDERS[1], _WORST_ORDER) if np.isnan(order) else (2 * order, order / 2)
    others = [estimate + np.mean(_extrapolated(steps, each) - errors) for each in orders]
    spread = np.sqrt(rest @ rest / freedom / len(errors)) if freedom else np.nan
    return MeshError(estimate, spread, rms, std, order, (min(others), max(others)), knots)


def _knots(line: np.ndarray, values: np.ndarray, order: float) -> np.ndarray:
    """The ends of the line, and the extreme samples' `values` (meshes, E)."""
    steps, orders = np.diff(values, axis=0), np.full(values.shape[1], order)
    if len(steps) > 1:  # a layer that the mesh does not yet resolve converges more slowly
        own = steps[0] * steps[1] > 0
        least = min(order, _LEAST_OWN_ORDER)
        orders[own] = np.log2(steps[0, own] / steps[1, own]).clip(least, ORDERS[1])
    knots = np.hstack([line, [values[0], _extrapolated(steps, orders)]])
    return knots[:, np.argsort(knots[0])]
