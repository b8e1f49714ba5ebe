"""All that a run is judged by: the trial's own cloud of its model, and the reference's solves."""

from functools import cached_property

import numpy as np
from scipy import special, stats

from scripts.trials import precision, witnesses
from scripts.trials.cases import FIELDS, POINTWISE
from scripts.trials.excuses import Excuses
from scripts.trials.laws import points_at

_MILLISECONDS = 1500  # for the witnesses
_FEWEST, _MOST = 16, 900


def rms(values):
    return np.sqrt(np.nanmean(np.square(values), axis=0))


def solved(values):
    """The values that are numbers, in order."""
    return np.sort(values)[: np.count_nonzero(~np.isnan(values))]


def at_level(ordered, levels):
    return ordered[np.round(np.clip(levels, 0, 1) * (len(ordered) - 1)).astype(int)]


def above(ordered, value):
    return 1 - ordered.searchsorted(value, side="right") / len(ordered)


def spread_at(ordered, level):
    """The range of one unit of normal score there, or about the median if that is more."""
    ends = special.ndtr(special.ndtri([[level], [0.5]]) + np.array([-0.5, 0.5]))
    least = 0.01 * ordered[len(ordered) // 1000 : len(ordered) - len(ordered) // 1000].std()
    return max(np.ptp(at_level(ordered, ends), axis=1).max(), least)


class Evidence:
    """`cloud` (N, S) has the model's outputs at `points`, and `laws` each one's in order.

    `size` is that of the outputs, and `noise` (S,) what two right programs may differ by.
    """

    def __init__(self, run, reference):
        self.run, self.reference, self.case = run, reference, run.case
        self.extra, self.excuses = run.case.traits["extra"], self.excuses_of(run)
        power = 13 if run.case.grows else 14 if self.extra in POINTWISE else 16
        unit = stats.qmc.Sobol(len(run.names), seed=1).random_base2(power) + 2.0**-32
        self.points = points_at(run.case, run.names, unit)
        self.cloud = run.outputs(self.points)
        self.laws = [solved(each) for each in self.cloud.T]
        self.deviations = np.array([law.std() for law in self.laws])
        # Beside a runaway a few samples are of any size, and say nothing of the others.
        sizes = np.nanmedian(abs(self.cloud), axis=0) if run.case.grows else rms(self.cloud)
        self.size = max(sizes.max(), 1e-3)
        self.round_off = precision.rounding(run) + 2 * precision.admitted(run)
        self.noise = self.size * precision.quadrature(run.case) + self.round_off
        self.budget = int(np.clip(_MILLISECONDS / reference.cost, _FEWEST, _MOST))

    @staticmethod
    def excuses_of(run):
        return Excuses(run.summary["warnings"], run.labels)

    @property
    def shares_equations(self):
        """The reference has no stabilisation, and a named narrow feature is not the run's own."""
        is_stabilised = bool(self.run.summary.get("stabilised_share"))
        return not is_stabilised and "narrow feature" not in self.excuses.causes

    @property
    def is_comparable(self):
        """Point by point. Two expansions of a random field differ in signs and in ties."""
        return self.shares_equations and self.extra not in FIELDS

    def noise_at(self, found, true):
        """It grows with the values, and near a runaway with their square."""
        growth = (
            np.nan_to_num(np.abs([found, true]).min(axis=0)).max(axis=-1, keepdims=True) / self.size
        )
        return self.noise * np.maximum(growth, 1) ** (2 if self.case.grows else 1)

    @cached_property
    def witnesses(self):
        run = self.run
        marks = [(s, t) for s in range(len(run.labels)) for t in run.thresholds(s).values()]
        for s in {s for s, _ in marks}:
            marks += [(s, at_level(self.laws[s], a)) for a in run.levels if abs(a - 0.5) > 0.48]
        return witnesses.choose(
            self.points, self.cloud, marks, self.budget, lambda at: run.truths(self.reference, at)
        )

    @cached_property
    def direct(self):
        """A plain sample of the reference, (M, S)."""
        if self.is_comparable:
            return self.witnesses.truths[: self.witnesses.typical]
        return self.run.truths(self.reference, self.points[: self.budget])
