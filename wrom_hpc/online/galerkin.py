"""What a model computes at a chunk of points (M, K), which the caller has checked."""

from collections.abc import Callable

import numpy as np

from wrom_hpc.errors import NoSolution, WromError
from wrom_hpc.online import dense
from wrom_hpc.online.certificate import Certificate
from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.online.data import ModelData, affine_outputs
from wrom_hpc.online.duals import Dual
from wrom_hpc.online.quadrature import results

_TYPICAL_DRAWS = 512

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


def not_positive_definite(data: ModelData, points: np.ndarray, failed: list[int]) -> NoSolution:
    mend = "keep the parameters where the problem is coercive"
    return NoSolution(
        "the reduced operator is not positive definite at "
        f"{describe_point(data.parameters.names, points[failed[0]])}; "
        + ("lower problem.interpolation.tolerance, or " + mend if data.approximate else mend),
        failed,
    )


def or_nan(
    function: Callable[[ModelData, np.ndarray, int], np.ndarray],
    data: ModelData,
    points: np.ndarray,
    size: int,
    *shape: int,
) -> np.ndarray:
    """The function's rows, each of this `shape`, with NaN where the model has no solution."""
    found, rows = np.full((len(points), *shape), np.nan), np.arange(len(points))
    while len(rows):
        try:
            found[rows] = function(data, points[rows], size)
            break
        except NoSolution as error:
            rows = np.delete(rows, error.failed)
    return found


def results_or_nan(data: ModelData, points: np.ndarray, size: int) -> list[np.ndarray]:
    """`solutions_and_outputs`, with NaN in both where the model has no solution."""
    if data.quadrature and len(points):  # whose failures are too dear to solve the rest again
        (found,), (values,) = results.at_sizes(data, points, [size])
        both = np.hstack([found[:, :size], values])
        both[~np.isfinite(both).all(axis=1)] = np.nan
    else:
        both = or_nan(_side_by_side, data, points, size, size + len(data.output_names))
    return np.split(both, [size], axis=1)


def _side_by_side(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    return np.hstack(solutions_and_outputs(data, points, size))


def outputs_or_nan(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    return results_or_nan(data, points, size)[1]


def typical_point(data: ModelData) -> np.ndarray:
    """The mean parameter; if the model has no solution there, a draw at which it has."""
    space, size = data.parameters, data.operator.shape[1]
    try:
        solutions(data, space.mean[None], size)
    except NoSolution:
        points = space.sample(_TYPICAL_DRAWS, seed=0, stream=3)
        solved = ~np.isnan(results_or_nan(data, points, size)[0]).any(axis=1)
        if not solved.any():
            raise
        return points[np.argmax(solved)]
    return space.mean


def solutions(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    """The coefficients of the first `size` modes: (M, size)."""
    if data.quadrature:
        return results.solved(data, points, size, with_outputs=False)[0]
    return solved(data, points, size)[2]


def outputs(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    """The outputs, the lifting's part included: (M, S)."""
    return solutions_and_outputs(data, points, size)[1]


def solutions_and_outputs(
    data: ModelData, points: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    if data.quadrature:
        return results.solved(data, points, size)
    theta, load, reduced = solved(data, points, size)
    values = affine_outputs(data, theta, load, data.coefficients.lifting(points), reduced)
    for dual in data.duals:
        z = dual_solutions(data, dual, points, theta, size)
        residuals = dual.residuals(theta, load, reduced, z.shape[1])
        values[:, dual.index] += np.einsum("md,md->m", z, residuals)
    return reduced, values


def dual_solutions(
    data: ModelData, dual: Dual, points: np.ndarray, theta: np.ndarray, size: int
) -> np.ndarray:
    """With as many modes as the model uses; with all, if it uses all of its own."""
    try:
        return dual.solve(theta, size if size < data.operator.shape[1] else None, data.symmetric)
    except dense.NotPositiveDefinite as error:
        raise not_positive_definite(data, points, error.failed) from error


def error_bounds(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    """Bounds of the solutions' errors: (M,)."""
    if data.quadrature:
        return results.indicators(data, points, [size])[0][0]
    certificate = certificate_of(data)
    theta, load, reduced = solved(data, points, size)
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
    theta, load, reduced = solved(data, points, size)
    return certificate.error_bounds(theta, certificate.measure(theta, load, reduced)[1])


def output_bounds(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    """Bounds of the outputs' errors: (M, S)."""
    if data.quadrature:
        return results.indicators(data, points, [size])[1][0]
    certificate = certificate_of(data)
    theta, load, reduced = solved(data, points, size)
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
    for dual in data.duals:
        assert dual.certificate is not None and data.resolution is not None
        z = dual_solutions(data, dual, points, theta, size)
        own = np.add(*dual.certificate.measure(theta, dual.factors(theta), z))
        errors = certificate.error_bounds(theta, own)
        # The correction has the terms' round-off too, which meets all of z and not just its error.
        with np.errstate(invalid="ignore"):
            sharp = (residuals + roundings) * errors + roundings * np.linalg.norm(z, axis=1)
        if dual.is_flux:
            assert data.fluxes is not None and certificate.flux_norms is not None
            plain = certificate.flux_norms[list(data.fluxes.indices).index(dual.index), -1]
            sharp += roundings * plain + data.resolution[dual.index]
        bounds[:, dual.index] = np.where(np.isnan(sharp), np.inf, sharp)
    return bounds


def solved(
    data: ModelData, points: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The operator's coefficients (M, Q), the load's (M, P), and the solutions (M, size)."""
    theta = data.coefficients.operator(points)
    load = data.coefficients.load(points, theta)
    try:
        reduced = dense.solve(
            data.operator[:, :size, :size], data.load[:, :size], theta, load, data.symmetric
        )
    except dense.NotPositiveDefinite as error:
        raise not_positive_definite(data, points, error.failed) from error
    return theta, load, reduced
