"""Solutions, outputs and error indicators of a model with a quadrature, at points (M, K)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.online.data import ModelData, affine_outputs
from wrom_hpc.online.quadrature import newton
from wrom_hpc.online.quadrature.equations import Equations, batches


def at_sizes(
    data: ModelData, points: np.ndarray, sizes: Sequence[int], with_outputs: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Solutions (sizes, M, N), padded with zeros, and outputs (sizes, M, S); NaN where it fails."""
    solutions = np.zeros((len(sizes), len(points), data.operator.shape[1]))
    outputs = np.zeros((len(sizes), len(points), len(data.output_names) * with_outputs))
    falling = sorted(set(sizes), reverse=True)
    for part in batches(data, len(points)):
        equations = Equations(data, points[part])
        for size, found in zip(falling, newton.solutions(equations, falling), strict=True):
            where = np.equal(sizes, size)
            solutions[where, part, :size] = found
            if with_outputs:
                given = equations.theta, equations.load, equations.gammas
                values = affine_outputs(data, *given, found)
                if data.fluxes:
                    values[:, data.fluxes.indices] += equations.fluxes(found)
                outputs[where, part] = values
    return solutions, outputs


def solved(
    data: ModelData, points: np.ndarray, size: int, with_outputs: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Solutions (M, size) and outputs (M, S), or an error that names a point without any."""
    (solutions,), (outputs,) = at_sizes(data, points, [size], with_outputs)
    require_solutions(data, points, np.hstack([solutions, outputs]))
    return solutions[:, :size], outputs


def require_solutions(data: ModelData, points: np.ndarray, results: np.ndarray) -> None:
    assert data.quadrature is not None
    if not len(failed := np.flatnonzero(~np.isfinite(results).all(axis=1))):
        return
    point = describe_point(data.parameters.names, points[failed[0]])
    others = f", nor at {len(failed) - 1:,} more points of its batch" * (len(failed) > 1)
    if data.quadrature.nonlinear:
        raise InputError(
            f"the model's Newton method does not converge at {point}{others}; the problem may have "
            "no solution there, or none with a positive conductivity: keep the parameters where it "
            "has one, or raise reduction.size"
        )
    keys = " or ".join(f"problem.{term.key}" for term in data.quadrature.terms[:4])
    raise InputError(
        f"the model has no solution at {point}{others}, since {keys} is not positive and finite "
        "there; keep the parameters where it is"
    )


def indicators(
    data: ModelData, points: np.ndarray, sizes: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates, without proof, of the errors (sizes, M) and of the outputs' (sizes, M, S).

    Each is the distance to the whole model, plus that one's error. That is scaled from how much
    its last modes still change, by the rate at which the training set's error fell over them.
    """
    quadrature, whole = data.quadrature, data.operator.shape[1]
    assert quadrature is not None and quadrature.indicator is not None
    coarser, factors = quadrature.indicator
    solutions, outputs = at_sizes(data, points, [whole, *coarser.astype(int), *sizes])
    require_solutions(data, points, solutions[0])
    rest = 1 + len(coarser)

    def estimates(distances: np.ndarray) -> np.ndarray:
        own = np.sqrt(np.tensordot(factors**2, np.nan_to_num(distances[1:rest]) ** 2, 1))
        return np.nan_to_num(distances[rest:], nan=np.inf, posinf=np.inf) + own

    noise = 0.0 if data.resolution is None else data.resolution
    errors = estimates(np.linalg.norm(solutions - solutions[0], axis=2))
    return errors, estimates(np.abs(outputs - outputs[0])) + noise
