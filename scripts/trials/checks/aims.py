"""What a study asked for beyond a model: its accuracy, and the probability of a rare threshold."""

import numpy as np
from scipy import special

from scripts.trials.checks.limits import PROBABILITY, SIGMAS, listed
from scripts.trials.checks.model import measured_errors
from scripts.trials.checks.solves import of_data
from scripts.trials.laws import points_at

_TIMES = 3  # the accuracy, since the run and the trial each measure with few solves
_DRAWS, _WITNESSES, _WIDE = 12_000, 16, 2.5
_RESOLVED = 0.1  # the trial's own relative error, up to which it judges a rare probability
_RAREST = 1e-10


def accuracy(evidence):
    if (asked := evidence.case.traits.get("accuracy")) is None:
        return
    found, scales = measured_errors(evidence)
    if (wrong := (found > _TIMES * asked * scales) & ~evidence.excuses["values"]).any():
        figures = listed(evidence.run, wrong, error=found, deviation=scales)
        yield f"the accuracy {asked} is missed in silence: {figures}"


def _sample(run, beyond):
    """Scores with their weights, by the cross-entropy method with a wide part for safety."""
    random, dimension = np.random.default_rng(5), len(run.names)
    centre = np.zeros(dimension)
    for count in _DRAWS // 4, _DRAWS // 4, _DRAWS:
        scores = random.normal(size=(count, dimension))
        scores[::2] *= _WIDE
        scores[1::2] += centre
        logs = [-np.square(scores - centre), -np.square(scores / _WIDE) - 2 * np.log(_WIDE)]
        own = special.logsumexp(np.sum(logs, axis=2) / 2, axis=0) - np.log(2)
        weights = np.exp(-np.square(scores).sum(axis=1) / 2 - own) / count
        points = points_at(run.case, run.names, special.ndtr(scores).clip(1e-16, 1 - 1e-16))
        if (inside := (gaps := beyond(run.outputs(points))) > 0).any():
            centre = np.average(scores[inside], axis=0, weights=weights[inside])
    return points, weights, gaps


def rare_threshold(evidence):
    """By importance sampling of the model, and by the reference beside the threshold."""
    run, (name, key) = evidence.run, evidence.case.traits.get("rare", (None, None))
    if name is None or not evidence.shares_equations:
        return
    stated, at = run.stated(s := run.labels.index(name)), run.scaled(s, key)
    found, ends = (
        stated["exceedance"][repr(key)],
        np.array(stated["exceedance_interval"][repr(key)]),
    )
    sign, error = (1 if found < 0.5 else -1), stated["sampling_error"]["exceedance"][repr(key)]
    found, ends = (found, ends) if sign > 0 else (1 - found, 1 - ends[::-1])
    points, weights, gaps = _sample(run, lambda outputs: sign * (outputs[:, s] - at))
    weights /= 1 - run.statistics["failed_share"]
    share, spread = weights @ (gaps > 0), np.linalg.norm(weights[gaps > 0])
    if share < _RAREST or spread > _RESOLVED * share:
        return
    if abs(found - share) > SIGMAS * np.hypot(spread, error) + 0.02 * share:
        yield f"by the model's own samples, {name}'s tail at {key} has {share:.3g}, not {found:.3g}"
    order = np.argsort(-np.nan_to_num(gaps, nan=-np.inf))
    rows = order[np.cumsum(weights[order]).searchsorted(share * np.linspace(0.5, 1.5, _WITNESSES))]
    errors = sign * (run.truths(evidence.reference, points[rows])[:, s] - at) - gaps[rows]
    if evidence.excuses["exceedance"][s] or np.isnan(errors).any():
        return
    noise = evidence.noise_at([at], [at])[s] + of_data(evidence)[s] + 1e-6
    least, most = (np.mean((gaps + errors[:, None] + e > 0) @ weights) for e in (-noise, noise))
    if least > (1 + PROBABILITY) * ends[1] or most < (1 - PROBABILITY) * ends[0]:
        yield f"by the reference, {name}'s tail at {key} has {least:.3g} to {most:.3g}, not {ends}"


def likeliest_points(evidence):
    """Each lies on its threshold, or on a jump across it."""
    run = evidence.run
    for s, name in enumerate(run.labels):
        for key, at in run.thresholds(s).items():
            if (point := run.stated(s)["likeliest_point"][key]) is None:
                if 0.001 < run.stated(s)["exceedance"][key] < 0.999:
                    yield f"{name} has no likeliest point for {key}"
                continue
            value = run.outputs(np.array([[point[each] for each in run.names]]))[0, s]
            may_jump = evidence.case.grows or evidence.extra == "far-branch"
            if not (may_jump or abs(value - at) < 0.01 * evidence.deviations[s] + 1e-3 * abs(at)):
                yield f"{name} is {value:.6g} at its likeliest point for {at:.6g}"
