"""What full solves show of a model's error: at typical draws, and where each statistic is made."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from wrom_hpc.online.data import Checks, ModelData
from wrom_hpc.online.uncertainty.empirical import NEAR, Empirical, tail_of

# An output that varies by less than this, relative to its mean, varies by round-off alone.
_ROUND_OFF = 1e-14
# It takes this many full solves to show that an output is constant.
WITNESSES = 3
# Noise at extreme parameters, and a rare event's deviation, as multiples of the usual noise.
_RARE = 100.0
# A full solve speaks for values that are up to so many times rarer than its own.
REACH = 30.0
# An extreme sample stands for its tail, up to this probability. It is typical of an output's
# samples with its value if that is at least the second share of their tail.
MOST_SHARE, _STANDS_FOR = 0.01, 0.1


@dataclass(frozen=True, eq=False)
class Comparison:
    """The model beside W full solves, of which the first `typical` are the validation's.

    full, reduced: (W, S), the outputs; NaN where there is no stable solution.
    shares: (W,), the probability that each point stands for.
    may_run_away: else a full solve that fails shows only that the solvers have failed.
    """

    points: np.ndarray
    full: np.ndarray
    reduced: np.ndarray
    shares: np.ndarray
    typical: int
    may_run_away: bool

    @classmethod
    def of(cls, data: ModelData) -> "Comparison":
        """With the full solves that the model has stored."""
        points, outputs = np.zeros((0, data.parameters.dimension)), np.zeros((0, len(data.outputs)))
        if data.validation is not None:
            points, outputs = data.validation.points, data.validation.outputs
        return cls.at(data, points, outputs, data.checks)

    @classmethod
    def at(
        cls, data: ModelData, draws: np.ndarray, outputs: np.ndarray, checks: Checks | None
    ) -> "Comparison":
        """A draw at which either has no solution counts among the `checks`."""
        own = Checks(draws, outputs, np.full(len(draws), 1 / max(len(draws), 1)))
        own = own if checks is None else checks.after(own)
        reduced = data.values(own.points)
        is_typical = (np.arange(len(reduced)) < len(draws)) & ~np.isnan(own.outputs + reduced).any(
            1
        )
        order = np.argsort(~is_typical, kind="stable")
        found = own.points[order], own.outputs[order], reduced[order], own.shares[order]
        return cls(*found, int(is_typical.sum()), data.system.may_run_away)

    @property
    def differences(self) -> np.ndarray:
        """Full less reduced outputs at the validation draws: (V, S)."""
        return (self.full - self.reduced)[: self.typical]

    @property
    def failures(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the full problem has no solution, and where the model has none: each (W,)."""
        return np.isnan(self.full.sum(axis=1)), np.isnan(self.reduced.sum(axis=1))

    @property
    def lone(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the model misses a solution, and where it has a false one: each (W,)."""
        full, reduced = self.failures
        return reduced & ~full, full & ~reduced & self.may_run_away

    def rms(self, index: int, with_lone: bool = True) -> float:
        """An output's error: over the validation draws, or what the rare points add if more.

        That of a lone solution is how far it lies beyond those that both have.
        """
        full, reduced = self.full[:, index], self.reduced[:, index]
        errors, lone = np.nan_to_num(full - reduced), np.logical_or(*self.lone)
        if with_lone and len(common := full[~np.logical_or(*self.failures)]):
            values = np.fmax(full, reduced)[lone]
            errors[lone] = values - values.clip(common.min(), common.max())
        squares = errors**2 * self.shares
        return float(np.sqrt(max(squares[: self.typical].sum(), squares[self.typical :].sum())))


class LoneSolutions:
    """Those of the full problem that the sampled `law` lacks, and the model's false ones."""

    def __init__(self, comparison: Comparison, index: int, law: Empirical) -> None:
        full, reduced = comparison.full[:, index], comparison.reduced[:, index]
        (missed, false), self._law = comparison.lone, law
        self._values = np.append(full[missed], reduced[false])
        self._gains = np.append(comparison.shares[missed], -comparison.shares[false])
        # A tail whose solutions are all false may not exist at all. It then ends at the true ones.
        self._low, self._high = -np.inf, np.inf
        if len(true := full[~np.isnan(full)]):
            self._low = true.min() if (reduced[false] < true.min()).any() else -np.inf
            self._high = true.max() if (reduced[false] > true.max()).any() else np.inf

    def confirmed(self) -> Empirical:
        """The law without such tails."""
        if np.isinf([self._low, self._high]).all():
            return self._law
        return self._law.shifted(self._law.ordered.clip(self._low, self._high) - self._law.ordered)

    def above(self, value: float) -> float:
        """The change of the probability above this value, if the law were mended."""
        return float(self._gains @ ((self._values > value) - self._law.above(value)))

    def of_quantile(self, level: float, value: float) -> float:
        """The shift from that, or the way back out of a false tail."""
        shift = np.ptp(self._law.quantile([level, level + self.above(value)]))
        return float(max(shift, self._low - value, value - self._high))


class OutputErrors:
    """One output's errors at the full solves, placed in its sampled `law`.

    An error is gross if it carries its sample out of the values near it. Rare gross errors say
    nothing of their neighbours: they move a statistic by the probability that they stand for.
    """

    def __init__(self, comparison: Comparison, index: int, law: Empirical) -> None:
        full, reduced = comparison.full[:, index], comparison.reduced[:, index]
        self.lone = LoneSolutions(comparison, index, law)
        known = np.flatnonzero(np.isfinite(full - reduced))
        self._law, self._shares = law, comparison.shares[known]
        self._full, self._reduced = full[known], reduced[known]
        self._errors, self._scores = np.abs(self._full - self._reduced), law.scores(self._reduced)
        self._gross = np.abs(law.scores(self._full) - self._scores) > 2 * NEAR
        self._usual = self._shares >= _STANDS_FOR * np.minimum(tail_of(self._scores), MOST_SHARE)
        self._usual |= known < comparison.typical

    def near(self, value: float) -> float:
        """The usual error where the output has about this value; NaN if no full solve is near.

        That is the mean over the points that stand for the samples near it, or is interpolated
        between such. A few large errors among small ones count only as far as they can matter.
        """
        (low, high), score = self._law.around(value), float(self._law.scores(value))
        if (close := self._usual & (self._reduced >= low) & (self._reduced <= high)).any():
            errors, shares = self._errors[close], self._shares[close]
            middle = np.quantile(errors, 0.5, weights=shares, method="inverted_cdf")
            return float(np.average(errors.clip(max=max(high - low, 3 * middle)), weights=shares))
        scores, errors = self._scores[self._usual], self._errors[self._usual]
        if not reaches(scores, score):
            return np.nan
        return float(np.interp(score, np.sort(scores), errors[np.argsort(scores)]))

    def profile(self) -> np.ndarray:
        """That error for each of the law's samples. Beyond the full solves it stays level."""
        law = self._law
        ends = law.scores(law.ordered[[0, -1]])
        values = law.quantile(special.ndtr(np.arange(ends[0], ends[1] + NEAR, NEAR)))
        values = np.concatenate([law.ordered[:1], values, law.ordered[-1:]])
        errors = np.array([self.near(value) for value in values.tolist()])
        if not (known := ~np.isnan(errors)).any():
            return np.zeros(law.count)
        return np.interp(law.ordered, values[known], errors[known])

    def _across(self, value: float) -> np.ndarray:
        """For each point: 1 if a gross error carries it up across this value, and -1 if down."""
        return self._gross * (1 * (self._full > value) - (self._reduced > value))

    def _by_gross(self, value: float) -> np.ndarray:
        return np.array([self._shares[self._across(value) == sign].sum() for sign in (-1, 1)])

    def carried(self, value: float) -> np.ndarray:
        """The probabilities that gross errors and lone solutions carry down across it, and up."""
        return self._by_gross(value) + (self.lone.above(value) * np.array([-1, 1])).clip(0.0)

    def of_quantile(self, level: float, value: float) -> float:
        """The usual error, or the shift that makes room for what is carried across."""
        shift = 0.0
        if (crossing := self._across(value) != 0).any():
            shift = np.average(np.abs(self._full - value)[crossing], weights=self._shares[crossing])
            if 0 < (moved := level + self._by_gross(value) @ [-1, 1]) < 1:
                shift = min(shift, abs(self._law.quantile(moved) - value))
        return float(np.max([self.near(value), shift, self.lone.of_quantile(level, value)]))


def reaches(scores: np.ndarray, score: float) -> bool:
    """Whether points with these scores lie far enough out to speak for that one."""
    if not len(scores):
        return False
    outermost = np.clip(score, scores.min(), scores.max())
    return bool(tail_of(outermost) <= REACH * tail_of(score))


def noise_of(data: ModelData, index: int, mean: float) -> float:
    """The change of an output that solvers and round-off may make."""
    return _ROUND_OFF * abs(mean) + (0.0 if data.resolution is None else data.resolution[index])


def is_constant(
    data: ModelData, comparison: Comparison, index: int, mean: float, deviation: float
) -> bool:
    """Whether an output varies by numerical noise alone, in the model or in the full problem."""
    noise, count = noise_of(data, index, mean), comparison.typical
    if count < WITNESSES:
        return not deviation > noise
    typical, rare = np.split(comparison.full[:, index], [count])
    squares = comparison.shares[count:] @ np.nan_to_num(rare - typical.mean()) ** 2
    if typical.std() > noise or np.sqrt(squares) > _RARE * noise:
        return not deviation > 0
    # A deviation well above the model's error there comes from a rare event that they missed.
    return not deviation > noise + _RARE * np.abs(comparison.differences[:, index]).max()


def relative_error(data: ModelData) -> float | None:
    """The whole model's relative error; None if not measured, 0 if too small to measure."""
    if data.validation is None or not data.validation.errors.size:
        return None
    errors = data.validation.errors[:, -1:]
    return float(relative_errors(data, errors * (errors > data.validation.floors[:, None]))[0])


def relative_errors(data: ModelData, errors: np.ndarray) -> np.ndarray:
    """Root mean squares of errors (V, N), over that of the solution less its lifted part."""
    assert data.validation is not None
    reduced = data.solutions(data.validation.points)
    square = np.sum(reduced**2) + np.sum(data.validation.errors[:, -1:] ** 2)
    return np.sqrt(np.sum(errors**2, axis=0) / (square or 1.0))
