"""What a model computes at a chunk of points (M, K), which the caller has checked."""

import numpy as np

from wrom_hpc.errors import InputError, WromError
from wrom_hpc.online import dense
from wrom_hpc.online.certificate import Certificate
from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.online.data import ModelData, affine_outputs
from wrom_hpc.online.quadrature import results

NO_BOUND = (
    "this model has no error bound, because it was built with reduction.certify = false; "
    "run the study again with reduction.certify = true"
)


def require_bound(data: ModelData) -> None:
    if data.bound_kind is None:
        raise WromError(NO_BOUND)


def certificate_of(data: ModelData) -> Certificate:
    """The model's certificate, or an error that says why there is none."""
    if data.certificate is None:
        raise WromError(NO_BOUND)
    return data.certificate


def not_positive_definite(data: ModelData, point: np.ndarray) -> InputError:
    mend = "keep the parameters where the problem is coercive"
    return InputError(
        "the reduced operator is not positive definite at "
        f"{describe_point(data.parameters.names, point)}; "
        + ("lower problem.interpolation.tolerance, or " + mend if data.approximate else mend)
    )


def solutions(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    """The coefficients of the first `size` modes: (M, size)."""
    if data.quadrature:
        return results.solved(data, points, size, with_outputs=False)[0]
    return _solve(data, points, size)[2]


def outputs(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    """The outputs, the lifting's part included: (M, S)."""
    return solutions_and_outputs(data, points, size)[1]


def solutions_and_outputs(
    data: ModelData, points: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    if data.quadrature:
        return results.solved(data, points, size)
    theta, load, reduced = _solve(data, points, size)
    return reduced, affine_outputs(data, theta, load, data.coefficients.lifting(points), reduced)


def error_bounds(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    """Bounds of the solutions' errors: (M,)."""
    if data.quadrature:
        return results.indicators(data, points, [size])[0][0]
    certificate = certificate_of(data)
    theta, load, reduced = _solve(data, points, size)
    return certificate.error_bounds(theta, np.add(*certificate.measure(theta, load, reduced)))


def nested_error_bounds(data: ModelData, points: np.ndarray) -> np.ndarray:
    """`error_bounds` for the sizes 1 to N: (M, N)."""
    sizes = range(1, data.operator.shape[1] + 1)
    if data.quadrature:
        return results.indicators(data, points, sizes)[0].T
    return np.reshape([error_bounds(data, points, n) for n in sizes], (-1, len(points))).T


def rounding_bounds(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    """The part of `error_bounds` that allows for round-off in the assembled terms: (M,)."""
    if data.quadrature:
        return np.zeros(len(points))
    certificate = certificate_of(data)
    theta, load, reduced = _solve(data, points, size)
    return certificate.error_bounds(theta, certificate.measure(theta, load, reduced)[1])


def output_bounds(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    """Bounds of the outputs' errors: (M, S)."""
    if data.quadrature:
        return results.indicators(data, points, [size])[1][0]
    certificate = certificate_of(data)
    theta, load, reduced = _solve(data, points, size)
    residuals, roundings = certificate.measure(theta, load, reduced)
    bounds = certificate.output_bounds(theta, load, residuals, roundings)
    if data.fluxes and certificate.flux_norms is not None and data.resolution is not None:
        steps = np.abs(theta - data.coefficients.operator(data.parameters.mean[None]))
        *terms, at_mean, plain = certificate.flux_norms.T
        norms = steps @ terms + at_mean
        errors = certificate.error_bounds(theta, residuals + roundings)[:, None]
        errors = np.multiply(errors, norms, out=np.zeros(norms.shape), where=norms > 0)
        errors += np.outer(roundings, plain)  # the correction is itself rounded
        bounds[:, data.fluxes.indices] = errors + data.resolution[data.fluxes.indices]
    return bounds


def _solve(
    data: ModelData, points: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The operator's coefficients (M, Q), the load's (M, P), and the solutions (M, size)."""
    theta = data.coefficients.operator(points)
    load = data.coefficients.load(points, theta)
    try:
        reduced = dense.solve(data.operator[:, :size, :size], data.load[:, :size], theta, load)
    except dense.NotPositiveDefinite as error:
        raise not_positive_definite(data, points[error.index]) from error
    return theta, load, reduced
