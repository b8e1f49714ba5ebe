"""Reduced adjoint problems, which correct an output and bound it by a product of two residuals."""

from dataclasses import dataclass

import numpy as np

from wrom_hpc.online import dense
from wrom_hpc.online.certificate import Certificate


@dataclass(frozen=True, eq=False)
class Dual:
    """A^T z = l, for the output at `index`, on D modes of its own.

    operator: (Q, D, D).
    load: (1, D); or for a flux (Q, D), with the operator's coefficients.
    coupling, coupled_load: (Q, D, N) and (P, D), the model's own terms tested with these modes.
    certificate: of this problem's residual.
    """

    index: int
    is_flux: bool
    operator: np.ndarray
    load: np.ndarray
    coupling: np.ndarray
    coupled_load: np.ndarray
    certificate: Certificate | None = None

    def factors(self, theta: np.ndarray) -> np.ndarray:
        """The coefficients of `load`."""
        return theta if self.is_flux else np.ones((len(theta), 1))

    def solve(self, theta: np.ndarray, size: int | None, symmetric: bool) -> np.ndarray:
        """(M, d), with at most `size` modes."""
        operator, load = self.operator[:, :size, :size], self.load[:, :size]
        return dense.solve(operator, load, theta, self.factors(theta), symmetric)

    def residuals(
        self, theta: np.ndarray, load: np.ndarray, reduced: np.ndarray, size: int
    ) -> np.ndarray:
        """(M, size): the residuals of the model's solutions `reduced`, tested with these modes."""
        images = np.tensordot(reduced, self.coupling[:, :size, : reduced.shape[1]], axes=(1, 2))
        return load @ self.coupled_load[:, :size] - np.einsum("mq,mqd->md", theta, images)
