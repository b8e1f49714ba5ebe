"""Which samples of the statistics to solve in full: those that their rarer numbers rest on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np
from scipy import special

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.points import CHUNK
from wrom_hpc.online.uncertainty.empirical import Empirical
from wrom_hpc.online.uncertainty.far_tails import far_lines
from wrom_hpc.online.uncertainty.model_error import MOST_SHARE
from wrom_hpc.online.uncertainty.rare_events import RAREST, Threshold
from wrom_hpc.online.uncertainty.replicates import Replicate, Settings, points_of
from wrom_hpc.online.uncertainty.sampled import Sampled
from wrom_hpc.online.uncertainty.searches import Searched

_LEAST_BUDGET = 20
_FAILURES = 4
_OF_THE_RAREST, _MOST_AFAR = 0.2, 20
_OF_A_THRESHOLD, _OF_ANY_OTHER, _MOST_RARE = 10, 2, 80  # solves for a rare event, and for all
# At a threshold, the nearest sample on each side stands only for itself, since beside a jump the
# least error carries it across. Two more lie this share of the probability further off.
_BESIDE = 0.1
# Tail probabilities that are looked at unasked, so that a later `wrom stats` is judged too.
_RUNGS = (1e-3, 1e-2, 1e-4)
# The validation draws serve a quantile if about this many of them lie beyond it.
_BEYOND = 3
# Samples with extreme parameters. A residual bound sees every regime, so it can pick fewer.
_OUTLIERS, _BOUNDED_OUTLIERS = 16, 4
# The samples that are ranked by their bounds: at least and at most so many, and as many as this
# many multiplications with the bound's table pay for. Of those, every fourfold rank is solved.
_SCREENED, _SCREENING_WORK, _STRATA = (2048, 32_768), 2e9, 4 ** np.arange(5)


class _Urgency(IntEnum):
    THRESHOLD = auto()
    FAILURE = auto()
    END = auto()
    QUANTILE = auto()
    BOUND = auto()
    FIRST_OUTLIERS = auto()
    RUNG = auto()
    OUTLIERS = auto()


@dataclass(frozen=True)
class _Wish:
    """A `sample` to solve, unless one that is already chosen has its `output` in the `window`."""

    urgency: tuple[int, int]
    sample: int
    share: float
    output: int = 0
    window: tuple[float, float] = (np.inf, -np.inf)
    refines: bool = False


@dataclass(frozen=True, eq=False)
class Extremes:
    """E `points`, the probability that each stands for, and which the mesh check should take."""

    points: np.ndarray
    shares: np.ndarray
    refines: np.ndarray


def choose(sampled: Sampled, draws: int) -> Extremes:
    """Beside `draws` validation solves: some for each rare event, and then of the plain sample."""
    most = max(_MOST_RARE // max(len(sampled.searches), 1), 1)
    parts = [_beside(each, most) for each in sampled.searches]
    parts += [
        _of_samples(sampled.data, sampled.settings, sampled.replicates, draws),
        _afar(sampled),
    ]
    return Extremes(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def _beside(found: Searched, most: int) -> Extremes:
    """A stratified sample of a rare event and as much beside it. The middle two are refined."""
    is_wanted = isinstance(found.event, Threshold) and found.answer.value not in (0, 1)
    count = min(_OF_A_THRESHOLD if is_wanted else _OF_ANY_OTHER, most, len(found.points))
    rows = (len(found.points) * (np.arange(count) + 0.5) / max(count, 1)).astype(int)
    refines = (np.abs(np.arange(count) - (count - 1) / 2) < 1) & (found.answer.value not in (0, 1))
    return Extremes(found.points[rows], np.full(count, found.share / max(count, 1)), refines)


def _afar(sampled: Sampled) -> Extremes:
    """Points in all directions, a little rarer than the rarest threshold.

    Without a rigorous bound, only a full solve can show a regime there that the model lacks.
    """
    space, answers = (
        sampled.data.parameters,
        (each.answer for each in sampled.searches if isinstance(each.event, Threshold)),
    )
    tails = [min(each.value, 1 - each.value) for each in answers]
    share = max(_OF_THE_RAREST * min(tails, default=1.0), 10 * RAREST)
    is_needed = sampled.data.bound_kind != "rigorous" and share * sampled.settings.samples < 1
    lines = far_lines(space)[: _MOST_AFAR * is_needed]
    points = space.from_marginals(special.ndtr(lines * special.ndtri(share)))
    return Extremes(points, np.full(len(points), share), np.zeros(len(points), dtype=bool))


def _of_samples(
    data: ModelData, settings: Settings, replicates: Sequence[Replicate], draws: int
) -> Extremes:
    """At most as many as the `draws`, and four more for each threshold."""
    budget = max(draws, _LEAST_BUDGET) + 4 * sum(map(len, settings.thresholds.values()))
    starts = np.cumsum([0, *(len(each.outputs) for each in replicates)])
    outputs = sorted(data.asked, key=lambda s: not settings.thresholds.get(data.output_names[s]))
    wishes = [*_failures(replicates), *_outliers(data, settings, replicates, starts)]
    wishes += _by_bound(data, settings)
    for output in outputs[:budget]:
        values = np.concatenate([each.outputs[:, output] for each in replicates])
        limits = settings.thresholds.get(data.output_names[output], ())
        wishes += _of_output(output, values, limits, settings.quantiles, draws)

    chosen: dict[int, _Wish] = {}
    rows, refined = np.zeros((0, len(data.output_names))), set()
    for wish in sorted(wishes, key=lambda wish: wish.urgency):
        values = rows[:, wish.output]
        serving = np.flatnonzero((values >= wish.window[0]) & (values <= wish.window[1]))
        sample = list(chosen)[serving[0]] if len(serving) else wish.sample
        if sample not in chosen and len(chosen) < budget:
            replicate = int(np.searchsorted(starts, sample, side="right")) - 1
            rows = np.vstack([rows, replicates[replicate].outputs[sample - starts[replicate]]])
            chosen[sample] = wish
        if wish.refines:
            refined.add(sample)
    return Extremes(
        points_of(data, settings, list(chosen)),
        np.array([wish.share for wish in chosen.values()]),
        np.isin(list(chosen), list(refined)),
    )


def _of_output(
    output: int,
    values: np.ndarray,
    thresholds: Sequence[float],
    levels: Sequence[float],
    draws: int,
) -> Iterator[_Wish]:
    law = Empirical(values)
    order, last = np.argsort(values, kind="stable")[: law.count], law.count - 1

    def share(rank: int) -> float:
        return min((min(rank, last - rank) + 1) / law.count, MOST_SHARE)

    def at_level(urgency: tuple[int, int], level: float) -> _Wish:
        rank = round(level * last)
        window = law.around(float(law.ordered[rank]))
        return _Wish(urgency, int(order[rank]), share(rank), output, window, refines=True)

    for threshold in thresholds:
        below = int(np.searchsorted(law.ordered, threshold, side="right"))
        step = int(np.ceil(_BESIDE * min(below, law.count - below)))
        for rank in np.clip([below - 1, below], 0, last):
            yield _Wish((_Urgency.THRESHOLD, 0), int(order[rank]), 1 / law.count)
        for rank in np.clip([below - 1 - step, below + step], 0, last) if step else ():
            yield _Wish((_Urgency.THRESHOLD, 1), int(order[rank]), share(rank) / 2, refines=True)
    for rank in 0, last:
        end = float(law.ordered[rank])
        yield _Wish((_Urgency.END, 0), int(order[rank]), share(rank), output, (end, end))
    for level in levels:
        if min(level, 1 - level) * draws < _BEYOND:
            yield at_level((_Urgency.QUANTILE, -round(1e6 * abs(level - 0.5))), level)
    for turn, tail in enumerate(_RUNGS):
        for level in (tail, 1 - tail) if tail * law.count >= _BEYOND else ():
            yield at_level((_Urgency.RUNG, turn), level)


def _failures(replicates: Sequence[Replicate]) -> Iterator[_Wish]:
    """Some of the samples at which the model has no solution."""
    solved = np.concatenate([each.solved for each in replicates])
    chosen = np.flatnonzero(~solved)[:_FAILURES]
    for sample in chosen:
        yield _Wish(
            (_Urgency.FAILURE, 0), int(sample), (1 - solved.mean()) / len(chosen), refines=True
        )


def _by_bound(data: ModelData, settings: Settings) -> Iterator[_Wish]:
    """A stratified sample of the largest error bounds. Each stands for those of about its rank."""
    if data.estimator is None:
        return
    affordable = _SCREENING_WORK / max(data.estimator.work, 1)
    count = min(int(np.clip(affordable, *_SCREENED)), settings.samples)
    chunks = np.array_split(points_of(data, settings, range(count)), -(-count // CHUNK))
    bounds = np.hstack([data.estimator.errors(data, each, [data.size])[0] for each in chunks])
    order = np.argsort(-bounds, kind="stable")
    for turn, rank in enumerate(_STRATA[MOST_SHARE * count >= _STRATA]):
        yield _Wish((_Urgency.BOUND, turn), int(order[rank - 1]), 1.5 * rank / count)


def _outliers(
    data: ModelData, settings: Settings, replicates: Sequence[Replicate], starts: np.ndarray
) -> Iterator[_Wish]:
    """A regime that the model has never met need not make its outputs extreme."""
    best = np.argmax([each.records for each in replicates], axis=0)
    samples = [int(starts[r] + replicates[r].record_holders[k]) for k, r in enumerate(best)]
    samples = list(dict.fromkeys(samples))
    most = _OUTLIERS
    if data.estimator:
        bounds = data.estimator.errors(data, points_of(data, settings, samples), [data.size])[0]
        samples = [samples[k] for k in np.argsort(-bounds, kind="stable")]
        most = _BOUNDED_OUTLIERS if np.isfinite(data.estimator.work) else most
    for turn, sample in enumerate(samples[:most]):
        urgency = _Urgency.FIRST_OUTLIERS if turn < _BOUNDED_OUTLIERS else _Urgency.OUTLIERS
        yield _Wish((urgency, turn), sample, 1 / settings.samples)
