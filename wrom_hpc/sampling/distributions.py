"""Probability distributions on a bounded interval."""

import math
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from wrom_hpc.sampling import quadrature
from wrom_hpc.sampling.quadrature import Rule

# Without bounds, an unbounded distribution loses this much probability in each tail.
TAIL_MASS = 1e-6
_NEXT_TO_NOTHING = 1e-14

# Beyond this many standard deviations the normal density underflows.
_NORMAL_REACH = 38.0
_PANELS = 200


@dataclass(frozen=True)
class Distribution(ABC):
    """A distribution on `bounds`, renormalised to have all its mass there."""

    name: ClassVar[str]
    # The study's keys for the fields that follow `bounds`.
    shape_keys: ClassVar[tuple[str, ...]] = ()

    bounds: tuple[float, float]

    @property
    def mean(self) -> float:
        """The mean, after truncation."""
        return float(self.gauss(1)[0][0])

    @property
    def std(self) -> float:
        """The standard deviation, after truncation."""
        nodes, weights = self.gauss(2)
        return float((nodes[1] - nodes[0]) * np.sqrt(weights.prod()))

    @property
    @abstractmethod
    def mode(self) -> float | None:
        """The one point of highest density; None if there are several or it is infinite."""

    def log_density(self, x: ArrayLike) -> np.ndarray:
        """The logarithm of the density, in the shape of `x`; -inf outside the bounds."""
        x = np.asarray(x, dtype=float)
        inside = np.clip(x, *self.bounds)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(x == inside, self._log_density(inside), -np.inf)

    def quantile(self, u: ArrayLike) -> np.ndarray:
        """The inverse of the distribution function at probabilities `u`, in their shape."""
        with np.errstate(divide="ignore"):
            return np.clip(self._quantile(np.asarray(u, dtype=float)), *self.bounds)

    def tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities below and above `x`. Each keeps its digits where it is small."""
        with np.errstate(divide="ignore"):
            return self._tails(np.clip(x, *self.bounds))

    def scores(self, x: np.ndarray) -> np.ndarray:
        """The standard normal values with the same probability below them."""
        below, above = self.tails(x)
        scores = special.ndtri(np.minimum(below, above).clip(0.0)).clip(-_NORMAL_REACH)
        return np.where(below < above, scores, -scores)

    @property
    def mass(self) -> float:
        """The probability of the bounds before truncation."""
        return 1.0

    @property
    def has_default_bounds(self) -> bool:
        """Whether they cut off just what they would if the study gave none."""
        return abs((1 - self.mass) / (2 * TAIL_MASS) - 1) < 1e-3

    def uncut(self) -> "Distribution":
        """With bounds that cut off next to nothing."""
        if self.mass == 1:
            return self
        bounds = self.default_bounds(*astuple(self)[1:], _NEXT_TO_NOTHING)  # type: ignore[attr-defined]
        return replace(self, bounds=bounds)

    def gauss(self, count: int) -> Rule:
        """Nodes and weights, each (count,), exact for polynomials below degree 2 count."""
        nodes, weights = _cached_gauss(self, count)
        return np.clip(nodes, *self.bounds), weights.copy()

    def to_data(self) -> dict[str, Any]:
        """The study's table for this distribution, with its bounds spelt out."""
        shape = dict(zip(self.shape_keys, astuple(self)[1:], strict=True))
        return {"distribution": self.name, **shape, "bounds": list(self.bounds)}

    def _clipped(self, x: float) -> float:
        return min(max(x, self.bounds[0]), self.bounds[1])

    @abstractmethod
    def _log_density(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _quantile(self, u: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def _gauss(self, count: int) -> Rule: ...


@lru_cache(maxsize=4096)
def _cached_gauss(distribution: Distribution, count: int) -> Rule:
    return distribution._gauss(count)


def _panel_edges(lower: float, upper: float) -> np.ndarray:
    """Panels that shrink towards the ends, as the nodes of a Gauss rule do."""
    return lower + (upper - lower) * np.sin(np.linspace(0, np.pi / 2, _PANELS + 1)) ** 2


@dataclass(frozen=True)
class Uniform(Distribution):
    name = "uniform"

    @property
    def mode(self) -> None:
        return None

    def _log_density(self, x: np.ndarray) -> np.ndarray:
        return np.full(np.shape(x), -math.log(self.bounds[1] - self.bounds[0]))

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        return self.bounds[0] * (1 - u) + self.bounds[1] * u

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.bounds
        return (x - lower) / (upper - lower), (upper - x) / (upper - lower)

    def _gauss(self, count: int) -> Rule:
        return quadrature.mapped(quadrature.gauss_jacobi(count), self.bounds)


@dataclass(frozen=True)
class LogUniform(Distribution):
    name = "log-uniform"

    @property
    def mode(self) -> float:
        return self.bounds[0]

    @property
    def _log_ratio(self) -> float:
        return math.log1p((self.bounds[1] - self.bounds[0]) / self.bounds[0])

    def _log_density(self, x: np.ndarray) -> np.ndarray:
        return -np.log(x) - math.log(self._log_ratio)

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        return self.bounds[0] * np.exp(u * self._log_ratio)

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.bounds
        return np.log(x / lower) / self._log_ratio, np.log(upper / x) / self._log_ratio

    def _gauss(self, count: int) -> Rule:
        u, masses = quadrature.composite_gauss(_panel_edges(0, 1))
        return quadrature.gauss_of_measure(count, self._quantile(u), masses)


@dataclass(frozen=True)
class Beta(Distribution):
    """The density t^(alpha - 1) (1 - t)^(beta - 1), with t in [0, 1] stretched to the bounds."""

    name = "beta"
    shape_keys = ("alpha", "beta")

    alpha: float
    beta: float

    @property
    def mode(self) -> float | None:
        if min(self.alpha, self.beta) < 1 or self.alpha == self.beta == 1:
            return None
        t = (self.alpha - 1) / (self.alpha + self.beta - 2)
        return self._clipped(self.bounds[0] * (1 - t) + self.bounds[1] * t)

    def _log_density(self, x: np.ndarray) -> np.ndarray:
        lower, upper = self.bounds
        return (
            special.xlogy(self.alpha - 1, (x - lower) / (upper - lower))
            + special.xlogy(self.beta - 1, (upper - x) / (upper - lower))
            - special.betaln(self.alpha, self.beta)
            - math.log(upper - lower)
        )

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        t = special.betaincinv(self.alpha, self.beta, u)
        return self.bounds[0] * (1 - t) + self.bounds[1] * t

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (t, rest), a, b = Uniform(self.bounds).tails(x), self.alpha, self.beta
        return special.betainc(a, b, t), special.betainc(b, a, rest)

    def _gauss(self, count: int) -> Rule:
        return quadrature.mapped(quadrature.gauss_jacobi(count, self.alpha, self.beta), self.bounds)


@dataclass(frozen=True)
class _StandardNormal:
    """The standard normal distribution on [lower, upper], accurate in either tail."""

    lower: float
    upper: float

    @property
    def mass(self) -> float:
        if self.lower > 0:
            return _StandardNormal(-self.upper, -self.lower).mass
        return float(special.ndtr(self.upper) - special.ndtr(self.lower))

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return -z * z / 2 - math.log(self.mass * math.sqrt(2 * math.pi))

    def quantile(self, u: np.ndarray) -> np.ndarray:
        below = special.ndtr(self.lower) + u * self.mass
        above = special.ndtr(-self.upper) + (1 - u) * self.mass
        return np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))

    def below(self, z: np.ndarray) -> np.ndarray:
        if self.lower > 0:
            return (special.ndtr(-self.lower) - special.ndtr(-z)) / self.mass
        return (special.ndtr(z) - special.ndtr(self.lower)) / self.mass

    def measure(self) -> Rule:
        edges = _panel_edges(max(self.lower, -_NORMAL_REACH), min(self.upper, _NORMAL_REACH))
        z, widths = quadrature.composite_gauss(edges)
        masses = widths * np.exp(self.log_density(z))
        return z, masses / masses.sum()


