"""What a search for a rare event is after: a threshold's probability, or a probability's value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

# From scores (M, K) to values (M,), of which the large ones are rare; -inf where there is none.
Function = Callable[[np.ndarray], np.ndarray]


class Goal(Protocol):
    def floor(self, values: np.ndarray, weights: np.ndarray) -> float:
        """The value above which the event lies, as far as this sample of an upper tail shows."""


@dataclass(frozen=True)
class Above:
    threshold: float

    def floor(self, values: np.ndarray, weights: np.ndarray) -> float:
        return self.threshold


@dataclass(frozen=True)
class Rarest:
    probability: float

    def floor(self, values: np.ndarray, weights: np.ndarray) -> float:
        order = np.argsort(-values, kind="stable")
        count = np.searchsorted(np.cumsum(weights[order]), self.probability)
        return float(values[order[min(int(count), len(order) - 1)]])
