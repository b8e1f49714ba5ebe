"""The reduced model as users see it."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wrom_hpc.errors import InputError
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.points import CHUNK, as_array, check_values
from wrom_hpc.online.storage import read_model
from wrom_hpc.online.uncertainty.replicates import settings_of
from wrom_hpc.online.uncertainty.sampled import Sampled
from wrom_hpc.online.uncertainty.statistics import statistics
from wrom_hpc.sampling.space import generator

_SAMPLE_STREAM = 5
# An array, or columns by name: a mapping or a data frame.
Points = ArrayLike | Mapping[str, ArrayLike]


class ReducedModel:
    """A reduced model, from `wrom_hpc.load` or `wrom_hpc.run`. No method is collective.

    `points` is a batch (M, K), with columns in the order of `parameter_names`, or one point (K,),
    for which results lose their first axis; or a mapping or a data frame with those names.
    `size` is the number of modes to use, by default all.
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
        return self._data.size

    @property
    def bound_kind(self) -> str | None:
        """What the bounds are: "rigorous", an "indicator" without proof, or None if absent."""
        return self._data.bound_kind

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons that the run found not to trust this model; none for a sound run."""
        return self._data.warnings

    def solve(self, points: Points, size: int | None = None) -> np.ndarray:
        """The solution's coefficients in the reduced basis: (M, size)."""
        size = self._checked_size(size)
        return self._evaluate(self._data.solutions, points, size, size)

    def outputs(
        self, points: Points, size: int | None = None, *, failures: str = "raise"
    ) -> dict[str, np.ndarray]:
        """Each output by name: (M,).

        A point without a stable solution is an `InputError`; or NaN, with `failures="nan"`.
        """
        if failures not in ("raise", "nan"):
            raise InputError(f'failures = {failures!r}: give "raise" or "nan"')
        size, count = self._checked_size(size), len(self.output_names)
        values = self._evaluate(self._data.values, points, size, count, strict=failures == "raise")
        return dict(zip(self.output_names, values.T, strict=True))

    def jacobian(self, points: Points, size: int | None = None) -> dict[str, np.ndarray]:
        """The exact derivatives of each output by the parameters, by name: (M, K)."""
        shape = len(self.parameter_names), len(self.output_names)
        values = self._evaluate(self._data.jacobians, points, self._checked_size(size), *shape)
        return dict(zip(self.output_names, np.moveaxis(values, -1, 0), strict=True))

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Independent draws (count, K) from the study's distribution, none of them a node."""
        for name, value in ("count", count), ("seed", seed):
            if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < 0:
                raise InputError(f"{name} = {value!r}: give a whole number, 0 or more")
        space = self._data.parameters
        unit = generator(int(seed), _SAMPLE_STREAM).random((count, space.dimension))
        return space.quantile(unit)

    def log_density(self, points: Points) -> np.ndarray:
        """The logarithm of that distribution's density, (M,); -inf outside the bounds."""
        given = as_array(points, self.parameter_names)
        if np.isnan(given).any():
            name = self.parameter_names[np.argwhere(np.isnan(given))[0, -1]]
            raise InputError(f"a point has {name} = nan; every value must be a number")
        return self._data.parameters.log_density(given)[()]

    def error_bound(self, points: Points, size: int | None = None) -> np.ndarray:
        """A bound of the distance to the full solution in the problem's norm: (M,).

        It is infinite where coercivity cannot be proved. See also `bound_kind`.
        """
        errors = partial(self._data.required_estimator().errors, self._data)
        return self._evaluate(lambda y, n: errors(y, [n])[0], points, self._checked_size(size))

    def output_bounds(self, points: Points, size: int | None = None) -> dict[str, np.ndarray]:
        """A bound of each output's error, by name: (M,). It is quadratic for a compliant one."""
        errors = partial(self._data.required_estimator().output_errors, self._data)
        values = self._evaluate(errors, points, self._checked_size(size), len(self.output_names))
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
        settings = settings_of(self._data, **given, thresholds=thresholds)
        return statistics(self._data, Sampled.of(self._data, settings))

    def _evaluate(
        self,
        function: Callable[[np.ndarray, int], np.ndarray],
        points: Points,
        size: int,
        *shape: int,
        strict: bool = True,
    ) -> np.ndarray:
        """Apply `function` chunk by chunk, so that only the result grows with the batch."""
        given = as_array(points, self.parameter_names)
        batch = np.atleast_2d(given)
        check_values(batch, self._data.parameters)
        result = np.empty((len(batch), *shape))
        for start in range(0, len(batch), CHUNK):
            chunk = batch[start : start + CHUNK].astype(float, copy=False)
            found = result[start : start + CHUNK] = function(chunk, size)
            if strict:
                self._data.require(chunk, found)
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


def data_of(model: ReducedModel) -> ModelData:
    """The arrays behind a model, for use inside this package."""
    return model._data


def load(path: str | os.PathLike[str]) -> ReducedModel:
    """Read a rom.h5, or the one in a run's folder. No code from the file is run."""
    path = Path(path)
    return ReducedModel(read_model(path / "rom.h5" if os.path.isdir(path) else path))
