"""The residual error bound, in the form that is stable under round-off."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wrom_hpc.online.coercivity import Coercivity

_BAND_ROWS = 48
_CHUNK_POINTS = 256


@dataclass(frozen=True, eq=False)
class Certificate:
    """The residual's terms in an orthonormal basis of their Riesz representatives.

    With z = [load coefficients | -c_n theta_q at P + n Q + q], the residual's dual norm is at
    most |table z| + slack . |z|. A smaller basis uses a prefix of the columns.

    table: (R, P + N Q), block upper triangular.
    slack: (P + N Q,), how far each column of the table may be from its term.
    output_norms: (S,), the dual norms of the outputs.
    compliance: (S, P). Where row s is finite, load term p is compliance[s, p] times output s.
    """

    table: np.ndarray
    slack: np.ndarray
    coercivity: Coercivity
    output_norms: np.ndarray
    compliance: np.ndarray

    @cached_property
    def _bands(self) -> list[tuple[int, np.ndarray]]:
        """Bands of rows, each with its first column that is not zero, to skip half the work."""
        bands = []
        for start in range(0, len(self.table), _BAND_ROWS):
            rows = self.table[start : start + _BAND_ROWS]
            if rows.any():
                bands.append((int(rows.any(axis=0).argmax()), rows))
        return bands

    def residual_norms(
        self, theta: np.ndarray, load_coefficients: np.ndarray, solutions: np.ndarray
    ) -> np.ndarray:
        """(M, Q), (M, P), (M, n) -> (M,): the dual norms of the reduced solutions' residuals."""
        terms, loads, size = theta.shape[1], load_coefficients.shape[1], solutions.shape[1]
        width = loads + size * terms
        operator_slack = self.slack[loads:width].reshape(size, terms)
        slack = np.abs(load_coefficients) @ self.slack[:loads]
        slack += np.einsum("mq,mq->m", np.abs(solutions) @ operator_slack, np.abs(theta))
        squares = np.zeros(len(theta))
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
                    squares[chunk] += np.einsum("rm,rm->m", part, part)
        return np.sqrt(squares) + slack

    def error_bounds(self, theta: np.ndarray, residual_norms: np.ndarray) -> np.ndarray:
        """(M, Q), (M,) -> (M,): |residual| / alpha, infinite where alpha > 0 is not proved."""
        alpha = self.coercivity(theta)
        return np.divide(residual_norms, alpha, out=np.full(len(alpha), np.inf), where=alpha > 0)

    def output_bounds(
        self, theta: np.ndarray, load_coefficients: np.ndarray, residual_norms: np.ndarray
    ) -> np.ndarray:
        """(M, Q), (M, P), (M,) -> (M, S).

        Every output's error is at most its dual norm times the error bound. If the load is kappa
        times the output, it is also at most |residual|^2 / (alpha |kappa|).
        """
        errors = self.error_bounds(theta, residual_norms)[:, None]
        compliant = np.isfinite(self.compliance).all(axis=1)
        kappa = np.abs(load_coefficients @ self.compliance[compliant].T)
        factors = np.tile(self.output_norms.astype(float), (len(theta), 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            factors[:, compliant] = np.fmin(factors[:, compliant], residual_norms[:, None] / kappa)
            bounds = factors * errors
        return np.where(np.isnan(bounds), np.inf, bounds)
