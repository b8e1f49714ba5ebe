"""Seeded draws from the parameters' distribution, in independent replicates."""

import warnings
from collections.abc import Iterator

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.sampling import ParameterSpace

METHODS = ("sobol", "monte-carlo")
REPLICATES = 32

_STREAM = 2
_CHUNK_POINTS = 4096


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


def draws(space: ParameterSpace, samples: int, seed: int, method: str) -> Iterator[np.ndarray]:
    """`samples` parameter points in chunks (m, K), for an estimate that needs no error."""
    return map(space.quantile, unit_draws(space.dimension, samples, seed, method, replicate=0))
