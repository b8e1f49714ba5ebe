"""The residual's table from random test vectors, where a whole one would cost too much.

Each row tests all terms with a Gaussian vector whose covariance is at least the dual norm's matrix;
see `sketch`. For any one residual the mean square of 256 rows is then its squared norm, or more,
times a chi-squared variable over 256. By Chernoff's bound that factor is below 0.35 with a
probability under 1e-22. So neither the solves nor the table's height grow with the terms.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from wrom_hpc.full.affine import AffineModel
from wrom_hpc.galerkin.gram import tested_terms
from wrom_hpc.galerkin.residual import certificate_of
from wrom_hpc.galerkin.sketch import noise_of
from wrom_hpc.online.certificate import Certificate
from wrom_hpc.reduction.space import same_modes
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.riesz import DualNorm

# From so many terms in the residual, the dense algebra of a whole table, which is cubic, takes
# minutes.
MANY_TERMS = 4000
_ROWS, _LEAST_SHARE = 256, 0.35
_STREAM = 11


class SketchedTable:
    """As `Work`. The basis must not depend on its vectors. Collective."""

    total = _ROWS

    def __init__(self, full: AffineModel, basis: np.ndarray, dual: DualNorm) -> None:
        self._full, self._basis, self._dual = full, basis, dual
        self._signature = full.space.signature(basis)
        self._rows = np.zeros((0, len(full.lifting.loads) + len(basis) * full.operator.terms.count))

    def state(self) -> State:
        return State({}, {"rows": self._rows, "modes": self._signature})

    def restore(self, state: State) -> bool:
        if fits := same_modes(self._signature, state.arrays["modes"]):
            self._rows = state.arrays["rows"]
        return fits

    def steps(self) -> Iterator[int]:
        space = self._full.space
        while (start := len(self._rows)) < self.total:
            draw = np.random.default_rng([_STREAM, start, space.team.comm.rank]).standard_normal
            tests = self._dual.apply(noise_of(space.matrix, space.free, space.block, draw))
            self._rows = np.vstack([self._rows, tested_terms(self._full, self._basis, tests)])
            yield len(self._rows)

    def certificate(self) -> Certificate:
        table = self._full.space.team.agree(self._rows) / np.sqrt(_LEAST_SHARE * _ROWS)
        return certificate_of(table, np.linalg.norm(table, axis=0))
