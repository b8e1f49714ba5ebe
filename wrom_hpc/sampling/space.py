"""Random parameters, and weighted sets of points among them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from wrom_hpc.sampling.copula import Copula
from wrom_hpc.sampling.distributions import Distribution
from wrom_hpc.sampling.families import distribution_from_data


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """`nodes` (M, K) and `weights` (M,), which sum to 1 and may be zero or negative."""

    nodes: np.ndarray
    weights: np.ndarray


def generator(seed: int, stream: int = 0) -> np.random.Generator:
    """Random numbers that are independent between streams, even for equal seeds.

    Stream 0 is for training, 1 for validation, 2 for statistics.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream,)))


@dataclass(frozen=True)
class ParameterSpace:
    """K named random parameters, linked by a `copula`. The arrays that describe them are (K,)."""

    names: tuple[str, ...]
    distributions: tuple[Distribution, ...]
    copula: Copula = field(default_factory=Copula)

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def lower(self) -> np.ndarray:
        return np.array([each.bounds[0] for each in self.distributions])

    @property
    def upper(self) -> np.ndarray:
        return np.array([each.bounds[1] for each in self.distributions])

    @cached_property
    def lenient_bounds(self) -> np.ndarray:
        """(2, K): `lower` and `upper`, with room for round-off."""
        ends = np.array([self.lower, self.upper])
        medians = self.from_marginals(np.full((1, self.dimension), 0.5))
        return ends + 1e-12 * (ends - medians) + [[-4], [4]] * np.spacing(np.abs(ends))

    @property
    def mean(self) -> np.ndarray:
        return np.array([each.mean for each in self.distributions])

    @property
    def mode(self) -> np.ndarray:
        """Each parameter's mode, or its mean where it has no single one."""
        return np.array(
            [each.mean if each.mode is None else each.mode for each in self.distributions]
        )

    @property
    def cut_off(self) -> float:
        """The probability that default bounds take from parameters whose law has none."""
        return sum(1 - each.mass for each in self.distributions if each.has_default_bounds)

    @property
    def groups(self) -> dict[str, list[int]]:
        """The sets of parameters that are independent of each other, named as in "a+b"."""
        linked = {axis: group for group in self.copula.groups for axis in group}
        groups = (linked.get(axis, [axis]) for axis in range(self.dimension))
        return {"+".join(self.names[axis] for axis in group): group for group in groups}

    def subspace(self, names: Iterable[str]) -> "ParameterSpace":
        """The joint distribution of some of them, in this order."""
        axes = sorted(map(self.names.index, names))
        place = {axis: index for index, axis in enumerate(axes)}
        pairs = [(place[i], place[j], r) for i, j, r in self.copula.pairs if {i, j} <= place.keys()]
        distributions = tuple(self.distributions[axis] for axis in axes)
        return ParameterSpace(
            tuple(self.names[a] for a in axes), distributions, Copula(tuple(pairs))
        )

    def log_density(self, points: ArrayLike) -> np.ndarray:
        """(M, K) -> (M,). Never NaN: where one factor is zero and another infinite, zero wins."""
        points = np.asarray(points, dtype=float)
        total = np.zeros(points.shape[:-1])
        with np.errstate(invalid="ignore"):
            for axis, distribution in enumerate(self.distributions):
                total += distribution.log_density(points[..., axis])
            if self.copula.pairs:
                rows = points.reshape(-1, self.dimension)
                total += self.copula.log_density(self.distributions, rows).reshape(total.shape)
        return np.where(np.isnan(total), -np.inf, total)

    def quantile(self, probabilities: ArrayLike) -> np.ndarray:
        """Points of the unit cube (M, K), mapped to points (M, K) of this distribution."""
        return self.from_marginals(self.copula.linked(np.asarray(probabilities, dtype=float)))

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        """The like of independent standard normal values."""
        return self.quantile(special.ndtr(scores))

    def scores_of(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `from_scores`."""
        pairs = zip(self.distributions, points.T, strict=True)
        return self.copula.unlinked(np.array([each.scores(x) for each, x in pairs]).T)

    def from_marginals(self, probabilities: np.ndarray) -> np.ndarray:
        """Each column by its own parameter's quantile function."""
        points = probabilities.copy()
        for axis, distribution in enumerate(self.distributions):
            points[..., axis] = distribution.quantile(points[..., axis])
        return points

    def tails(self, axes: Sequence[int], scores: ArrayLike) -> np.ndarray:
        """(axes, scores, K): one parameter at a normal score, the others at their medians then."""
        rows = self.copula.matrix(range(self.dimension))[list(axes), None]
        return self.from_marginals(special.ndtr(rows * np.reshape(scores, (-1, 1))))

    def sample(self, count: int, seed: int, stream: int = 0) -> np.ndarray:
        """Random points (count, K). A larger count only appends rows."""
        return self.quantile(generator(seed, stream).random((count, self.dimension)))

    def to_data(self) -> list[dict[str, Any]]:
        """JSON data: for each parameter its name and the keys of its table in a study."""
        return [
            {"name": name, **distribution.to_data()}
            for name, distribution in zip(self.names, self.distributions, strict=True)
        ]

    @classmethod
    def from_data(
        cls, data: Iterable[Mapping[str, Any]], pairs: Iterable[Any] = ()
    ) -> "ParameterSpace":
        """The inverse of `to_data`, with the copula's pairs."""
        tables = [dict(table) for table in data]
        names = tuple(table.pop("name") for table in tables)
        return cls(
            names,
            tuple(distribution_from_data(table) for table in tables),
            Copula(tuple(map(tuple, pairs))),
        )
