"""The reduced model as users see it."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wrom_hpc.errors import InputError, WromWarning
from wrom_hpc.online import galerkin
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.replicates import settings_of
from wrom_hpc.online.statistics import statistics
from wrom_hpc.online.storage import read_model

_CHUNK_POINTS = 4096


class ReducedModel:
    """A reduced model, from `wrom_hpc.load` or `wrom_hpc.run`. No method is collective.

    `points` is a batch (M, K), with columns in the order of `parameter_names`, or one point (K,),
    for which results lose their first axis. `size` is the number of modes to use, by default all.
    """

    def __init__(self, data: ModelData) -> None:
        self._data = data

    def __repr__(self) -> str:
        return (
            f"<ReducedModel: {self.size} modes, {len(self.parameter_names)} parameters, "
            f"outputs {list(self.output_names)}>"
        )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The K parameters, in the order of a point's entries."""
        return self._data.parameters.names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The keys of `outputs` and `output_bounds`."""
        return self._data.output_names

    @property
    def size(self) -> int:
        """The number of modes, N."""
        return self._data.operator.shape[1]

    @property
    def bound_kind(self) -> str | None:
        """What the bounds are: "rigorous", an "indicator" without proof, or None if absent."""
        return self._data.bound_kind

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons that the run found not to trust this model; none for a sound run."""
        return self._data.warnings

    def solve(self, points: ArrayLike, size: int | None = None) -> np.ndarray:
        """The solution's coefficients in the reduced basis: (M, size)."""
        size = self._checked_size(size)
        return self._evaluate(galerkin.solutions, points, size, size)

    def outputs(self, points: ArrayLike, size: int | None = None) -> dict[str, np.ndarray]:
        """Each output by name: (M,)."""
        size = self._checked_size(size)
        values = self._evaluate(galerkin.outputs, points, size, len(self.output_names))
        return dict(zip(self.output_names, values.T, strict=True))

    def error_bound(self, points: ArrayLike, size: int | None = None) -> np.ndarray:
        """A bound of the distance to the full solution in the problem's norm: (M,).

        It is infinite where coercivity cannot be proved. See also `bound_kind`.
        """
        galerkin.require_bound(self._data)
        return self._evaluate(galerkin.error_bounds, points, self._checked_size(size))

    def output_bounds(self, points: ArrayLike, size: int | None = None) -> dict[str, np.ndarray]:
        """A bound of each output's error, by name: (M,). It is quadratic for a compliant one."""
        galerkin.require_bound(self._data)
        size = self._checked_size(size)
        values = self._evaluate(galerkin.output_bounds, points, size, len(self.output_names))
        return dict(zip(self.output_names, values.T, strict=True))

    def statistics(
        self,
        samples: int | None = None,
        *,
        seed: int | None = None,
        method: str | None = None,
        quantiles: Sequence[float] | None = None,
        thresholds: Mapping[str, Sequence[float]] | None = None,
    ) -> dict[str, Any]:
        """The outputs' statistics, as in statistics.json.

        The arguments are the keys of a study's [statistics] table, and default to the values in
        the study that built this model.
        """
        given = {"samples": samples, "seed": seed, "method": method, "quantiles": quantiles}
        return statistics(self._data, settings_of(self._data, **given, thresholds=thresholds))

    def _evaluate(
        self,
        function: Callable[[ModelData, np.ndarray, int], np.ndarray],
        points: ArrayLike,
        size: int,
        *shape: int,
    ) -> np.ndarray:
        """Apply `function` chunk by chunk, so that only the result grows with the batch."""
        given = self._as_array(points)
        batch = np.atleast_2d(given)
        self._check_values(batch)
        result = np.empty((len(batch), *shape))
        for start in range(0, len(batch), _CHUNK_POINTS):
            chunk = slice(start, start + _CHUNK_POINTS)
            result[chunk] = function(self._data, batch[chunk].astype(float, copy=False), size)
        return result if given.ndim == 2 else result[0]

    def _checked_size(self, size: int | None) -> int:
        if size is None:
            return self.size
        whole = isinstance(size, int | np.integer) and not isinstance(size, bool)
        if not whole or not min(1, self.size) <= size <= self.size:
            raise InputError(
                f"size = {size!r}: this model has {self.size} modes; "
                f"give a whole number from {min(1, self.size)} to {self.size}"
            )
        return int(size)

    def _as_array(self, points: ArrayLike) -> np.ndarray:
        count = len(self.parameter_names)
        wanted = (
            f"give real numbers of shape (M, {count}), or ({count},) for one point, "
            f"in the order {', '.join(self.parameter_names)}"
        )
        try:
            array = np.asarray(points)
        except ValueError as error:
            raise InputError(f"the points have rows of different lengths; {wanted}") from error
        if array.dtype.kind not in "fiu":
            raise InputError(f"the points are of type {array.dtype}; {wanted}")
        if array.ndim not in (1, 2) or array.shape[-1] != count:
            raise InputError(f"the points have shape {array.shape}; {wanted}")
        return array

    def _check_values(self, batch: np.ndarray) -> None:
        """Refuse what is not finite, and warn once about points outside the bounds."""
        lower, upper = self._data.parameters.lower, self._data.parameters.upper
        margin = 1e-12 * (upper - lower)
        outside, example = 0, ""
        for start in range(0, len(batch), _CHUNK_POINTS):
            chunk = batch[start : start + _CHUNK_POINTS]
            inside = (chunk >= lower - margin) & (chunk <= upper + margin)
            if inside.all():
                continue
            if not np.isfinite(chunk).all():
                row, column = np.argwhere(~np.isfinite(chunk))[0]
                raise InputError(
                    f"the point at index {start + row} has {self.parameter_names[column]} = "
                    f"{chunk[row, column]}; every value must be finite, not NaN or infinite"
                )
            outside += int(np.count_nonzero(~inside.all(axis=1)))
            row, column = np.argwhere(~inside)[0]
            example = example or (
                f"{self.parameter_names[column]} = {chunk[row, column]:.12g} is not in "
                f"[{lower[column]:.12g}, {upper[column]:.12g}]"
            )
        if outside:
            warnings.warn(
                f"{outside} of {len(batch)} points outside the parameters' bounds ({example}): "
                "the model was not trained there, and may be less accurate",
                WromWarning,
                stacklevel=4,
            )


def data_of(model: ReducedModel) -> ModelData:
    """The arrays behind a model, for use inside this package."""
    return model._data


def load(path: str | os.PathLike[str]) -> ReducedModel:
    """Read a rom.h5, or the one in a run's folder. No code from the file is run."""
    path = Path(path)
    return ReducedModel(read_model(path / "rom.h5" if os.path.isdir(path) else path))
