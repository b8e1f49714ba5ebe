"""The search of a model's tail for a rare event, with its bracket and its likeliest point."""

from dataclasses import dataclass, replace

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.points import CHUNK
from wrom_hpc.online.rare.design_point import design_point
from wrom_hpc.online.rare.goals import Above, Function
from wrom_hpc.online.rare.search import search
from wrom_hpc.online.rare.subsets import climb
from wrom_hpc.online.rare.tail import Tail
from wrom_hpc.online.uncertainty.draws import REPLICATES, unit_draws
from wrom_hpc.online.uncertainty.empirical import Weighted
from wrom_hpc.online.uncertainty.questions import Answer
from wrom_hpc.online.uncertainty.rare_events import RAREST, Event, Threshold
from wrom_hpc.online.uncertainty.replicates import Settings, points_of
from wrom_hpc.sampling import ParameterSpace
from wrom_hpc.sampling.space import generator

_SAMPLES = 4096, 2**18  # of a search, which takes half as many as the plain sample, or a quarter
_WIDTH = 2.3  # standard errors, for 95% from 16 replicates whose errors are a little skewed
_STREAM, _STARTS, _ROUGH = 6, 16, 512


@dataclass(frozen=True, eq=False)
class Searched:
    """An event's `answer`, and where full solves can check it.

    Attributes:
        points: (m, K), draws that lie beside the threshold or quantile, from inside the event out.
        share: the probability that they stand for together.
        undecided: (u, K), draws of which the model's bound cannot tell the side.
    """

    event: Event
    answer: Answer
    points: np.ndarray
    share: float
    undecided: np.ndarray


def _function(
    data: ModelData, space: ParameterSpace, index: int, sign: int, bounds: int = 0
) -> Function:
    """An output with a sign, plus a multiple of its bound."""

    def of(scores: np.ndarray) -> np.ndarray:
        values = sign * data.values_or_nan(points := space.from_scores(scores))[:, index]
        if bounds and (solved := ~np.isnan(values)).any():
            errors = data.required_estimator().output_errors(data, points[solved], data.size)
            values[solved] += bounds * errors[:, index]
        return np.where(np.isnan(values), -np.inf, values)

    return lambda scores: np.concatenate(
        [*map(of, np.split(scores, range(CHUNK, len(scores), CHUNK)))]
    )


def cut_parameters(data: ModelData) -> list[int]:
    """Those whose tails are cut off, though the study does not say so."""
    fields = (data.metadata.get("study", {}).get("problem") or {}).get("fields", {})
    fields = {name for name, table in fields.items() if "cutoff" not in table}
    space, own = data.parameters, data.metadata.get("study", {}).get("parameters", {})
    return [
        axis
        for axis, (name, law) in enumerate(zip(space.names, space.distributions, strict=True))
        if law.has_default_bounds
        or (law.mass < 1 and name not in own and name.rpartition("_")[0] in fields)
    ]


