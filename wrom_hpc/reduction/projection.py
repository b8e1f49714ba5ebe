"""Galerkin projection of the truth problem onto a basis."""

from __future__ import annotations

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.reduction.outputs import project_fluxes
from wrom_hpc.reduction.span import Galerkin
from wrom_hpc.runtime.collective import total
from wrom_hpc.solvers.truth import Truth


def project(truth: Truth, basis: np.ndarray) -> ModelData:
    """The reduced model on `basis`, (N, n), as yet without a bound. Collective."""
    galerkin = Galerkin(truth)
    galerkin.update(basis)
    problem, outputs = truth.discretisation.problem, truth.discretisation.outputs
    return ModelData(
        parameters=truth.parameters,
        coefficients=truth.coefficients,
        operator=galerkin.operator,
        load=galerkin.load,
        output_names=tuple(problem.outputs),
        outputs=total(truth.comm, outputs @ basis.T),
        lifting_outputs=total(truth.comm, outputs @ truth.lifting.T),
        symmetric=truth.discretisation.is_symmetric,
        fluxes=project_fluxes(truth, basis),
        approximate=problem.exact is not None or truth.discretisation.pointwise is not None,
    )
