"""Solutions, outputs and error indicators of a model with a quadrature, at points (M, K)."""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from wrom_hpc.errors import NoSolution
from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.online.data import ModelData, affine_outputs
from wrom_hpc.online.quadrature import newton
from wrom_hpc.online.quadrature.blind_spots import BlindSpots
from wrom_hpc.online.quadrature.equations import Equations, batches

_BLIND_SPOTS: WeakKeyDictionary[ModelData, BlindSpots | None] = WeakKeyDictionary()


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
        raise NoSolution(
            f"the model has no stable solution at {point}{others}, as in a thermal runaway, or "
            'none with a positive conductivity; leave such points out. outputs(failures="nan") and '
            "wrom evaluate --failures nan mark them",
            failed.tolist(),
        )
    keys = " or ".join(f"problem.{term.key}" for term in data.quadrature.terms[:4])
    raise NoSolution(
        f"the model has no solution at {point}{others}, since {keys} is not positive and finite "
        "there; keep the parameters where it is",
        failed.tolist(),
    )


def indicators(
    data: ModelData, points: np.ndarray, sizes: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates, without proof, of the errors (sizes, M) and of the outputs' (sizes, M, S).

    Each is the distance to the whole model, plus that one's error. That is scaled from how much
    its last modes still change, by the rate at which the training set's error fell over them.
    """
    states, _, errors, of_outputs = _compared(data, points, sizes)
    require_solutions(data, points, states)
    if data not in _BLIND_SPOTS:
        _BLIND_SPOTS[data] = _blind_spots(data)
    if spots := _BLIND_SPOTS[data]:
        missed = spots.at(data, states)
        errors, of_outputs = errors + missed[0], of_outputs + missed[1]
    return errors, of_outputs


def _blind_spots(data: ModelData) -> BlindSpots | None:
    if data.checks is None:
        return None
    points = np.vstack([each.points for each in (data.checks, data.validation) if each])
    states, outputs, _, (of_outputs,) = _compared(data, points, [data.operator.shape[1]])
    return BlindSpots.of(data, states, outputs, of_outputs)


def _compared(data: ModelData, points: np.ndarray, sizes: Sequence[int]) -> tuple[np.ndarray, ...]:
    """The whole model's solutions and outputs, and the estimates that its own modes give."""
    quadrature, whole = data.quadrature, data.operator.shape[1]
    assert quadrature is not None and quadrature.indicator is not None
    coarser, factors = quadrature.indicator
    solutions, outputs = at_sizes(data, points, [whole, *coarser.astype(int), *sizes])
    rest = 1 + len(coarser)

    def estimates(distances: np.ndarray) -> np.ndarray:
        own = np.sqrt(np.tensordot(factors**2, np.nan_to_num(distances[1:rest]) ** 2, 1))
        return np.nan_to_num(distances[rest:], nan=np.inf, posinf=np.inf) + own

    noise = 0.0 if data.resolution is None else data.resolution
    errors = estimates(np.linalg.norm(solutions - solutions[0], axis=2))
    return solutions[0], outputs[0], errors, estimates(np.abs(outputs - outputs[0])) + noise
