"""What round-off in the assembled terms can do to a solution, and so to its outputs.

An entry of A_q may be off by eps of its size. That leaves a residual of up to eps |A_q| |v| for
a vector v, whose dual norm grows with the condition number. It is taken with every sign alike,
since on a regular mesh the errors are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wrom_hpc.algebra.vectors import dots
from wrom_hpc.online import galerkin
from wrom_hpc.online.data import ModelData
from wrom_hpc.problems.affine import background_of
from wrom_hpc.reduction.outputs import given_fluxes
from wrom_hpc.runtime.collective import bounding_box, largest, total
from wrom_hpc.solvers.riesz import DualNorm
from wrom_hpc.solvers.truth import Truth

_EPS = np.finfo(float).eps / 2
_BLOCK = 16
_DRAWS = 32
# The share of the solution's norm below which a change in an output is the solvers' noise.
_SOLVER_NOISE = 1e-10
# The like for a flux, which feels the solver's error and the coordinates' last digits more.
_FLUX_NOISE = 1e-8
_LEAST_RANGE = 1e-4  # of the boundary data, so that a uniform solution has a scale too


def rounding_allowances(truth: Truth, basis: np.ndarray, dual: DualNorm) -> np.ndarray:
    """The certificate's `rounding`, (P + N Q,). Collective.

    It counts the liftings with their levels, so it also covers a plain solve of the problem.
    """
    terms = truth.terms
    blocks = (range(terms.count)[start : start + _BLOCK] for start in range(0, terms.count, _BLOCK))
    weights = np.concatenate([dual.norms(terms.magnitudes(block)) for block in blocks])
    sources = dual.norms(np.abs(truth.discretisation.sources))
    lifted, modes = (terms.peaks(rows) * weights for rows in (truth.lifting, basis))
    return _EPS * np.concatenate([sources, lifted.T.ravel(), modes.ravel()])


@dataclass(frozen=True)
class Noise:
    """`resolution` (S,) as in `ModelData`, and the most that round-off may be of the solution.

    `scales` (S,) is what the solution's range makes of each output. For a flux it is the flow that
    the solution's peak would drive, or what the sources supply if that is less.
    """

    resolution: np.ndarray
    share: float
    scales: np.ndarray


def _flux_terms(truth: Truth, points: np.ndarray, peak: float) -> np.ndarray:
    """The sum of the sizes of each flux's terms, which largely cancel. Collective."""
    fluxes = truth.discretisation.fluxes
    weights = [np.abs(truth.mean_theta) @ abs(rows).sum(axis=1).ravel() for rows in fluxes.rows]
    given = np.abs(truth.coefficients.load(points)).mean(axis=0) @ np.abs(given_fluxes(truth)).T
    return peak * total(truth.comm, np.array(weights)) + given


def _lifted_range(truth: Truth, points: np.ndarray) -> float:
    """From the least to the largest value that boundary data and level take there. Collective."""
    fields = (gammas @ truth.lifting for gammas in truth.coefficients.lifting(points))
    ends = np.array([[each.min(), each.max()] for each in fields if each.size]).reshape(-1, 1)
    lower, upper = bounding_box(truth.comm, ends)
    return float(upper[0] - lower[0])


def _supply(truth: Truth, points: np.ndarray) -> float:
    """What the loads put in or take out, counted from the level; inf without any. Collective."""
    discretisation, coefficients = truth.discretisation, truth.coefficients
    level = background_of(discretisation.problem).level or 0.0
    ones = discretisation.constant_images() if level else None
    sums = np.zeros(2)
    for phi, theta in zip(coefficients.source(points), coefficients.operator(points), strict=True):
        load = phi @ discretisation.sources
        rest = load if ones is None else load - level * theta @ ones
        sums += np.abs(rest).sum(), np.abs(load).sum()
    supply, whole = total(truth.comm, sums) / len(points)
    return float(supply) if supply > _SOLVER_NOISE * whole else np.inf


def numerical_noise(truth: Truth, basis: np.ndarray, model: ModelData, tolerance: float) -> Noise:
    """Estimates near the mean parameter. Collective."""
    comm, mean = truth.comm, galerkin.typical_point(model)[None]
    thetas = truth.coefficients.operator(
        points := truth.parameters.sample(_DRAWS, seed=0, stream=3)
    )
    points = points[np.argsort(truth.contrasts(thetas))[: _DRAWS // 2]]  # those like the mean
    # Any of them may lack a solution, and validation will say so.
    coordinates = galerkin.results_or_nan(model, points, len(basis))[0]
    if not len(coordinates := coordinates[~np.isnan(coordinates).any(axis=1)]):
        coordinates = galerkin.solutions(model, mean, len(basis))
    coordinates = comm.bcast(coordinates)
    typical = np.sqrt(np.mean(coordinates**2, axis=0))
    matrix = np.tensordot(truth.mean_theta, model.operator, 1)
    energy = np.sqrt(np.abs(typical**2 @ np.diag(matrix)))
    swing = np.abs(truth.coefficients.lifting(points)).mean(axis=0) @ truth.lifted.swings
    sizes = np.sqrt(typical**2 @ basis**2) if basis.size else np.zeros(truth.size)
    outputs = truth.discretisation.outputs * truth.terms.free
    fluxes = truth.discretisation.fluxes.indices
    outputs[fluxes] = truth.mean_fluxes
    is_symmetric = truth.discretisation.is_symmetric
    operator = truth.mean_matrix if is_symmetric else truth.matrix(truth.mean_theta)
    diagonal = np.abs(operator.getDiagonal().array_r) * truth.terms.free
    loads = np.vstack([outputs, 2 * _EPS * diagonal * (sizes + swing)])
    solutions = truth.team.together(lambda: truth.solve_at_mean(loads, 0.1)[0])
    *output_norms, rounding = np.sqrt(np.abs(dots(comm, loads, solutions)))
    if not is_symmetric:
        energy, rounding = np.linalg.norm(typical), truth.norms(solutions[-1:])[0]
        output_norms = truth.dual_norm(0.5).norms(outputs).tolist()
    noise = max(_SOLVER_NOISE, 0.01 * tolerance) * energy + 3 * truth.lifted.noise + rounding / 4
    peak = largest(comm, sizes.max(initial=0.0)) + swing
    share = largest(comm, np.abs(solutions[-1]).max(initial=0.0)) / (peak or 1.0)
    weights = total(comm, np.abs(outputs).sum(axis=1))
    # A mesh file's coordinates, and with them the lifting, are seldom exact to more digits.
    lifted = _SOLVER_NOISE * swing * weights
    lifted[fluxes] = 8 * _EPS * _flux_terms(truth, points, peak)
    lifted[fluxes] += _FLUX_NOISE * np.abs(galerkin.outputs(model, mean, len(basis))[0, fluxes])
    # The liftings' swings hold the level, which cancels in their sum.
    scales = weights * (peak - swing + max(_lifted_range(truth, points), _LEAST_RANGE * swing))
    if fluxes and output_norms[0]:  # the first output is the integral, which gives a conductance
        flow = peak * (total(comm, outputs[0].sum()) / output_norms[0]) ** 2
        scales[fluxes] = min(flow, _supply(truth, points))
    resolution = noise * np.array(output_norms) + lifted
    return truth.team.agree(Noise(resolution, float(share), scales))