class _Search:
    def __init__(self, data: ModelData, settings: Settings, event: Event) -> None:
        self._data, self._settings, self._event = data, settings, event
        self._known = data.parameters.scores_of(points_of(data, settings, event.outermost))
        self.tail = self._tail(data.parameters)

    def _tail(self, space: ParameterSpace, bounds: int = 0) -> Tail:
        settings, event = self._settings, self._event

        def unit(replicate: int, count: int, dimension: int) -> np.ndarray:
            given = dimension, count, settings.seed, settings.method, REPLICATES + replicate
            return np.vstack([*unit_draws(*given)])

        function = _function(self._data, space, event.index, event.sign, bounds)
        samples = int(
            np.clip(settings.samples // (4 if self._data.system.is_costly else 2), *_SAMPLES)
        )
        random = generator(settings.seed, _STREAM)
        return search(function, space.dimension, event.goal(), samples, unit, random, self._known)

    def _range(self, tail: Tail) -> np.ndarray:
        """Of the tail's own probability."""
        share, error = np.divide(tail.above(tail.floor), self._event.solved)
        if not share:
            return np.array([0.0, max(tail.unseen, RAREST)])
        return share * np.exp(np.array([-_WIDTH, _WIDTH]) * error / share)

    def ends(self, shares: np.ndarray | None = None) -> tuple[float, float]:
        event = self._event
        assert isinstance(event, Threshold)
        low, high = sorted(
            map(event.exceedance, self._range(self.tail) if shares is None else shares)
        )
        return low, high

    def proved(self) -> tuple[tuple[float, float], np.ndarray]:
        """The bracket, and some undecided scores. Its wider end takes a search of its own, since
        the bound may be large where the model shows nothing.
        """
        data, event, tail, (least, most) = (
            self._data,
            self._event,
            self.tail,
            self._range(self.tail),
        )
        wider, own = (
            self._tail(data.parameters, 1),
            (data, data.parameters, event.index, event.sign),
        )
        undecided = wider.beside[wider.values_beside > wider.floor]
        if len(undecided):
            undecided = undecided[_function(*own)(undecided) <= wider.floor]
        if len(inside := tail.beside[tail.values_beside > tail.floor]):
            lost = _function(*own, -1)(inside) <= tail.floor
            least *= max(
                1 - (lost.sum() + _WIDTH * np.sqrt(lost.sum() * (1 - lost.mean()))) / len(lost), 0
            )
            undecided = np.vstack([undecided, inside[lost]])
        return self.ends(np.array([least, max(most, self._range(wider)[1])])), undecided

    def failing(self) -> float:
        """Roughly the probability of no solution at all, where this tail leads to that."""
        data, event = self._data, self._event
        if event.solved < 1 or not (data.system.may_run_away or np.isinf(self.tail.values).any()):
            return 0.0
        own = _function(data, data.parameters, event.index, event.sign)

        def function(scores: np.ndarray) -> np.ndarray:
            return np.where(np.isinf(values := own(scores)), np.inf, values)

        random, goal = generator(self._settings.seed, _STREAM), Above(float(np.finfo(float).max))
        found = climb(function, data.parameters.dimension, _ROUGH, goal, random)
        return float(found.weights @ np.isinf(found.values))

    def uncut(self, share: float) -> tuple[float, float] | None:
        """The model is used beyond its bounds, and so this only shows whether they matter."""
        space, axes = self._data.parameters, cut_parameters(self._data)
        if sum(1 - space.distributions[axis].mass for axis in axes) <= 0.01 * share:
            return None
        laws = (each.uncut() if k in axes else each for k, each in enumerate(space.distributions))
        return self._event.estimate(self._tail(replace(space, distributions=tuple(laws))))


def searched(data: ModelData, settings: Settings, event: Event) -> Searched:
    found, space = _Search(data, settings, event), data.parameters
    tail, undecided = found.tail, np.zeros((0, space.dimension))
    law, share = Weighted(event.sign * tail.values, tail.weights), tail.above(tail.floor)[0]
    answer = Answer(event.key, *event.estimate(tail), law, is_rare=True)
    if settings.is_final:
        answer = replace(answer, uncut=found.uncut(share), failing=found.failing())
    if isinstance(event, Threshold):
        answer = replace(answer, ends=found.ends())
        if data.bound_kind == "rigorous":
            proved, undecided = found.proved()
            answer = replace(answer, proved=proved)
    rows = np.flatnonzero(np.isfinite(tail.values_beside))[::-1]
    beside = tail.weights @ (tail.values >= tail.values_beside[rows[-1]]) if len(rows) else 0.0
    points, undecided = map(space.from_scores, (tail.beside[rows], undecided))
    return Searched(event, answer, points, float(beside), undecided)


def likeliest_point(
    data: ModelData, settings: Settings, index: int, threshold: float, near: np.ndarray | None
) -> np.ndarray | None:
    """Where the output reaches the threshold with the least normal scores; None if nowhere.

    `near` are points beside the threshold, if a search has found such.
    """
    space, origin = data.parameters, np.zeros((1, data.parameters.dimension))
    sign = -1 if _function(data, space, index, 1)(origin)[0] > threshold else 1
    function, floor = _function(data, space, index, sign), sign * threshold
    if near is None:
        random = generator(settings.seed, _STREAM)
        scores = climb(function, space.dimension, 256, Above(floor), random).last_level
    else:
        scores = space.scores_of(near)
    inside = scores[function(scores) > floor] if len(scores) else scores
    found = design_point(function, floor, inside[:: max(len(inside) // _STARTS, 1)])
    return None if found is None else space.from_scores(found[None])[0]
