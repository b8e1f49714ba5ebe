"""The residual error bound, in the form that is stable under round-off."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wrom_hpc.online.coercivity import Coercivity
from wrom_hpc.online.kernel import compiled_residuals

_BAND_ROWS = 48
_CHUNK_POINTS = 256
_KERNEL_LEAST_POINTS = 256


@dataclass(frozen=True, eq=False)
class Certificate:
    """The residual's terms in an orthonormal basis of their Riesz representatives.

    With z = [load coefficients | -c_n theta_q at P + n Q + q], the residual's dual norm is at
    most |table z| + slack . |z|. A smaller basis uses a prefix of the columns.

    table: (R, P + N Q), block upper triangular.
    slack: (P + N Q,), how far each column of the table may be from its term.
    output_norms: (S,), the dual norms of the outputs.
    compliance: (S, P). Where row s is finite, load term p is compliance[s, p] times output s.
    rounding: (P + N Q,), how far round-off in the assembled terms may move each column. It grows
        with the condition number. None in models that do not store it.
    """

    table: np.ndarray
    slack: np.ndarray
    coercivity: Coercivity
    output_norms: np.ndarray
    compliance: np.ndarray
    rounding: np.ndarray | None = None

    @cached_property
    def _bands(self) -> list[tuple[int, np.ndarray]]:
        """Bands of rows, each with its first column that is not zero, to skip half the work."""
        bands = []
        for start in range(0, len(self.table), _BAND_ROWS):
            rows = self.table[start : start + _BAND_ROWS]
            if rows.any():
                bands.append((int(rows.any(axis=0).argmax()), rows))
        return bands

    @cached_property
    def _margins(self) -> np.ndarray:
        return np.array([self.slack, 0 * self.slack if self.rounding is None else self.rounding])

    def residual_norms(
        self, theta: np.ndarray, load_coefficients: np.ndarray, solutions: np.ndarray
    ) -> np.ndarray:
        """(M, Q), (M, P), (M, n) -> (M,): the dual norms of the reduced solutions' residuals."""
        return self.measure(theta, load_coefficients, solutions)[0]

    def measure(
        self, theta: np.ndarray, load_coefficients: np.ndarray, solutions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`residual_norms`, and what round-off in the terms may add to them."""
        if len(theta) >= _KERNEL_LEAST_POINTS and (kernel := compiled_residuals()):
            sums = np.empty((len(theta), 3))
            arrays = self.table, self._margins, theta, load_coefficients, solutions
            sizes = *solutions.shape, theta.shape[1], load_coefficients.shape[1], *self.table.shape
            if kernel(*sizes, *(np.ascontiguousarray(each, float) for each in arrays), sums):
                raise MemoryError(f"no memory for a residual table of shape {self.table.shape}")
        else:
            sums = self._sums(theta, load_coefficients, solutions)
        return np.sqrt(sums[:, 0]) + sums[:, 1], sums[:, 2]

    def _sums(
        self, theta: np.ndarray, load_coefficients: np.ndarray, solutions: np.ndarray
    ) -> np.ndarray:
        """|table z|^2, slack . |z| and rounding . |z|, (M, 3), as the kernel gives them."""
        terms, loads, size = theta.shape[1], load_coefficients.shape[1], solutions.shape[1]
        width = loads + size * terms
        sums = np.zeros((len(theta), 3))
        for start in range(0, len(theta), _CHUNK_POINTS):
            chunk = slice(start, start + _CHUNK_POINTS)
            count = len(theta[chunk])
            z = np.empty((width, count))
            z[:loads] = load_coefficients[chunk].T
            np.multiply(
                np.ascontiguousarray(solutions[chunk].T)[:, None, :],
                np.ascontiguousarray(-theta[chunk].T),
                out=z[loads:].reshape(size, terms, count),
            )
            for first, rows in self._bands:
                if first < width:
                    part = rows[:, first:width] @ z[first:]
                    sums[chunk, 0] += np.einsum("rm,rm->m", part, part)
            sums[chunk, 1:] = np.abs(z).T @ self._margins[:, :width].T
        return sums

    def error_bounds(self, theta: np.ndarray, residual_norms: np.ndarray) -> np.ndarray:
        """(M, Q), (M,) -> (M,): |residual| / alpha, infinite where alpha > 0 is not proved."""
        alpha = self.coercivity(theta)
        return np.divide(residual_norms, alpha, out=np.full(len(alpha), np.inf), where=alpha > 0)

    def output_bounds(
        self,
        theta: np.ndarray,
        load_coefficients: np.ndarray,
        residual_norms: np.ndarray,
        roundings: np.ndarray,
    ) -> np.ndarray:
        """(M, Q), (M, P), (M,), (M,) -> (M, S).

        Every output's error is at most its dual norm times the error bound. If the load is kappa
        times the output, it is also at most |residual|^2 / (alpha |kappa|). Round-off is not
        orthogonal to the basis, so its part is never squared.
        """
        per_residual = self.error_bounds(theta, np.ones(len(theta)))[:, None]
        compliant = np.isfinite(self.compliance).all(axis=1)
        kappa = np.abs(load_coefficients @ self.compliance[compliant].T)
        factors = np.tile(self.output_norms.astype(float), (len(theta), 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            factors[:, compliant] = np.fmin(factors[:, compliant], residual_norms[:, None] / kappa)
            bounds = per_residual * (
                factors * residual_norms[:, None] + np.outer(roundings, self.output_norms)
            )
        return np.where(np.isnan(bounds), np.inf, bounds)
