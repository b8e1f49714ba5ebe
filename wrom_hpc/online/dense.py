"""Solve the small Galerkin systems of many parameter points at once."""

import numpy as np

from wrom_hpc.errors import WromError
from wrom_hpc.online.kernel import compiled_solver

# A smaller batch does not pay for a compilation. Past this size the kernel's interleaved
# matrices leave the processor's cache, and LAPACK catches up.
_KERNEL_LEAST_POINTS = 256
_KERNEL_MOST_SIZE = 200
_CHUNK_ENTRIES = 2**21


class NotPositiveDefinite(WromError):
    """The system of the point in row `index` of the batch has no Cholesky factor."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


def solve(
    operator: np.ndarray, load: np.ndarray, theta: np.ndarray, load_coefficients: np.ndarray
) -> np.ndarray:
    """Solve (sum_q theta_q operator_q) c = sum_p load_coefficients_p load_p at each point.

    operator (Q, n, n), symmetric; load (P, n); theta (M, Q); load_coefficients (M, P) -> (M, n).
    """
    vectors = np.ascontiguousarray(load_coefficients @ load, dtype=float)
    operator = np.ascontiguousarray(operator, dtype=float)
    theta = np.ascontiguousarray(theta, dtype=float)
    count, size = vectors.shape
    if theta.shape != (count, len(operator)) or operator.shape[1:] != (size, size):
        raise ValueError(
            f"operator {operator.shape}, theta {theta.shape} and loads {vectors.shape} do not fit"
        )
    if not vectors.size:
        return vectors

    suits_kernel = count >= _KERNEL_LEAST_POINTS and size <= _KERNEL_MOST_SIZE
    if suits_kernel and (kernel := compiled_solver()):
        solved = kernel(count, size, len(operator), operator, theta, vectors)
        if solved < 0:
            raise MemoryError(f"no memory for reduced systems of size {size}")
    else:
        solved = _solve_with_lapack(operator, theta, vectors)
    if solved < count:
        raise NotPositiveDefinite(
            "the reduced operator is not positive definite for the coefficients "
            f"{np.array2string(theta[solved], precision=6, threshold=20, max_line_width=999)}; "
            "the problem must be coercive at every parameter point",
            solved,
        )
    return vectors


def _solve_with_lapack(operator: np.ndarray, theta: np.ndarray, vectors: np.ndarray) -> int:
    """Overwrite `vectors` with the solutions, and return how many leading ones succeeded."""
    from scipy.linalg.lapack import dposv

    size = vectors.shape[1]
    terms = operator.reshape(len(operator), size * size)
    step = max(1, _CHUNK_ENTRIES // size**2)
    for start in range(0, len(vectors), step):
        matrices = (theta[start : start + step] @ terms).reshape(-1, size, size)
        for index, matrix in enumerate(matrices, start):
            # The transpose is in Fortran's order, so LAPACK works on it without a copy.
            factor, vectors[index], status = dposv(matrix.T, vectors[index], lower=1, overwrite_a=1)
            if status or not factor[-1, -1] > 0:
                return index
    return len(vectors)
