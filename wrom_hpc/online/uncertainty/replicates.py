"""Sampling a model in independent replicates, which any number of processes may share."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.machine import node_bytes
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.points import CHUNK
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
# A solve with a quadrature, or with so many modes, costs far more. There they get about as many
# solves as the moments.
_COSTLY_SIZE, _LEAST_IF_COSTLY, _LEAST_SOLVES = 180, (256, 2048), 32_768
# The samples that get a bound: at least and at most so many, and as many as this many
# multiplications with the bound's table pay for.
_BOUNDED, _BOUNDING_WORK = (8192, 2**20), 2e10
_MOST_TRACKED = 64  # parameters, whose extreme samples are remembered
# Work arrays of one output's length that are held beside the sampled outputs.
_WORK_ARRAYS = 6


@dataclass(frozen=True)
class Settings:
    """The keys of a study's [statistics] table.

    A sample that `is_final` also serves the Sobol indices, and shows what the bounds cut off.
    """

    samples: int
    seed: int
    method: str
    quantiles: Sequence[float]
    thresholds: Mapping[str, Sequence[float]]
    is_final: bool = True


@dataclass(frozen=True, eq=False)
class Replicate:
    """What one replicate of m points gives.

    outputs: (m, S); NaN at the points that are not `solved`, (m,), which nothing else counts.
    sobol_sums: (6, groups, S), see `estimators.sobol_sums`.
    moments: (1 + L + N, 1 + L + N), the sum of v v^T for v = [1 | state less a typical one].
    records, record_holders: the largest value of each of `_traits`, and the point that has it.
    bounds: by the index of an output with a threshold, its proved bounds at the first points.
    """

    outputs: np.ndarray
    solved: np.ndarray
    sobol_sums: np.ndarray
    moments: np.ndarray
    records: np.ndarray
    record_holders: np.ndarray
    bounds: Mapping[int, np.ndarray]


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
    check_sample_memory(int(samples), len(data.output_names))
    return Settings(int(samples), int(seed), values["method"], levels, values["thresholds"])


def check_sample_memory(samples: int, outputs: int, copies: int = 1) -> None:
    """Refuse more samples than fit. Quantiles need them all, in so many `copies`."""
    each, available = 8 * (copies * outputs + _WORK_ARRAYS), node_bytes(1)
    if samples * each > available:
        raise InputError(
            f"statistics.samples = {samples}: with {outputs:,} output(s) they take "
            f"{samples * each / 1e9:.3g} GB of memory, and there are {available / 1e9:.3g} GB; "
            f"give at most {float(f'{0.7 * available / each:.1g}'):.0f}"
        )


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
    solves = 1 if data.system.is_costly else max(_COSTLY_SIZE / max(data.size, 1), 1) ** 3
    least = int(np.clip(_LEAST_SOLVES // (dimension + 1), *_LEAST_IF_COSTLY))
    affordable = max(int(solves * samples / (dimension + 1)), least)
    return replicate_sizes(min(samples, share, affordable))


def _bounded(data: ModelData) -> int:
    """How many samples get a bound, for a proved bracket of each probability."""
    if data.bound_kind != "rigorous":
        return 0
    return int(np.clip(_BOUNDING_WORK / max(data.required_estimator().work, 1), *_BOUNDED))


def _states(data: ModelData, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[lifting coefficients | mode coefficients], (M, L + N), and the outputs, (M, S); or NaN."""
    modes, outputs = data.results(points)
    return np.hstack([data.liftings(points), modes]), outputs


