"""What long computations have in common, so that one loop can checkpoint any of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np


@dataclass(frozen=True)
class State:
    """All that a computation needs to carry on, on any number of ranks."""

    values: dict[str, Any]  # JSON
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # the same on every rank
    vectors: dict[str, np.ndarray] = field(default_factory=dict)  # rows of this rank's dofs


class Resumable(Protocol):
    def state(self) -> State: ...

    def restore(self, state: State) -> bool:
        """Take over a stored state if it still applies, and say whether it did."""


class Work(Resumable, Protocol):
    """A collective computation of `total` units that can stop after any of its steps."""

    total: int

    def steps(self) -> Iterator[int]:
        """Do what remains, yielding the number of units done after each step."""


class Store(Protocol):
    """Where states are kept, by the name of their stage. Both calls are collective."""

    def save(self, stage: str, state: State) -> None: ...

    def load(self, stage: str) -> State | None: ...


def finish(work: Work) -> None:
    """Do all of it, without checkpoints."""
    for _ in work.steps():
        pass
