"""One output's quantiles and probabilities, each with its three errors, and which are too large.

Every limit is a ratio, free of units and origin.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty import estimators
from wrom_hpc.online.uncertainty.empirical import Empirical
from wrom_hpc.online.uncertainty.far_tails import FarTail
from wrom_hpc.online.uncertainty.mesh_error import MeshError, is_noise, mesh_error
from wrom_hpc.online.uncertainty.model_error import Comparison, OutputErrors, is_constant, noise_of
from wrom_hpc.online.uncertainty.questions import Z_95, Answer, Answers
from wrom_hpc.online.uncertainty.rare_events import RAREST

# A constant output has no deviation, so its errors are measured against this share of its size.
_OF_CONSTANT = 0.1


@dataclass(frozen=True)
class Limits:
    """The most error: as a share of the deviation, of a quantile's spread, and of a probability.

    That of a rare probability is `rare`. Any may also be so many times its standard error.
    """

    deviation: float
    value: float
    probability: float
    rare: float
    standard_errors: float = Z_95


# For a normal output, the limits of each kind are met together near a probability of 2%.
MODEL, MESH = Limits(0.05, 0.05, 0.1, 0.1), Limits(0.1, 0.1, 0.25, 0.05)


def model_limits(data: ModelData) -> Limits:
    """Those beyond which a model is doubted. A study may set its own `reduction.accuracy`."""
    accuracy = data.metadata.get("study", {}).get("reduction", {}).get("accuracy")
    if accuracy is None:
        return MODEL
    return Limits(accuracy, max(accuracy, MODEL.value), MODEL.probability, MODEL.rare)


@dataclass(frozen=True)
class Excess:
    """A statistic, `what`, whose `error` is `ratio` times what it may be."""

    what: str
    value: float
    error: float
    ratio: float


@dataclass(frozen=True, eq=False)
class Statistic:
    """An `answer` with how far the `model` and the `mesh` may move it; NaN if that is not known.

    Attributes:
        scale: what those are measured against.
        interval: a probability's, at 95%, with the sampling and the model error.
    """

    answer: Answer
    scale: float
    model: float
    mesh: float
    interval: tuple[float, float] = (np.nan, np.nan)


class _Reading:
    """What full solves say of the answers that were read from one law."""

    def __init__(
        self, comparison: Comparison, index: int, law: Empirical, mesh: MeshError | None
    ) -> None:
        self._law, self._mesh, self._errors = law, mesh, OutputErrors(comparison, index, law)

    def quantile(self, answer: Answer) -> Statistic:
        own, value = self._errors, answer.value
        mesh = self._mesh.at(self._law, np.array([value]))[0] if self._mesh else np.nan
        spread = own.lone.confirmed().spread_at(value)
        return Statistic(answer, spread, own.of_quantile(answer.key, value), mesh)

    @cached_property
    def _shifted(self) -> dict[int, Empirical]:
        errors = self._errors.profile()
        return {times: self._law.shifted(times * errors) for times in (-2, -1, 1, 2)}

    def probability(self, answer: Answer) -> Statistic:
        """Every sample is moved down and up by the usual error at its value, and gross errors carry
        some across. Where nothing is proved, the interval takes twice as much of both.
        """
        law, own, share, threshold = self._law, self._errors, answer.value, answer.key
        carried = own.carried(threshold)
        lowest, low, high, highest = (
            moved.above(threshold) - law.above(threshold) + times * carried[int(times > 0)]
            for times, moved in self._shifted.items()
        )
        change = abs(max(min(-low, share), min(high, 1 - share)))
        nearest = float(np.clip(threshold, law.ordered[0], law.ordered[-1]))
        if np.isnan(own.near(nearest)) and not carried.any():
            change = np.nan
        ends = np.clip(answer.proved or np.add(answer.ends, [lowest, highest]), 0, 1)
        mesh = self._mesh.exceedance(law, [threshold])[0] if self._mesh else np.nan
        return Statistic(answer, min(share, 1 - share), change, mesh, (ends[0], ends[1]))


class Assessment:
    """Of the output at `index`."""

    def __init__(
        self,
        data: ModelData,
        comparison: Comparison,
        index: int,
        answers: Answers,
        far_tail: FarTail | None = None,
    ) -> None:
        law, self.index = answers.law, index
        self.count, self.mean, self.deviation = law.count, law.ordered.mean(), law.deviation
        self.is_constant = is_constant(data, comparison, index, self.mean, self.deviation)
        self.tail_count = None if self.is_constant else estimators.tail_count(law.ordered)
        self._noise = noise_of(data, index, self.mean)
        # If only the full solves show an output to be constant, its tail is the model's error.
        self.far_tail = far_tail if not self.is_constant or self.deviation <= self._noise else None

        # Where an output grows without limit towards a runaway, the warning of that disowns its
        # moments, and no model finds the edge so well that the last sample is sure.
        has_pole = bool(self.tail_count and np.logical_and(*comparison.failures).any())
        self.rms = comparison.rms(index, with_lone=not has_pole)
        self.mesh = mesh = mesh_error(data, index, law)
        reading = cache(lambda own: _Reading(comparison, index, own, mesh))
        self.quantiles = [reading(each.law).quantile(each) for each in answers.quantiles]
        self.probabilities = [reading(each.law).probability(each) for each in answers.probabilities]

        self.scale = self.deviation
        if self.is_constant:
            self.scale = np.inf if data.scales is None else _OF_CONSTANT * data.scales[index]
        self.mesh_size = max(abs(mesh.mean), mesh.rms) if mesh else 0.0
        self.mesh_size *= not is_noise(data, index, self.mean, self.mesh_size)

    def model_ratios(self, limits: Limits) -> list[Excess]:
        """Every error that is known, however small. That of the deviation comes first."""
        scale = self.scale if self.deviation > 0 else 0.0
        found = [_of_deviation(self.rms, scale, limits)] if self.rms > self._noise else []
        return found + self._of_tails("model", limits)

    def model_excesses(self, limits: Limits = MODEL) -> list[Excess]:
        return [each for each in self.model_ratios(limits) if each.ratio > 1]

    def mesh_excesses(self, limits: Limits = MESH) -> list[Excess]:
        if not self.mesh_size:
            return []
        found = [_of_deviation(self.mesh_size, self.scale, limits), *self._of_tails("mesh", limits)]
        return [each for each in found if each.ratio > 1]

    def _of_tails(self, kind: str, limits: Limits) -> list[Excess]:
        """An error that the sampling error covers needs no word of its own."""

        def excess(form: str, own: Statistic, most: float) -> Excess:
            answer, error = own.answer, getattr(own, kind)
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = abs(error) / np.fmax(most, limits.standard_errors * answer.error)
            return Excess(form.format(answer.key), answer.value, error, ratio)

        found = [
            excess("{:.12g} quantile", each, max(limits.value * each.scale, self._noise))
            for each in self.quantiles
        ]
        for each in self.probabilities:
            share = limits.rare if each.answer.is_rare else limits.probability
            found.append(
                excess("probability above {:.6g}", each, max(share * each.scale, RAREST / 2))
            )
        return [each for each in found if not (self.is_constant or np.isnan(each.ratio))]


def _of_deviation(error: float, scale: float, limits: Limits) -> Excess:
    return Excess("deviation", scale, error, error / limits.deviation / scale if scale else np.inf)
