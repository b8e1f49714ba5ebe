"""A Gaussian copula: parameters hang together as the normal variables with their ranks do."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from wrom_hpc.errors import InputError
from wrom_hpc.sampling.distributions import Distribution

Pair = tuple[int, int, float]
_REACH = 8.2  # of a normal variable, at the last probability below 1
_LEAST_EIGENVALUE = 1e-10
_MOST_NAMED = 12


@dataclass(frozen=True)
class Copula:
    """`pairs` are (i, j, correlation), with i < j; all other correlations are zero."""

    pairs: tuple[Pair, ...] = ()

    @cached_property
    def groups(self) -> list[list[int]]:
        """The sets of parameters that are linked by correlations, each in order."""
        groups: list[set[int]] = []
        for i, j, _ in self.pairs:
            linked = [each for each in groups if each & {i, j}]
            groups = [each for each in groups if each not in linked] + [{i, j}.union(*linked)]
        return sorted(map(sorted, groups))

    def matrix(self, group: Sequence[int]) -> np.ndarray:
        """The correlations among some parameters."""
        matrix, place = np.eye(len(group)), {axis: index for index, axis in enumerate(group)}
        for i, j, value in self.pairs:
            if i in place and j in place:
                matrix[place[i], place[j]] = matrix[place[j], place[i]] = value
        return matrix

    @cached_property
    def _factors(self) -> list[tuple[list[int], np.ndarray]]:
        return [(group, np.linalg.cholesky(self.matrix(group))) for group in self.groups]

    def check(self, names: Sequence[str]) -> None:
        """Refuse a matrix that is not positive definite, by a least set of pairs that clash."""

        def clashes(group: Sequence[int]) -> bool:
            return bool(np.linalg.eigvalsh(self.matrix(group))[0] < _LEAST_EIGENVALUE)

        for group in filter(clashes, self.groups):
            for axis in group:
                if clashes(rest := [each for each in group if each != axis]):
                    group = rest
            matrix, given = self.matrix(group), list[str]()
            for i, j in zip(*np.triu_indices(len(group), 1), strict=True):
                value = f"{matrix[i, j]:.12g}" if matrix[i, j] else "0, as it is not given"
                given.append(f"{names[group[i]]}.{names[group[j]]} = {value}")
            given.sort(key=lambda text: text.endswith("given"))
            raise InputError(
                "correlation: the matrix is not positive definite, so no distribution has all of "
                f"{'; '.join(given[:_MOST_NAMED])}{'; ...' * (len(given) > _MOST_NAMED)}. "
                "Weaken some of them, or give those that follow from the others"
            )

    def from_normal(self, values: np.ndarray) -> np.ndarray:
        """Turn the groups' columns from independent normal values to linked probabilities."""
        values = values.copy()
        for group, factor in self._factors:
            values[..., group] = special.ndtr(values[..., group] @ factor.T)
        return values

    def linked(self, unit: np.ndarray) -> np.ndarray:
        """Independent probabilities (M, K), as those of this copula."""
        if not self.pairs:
            return unit
        unit, axes = unit.copy(), [axis for group in self.groups for axis in group]
        unit[..., axes] = special.ndtri(unit[..., axes]).clip(-_REACH, _REACH)
        return self.from_normal(unit)

    def unlinked(self, scores: np.ndarray) -> np.ndarray:
        """The independent normal values (M, K) behind the parameters' own."""
        scores = scores.clip(-_REACH, _REACH)
        for group, factor in self._factors:
            scores[:, group] = solve_triangular(factor, scores[:, group].T, lower=True).T
        return scores

    def added_distance(self, scores: np.ndarray) -> np.ndarray:
        """What it adds to the squared Mahalanobis distance of normal scores (M, K)."""
        total = np.zeros(len(scores))
        for group, factor in self._factors:
            plain = solve_triangular(factor, scores[:, group].T, lower=True, check_finite=False)
            total += (plain**2 - scores[:, group].T ** 2).sum(axis=0)
        return total

    def log_density(self, distributions: Sequence[Distribution], points: np.ndarray) -> np.ndarray:
        """What it adds to the marginals' at points (M, K). It is kept finite on the bounds."""
        scores = np.zeros(points.shape)
        for axis in (axis for group in self.groups for axis in group):
            scores[:, axis] = distributions[axis].scores(points[:, axis]).clip(-_REACH, _REACH)
        volume = sum(np.log(np.diag(factor)).sum() for _, factor in self._factors)
        return -self.added_distance(scores) / 2 - volume
