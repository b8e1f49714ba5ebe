"""A lower bound of the coercivity constant at any parameter, from a few stored numbers."""

from dataclasses import dataclass

import numpy as np

_MOST_TRIALS = 12


@dataclass(frozen=True, eq=False)
class Coercivity:
    """What is known about A(theta) = sum_q theta_q A_q against the inner product X.

    A(reference) >= constant X, and lower_q X <= A_q <= upper_q X, with arrays of shape (Q,).
    If not `rigorous`, only `constant` is used, as an estimate for every parameter.
    """

    reference: np.ndarray
    constant: float
    lower: np.ndarray
    upper: np.ndarray
    rigorous: bool

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """(M, Q) -> (M,). A result of zero or less means that nothing is proved there.

        For any t >= 0 and d = theta - t reference,
        alpha >= t constant + sum_q min(d_q lower_q, d_q upper_q). This is concave and piecewise
        linear in t, so the best t is zero or one of the ratios theta_q / reference_q.
        """
        if not self.rigorous:
            return np.full(len(theta), float(self.constant))
        if (self.reference > 0).all() and not self.lower.any() and np.isinf(self.upper).all():
            return self.constant * (theta / self.reference).min(axis=1)

        moves = self.reference != 0
        scale = np.where(moves, self.reference, 1.0)
        ratios = theta / scale
        kinks = np.sort(np.maximum(ratios[:, moves], 0.0), axis=1)
        count = kinks.shape[1]
        trials = np.linspace(0, count - 1, min(count, _MOST_TRIALS)).round().astype(int)
        best = np.full(len(theta), -np.inf)
        for t in (np.zeros(len(theta)), *kinks.T[trials]):
            # In this form d is exactly zero at its own kink, where `upper` may be infinite.
            d = scale * (ratios - t[:, None] * moves)
            extreme = np.where(d > 0, self.lower, np.where(d < 0, self.upper, 0.0))
            best = np.maximum(best, t * self.constant + (d * extreme).sum(axis=1))
        return best
