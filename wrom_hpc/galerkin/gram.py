"""The residual's table from the Gram matrix of its terms: quick, and with no vectors to store.

It loses half of the digits, so its diagonal is raised by what round-off may have taken. That
keeps the bound true, and is of no account while the model's errors are far above 1e-6.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from wrom_hpc.full.affine import AffineModel
from wrom_hpc.galerkin.residual import certificate_of, dual_mark
from wrom_hpc.online.certificate import Certificate
from wrom_hpc.online.data import ModelData
from wrom_hpc.reduction.space import same_modes
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.riesz import DualNorm

_DRAWS = 64
# The raised diagonal may be this share of a residual's norm, which then grows by 3%.
_NEGLIGIBLE = 0.25


def tested_terms(full: AffineModel, basis: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """The residual's terms applied to each of the `tests`, as rows of its table. Collective."""
    with_modes = full.operator.transposed.terms.project(tests, basis)[0].T
    with_loads = full.space.products(tests, full.lifting.loads)
    return np.hstack([with_loads, with_modes.reshape(len(tests), -1)])


class Gram:
    """The products of the residual's terms in the dual norm, as `Work`. Collective."""

    def __init__(self, full: AffineModel, basis: np.ndarray, dual: DualNorm) -> None:
        self._full, self._basis, self._dual = full, basis, dual
        self._signature, self._mark = full.space.signature(basis), dual_mark(full.space, dual)
        self.total = len(full.lifting.loads) + len(basis) * full.operator.terms.count
        self._rows = np.zeros((0, self.total))

    def state(self) -> State:
        return State({"dual_norm": self._mark}, {"rows": self._rows, "modes": self._signature})

    def restore(self, state: State) -> bool:
        rows, modes = state.arrays["rows"], state.arrays["modes"]
        fits = same_modes(self._signature, modes)
        same = np.isclose(state.values["dual_norm"], self._mark, rtol=1e-14, atol=0.0)
        if fits := bool(fits and (same or len(rows) == self.total)):
            self._rows = rows
        return fits

    def _functionals(self, start: int, stop: int) -> np.ndarray:
        loads, terms = self._full.lifting.loads, self._full.operator.terms
        first, last = (max(index - len(loads), 0) for index in (start, stop))
        modes = self._basis[first // terms.count : -(-last // terms.count)]
        images = chain.from_iterable(map(terms.apply, modes))
        rows = chain(loads[start:stop], islice(images, first % terms.count, None))
        found = np.empty((stop - start, loads.shape[1]))
        for target, row in zip(found, rows, strict=False):
            target[:] = row
        return found

    def steps(self) -> Iterator[int]:
        step = self._full.space.block
        while (start := len(self._rows)) < self.total:
            images = self._dual.apply(self._functionals(start, min(start + step, self.total)))
            self._rows = np.vstack([self._rows, tested_terms(self._full, self._basis, images)])
            del images
            yield len(self._rows)

    def certificate(self, model: ModelData) -> Certificate | None:
        """The bound's data; None if the model is so good that it needs all digits."""
        full, rows = self._full, self._full.space.team.agree(self._rows)
        norms = np.sqrt(np.abs(np.diag(rows)))
        scales = np.divide(1.0, norms, out=0 * norms, where=norms > 0)
        gram = rows * scales * scales[:, None]
        values = np.linalg.eigvalsh((gram + gram.T) / 2)
        # The two triangles were computed apart, so their difference is twice the round-off.
        asymmetry = np.linalg.norm(gram - gram.T, 2)
        lost = max(2 * asymmetry, 1e-14 * values[-1], -4 * values[0], 1e-15)
        table = np.linalg.cholesky((gram + gram.T) / 2 + lost * np.eye(len(gram))).T * norms

        ((_, states),) = model.states(model.parameters.sample(_DRAWS, seed=0, stream=3))
        thetas, loads, solutions = states.theta, states.load, states.coordinates
        z = np.hstack([loads, -(solutions[:, :, None] * thetas[:, None]).reshape(_DRAWS, -1)])
        raised, residuals = (np.linalg.norm(each, axis=1) for each in (z * norms, z @ table.T))
        if not full.space.team.agree((np.sqrt(lost) * raised <= _NEGLIGIBLE * residuals).all()):
            return None
        return certificate_of(table, norms)
