"""What a model is to achieve, and how far one falls short of it. Local to one rank."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.assessment import MODEL, Assessment, Limits
from wrom_hpc.online.uncertainty.doubts import disputes
from wrom_hpc.online.uncertainty.model_error import Comparison
from wrom_hpc.online.uncertainty.questions import Z_95, Answer, Answers, answers_of
from wrom_hpc.online.uncertainty.rare_events import RAREST, Threshold
from wrom_hpc.online.uncertainty.replicates import points_of
from wrom_hpc.online.uncertainty.sampled import Sampled

_CLOUD, _STREAM = 512, 3
_NARROW = 0.1  # of a probability: what its bound may add to either end of its interval
_NEAR = 32  # points beside a threshold, whose bounds stand for all there
_DISPUTED = 2.0  # the shortfall, where the model and the full problem differ on having a solution


@dataclass(frozen=True, eq=False)
class Aim:
    """For each output, its `accuracies`. Where those are infinite, only rare thresholds count."""

    accuracies: np.ndarray

    def limits(self, index: int, noise: float) -> Limits:
        """`noise` is the share of a sample's standard errors that the final statistics have."""
        if np.isinf(accuracy := float(self.accuracies[index])):
            return Limits(np.inf, np.inf, np.inf, MODEL.rare / 2, Z_95 * noise)
        of_quantile = max(accuracy, min(3 * accuracy, MODEL.value))
        of_probability = float(np.clip(5 * accuracy, 0.02, MODEL.probability))
        return Limits(accuracy, of_quantile, of_probability, of_probability, Z_95 * noise)

    def wants_proof(self, index: int, answer: Answer) -> bool:
        return answer.proved is not None and (answer.is_rare or np.isfinite(self.accuracies[index]))


class Shortfall:
    """Each method gives the worst error of the model's leading modes, over what it may be.

    Without `sampled` statistics, only the outputs' deviations count.
    """

    def __init__(
        self,
        aim: Aim,
        model: ModelData,
        comparison: Comparison,
        sampled: Sampled | None = None,
        noise: float = 1.0,
    ) -> None:
        self._aim, self._model, self._comparison = aim, model, comparison
        self._sampled, self._noise = sampled, noise

    @cached_property
    def _answers(self) -> dict[int, Answers]:
        model = self._model
        if self._sampled is not None and self._sampled.failed_share < 1:
            return {index: self._sampled.answers(index) for index in model.asked}
        cloud = model.values(model.parameters.sample(_CLOUD, seed=0, stream=_STREAM))
        if not len(cloud := cloud[~np.isnan(cloud).any(axis=1)]):
            cloud = model.values(model.typical_point())
        return {index: answers_of([cloud[:, index]]) for index in model.asked}

    def assessments(self, size: int) -> list[Assessment]:
        model, own = self._model, self._at(size)
        return [Assessment(model, own, index, each) for index, each in self._answers.items()]

    def mesh_errors(self) -> dict[int, float]:
        """By the index of each output, as a share of its deviation."""
        own = self.assessments(self._model.size)
        return {each.index: each.mesh_size / (each.scale or np.inf) for each in own}

    def _at(self, size: int) -> Comparison:
        return replace(self._comparison, reduced=self._model.values(self._comparison.points, size))

    def measured(self, size: int) -> float:
        ratios = [
            excess.ratio
            for each in self.assessments(size)
            for excess in each.model_ratios(self._aim.limits(each.index, self._noise))
        ]
        if self._sampled is not None and np.isfinite(self._aim.accuracies).any():
            ratios += [_DISPUTED for _ in disputes(self._at(size), self._sampled.failed_share)]
        return float(np.nanmax([0.0, *ratios]))

    def worst_points(self, count: int) -> np.ndarray:
        """The rows of the comparison with the largest errors: of the draws, and of the others."""
        own, asked = self._comparison, list(self._answers)
        scales = np.array([each.scale or 1.0 for each in self.assessments(self._model.size)])
        errors = np.nan_to_num(np.abs(own.full - own.reduced)[:, asked] / scales)
        errors = np.where(own.lone[0], np.inf, errors.max(axis=1, initial=0.0))
        order = np.argsort(-errors, kind="stable")
        order = order[~own.failures[0][order]]
        return np.append(order[order < own.typical][:count], order[order >= own.typical][:count])

    @cached_property
    def _brackets(self) -> list[tuple[int, Answer, np.ndarray]]:
        """Each probability whose bracket is to be narrow, with some points beside its threshold."""
        return [
            (index, answer, self._beside(index, answer.key))
            for index, own in self._answers.items()
            for answer in own.probabilities
            if self._aim.wants_proof(index, answer)
        ]

    def _beside(self, index: int, threshold: float) -> np.ndarray:
        sampled = self._sampled
        assert sampled is not None
        if found := sampled.searches_of(index, Threshold).get(threshold):
            return found.points[:: max(len(found.points) // _NEAR, 1)]
        values = np.concatenate([each.outputs[:, index] for each in sampled.replicates])
        nearest = np.argsort(np.abs(values - threshold))[:_NEAR]
        return points_of(self._model, sampled.settings, nearest.tolist())

    def proved(self, size: int) -> float:
        """Of the brackets. With fewer modes, they are estimated from the bounds beside them."""
        model, ratios = self._model, [0.0]
        for index, answer, points in self._brackets:
            assert answer.proved is not None
            law, rarity = answer.law, min(answer.value, 1 - answer.value)
            bounds = model.required_estimator().output_errors(model, points, size)[:, index]
            bounds = bounds[~np.isnan(bounds)]
            moved = (law.above(answer.key - bounds) - law.above(answer.key + bounds)) / 2
            added = np.abs(np.subtract(answer.proved, answer.ends)).max() - np.ptp(answer.ends) / 2
            allowed = max(
                _NARROW * rarity,
                self._noise * np.ptp(answer.ends) / 2,
                5 * RAREST * (not rarity),
                RAREST,
            )
            ratios.append(max(added, moved.sum() / max(len(moved), 1)) / allowed)
        return float(max(ratios))

    def undecided(self, count: int) -> np.ndarray:
        """Points that the bounds leave on neither side of a rare threshold."""
        searches = self._sampled.searches if self._sampled else ()
        rows = [each.undecided[:: -(-len(each.undecided) // count) or 1] for each in searches]
        return np.vstack([self._comparison.points[:0], *rows])


def fewest(ratio: Callable[[int], float], sizes: Sequence[int], goal: float) -> int:
    """The last of the falling `sizes` before one that misses the goal; at worst the first."""
    return next((big for big, small in pairwise(sizes) if ratio(small) > goal), sizes[-1])
