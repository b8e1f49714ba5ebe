"""Keys that look random, for telling sets of numbers apart."""

from typing import Any

import numpy as np


def mix(values: Any) -> np.ndarray:
    """Scramble 64-bit integers, one to one, with the finaliser of SplitMix64."""
    mixed = np.atleast_1d(values).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


def set_keys(rows: np.ndarray) -> np.ndarray:
    """A key for each row of integers, (n, k), which their order does not change."""
    return sum((mix(column) for column in rows.T), np.zeros(len(rows), dtype=np.uint64))
