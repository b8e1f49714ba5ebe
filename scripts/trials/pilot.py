"""A few solves of the reference, which show a study's author where its numbers lie."""

import numpy as np
from scipy import special

from scripts.trials.laws import draws, names_of, points_at

_CANDIDATES = 4000


def nearly_always_runs_away(reference):
    """Whether at most one of 32 draws has a stable solution."""
    names = names_of(reference.case)
    points = draws(reference.case, names, 32, seed=0)
    return np.isfinite(reference.outputs(names, points)).all(axis=1).sum() <= 1


class Pilot:
    """`measure(solution, outputs)` gives an array (S,). `values` has it at typical stable draws."""

    def __init__(self, reference, measure):
        self._reference, self._measure = reference, measure
        self._names = names = names_of(reference.case)
        unit = np.random.default_rng(0).random((_CANDIDATES, len(names)))
        self._points = points_at(reference.case, names, unit)
        self._scores = np.column_stack([np.ones(_CANDIDATES), special.ndtri(unit)])
        rows = [self._at(index) for index in range(2 * len(names) + 6)]
        self._solved = np.flatnonzero([row is not None for row in rows])
        self.values = np.array([row for row in rows if row is not None])

    def _at(self, index):
        values = dict(zip(self._names, self._points[index], strict=True))
        solution, outputs = self._reference.state(values)
        return outputs and self._measure(solution, outputs)

    def far_out(self, column, score):
        """The value so many deviations along a linear fit's slope; None if there is no solution."""
        slopes = np.linalg.lstsq(self._scores[self._solved], self.values[:, column])[0][1:]
        unit = special.ndtr(score * slopes / np.linalg.norm(slopes))[None]
        (point,) = points_at(self._reference.case, self._names, unit)
        solution, outputs = self._reference.state(dict(zip(self._names, point, strict=True)))
        return outputs and self._measure(solution, outputs)[column]

    def near_quantile(self, column, level):
        """The value at the draw that a linear fit puts at this level; else the greatest so far."""
        slopes = np.linalg.lstsq(self._scores[self._solved], self.values[:, column])[0]
        order = np.argsort(self._scores @ slopes)
        rows = map(self._at, order[round(level * _CANDIDATES) + np.arange(-1, 2)])
        found = [row[column] for row in rows if row is not None]
        return float(np.median(found) if found else self.values[:, column].max())
