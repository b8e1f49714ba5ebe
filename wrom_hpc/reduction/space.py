"""The inner product space that the paper's algorithms work in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wrom_hpc.algebra.dof_keys import probes
from wrom_hpc.algebra.vectors import dots, is_huge, multiply
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.team import Team


@dataclass(frozen=True, eq=False)
class Space:
    """Vectors are rows of this rank's n dofs, zero where not `free`. All calls are collective.

    Attributes:
        keys: (n,), see `dof_keys`.
        matrix: the inner product's, a PETSc Mat.
        noise: the norm up to which a solution is only the error of its liftings.
    """

    team: Team
    keys: np.ndarray
    free: np.ndarray
    matrix: Any
    noise: float = 0.0

    @property
    def size(self) -> int:
        return len(self.keys)

    @cached_property
    def block(self) -> int:
        """How many vectors to work on at once: many, unless memory is at stake."""
        return 8 if is_huge(self.matrix) else 32

    def images(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The inner product's matrix times each row."""
        return multiply(self.matrix, rows, out)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The plain products of all rows with all rows."""
        return total(self.team.comm, left @ right.T)

    def norms(self, rows: np.ndarray, images: np.ndarray | None = None) -> np.ndarray:
        images = self.images(rows) if images is None else images
        return np.sqrt(np.abs(dots(self.team.comm, rows, images)))

    def probes(self, count: int) -> np.ndarray:
        """Fixed pseudo-random vectors, the same on any partition."""
        return probes(self.keys, count) * self.free

    def signature(self, basis: np.ndarray) -> np.ndarray:
        """A number for each mode, to tell whether stored results belong to this basis."""
        return self.team.agree(self.products(basis, self.probes(1)[0]))


def same_modes(signature: np.ndarray, stored: np.ndarray, whole: bool = True) -> bool:
    """Whether two signatures agree: on all modes if `whole`, and else on those that both have."""
    count, scale = min(len(signature), len(stored)), np.abs(signature).max(initial=0.0)
    close = np.allclose(signature[:count], stored[:count], rtol=0.0, atol=1e-12 * scale)
    return bool(close) and (len(signature) == len(stored) or not whole)