def _traits(points: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """What marks an unusual sample: much of the last modes, or a parameter at either end."""
    last = np.square(modes[:, 3 * modes.shape[1] // 4 :]).sum(axis=1)
    return np.column_stack([last, points[:, :_MOST_TRACKED], -points[:, :_MOST_TRACKED]])


def sample(data: ModelData, settings: Settings, indices: Iterable[int]) -> Iterator[Replicate]:
    """The replicates with these indices, which count to `len(replicate_sizes(samples))`."""
    size, dimension = data.size, data.parameters.dimension
    shift, typical = _states(data, data.typical_point())
    quantile = quantile_function(data.parameters, settings.samples)
    counts, sobol_counts = replicate_sizes(settings.samples), sobol_sizes(settings.samples, data)
    swaps = [np.isin(range(dimension), group) for group in data.parameters.groups.values()]
    watched = [s for s, name in enumerate(data.outputs) if len(settings.thresholds.get(name, ()))]
    bounded = _bounded(data) // len(counts) if watched else 0
    masks = np.array([np.ones(dimension, bool), *swaps])

    def centred(first: np.ndarray, second: np.ndarray) -> Iterator[np.ndarray]:
        """The outputs at the second points, then at each mixture. Small batches go as one."""
        step = max(CHUNK // len(first), 1)
        for start in range(0, len(masks), step):
            points = np.where(masks[start : start + step, None], second, first)
            values = data.values(points.reshape(-1, dimension)) - typical
            yield values.reshape(*points.shape[:2], typical.size)

    def sobol_sums(first: np.ndarray, second: np.ndarray, at_first: np.ndarray) -> np.ndarray:
        values = np.concatenate(list(centred(first, second)))
        at_second, mixed = values[0], values[1:]
        if (failed := np.isnan(at_second + mixed.sum(axis=0)).any(axis=1)).any():
            at_first, at_second, mixed = at_first[~failed], at_second[~failed], mixed[:, ~failed]
        return estimators.sobol_sums(at_first, at_second, mixed)

    def replicate(index: int) -> Replicate:
        values, solved = np.empty((counts[index], typical.size)), np.empty(counts[index], bool)
        sums, moments = np.zeros((6, len(swaps), typical.size)), np.zeros((shift.size + 1,) * 2)
        records, holders, bounds, start = [], [], [np.zeros((0, len(watched)))], 0
        for unit in unit_draws(2 * dimension, counts[index], settings.seed, settings.method, index):
            first, rows = quantile(unit[:, :dimension]), slice(start, start + len(unit))
            states, values[rows] = _states(data, first)
            solved[rows] = good = ~np.isnan(states).any(axis=1)
            shifted = np.hstack([np.ones((good.sum(), 1)), states[good] - shift])
            moments += shifted.T @ shifted
            traits = _traits(first, states[:, shift.size - size :])
            traits[~good] = -np.inf
            records.append(traits.max(axis=0))
            holders.append(start + traits.argmax(axis=0))
            if start < bounded:
                own = first[: bounded - start]
                bounds.append(data.required_estimator().output_errors(data, own, size)[:, watched])
            used = np.flatnonzero(good[: max(sobol_counts[index] - start, 0)])
            if len(used) and settings.is_final:
                second = quantile(unit[used, dimension:])
                sums += sobol_sums(first[used], second, values[rows][used] - typical)
            start += len(unit)
        best = np.take_along_axis(np.array(holders), np.argmax(records, axis=0)[None], axis=0)[0]
        proved = dict(zip(watched, np.concatenate(bounds).T, strict=True)) if bounded else {}
        return Replicate(values, solved, sums, moments, np.max(records, axis=0), best, proved)

    return map(replicate, indices)


def points_of(data: ModelData, settings: Settings, samples: Sequence[int]) -> np.ndarray:
    """The parameters of some samples, which are numbered through all replicates."""
    dimension, wanted, start = data.parameters.dimension, np.array(samples, dtype=int), 0
    unit = np.empty((len(wanted), dimension))
    for index, count in enumerate(replicate_sizes(settings.samples)):
        if ((wanted >= start) & (wanted < start + count)).any():
            offsets = wanted - start
            for chunk in unit_draws(2 * dimension, count, settings.seed, settings.method, index):
                inside = (offsets >= 0) & (offsets < len(chunk))
                unit[inside] = chunk[offsets[inside], :dimension]
                offsets -= len(chunk)
        start += count
    return quantile_function(data.parameters, settings.samples)(unit)


def reduced_moments(
    data: ModelData, replicates: Sequence[Replicate]
) -> tuple[np.ndarray, np.ndarray]:
    """Mean (L + N,) and covariance (L + N, L + N) of [lifting coefficients | mode coefficients]."""
    sums = np.sum([each.moments for each in replicates], axis=0)
    mean, second = sums[0, 1:] / sums[0, 0], sums[1:, 1:] / sums[0, 0]
    shift = _states(data, data.typical_point())[0][0]
    return shift + mean, second - np.outer(mean, mean)
