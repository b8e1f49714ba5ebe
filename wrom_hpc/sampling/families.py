"""From a table of keys and values, in a study or a model file, to a checked distribution."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.reading.text import listing, show, suggestion
from wrom_hpc.sampling.distributions import (
    Beta,
    Distribution,
    Gamma,
    Lognormal,
    LogUniform,
    Normal,
    Uniform,
)

FAMILIES: Mapping[str, Any] = {
    family.name: family for family in (Uniform, LogUniform, Beta, Normal, Lognormal, Gamma)
}
_TRUNCATED = (Normal, Lognormal, Gamma)

# Wide enough for any system of units, and narrow enough that squares stay finite.
_LARGEST = 1e100
_SMALLEST_MASS = 1e-12
_RANGES = {
    "alpha": (1e-3, 1e9),
    "beta": (1e-3, 1e9),
    "shape": (1e-3, 1e9),
    "scale": (1 / _LARGEST, _LARGEST),
    "mean": (-_LARGEST, _LARGEST),
    "std": (1 / _LARGEST, _LARGEST),
    "log_mean": (-150, 150),
    "log_std": (1e-9, 10),
}
_MEANINGS = {
    Lognormal: " (log_mean and log_std describe the natural logarithm of the parameter)",
    Gamma: " (scale is 1 / rate)",
}


class DistributionError(InputError):
    """The value of `key` is wrong, missing or out of place."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(key, reason)
        self.key, self.reason = key, reason

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}"


def distribution_from_data(data: Mapping[str, Any]) -> Distribution:
    """The distribution of a table such as {"distribution": "uniform", "bounds": [1, 3]}."""
    family = _family(data)
    keys = (*family.shape_keys, "bounds")
    takes = f"a {family.name} distribution takes {listing(keys)}{_MEANINGS.get(family, '')}"
    for key in data:
        if key not in (*keys, "distribution"):
            raise DistributionError(key, f"unknown key; {takes}{suggestion(key, keys)}")
    for key in family.shape_keys if family in _TRUNCATED else keys:
        if key not in data:
            raise DistributionError(key, f"missing; {takes}")
    shape = [_number(key, data[key], *_RANGES[key]) for key in family.shape_keys]
    with np.errstate(over="ignore"):
        bounds = _bounds(data["bounds"] if "bounds" in data else family.default_bounds(*shape))
    if family is LogUniform and bounds[0] < 1 / _LARGEST:
        raise DistributionError("bounds", f"{show(bounds)} must be positive for log-uniform")
    if family in (Lognormal, Gamma) and bounds[0] < 0:
        raise DistributionError("bounds", f"{show(bounds)} must not be negative for {family.name}")
    distribution = family(bounds, *shape)
    if family in _TRUNCATED and not distribution.mass >= _SMALLEST_MASS:
        lower, upper = family.default_bounds(*shape)
        raise DistributionError(
            "bounds",
            f"{show(bounds)} holds next to none of this distribution, which lies in "
            f"[{lower:.4g}, {upper:.4g}]; move the bounds or leave them out",
        )
    return distribution


def _family(data: Mapping[str, Any]) -> Any:
    choices = f"choose one of {listing(FAMILIES)}"
    if "distribution" not in data:
        for key in data:
            if hint := suggestion(key, ["distribution"]):
                raise DistributionError(key, f"unknown key{hint}")
        raise DistributionError("distribution", f"missing; {choices}")
    name = data["distribution"]
    if not isinstance(name, str) or name not in FAMILIES:
        hint = suggestion(str(name), FAMILIES) or f"; {choices}"
        raise DistributionError("distribution", f"{show(name)} is not known{hint}")
    return FAMILIES[name]


def _number(key: str, value: Any, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise DistributionError(key, f"{show(value)} is not a number; write one, without quotes")
    number: Any = value
    if not least <= number <= most:
        sign = "positive, " if least > 0 else ""
        raise DistributionError(key, f"{show(value)} must be {sign}from {least:g} to {most:g}")
    return float(value)


def _bounds(value: Any) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise DistributionError("bounds", f"{show(value)} is not a pair; write [lower, upper]")
    lower, upper = (_number("bounds", end, -_LARGEST, _LARGEST) for end in value)
    if lower > upper:
        raise DistributionError("bounds", f"{show(value)} is reversed; write {show(value[::-1])}")
    if math.isclose(lower, upper, rel_tol=1e-12, abs_tol=1 / _LARGEST):
        raise DistributionError(
            "bounds", f"{show(value)} has no width; widen it, or put a number in the problem"
        )
    return lower, upper
