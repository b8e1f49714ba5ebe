"""The outputs of full solutions, and the fluxes of a reduced model.

A model's flux is that of its solution, plus its residual tested with the flux's dual solution at
the mean parameter. Over a whole boundary those duals complete the fluxes' test functions to the
constant 1. So a model's fluxes balance to round-off, however few modes it has.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from wrom_hpc.online.data import Fluxes
from wrom_hpc.runtime.collective import total
from wrom_hpc.solvers.riesz import DualNorm
from wrom_hpc.solvers.truth import Truth


def full_outputs(truth: Truth, points: np.ndarray, solutions: np.ndarray) -> np.ndarray:
    """(B, S), for the solutions u_0 at these points; NaN for a row of NaN. Collective."""
    discretisation, coefficients = truth.discretisation, truth.coefficients
    if (failed := total(truth.comm, np.isnan(solutions).any(axis=1) * 1.0) > 0).any():
        values = np.full((len(points), len(discretisation.outputs)), np.nan)
        values[~failed] = full_outputs(truth, points[~failed], solutions[~failed])
        return values
    outputs, fluxes = discretisation.outputs, discretisation.fluxes
    gammas = coefficients.lifting(points)
    values = gammas @ total(truth.comm, truth.lifting @ outputs.T)
    values += total(truth.comm, solutions @ outputs.T)
    if fluxes.indices and discretisation.problem.exact is not None:
        for row, point, whole in zip(
            values, points, solutions + gammas @ truth.lifting, strict=True
        ):
            row[fluxes.indices] = discretisation.exact_fluxes(point, whole)
    elif fluxes.indices:
        terms = fluxes.apply(solutions, truth.comm) + truth.lifted.fluxes @ gammas.T
        values[:, fluxes.indices] = np.einsum("bq,rqb->br", coefficients.operator(points), terms)
        values[:, fluxes.indices] -= coefficients.source(points) @ fluxes.sources.T
    if fluxes.indices and discretisation.pointwise:
        for row, point, solution in zip(values, points, solutions, strict=True):
            row[fluxes.indices] += truth.pointwise.fluxes(point, solution)
    return values


def corrected_fluxes(truth: Truth) -> Iterator[np.ndarray]:
    """For each flux, the functionals (Q, n) of u_0 that its coefficients multiply in a model."""
    for rows, dual in zip(truth.discretisation.fluxes.rows, truth.flux_duals, strict=True):
        yield rows.toarray() * truth.terms.free - truth.discretisation.transposed.apply(dual)


def given_fluxes(truth: Truth) -> np.ndarray:
    """(R, P): what the sources and the liftings take from each flux, by the load's coefficients."""
    count, terms, liftings = truth.lifted.fluxes.shape
    lifted = truth.lifted.fluxes.reshape(count, terms * liftings)
    return np.hstack([truth.discretisation.fluxes.sources, lifted])


def project_fluxes(truth: Truth, basis: np.ndarray) -> Fluxes | None:
    """Collective."""
    fluxes = truth.discretisation.fluxes
    if not fluxes.indices:
        return None
    return Fluxes(
        np.array(fluxes.indices),
        total(truth.comm, np.array([each @ basis.T for each in corrected_fluxes(truth)])),
        total(truth.comm, truth.flux_duals @ truth.loads.T) - given_fluxes(truth),
    )


def flux_norms(truth: Truth, dual: DualNorm) -> np.ndarray | None:
    """The certificate's `flux_norms`. Collective."""
    if not truth.discretisation.fluxes.indices:
        return None
    pairs = zip(corrected_fluxes(truth), truth.mean_fluxes, strict=True)
    return np.array([dual.norms(np.vstack([q, truth.mean_theta @ q, plain])) for q, plain in pairs])
