"""Seeded draws from the parameters' distribution, in independent replicates."""

import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from scipy import special

from wrom_hpc.errors import InputError
from wrom_hpc.sampling import ParameterSpace
from wrom_hpc.sampling.distributions import Beta, Distribution, Gamma

METHODS = ("sobol", "monte-carlo")
REPLICATES = 32

_STREAM = 2
_CHUNK_POINTS = 4096
_TABLE_SAMPLES, _TABLE_KNOTS, _TABLE_REACH, _TABLE_ERROR = 30_000, 2048, 8.0, 1e-9


def replicate_sizes(samples: int) -> list[int]:
    """Share `samples` among the replicates as evenly as possible, leaving none empty."""
    count = min(samples, REPLICATES)
    return [samples // count + (index < samples % count) for index in range(count)]


def unit_draws(
    dimension: int, count: int, seed: int, method: str, replicate: int
) -> Iterator[np.ndarray]:
    """One replicate's `count` points of the unit cube, in chunks (m, dimension).

    Sobol points are not independent, so their spread says nothing of an estimate's error. Each
    replicate is scrambled anew, and the spread between replicates does.
    """
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM, replicate)))
    chunks = [min(_CHUNK_POINTS, count - start) for start in range(0, count, _CHUNK_POINTS)]
    if method == "monte-carlo":
        yield from (generator.random((chunk, dimension)) for chunk in chunks)
        return

    from scipy.stats import qmc

    if dimension > qmc.Sobol.MAXDIM:
        raise InputError('too many parameters for method = "sobol"; use "monte-carlo"')
    engine = qmc.Sobol(dimension, seed=generator)
    for chunk in chunks:
        with warnings.catch_warnings():
            # Any number of scrambled points gives an unbiased estimate.
            warnings.filterwarnings("ignore", "The balance properties")
            points = engine.random(chunk)
        yield points


def quantile_function(space: ParameterSpace, samples: int) -> Callable[[np.ndarray], np.ndarray]:
    """`space.quantile`; for many samples, with tables in place of the slow inversions."""
    if samples < _TABLE_SAMPLES:
        return space.quantile
    functions = [_tabulated(each) for each in space.distributions]
    return lambda unit: np.column_stack(
        [f(u) for f, u in zip(functions, space.copula.linked(unit).T, strict=True)]
    )


@lru_cache(maxsize=64)
def _tabulated(distribution: Distribution) -> Callable[[np.ndarray], np.ndarray]:
    """Cubic interpolation in the log-odds, where a check between its knots finds it exact."""
    if not isinstance(distribution, Beta | Gamma):
        return distribution.quantile
    step = 2 * _TABLE_REACH / _TABLE_KNOTS
    odds = -_TABLE_REACH + step * (np.arange(_TABLE_KNOTS + 1)[:, None] + np.linspace(0, 1, 4))
    values = distribution.quantile(special.expit(odds))
    powers = np.linalg.solve(np.vander(np.linspace(0, 1, 4)), (values - values[:, :1]).T)
    powers[3] = values[:, 0]

    def quantile(u: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            position = (np.log(u / (1 - u)) + _TABLE_REACH) / step
        inside = np.clip(position, 0, _TABLE_KNOTS)
        a, b, c, d = powers.take(inside.astype(np.intp), axis=1)
        t = inside % 1
        result = ((a * t + b) * t + c) * t + d
        result[inside != position] = distribution.quantile(u[inside != position])
        return result

    checks = special.expit(odds[:-1, 0] + step / 8)
    exact = distribution.quantile(checks)
    allowed = _TABLE_ERROR * np.minimum(np.abs(exact), distribution.std) + np.spacing(np.abs(exact))
    return (
        quantile if (np.abs(quantile(checks) - exact) <= allowed).all() else distribution.quantile
    )


def draws(space: ParameterSpace, samples: int, seed: int, method: str) -> Iterator[np.ndarray]:
    """`samples` parameter points in chunks (m, K), for an estimate that needs no error."""
    return map(space.quantile, unit_draws(space.dimension, samples, seed, method, replicate=0))
