"""What the algorithms ask of a full model, whatever its class of problem."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wrom_hpc.reduction.space import Space
from wrom_hpc.runtime.work import State
from wrom_hpc.sampling import ParameterSpace


@dataclass(frozen=True)
class Solved:
    """What validation needs of B full solves.

    Attributes:
        errors: (B,), their relative errors; NaN for all, if there is no stable solution.
        noises: (B,), the norms that the liftings' errors may add.
        images: from rows (B, n) to each point's energy matrix times its row.
        projected: from a basis (N, n) to each point's matrix on it, (B, N, N).
    """

    errors: np.ndarray
    noises: np.ndarray
    images: Callable[[np.ndarray], np.ndarray]
    projected: Callable[[np.ndarray], np.ndarray]


class FullModel(Protocol):
    """Solutions, less their liftings, are rows in `space`. Calls are collective over one group.

    Attributes:
        failure: the last point without a stable solution, and why, in words.
    """

    space: Space
    parameters: ParameterSpace
    failure: str

    @property
    def output_names(self) -> tuple[str, ...]: ...

    def solve(
        self,
        points: np.ndarray,
        solutions: np.ndarray,
        tolerance: float,
        labels: Sequence[str],
        confirm: bool = False,
    ) -> np.ndarray:
        """Turn guesses into the `solutions` at points (B, K), and return their relative errors.

        Both are NaN where no solution is stable. With `confirm` the true residual has the last
        word. A solver's failure is a `WromError` that names the point by its label.
        """

    def solve_exactly(
        self, points: np.ndarray, solutions: np.ndarray, tolerance: float, labels: Sequence[str]
    ) -> Iterator[tuple[slice, Solved]]:
        """The like, part by part, to check a reduced model: with no approximation that it has."""

    def frame(self, points: np.ndarray) -> State:
        """What must be stored beside the solutions at these points, to make them whole again."""

    def contrasts(self, points: np.ndarray) -> np.ndarray:
        """About how far the norm of those errors is from a multiple of the space's. Local."""

    def values(self, points: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        """The outputs (B, S) of exact solutions; NaN for a row of NaN."""
