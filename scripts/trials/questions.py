"""What a study asks of its statistics: samples, far quantiles, and thresholds that matter."""

import numpy as np

from scripts.trials.cases import POINTWISE
from scripts.trials.pilot import Pilot
from scripts.trials.reference import Reference

_MOST_COST = 60  # of a solve, for a pilot to be worth its time
_VARIES = 1e-3  # of an output's scale


def draw_questions(random, case):
    """Keys of the table [statistics]."""
    extra = case.traits["extra"]
    counts = [2048, 8192] if extra in POINTWISE else [2048, 32_768, 100_000]
    samples = counts[-1] if extra.startswith("rare") else int(random.choice(counts))
    far = [0.001, 0.999] * (samples > 2048) + [0.9999] * (samples > 50_000)
    keys = {"samples": samples, "quantiles": sorted([0.01, 0.5, 0.95, 0.99, *far])}
    if (reference := Reference(case)).cost < _MOST_COST:
        keys["thresholds"] = _thresholds(random, reference, samples)
    return keys


def _thresholds(random, reference, samples):
    """For two outputs: one in a tail, and one amid the samples or beyond them all."""
    case, names = reference.case, list(reference.problem["outputs"])
    pilot = Pilot(reference, lambda _, outputs: [outputs[name] for name in names])
    if len(pilot.values) < 4:
        return {}
    is_flux = np.char.startswith(names, "flux")
    units = np.where(np.equal(names, "total"), reference.volume, 1.0)
    scales = np.where(is_flux, abs(pilot.values[:, is_flux]).max(), units * case.swing)
    least = _VARIES * np.maximum(scales, is_flux * 1e-3 * case.conductance * case.swing)
    thresholds = {}
    for column in random.permutation(np.flatnonzero(np.ptp(pilot.values, axis=0) > least))[:2]:
        values = np.sort(pilot.values[:, column])
        tail = random.choice([0.03, 0.01, 0.003, 0.001][: 4 if samples > 2048 else 2])
        found = [pilot.near_quantile(column, 1 - tail if random.random() < 0.75 else tail)]
        gap = np.diff(values).argmax()
        amid, beyond = values[gap : gap + 2].mean(), values[-1] + 4 * np.ptp(values)
        found.append(amid if random.random() < 0.65 else beyond)
        level = case.level * units[column] * ~is_flux[column]
        thresholds[names[column]] = sorted(float(level + each) for each in found)
    return thresholds
