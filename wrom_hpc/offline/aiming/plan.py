"""The state of a search for a good enough model, which a checkpoint keeps."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from wrom_hpc.runtime.work import State


@dataclass(eq=False)
class Plan:
    """It belongs to the study with this `key`.

    Attributes:
        nodes, special: (M, K), learned beside the rule's: typical ones, and those of tails.
        draws, outputs: (V, K) and (V, S), full solves that no basis has learned from.
        accuracies: (S,), the study's own, or what the mesh error leaves worth pursuing.
        first: how many of the rule's nodes it learns.
        size, least, fineness: the next basis's modes, the fewest allowed, and its `Recipe`'s.
        goal: the shortfall to reach on its own few solves, for the final validation to hold.
        history: for each round, its modes, its shortfall, and whether that counted the tails.
        futile: the rounds in a row in which the snapshots' span has not grown.
        proofs, attempts: the rounds spent on brackets alone, and the final validations that failed.
        reason: why it has stopped, or "".
    """

    key: str
    nodes: np.ndarray
    special: np.ndarray
    draws: np.ndarray
    outputs: np.ndarray
    accuracies: np.ndarray
    first: int = 0
    size: int = 0
    least: int = 0
    fineness: float = 1.0
    goal: float = 0.5
    history: list[list[float]] = field(default_factory=list)
    futile: int = 0
    proofs: int = 0
    attempts: int = 0
    knows_mesh: bool = False
    reason: str = ""

    @classmethod
    def new(cls, key: str, parameters: int, accuracies: np.ndarray) -> Plan:
        none = np.zeros((0, parameters))
        return cls(key, none, none, none, np.zeros((0, len(accuracies))), accuracies)

    def state(self) -> State:
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return State({k: v for k, v in vars(self).items() if k not in arrays}, arrays)

    def restore(self, state: State) -> bool:
        if fits := state.values["key"] == self.key:
            stored: dict[str, Any] = state.values | state.arrays
            vars(self).update({each.name: stored[each.name] for each in fields(self)})
        return fits
