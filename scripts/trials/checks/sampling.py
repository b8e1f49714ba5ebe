"""statistics.json against plain samples: the trial's cloud of the model, and the reference's."""

import numpy as np
from scipy import stats

from scripts.trials.checks.limits import PROBABILITY, SIGMAS, VALUE
from scripts.trials.evidence import above, at_level, solved, spread_at

_CHANCE = 1e-7  # that a count lies beyond either end of its interval
_FEWEST = 32  # solves, for a plain sample of the reference to say anything
_WIDER = 3  # a stated 95% interval, so many times as wide, holds but for about that chance


def _plausible(share, count):
    """The probabilities that may give this share of so many draws (Clopper and Pearson)."""
    hits = share * count
    low = stats.beta.ppf(_CHANCE, hits, count - hits + 1) if hits > 0 else 0.0
    return low, stats.beta.isf(_CHANCE, hits + 1, count - hits) if hits < count else 1.0


def _is_less(share, count, other, others):
    """Whether a share of some draws is too far below that of others for chance (Fisher's test)."""
    count, hits, more = round(count), np.ceil(share * count), np.floor(other * others)
    return stats.hypergeom.cdf(hits, count + round(others), hits + more, count) < _CHANCE


def _errors_of_one(law):
    """The standard errors of a mean and of a deviation, times the root of the count."""
    return np.array([law.std(), np.square(law - law.mean()).std() / 2 / (law.std() or 1)])


def _count(run):
    return run.statistics["samples"] * (1 - run.statistics["failed_share"])


def _moments(evidence, s, sample, slack):
    """A stated error counts as at least half that of plain sampling, since it is an estimate.

    One that is said to be unreliable counts as twice that.
    """
    run, stated, errors = evidence.run, evidence.run.stated(s), _errors_of_one(evidence.laws[s])
    least = errors / np.sqrt(_count(run)) * (2 if evidence.excuses["errors"][s] else 0.5)
    found = {"mean": run.scaled(s, stated["mean"]), "std": stated["std"] / run.units[s]}
    for k, (key, true) in enumerate((("mean", sample.mean()), ("std", sample.std()))):
        error = max(stated["sampling_error"][key] / run.units[s], least[k])
        error = np.hypot(error, errors[k] / np.sqrt(len(sample)))
        if abs(found[key] - true) > SIGMAS * error + slack(evidence.deviations[s]):
            yield key, f"{key} is {found[key]:.4g}, not {true:.4g} +- {error:.1g}"


def _quantiles(evidence, s, sample, slack):
    """By ranks, which holds for any law: one with a gap, an atom or no moments."""
    run = evidence.run
    for level in run.levels:
        found = run.scaled(s, run.stated(s)["quantiles"][repr(level)])
        room = slack(spread_at(evidence.laws[s], level))
        is_high = _is_less(above(sample, found - room), len(sample), 1 - level, _count(run))
        if is_high or _is_less(1 - above(sample, found + room), len(sample), level, _count(run)):
            true = at_level(sample, level)
            yield "quantiles", f"{level} quantile is {found:.4g}, not about {true:.4g}"


def _probabilities(evidence, s, sample, slack, leeway):
    stated, room = evidence.run.stated(s), slack(0.0)
    for key, threshold in evidence.run.thresholds(s).items():
        found, (low, high) = stated["exceedance"][key], stated["exceedance_interval"][key]
        if not leeway:  # the model's own error, however wide its bracket, is no excuse
            half = 2 * stated["sampling_error"]["exceedance"][key] + 3 / _count(evidence.run)
            low, high = max(low, found - half), min(high, found + half)
        least, most = above(sample, threshold + np.array([room, -room]))
        nearest = float(np.clip(found, least, most))
        fewer, more = _plausible(nearest, len(sample))
        ways = (high - found, nearest - fewer) if found < nearest else (found - low, more - nearest)
        allowed = np.hypot(_WIDER * ways[0], ways[1]) + leeway * min(found, 1 - found)
        if abs(found - nearest) > allowed:
            figures = f"{found:.3g} in [{low:.3g}, {high:.3g}], not {above(sample, threshold):.3g}"
            yield "exceedance", f"probability above {key} is {figures}"


def _differences(evidence, s, sample, noise, share=0.0, leeway=0.0):
    """Pairs of a kind and words. A value may be off by a `share` of its scale, and by `noise`."""

    def slack(scale):
        return noise + share * scale

    yield from _moments(evidence, s, sample, slack)
    yield from _quantiles(evidence, s, sample, slack)
    yield from _probabilities(evidence, s, sample, slack, leeway)


def _failed_share(run, sample, leeway):
    found, true = run.statistics["failed_share"], np.isnan(sample[:, 0]).mean()
    count, (low, high) = run.statistics["samples"], (found * (1 - leeway), found * (1 + leeway))
    if _is_less(true, len(sample), low, count) or _is_less(min(high, 1), count, true, len(sample)):
        yield f"failed_share is {found:.3g}, not {true:.3g}"


def of_the_model(evidence):
    """However poor the model, these are its statistics. Only a heavy tail excuses anything."""
    run = evidence.run
    for words in _failed_share(run, evidence.cloud, 0.0):
        yield f"by the model's own samples, {words}"
    for s, law in enumerate(evidence.laws):
        noise = 1e-9 * (1 + abs(at_level(law, [0.001, 0.999])).max()) + evidence.round_off[s]
        for kind, words in _differences(evidence, s, law, noise):
            if kind not in ("mean", "std") or not (
                evidence.excuses["errors"][s] and evidence.excuses[kind][s]
            ):
                yield f"by the model's own samples, {run.labels[s]}'s {words}"


def of_the_reference(evidence):
    """Nothing of the model enters here but the width of each comparison."""
    run, excuses = evidence.run, evidence.excuses
    if not evidence.shares_equations or len(sample := evidence.direct) < _FEWEST:
        return
    if not excuses["failed_share"].any():
        yield from (f"by the reference, {w}" for w in _failed_share(run, sample, PROBABILITY))
    for s, law in enumerate(map(solved, sample.T)):
        noise = evidence.noise[s] + 1e-6
        for kind, words in _differences(evidence, s, law, noise, VALUE, PROBABILITY):
            if not excuses[kind][s]:
                yield f"by the reference, {run.labels[s]}'s {words}"


def stated_errors(evidence):
    """No probability is certain, and plain sampling has its known errors."""
    run, count = evidence.run, _count(evidence.run)
    for s, (name, law) in enumerate(zip(run.labels, evidence.laws, strict=True)):
        stated = run.stated(s)
        errors = stated["sampling_error"]
        for key in run.thresholds(s):
            share, (low, high) = stated["exceedance"][key], stated["exceedance_interval"][key]
            if not (low <= share <= high and high > low and errors["exceedance"][key]):
                yield f"{name}'s probability above {key} is {share} in [{low}, {high}]"
        is_plain = run.statistics["method"] == "monte-carlo" and law.std() > evidence.noise[s]
        expected = stated["std"] / np.sqrt(count)
        if is_plain and not 0.5 < errors["mean"] / expected < 2:
            yield f"{name}'s mean has a standard error of {errors['mean']:.2g}, not {expected:.2g}"
