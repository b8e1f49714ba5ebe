"""Quadrature rules in one variable: (nodes (n,), weights (n,)), with weights that sum to 1."""

import numpy as np
from scipy.linalg import eigh_tridiagonal

Rule = tuple[np.ndarray, np.ndarray]


def _golub_welsch(diagonal: np.ndarray, off_diagonal: np.ndarray) -> Rule:
    """The Gauss rule of a Jacobi matrix. It needs no normalising constant, so none overflows."""
    if len(diagonal) == 1:
        return diagonal, np.ones(1)
    nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal, lapack_driver="stev")
    weights = vectors[0] ** 2
    return nodes, weights / weights.sum()


def symmetrised(rule: Rule) -> Rule:
    """A rule for an even density, rid of the round-off that breaks its symmetry."""
    nodes, weights = rule
    return (nodes - nodes[::-1]) / 2, (weights + weights[::-1]) / 2


def gauss_jacobi(count: int, alpha: float = 1.0, beta: float = 1.0) -> Rule:
    """The Gauss rule for the density (1 + t)^(alpha - 1) (1 - t)^(beta - 1) on [-1, 1]."""
    total = alpha + beta
    n = np.arange(1.0, count)
    diagonal = np.append(1 / total, (total - 2) / ((2 * n - 2 + total) * (2 * n + total)))
    # The general term is 0/0 at n = 1 when alpha + beta = 1, so that one stands apart.
    first = 4 * alpha * beta / (total**2 * (total + 1))
    n = n[1:]
    s = 2 * n - 2 + total
    others = 4 * n * (n - 1 + alpha) * (n - 1 + beta) * (n - 2 + total) / (s**2 * (s * s - 1))
    rule = _golub_welsch((alpha - beta) * diagonal, np.sqrt(np.append(first, others)))
    return symmetrised(rule) if alpha == beta else rule


def gauss_of_measure(count: int, points: np.ndarray, masses: np.ndarray) -> Rule:
    """The Gauss rule of a discrete probability measure of far more than `count` points.

    The Lanczos process on diag(points), started from sqrt(masses), gives its Jacobi matrix.
    """
    centre = masses @ points
    scale = np.abs(points - centre).max()
    points = (points - centre) / scale
    basis = np.zeros((count, len(points)))
    diagonal, norms = np.zeros(count), np.zeros(count)
    vector = np.sqrt(masses)
    for step in range(count):
        norms[step] = np.linalg.norm(vector)
        basis[step] = vector / norms[step]
        vector = points * basis[step]
        diagonal[step] = vector @ basis[step]
        for _ in range(2):
            vector -= (basis[: step + 1] @ vector) @ basis[: step + 1]
    nodes, weights = _golub_welsch(diagonal, norms[1:])
    return centre + scale * nodes, weights


def composite_gauss(edges: np.ndarray, order: int = 16) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes on each panel between `edges`, and their weights for dx."""
    nodes, weights = gauss_jacobi(order)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights).ravel()


def clenshaw_curtis(count: int) -> Rule:
    """The interpolatory rule on the extrema of a Chebyshev polynomial on [-1, 1]."""
    if count == 1:
        return np.zeros(1), np.ones(1)
    intervals = count - 1
    # The weights are the cosine transform of the means of T_k, which are 1 / (1 - k^2) for even k.
    means = np.zeros(count)
    means[::2] = 1 / (1 - np.arange(0.0, count, 2) ** 2)
    weights = 2 * np.fft.irfft(means, 2 * intervals)[:count]
    weights[[0, -1]] /= 2
    return symmetrised((np.sin(np.pi * (np.arange(count) / intervals - 0.5)), weights))


def trapezoid(count: int) -> Rule:
    """Equally spaced nodes on [-1, 1], its ends included; a single one is the midpoint."""
    if count == 1:
        return np.zeros(1), np.ones(1)
    weights = np.full(count, 1 / (count - 1))
    weights[[0, -1]] /= 2
    return symmetrised((np.linspace(-1, 1, count), weights))


def mapped(rule: Rule, bounds: tuple[float, float]) -> Rule:
    """A rule on [-1, 1] moved to `bounds`, so that the ends and the midpoint land exactly."""
    nodes, weights = rule
    lower, upper = bounds
    return np.clip(lower * (1 - nodes) / 2 + upper * (1 + nodes) / 2, lower, upper), weights
