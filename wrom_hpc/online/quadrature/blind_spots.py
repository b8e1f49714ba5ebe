"""Where full solves of extreme samples found errors that the indicator cannot see.

The indicator compares the model with its own leading modes, so it misses a regime that no snapshot
has met. A state whose nearest full solve is such a sample takes over that one's measured error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wrom_hpc.online.data import ModelData

_MISSED = 10.0  # times the indicator


@dataclass(frozen=True)
class BlindSpots:
    """The model's `states` (W, N) at full solves, and the outputs' `errors` (W, S) it missed."""

    states: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(
        cls, data: ModelData, states: np.ndarray, outputs: np.ndarray, indicators: np.ndarray
    ) -> BlindSpots | None:
        """From the model's results at the points of its checks, then of its validation."""
        assert data.checks is not None
        errors, count = np.zeros(outputs.shape), len(data.checks.points)
        errors[:count] = np.nan_to_num(np.abs(data.checks.outputs - outputs[:count]))
        errors *= errors > _MISSED * indicators
        solved = ~np.isnan(states).any(axis=1)
        return cls(states[solved], errors[solved]) if errors.any() else None

    def at(self, data: ModelData, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What to add to the indicators of solutions, (M,), and of their outputs, (M, S)."""
        distances = np.square(self.states).sum(axis=1) - 2 * states @ self.states.T
        errors, sizes = self.errors[distances.argmin(axis=1)], np.linalg.norm(data.outputs, axis=1)
        # An output that the modes hardly move says nothing of the solution's error.
        typical = np.abs(self.states @ data.outputs.T).max(axis=0)
        ratios = np.divide(errors, sizes, out=np.zeros(errors.shape), where=errors < typical)
        return ratios.max(axis=1, initial=0.0), errors
