"""A quantile or a probability as sampling gives it, with the law that it was read from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wrom_hpc.online.uncertainty import estimators
from wrom_hpc.online.uncertainty.empirical import Empirical
from wrom_hpc.online.uncertainty.replicates import Replicate

Z_95 = 1.96
_UNSEEN = 3.0  # samples: an event that none of M shows has a probability below 3 / M, at 95%


@dataclass(frozen=True, eq=False)
class Answer:
    """To a question about one output: the quantile of a level, or the probability above a value.

    Attributes:
        key: that level, or that threshold.
        value, error: the estimate, and its standard error.
        law: the output's, from a sample that resolves this value.
        ends: a probability's range at 95%, by sampling alone.
        proved: the like for the full problem, by the model's rigorous bound.
        uncut: the value and its error without the bounds that the parameters have by default, if
            a method for rare events gave it.
        failing: the probability of no solution, if that method found one that no sample shows.
    """

    key: float
    value: float
    error: float
    law: Empirical
    ends: tuple[float, float] = (np.nan, np.nan)
    proved: tuple[float, float] | None = None
    uncut: tuple[float, float] | None = None
    failing: float = 0.0
    is_rare: bool = False


@dataclass(frozen=True, eq=False)
class Answers:
    """One output's, with the `law` of its plain sample."""

    law: Empirical
    quantiles: Sequence[Answer] = ()
    probabilities: Sequence[Answer] = ()


def answers_of(
    values: Sequence[np.ndarray], levels: Sequence[float] = (), thresholds: Sequence[float] = ()
) -> Answers:
    """From each replicate's `values` of an output, without its failures."""
    law = Empirical(np.concatenate(values))
    found = zip(levels, *estimators.quantiles(values, law, levels), strict=True)
    quantiles = [Answer(float(level), value, error, law) for level, value, error in found]

    def probability(threshold: float, share: float, error: float) -> Answer:
        # Replicates that all agree say only that one sample's worth is not resolved.
        error = np.maximum(error, 1 / law.count)
        # Few samples beyond a threshold are a Poisson count, whose interval leans away from zero.
        half, lean = Z_95 * error * (0 < share < 1), _UNSEEN / law.count * np.sign(0.5 - share)
        ends = share - half + min(lean, 0), share + half + max(lean, 0)
        return Answer(float(threshold), share, error, law, ends)

    shares = estimators.exceedance(values, thresholds)
    return Answers(law, quantiles, [*map(probability, thresholds, *shares)])


def proved_ends(
    answer: Answer, replicates: Sequence[Replicate], index: int
) -> tuple[float, float] | None:
    """With every sample that its bound leaves undecided on one side, and then on the other."""
    if not (own := [each for each in replicates if index in each.bounds]):
        return None
    bounds = np.concatenate([each.bounds[index] for each in own])
    gaps = np.concatenate([each.outputs[: len(each.bounds[index]), index] for each in own])
    gaps, bounds = (gaps - answer.key)[~np.isnan(gaps)], bounds[~np.isnan(gaps)]
    counts = np.array(
        [np.sum((gaps > 0) & (gaps <= bounds)), np.sum((gaps <= 0) & (-gaps < bounds))]
    )
    most = counts + Z_95 * np.sqrt(counts) + _UNSEEN * (len(gaps) < answer.law.count)
    down, up = most / max(len(gaps), 1)
    return answer.ends[0] - down, answer.ends[1] + up
