"""What the model's error does to each statistic, by the reference at the cloud's own points.

`sampling` ties statistics.json to the cloud. This ties the cloud to the reference, and since both
have the same points, sampling hides nothing. A fault must show in every version of the truth.
"""

import numpy as np

from scripts.trials.checks.limits import PROBABILITY, VALUE
from scripts.trials.checks.solves import of_data
from scripts.trials.evidence import above, at_level, solved, spread_at
from scripts.trials.witnesses import Witnesses, versions

# Standard errors of plain sampling. A run says nothing of a model error within two of its own.
_COVERED = 3
_RESOLVED = 5  # points of the cloud, that must lie beyond a quantile


def _excess(found, lows, highs):
    """By how much a value lies outside the ranges of all versions."""
    return max(np.min(lows) - found, found - np.max(highs))


def _room(share, count):
    """How wrong a probability may be without a word."""
    rarity = min(share, 1 - share)
    return PROBABILITY * rarity + _COVERED * np.sqrt((rarity + 1 / count) / count)


def _moments(law, truths, noise):
    for kind, measure in ("mean", np.mean), ("std", np.std):
        true = [measure(each) for each in truths]
        if _excess(measure(law), true, true) > VALUE * law.std() + noise:
            yield kind, kind, measure(law), true


def _quantiles(law, truths, noise, levels, count):
    for level in levels:
        if min(level, 1 - level) * len(law) < _RESOLVED:
            continue
        ranks = level + np.array([-1, 0, 1]) * _COVERED * np.sqrt(level * (1 - level) / count)
        lows, true, highs = np.transpose([at_level(each, ranks) for each in truths])
        found = at_level(law, level)
        if _excess(found, lows, highs) > VALUE * spread_at(law, level) + noise(found):
            yield "quantiles", f"{level} quantile", found, true


def _probabilities(law, truths, noise, thresholds, count):
    for key, at in thresholds.items():
        moved = at + np.array([1, 0, -1]) * noise(at)
        lows, true, highs = np.transpose([above(each, moved) for each in truths])
        found = above(law, at)
        if _excess(found, lows, highs) > _room(found, min(count, len(law))):
            yield "exceedance", f"probability above {key}", found, true


def _without_disputes(own, cloud):
    """The witnesses, where they differ from the model only by their values."""
    truths = np.where(np.isnan(own.truths + cloud[own.rows]), cloud[own.rows], own.truths)
    return Witnesses(own.rows, own.shares, own.typical, truths)


def statistics(evidence):
    run, excuses, cloud = evidence.run, evidence.excuses, evidence.cloud
    if not evidence.is_comparable:
        return
    own, count = evidence.witnesses, run.statistics["samples"]
    if not excuses["failed_share"].any():
        found, true = np.isnan(cloud[:, 0]).mean(), np.isnan(versions(cloud[:, 0], own, 0)).mean(1)
        if _excess(found, true, true) > _room(found, min(count, len(cloud))):
            yield f"failed_share is {found:.3g}, but truly {min(true):.3g} to {max(true):.3g}"
    own, errors = _without_disputes(own, cloud), np.nan_to_num(cloud[own.rows] - own.truths)
    for s, law in enumerate(evidence.laws):

        def noise(value, s=s):
            return evidence.noise_at([value], [value])[s] + of_data(evidence)[s] + 1e-6

        if abs(errors[:, s]).max() <= noise(0.0):
            continue
        truths = [solved(each) for each in versions(cloud[:, s], own, s)]
        for kind, what, found, true in (
            *_moments(law, truths, noise(law.std())),
            *_quantiles(law, truths, noise, run.levels, count),
            *_probabilities(law, truths, noise, run.thresholds(s), count),
        ):
            if not excuses[kind][s]:
                figures = f"{found:.4g}, but truly {min(true):.4g} to {max(true):.4g}"
                yield f"{run.labels[s]}'s {what} is {figures}, and nothing says so"
