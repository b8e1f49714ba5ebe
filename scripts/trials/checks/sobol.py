"""Sobol indices by pick and freeze: many pairs of the model, corrected by a few true ones."""

import numpy as np
from scipy import stats

from scripts.trials.cases import POINTWISE
from scripts.trials.checks.limits import INDEX, SIGMAS
from scripts.trials.laws import draws, groups_of

_KEYS = ("sobol_first", "sobol_total")
_FEWEST = 8  # pairs of the reference
_CARRYING = 20  # pairs, that must carry the variance for a standard error to hold


def _designs(run, groups, count):
    """Points (2 + G, M, K): a, b, and a with each group from b."""
    first, second = (draws(run.case, run.names, count, seed) for seed in (7, 8))
    swaps = [np.isin(range(len(run.names)), columns) for columns in groups.values()]
    return np.array([first, second, *(np.where(swap, second, first) for swap in swaps)])


def _at(function, designs):
    return function(designs.reshape(-1, designs.shape[2])).reshape(*designs.shape[:2], -1)


def _terms(values, mean):
    """Each pair's part of both variances (2, G, M, S), by Saltelli and Jansen; and of the whole."""
    first, second, changes = values[0] - mean, values[1] - mean, values[2:] - values[0]
    return np.array([second * changes, changes**2 / 2]), (first**2 + second**2) / 2


def _estimate(samples):
    """The indices (2, G, S) from a sum of means of `_terms`, and each mean's deviation in them."""
    whole = sum(wholes.mean(axis=0) for _, wholes in samples) + 1e-300
    found = sum(parts.mean(axis=2) for parts, _ in samples) / whole
    return found, [((p - found[:, :, None] * w) / whole).std(axis=2) for p, w in samples]


def _missing(evidence):
    run = evidence.run
    for s, (name, law) in enumerate(zip(run.labels, evidence.laws, strict=True)):
        stated, visible = run.stated(s), (0.02 if run.is_flux[s] else 1e-3) * (1 + abs(law).max())
        if None in stated["sobol_total"].values() and law.std() > visible:
            measured = stated["model_error"]["measured"]["rms"] / run.units[s]
            if measured < 0.01 * law.std() and not evidence.excuses["sobol"][s]:
                yield f"{name} varies, but has no Sobol indices"


def _differing(evidence, groups, judged, true, own, plain, slack):
    """`own` are the errors of the `true` indices, and `plain` the deviations of one pair."""
    run = evidence.run
    for s in np.flatnonzero(judged):
        stated = run.stated(s)
        if None in stated["sobol_total"].values():
            continue
        found, errors = (
            np.array([[table[key][name] for name in groups] for key in _KEYS])
            for table in (stated, stated["sampling_error"])
        )
        errors = np.maximum(errors, plain[..., s] / 2 / np.sqrt(run.statistics["sobol_samples"]))
        excess = abs(found - true[..., s]) - SIGMAS * np.hypot(errors, own[..., s])
        if excess.max() > slack:
            k, g = np.unravel_index(excess.argmax(), excess.shape)
            figures = f"{found[k, g]:.3f}, not {true[k, g, s]:.3f} +- {own[k, g, s]:.3f}"
            yield f"{run.labels[s]}'s {_KEYS[k]} of {[*groups][g]} is {figures}"


def indices(evidence):
    run, excuses = evidence.run, evidence.excuses
    yield from _missing(evidence)
    groups, count = groups_of(run.case, run.names), 1024 if evidence.extra in POINTWISE else 8192
    judged = (evidence.deviations > 100 * evidence.round_off + 1e-8) & ~excuses["errors"]
    judged[judged] = [
        stats.kurtosis(evidence.laws[s], fisher=False) < count / _CARRYING
        for s in np.flatnonzero(judged)
    ]
    count *= 16 if evidence.extra == "rare-load" else 1  # whose index rests on a pair in a thousand
    if "failures" in excuses.causes or not judged.any():
        return
    designs, mean = _designs(run, groups, count), np.nanmean(evidence.cloud, axis=0)
    values = _at(run.outputs, designs)
    kept = ~np.isnan(values).any(axis=(0, 2))
    designs, values = designs[:, kept], values[:, kept]
    true, (plain,) = _estimate([terms := _terms(values, mean)])
    own = plain / np.sqrt(count)
    for words in _differing(evidence, groups, judged, true, own, plain, 1e-6):
        yield f"by the model's own samples, {words}"

    few = evidence.budget // 2 // len(designs)
    if not evidence.is_comparable or few < _FEWEST:
        return
    truths = _at(lambda points: run.truths(evidence.reference, points), designs[:, :few])
    truths = np.where(np.isnan(truths), values[:, :few], truths)
    pairs = zip(_terms(truths, mean), _terms(values[:, :few], mean), strict=True)
    true, spreads = _estimate([terms, [exact - reduced for exact, reduced in pairs]])
    own = np.hypot(spreads[0] / np.sqrt(count), spreads[1] / np.sqrt(few - 1))
    judged &= ~excuses["sobol"] & (evidence.deviations > 3 * evidence.noise)
    for words in _differing(evidence, groups, judged, true, own, plain, INDEX):
        yield f"by the reference, {words}"
