"""The residual's table from the Gram matrix of its terms: quick, and with no vectors to store.

It loses half of the digits, so its diagonal is raised by what round-off may have taken. That
keeps the bound true, and is of no account while the model's errors are far above 1e-6.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from wrom_hpc.online import galerkin
from wrom_hpc.online.certificate import Certificate
from wrom_hpc.online.data import ModelData
from wrom_hpc.reduction.residual import BLOCK, certificate_of, dual_mark, same_modes, signature
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.riesz import DualNorm
from wrom_hpc.solvers.truth import Truth

_DRAWS = 64
# The raised diagonal may be this share of a residual's norm, which then grows by 3%.
_NEGLIGIBLE = 0.25


class Gram:
    """The products of the residual's terms in the dual norm, as `Work`. Collective."""

    def __init__(self, truth: Truth, basis: np.ndarray, dual: DualNorm) -> None:
        self._truth, self._basis, self._dual = truth, basis, dual
        self._signature, self._mark = (
            truth.team.agree(signature(truth, basis)),
            dual_mark(truth, dual),
        )
        self.total = len(truth.loads) + len(basis) * truth.terms.count
        self._rows = np.zeros((0, self.total))

    def state(self) -> State:
        return State({"dual_norm": self._mark}, {"rows": self._rows, "modes": self._signature})

    def restore(self, state: State) -> bool:
        rows, modes = state.arrays["rows"], state.arrays["modes"]
        fits = len(modes) == len(self._signature) and same_modes(self._signature, modes)
        same = np.isclose(state.values["dual_norm"], self._mark, rtol=1e-14, atol=0.0)
        if fits := bool(fits and (same or len(rows) == self.total)):
            self._rows = rows
        return fits

    def _functionals(self, start: int, stop: int) -> np.ndarray:
        loads, terms = self._truth.loads, self._truth.terms
        first, last = (max(index - len(loads), 0) for index in (start, stop))
        modes = self._basis[first // terms.count : -(-last // terms.count)]
        images = np.concatenate([loads[:0], *map(terms.apply, modes)])
        images = images[first % terms.count :][: last - first]
        return np.concatenate([loads[start:stop], images]) if start < len(loads) else images

    def steps(self) -> Iterator[int]:
        truth = self._truth
        while (start := len(self._rows)) < self.total:
            images = self._dual.apply(self._functionals(start, min(start + BLOCK, self.total)))
            with_modes = truth.discretisation.transposed.project(images, self._basis)[0].T
            rows = [total(truth.comm, images @ truth.loads.T), with_modes.reshape(len(images), -1)]
            self._rows = np.vstack([self._rows, np.hstack(rows)])
            yield len(self._rows)

    def certificate(self, model: ModelData) -> Certificate | None:
        """The bound's data; None if the model is so good that it needs all digits."""
        truth, rows = self._truth, self._truth.team.agree(self._rows)
        norms = np.sqrt(np.abs(np.diag(rows)))
        scales = np.divide(1.0, norms, out=0 * norms, where=norms > 0)
        gram = rows * scales * scales[:, None]
        values = np.linalg.eigvalsh((gram + gram.T) / 2)
        # The two triangles were computed apart, so their difference is twice the round-off.
        asymmetry = np.linalg.norm(gram - gram.T, 2)
        lost = max(2 * asymmetry, 1e-14 * values[-1], -4 * values[0], 1e-15)
        table = np.linalg.cholesky((gram + gram.T) / 2 + lost * np.eye(len(gram))).T * norms

        points = truth.parameters.sample(_DRAWS, seed=0, stream=3)
        thetas, loads = truth.coefficients.operator(points), truth.coefficients.load(points)
        solutions = galerkin.solutions(model, points, len(self._basis))
        z = np.hstack([loads, -(solutions[:, :, None] * thetas[:, None]).reshape(_DRAWS, -1)])
        raised, residuals = (np.linalg.norm(each, axis=1) for each in (z * norms, z @ table.T))
        if not truth.team.agree((np.sqrt(lost) * raised <= _NEGLIGIBLE * residuals).all()):
            return None
        return certificate_of(truth, self._dual, table, norms)
