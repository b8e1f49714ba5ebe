"""Which quantiles and probabilities a plain sample cannot resolve."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.rare.goals import Above, Goal, Rarest
from wrom_hpc.online.rare.tail import Tail
from wrom_hpc.online.uncertainty.replicates import Replicate, Settings

RAREST = 1e-10  # no probability is told from zero below this
# A question is rare if its tail is less likely than the first, and fewer samples lie in it than
# the others say: for a threshold, for one whose sample is not final, and for a quantile.
_RARE, _FEW_BEYOND, _FEW_AT_FIRST, FEW_PAST = 0.005, 100, 8, 4


@dataclass(frozen=True)
class Event(ABC):
    """The output at `index` beyond a threshold or a quantile; upwards if the `sign` is 1.

    `solved` is the share of the samples that have a solution. The `outermost` of them lie
    furthest that way.
    """

    index: int
    key: float
    sign: int
    solved: float
    outermost: tuple[int, ...] = ()

    @abstractmethod
    def goal(self) -> Goal: ...

    @abstractmethod
    def estimate(self, tail: Tail) -> tuple[float, float]:
        """The value that was asked for, and its standard error."""


class Threshold(Event):
    def goal(self) -> Goal:
        # A value on the threshold does not exceed it.
        return Above(self.key if self.sign > 0 else float(np.nextafter(-self.key, -np.inf)))

    def estimate(self, tail: Tail) -> tuple[float, float]:
        share, error = np.divide(tail.above(tail.floor), self.solved)
        error = error if share else max(tail.unseen, RAREST) / 3
        return self.exceedance(share), error

    def exceedance(self, share: float) -> float:
        """Of a tail with this probability."""
        return float(np.clip(share if self.sign > 0 else 1 - share, 0, 1))


class Quantile(Event):
    def goal(self) -> Goal:
        return Rarest(min(self.key, 1 - self.key) * self.solved)

    def estimate(self, tail: Tail) -> tuple[float, float]:
        share, error = tail.above(tail.floor)
        step = max(error, 0.1 * share) or 1.0  # long enough for a steady slope
        low, high = (Rarest(share + e).floor(tail.values, tail.weights) for e in (step, -step))
        return self.sign * tail.floor, (high - low) / 2 * error / step


def rare_events(
    data: ModelData, settings: Settings, replicates: Sequence[Replicate]
) -> list[Event]:
    count, events = sum(int(each.solved.sum()) for each in replicates), list[Event]()
    solved = count / sum(len(each.solved) for each in replicates)
    few = _FEW_BEYOND if settings.is_final else _FEW_AT_FIRST
    for index, name in enumerate(data.output_names if count else ()):
        for key in map(float, settings.thresholds.get(name, ())):
            above = sum(np.count_nonzero(each.outputs[:, index] > key) for each in replicates)
            if min(above, count - above) < min(few, _RARE * count):
                events.append(Threshold(index, key, 1 if 2 * above < count else -1, solved))
        for key in map(
            float, settings.quantiles if settings.is_final or index in data.asked else ()
        ):
            if RAREST / 2 < min(key, 1 - key) < min(FEW_PAST / settings.samples, _RARE):
                events.append(Quantile(index, key, 1 if key > 0.5 else -1, solved))
    return [replace(each, outermost=_outermost(replicates, each)) for each in dict.fromkeys(events)]


def _outermost(replicates: Sequence[Replicate], event: Event) -> tuple[int, ...]:
    values = -event.sign * np.concatenate([each.outputs[:, event.index] for each in replicates])
    return tuple(
        np.argpartition(values, count := min(_FEW_BEYOND, len(values) - 1))[:count].tolist()
    )
