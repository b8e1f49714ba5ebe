"""A V-cycle for 8 matrices that are not symmetric, in single precision, on GAMG's prolongators.

Gauss-Seidel diverges on the coarse levels of a flow, so incomplete factors are its smoother.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from wrom_hpc.algebra.coarsening import coarsenings_of
from wrom_hpc.algebra.lanes import LANES, LaneFactors, LaneMatrix, convert, new_block
from wrom_hpc.runtime.collective import total
from wrom_hpc.solvers.multigrid import dense_of, prolongators_of


class FlowCycle:
    """For `fine`, which was made of `pattern` and has entries of the size `unit`. Collective."""

    def __init__(self, pc: Any, fine: LaneMatrix, pattern: Any, unit: float) -> None:
        self.comm, self._unit, prolongators = pc.comm.tompi4py(), unit, prolongators_of(pc)
        self._up = [LaneMatrix(each).rounded(1.0) for each in prolongators]
        self._coarsenings = coarsenings_of(pattern, prolongators)
        self._exact = [fine, *(LaneMatrix(each.coarse, wide=True) for each in self._coarsenings)]
        self._matrices = [each.rounded(1 / unit) for each in self._exact[:-1]]
        self._factors = [LaneFactors(each) for each in self._matrices]
        self._blocks = [[new_block(each.size, "f4") for _ in range(3)] for each in self._exact]
        self._coarse_rows = slice(*self._coarsenings[-1].coarse.getOwnershipRange())

    def adapt(self) -> None:
        """Follow the fine level's values."""
        for coarsening, pair in zip(self._coarsenings, pairwise(self._exact), strict=True):
            coarsening.apply(*(each.values for each in pair))
        for exact, rounded, factors in zip(
            self._exact, self._matrices, self._factors, strict=False
        ):
            exact.rounded(1 / self._unit, rounded)
            factors.renew()
        coarsest, values = self._coarsenings[-1].coarse, self._exact[-1].values / self._unit
        dense = np.array([dense_of(coarsest, each) for each in values.T])
        try:
            self._inverses = np.linalg.inv(dense)[:, self._coarse_rows]
        except np.linalg.LinAlgError:  # the Krylov method then fails, on all ranks
            self._inverses = np.nan * dense[:, self._coarse_rows]

    def apply(self, load: np.ndarray, x: np.ndarray) -> None:
        """x = B load, for blocks. A load of length 1, as GMRES has them, suits the precision."""
        convert(load, 1.0, self._blocks[0][0])
        convert(self._descend(0), 1 / self._unit, x)

    def _descend(self, level: int) -> np.ndarray:
        load, x, rest = self._blocks[level]
        if level == len(self._matrices):
            whole = np.zeros((self._inverses.shape[2], LANES))
            whole[self._coarse_rows] = load
            with np.errstate(all="ignore"):
                x[:] = (self._inverses @ total(self.comm, whole).T[..., None])[..., 0].T
            return x
        matrix, factors, up = self._matrices[level], self._factors[level], self._up[level]
        factors.solve(load, x)
        matrix.restrict_residual(up, load, x, self._blocks[level + 1][0])
        up.multiply(self._descend(level + 1), x, x)
        matrix.multiply(x, rest, load, -1.0)
        factors.solve(rest, rest, x)
        return x
