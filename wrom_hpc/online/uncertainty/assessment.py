"""One output's quantiles and probabilities, each with its three errors, and which are too large.

Every limit is a ratio, free of units and origin.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty import estimators
from wrom_hpc.online.uncertainty.empirical import Empirical
from wrom_hpc.online.uncertainty.far_tails import FarTail
from wrom_hpc.online.uncertainty.mesh_error import is_noise, mesh_error
from wrom_hpc.online.uncertainty.model_error import Comparison, OutputErrors, is_constant, noise_of

_Z_95 = 1.96
_UNSEEN = 3.0  # samples: an event that none of M shows has a probability below 3 / M, at 95%
# A constant output has no deviation, so its errors are measured against this share of its size.
_OF_CONSTANT = 0.1


@dataclass(frozen=True)
class Limits:
    """The most error: as a share of the deviation or a quantile's spread, and of a probability."""

    value: float
    probability: float


# For a normal output, the two limits of each kind are met together near a probability of 2%.
MODEL, MESH = Limits(0.05, 0.1), Limits(0.1, 0.25)


@dataclass(frozen=True)
class Excess:
    """A statistic, `what`, whose `error` is `ratio` times what it may be."""

    what: str
    value: float
    error: float
    ratio: float


class Assessment:
    """Of the output at `index`, from its `replicates` without their failures.

    Attributes:
        quantiles, exceedance: each an estimate with its standard error.
        model_errors, mesh_errors: each for the quantiles and for the probabilities.
    """

    def __init__(
        self,
        data: ModelData,
        comparison: Comparison,
        index: int,
        replicates: Sequence[np.ndarray],
        levels: Sequence[float] = (),
        thresholds: Sequence[float] = (),
        far_tail: FarTail | None = None,
    ) -> None:
        law, self.index = Empirical(np.concatenate(replicates)), index
        self.levels, self.thresholds = np.array(levels, float), np.array(thresholds, float)
        self.count, self.mean, self.deviation = law.count, law.ordered.mean(), law.ordered.std()
        self.is_constant = is_constant(data, comparison, index, self.mean, self.deviation)
        self.tail_count = None if self.is_constant else estimators.tail_count(law.ordered)
        self.quantiles = estimators.quantiles(replicates, law, levels)
        shares, errors = estimators.exceedance(replicates, thresholds)
        # Replicates that all agree say only that one sample's worth is not resolved.
        self.exceedance = shares, np.maximum(errors, 1 / law.count)
        self._noise = noise_of(data, index, self.mean)
        # If only the full solves show an output to be constant, its tail is the model's error.
        self.far_tail = far_tail if not self.is_constant or self.deviation <= self._noise else None

        # Where an output grows without limit towards a runaway, the warning of that disowns its
        # moments, and no model finds the edge so well that the last sample is sure.
        has_pole = bool(self.tail_count and np.logical_and(*comparison.failures).any())
        self.rms = comparison.rms(index, with_lone=not has_pole)
        own = OutputErrors(comparison, index, law)
        self._spreads = np.array([*map(own.lone.confirmed().spread_at, self.quantiles[0])])
        pairs = zip(levels, self.quantiles[0], strict=True)
        at_levels = [own.of_quantile(*pair) for pair in pairs]
        changes, self.intervals = _uncertainty(own, law, self.thresholds, self.exceedance)
        self.model_errors = np.array(at_levels), changes

        self.mesh = mesh = mesh_error(data, index, law)
        self.mesh_errors: tuple[np.ndarray, np.ndarray] | None = None
        if mesh is not None:
            self.mesh_errors = mesh.at(law, self.quantiles[0]), mesh.exceedance(law, thresholds)
        self._scale = self.deviation
        if self.is_constant:
            self._scale = np.inf if data.scales is None else _OF_CONSTANT * data.scales[index]
        self._mesh_size = max(abs(mesh.mean), mesh.rms) if mesh else 0.0
        self._mesh_is_noise = is_noise(data, index, self.mean, self._mesh_size)

    def model_excesses(self) -> list[Excess]:
        """That of the deviation comes first, if there is one."""
        scale = self._scale if self.deviation > 0 else 0.0
        found = _beyond(self.rms, scale, MODEL) if self.rms > self._noise else []
        return found + self._of_tails(*self.model_errors, MODEL)

    def mesh_excesses(self) -> list[Excess]:
        if not self.mesh_errors or self._mesh_is_noise:
            return []
        found = _beyond(self._mesh_size, self._scale, MESH)
        return found + self._of_tails(*self.mesh_errors, MESH)

    def _of_tails(self, values: np.ndarray, shares: np.ndarray, limits: Limits) -> list[Excess]:
        """An error that the sampling error covers needs no word of its own."""
        if self.is_constant:
            return []
        rarity = np.minimum(self.exceedance[0], 1 - self.exceedance[0])
        of_quantiles = np.maximum(limits.value * self._spreads, self._noise)
        return [
            *_exceeding("{:g} quantile", self.levels, self.quantiles, values, of_quantiles),
            *_exceeding(
                "probability above {:.6g}",
                self.thresholds,
                self.exceedance,
                shares,
                limits.probability * rarity,
            ),
        ]


def _uncertainty(
    own: OutputErrors,
    law: Empirical,
    thresholds: np.ndarray,
    estimate: estimators.Estimate,
) -> tuple[np.ndarray, np.ndarray]:
    """How far the model's error may move each probability, and its 95% interval, (T, 2).

    Every sample is moved down and up by the usual error at its value, and gross errors carry some
    across. The interval takes twice as much of both.
    """
    if not len(thresholds):
        return np.zeros(0), np.zeros((0, 2))
    shares, errors = estimate[0], own.profile()
    carried = np.array([own.carried(value) for value in thresholds.tolist()]).T
    lowest, low, high, highest = (
        Empirical(law.ordered + times * errors).above(thresholds) + times * carried[int(times > 0)]
        for times in (-2, -1, 1, 2)
    )
    inside = thresholds.clip(law.ordered[0], law.ordered[-1]).tolist()
    known = ~np.isnan([own.near(value) for value in inside])
    # Few samples beyond a threshold are a Poisson count, whose interval leans away from zero.
    half = _Z_95 * estimate[1] * (np.minimum(shares, 1 - shares) > 0)
    lean = _UNSEEN / law.count * np.sign(0.5 - shares)
    ends = lowest - half + lean.clip(max=0), highest + half + lean.clip(min=0)
    changes = np.maximum(shares - low.clip(0, 1), high.clip(0, 1) - shares)
    return np.where(known, changes, np.nan), np.column_stack(ends).clip(0, 1)


def _exceeding(
    form: str, keys: np.ndarray, estimate: estimators.Estimate, errors: np.ndarray, most: np.ndarray
) -> list[Excess]:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.abs(errors) / np.fmax(most, _Z_95 * estimate[1])
    return [
        Excess(form.format(keys[k]), estimate[0][k], errors[k], ratios[k])
        for k in np.flatnonzero(ratios > 1)
    ]


def _beyond(error: float, scale: float, limits: Limits) -> list[Excess]:
    ratio = error / limits.value / scale if scale else np.inf
    return [Excess("deviation", scale, error, ratio)] if error > limits.value * scale else []