class _FromNormal(Distribution):
    """A rising function of a truncated standard normal variable."""

    @cached_property
    def _standard(self) -> _StandardNormal:
        return _StandardNormal(*map(self._standardised, self.bounds))

    @property
    def mass(self) -> float:
        return self._standard.mass

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        return self._from_standard(self._standard.quantile(u))

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, z = self._standard, self._standardised(x)
        return own.below(z), _StandardNormal(-own.upper, -own.lower).below(-z)

    @abstractmethod
    def _standardised(self, x: Any) -> Any: ...

    @abstractmethod
    def _from_standard(self, z: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Normal(_FromNormal):
    """`location` and `scale` are the mean and standard deviation before truncation."""

    name = "normal"
    shape_keys = ("mean", "std")

    location: float
    scale: float

    @staticmethod
    def default_bounds(
        location: float, scale: float, tail: float = TAIL_MASS
    ) -> tuple[float, float]:
        reach = -scale * float(special.ndtri(tail))
        return location - reach, location + reach

    def _standardised(self, x: Any) -> Any:
        return (x - self.location) / self.scale

    @property
    def mode(self) -> float:
        return self._clipped(self.location)

    def _log_density(self, x: np.ndarray) -> np.ndarray:
        return self._standard.log_density((x - self.location) / self.scale) - math.log(self.scale)

    def _from_standard(self, z: np.ndarray) -> np.ndarray:
        return self.location + self.scale * z

    def _gauss(self, count: int) -> Rule:
        nodes, weights = quadrature.gauss_of_measure(count, *self._standard.measure())
        if math.isclose(-self._standard.lower, self._standard.upper, rel_tol=1e-14):
            nodes, weights = quadrature.symmetrised((nodes, weights))
        return self._from_standard(nodes), weights


@dataclass(frozen=True)
class Lognormal(_FromNormal):
    """Before truncation, log x is normal with mean `log_mean` and deviation `log_std`."""

    name = "lognormal"
    shape_keys = ("log_mean", "log_std")

    log_mean: float
    log_std: float

    @staticmethod
    def default_bounds(
        log_mean: float, log_std: float, tail: float = TAIL_MASS
    ) -> tuple[float, float]:
        lower, upper = np.exp(Normal.default_bounds(log_mean, log_std, tail))
        return float(lower), float(upper)

    def _standardised(self, x: Any) -> Any:
        if np.ndim(x):
            return (np.log(x) - self.log_mean) / self.log_std
        return ((math.log(x) if x > 0 else -math.inf) - self.log_mean) / self.log_std

    @property
    def mode(self) -> float:
        return self._clipped(math.exp(self.log_mean - self.log_std**2))

    def _log_density(self, x: np.ndarray) -> np.ndarray:
        z = (np.log(x) - self.log_mean) / self.log_std
        return np.where(x > 0, self._standard.log_density(z) - np.log(x * self.log_std), -np.inf)

    def _from_standard(self, z: np.ndarray) -> np.ndarray:
        return np.exp(self.log_mean + self.log_std * z)

    def _gauss(self, count: int) -> Rule:
        z, masses = self._standard.measure()
        return quadrature.gauss_of_measure(count, self._from_standard(z), masses)


@dataclass(frozen=True)
class Gamma(Distribution):
    """The density x^(shape - 1) exp(-x / scale)."""

    name = "gamma"
    shape_keys = ("shape", "scale")

    shape: float
    scale: float

    @staticmethod
    def default_bounds(shape: float, scale: float, tail: float = TAIL_MASS) -> tuple[float, float]:
        return (
            scale * float(special.gammaincinv(shape, tail)),
            scale * float(special.gammainccinv(shape, tail)),
        )

    @cached_property
    def mass(self) -> float:
        ends = np.divide(self.bounds, self.scale)
        if ends[0] > self.shape:
            return float(-np.diff(special.gammaincc(self.shape, ends))[0])
        return float(np.diff(special.gammainc(self.shape, ends))[0])

    @property
    def mode(self) -> float | None:
        # Below shape 1 the density has a pole at zero, and the lower bound is no typical value.
        return self._clipped((self.shape - 1) * self.scale) if self.shape >= 1 else None

    def _log_density(self, x: np.ndarray) -> np.ndarray:
        t = x / self.scale
        constant = special.gammaln(self.shape) + math.log(self.scale) + math.log(self.mass)
        return special.xlogy(self.shape - 1, t) - t - constant

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        below = special.gammainc(self.shape, self.bounds[0] / self.scale) + u * self.mass
        above = special.gammaincc(self.shape, self.bounds[1] / self.scale) + (1 - u) * self.mass
        left = below < above
        t = np.empty(u.shape)
        t[left] = special.gammaincinv(self.shape, below[left])
        t[~left] = special.gammainccinv(self.shape, above[~left])
        return self.scale * t

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (lower, upper), t = np.divide(self.bounds, self.scale), x / self.scale

        def between(a: Any, b: Any) -> np.ndarray:
            right = special.gammaincc(self.shape, a) - special.gammaincc(self.shape, b)
            left = special.gammainc(self.shape, b) - special.gammainc(self.shape, a)
            return np.where(a > self.shape, right, left) / self.mass

        return between(lower, t), between(t, upper)

    def _gauss(self, count: int) -> Rule:
        peak = self._clipped(self.shape * self.scale)
        reach = self.scale * _NORMAL_REACH * math.sqrt(self.shape)
        lower = max(self.bounds[0], peak - reach)
        upper = min(self.bounds[1], peak + reach + self.scale * _NORMAL_REACH**2 / 2)
        # Geometric panels resolve x^(shape - 1) near zero; one point holds what lies below them.
        start = max(lower, upper * 1e-30)
        edges = np.union1d(_panel_edges(start, upper), np.geomspace(start, upper, _PANELS))
        x, widths = quadrature.composite_gauss(edges)
        masses = widths * np.exp(self.log_density(x))
        rest = Gamma((lower, start), self.shape, self.scale).mass / self.mass
        return quadrature.gauss_of_measure(
            count, np.append(lower, x), np.append(rest, masses) / (rest + masses.sum())
        )
