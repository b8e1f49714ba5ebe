"""The adjoint problem, for which the same algorithms then build dual bases."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from wrom_hpc.online.coefficients import AffineCoefficients, Coefficients
from wrom_hpc.problems.discretisation import FluxVectors
from wrom_hpc.solvers.lifting import Lifting

if TYPE_CHECKING:
    from wrom_hpc.solvers.truth import Truth


def adjoint(truth: Truth, sources: np.ndarray, coefficients: Coefficients) -> Truth:
    """The problem with the transposed operator, these sources (F, n), and no boundary data."""
    own, other = truth.discretisation, truth.copy()
    none, lifted = Coefficients(coefficients.names, ()), truth.lifted
    other.coefficients = AffineCoefficients(own.coefficients.operator, coefficients, none)
    other.terms, other.loads, other.lifting = own.transposed, sources, truth.lifting[:0]
    fluxes = FluxVectors([], [], own.fluxes.at_one[:0], np.zeros((0, len(sources))))
    other.discretisation = replace(
        own,
        coefficients=other.coefficients,
        terms=own.transposed,
        transposed=own.terms,
        sources=sources,
        outputs=own.outputs[:0],
        fluxes=fluxes,
    )
    nothing = lifted.swings[:0], 0.0, lifted.fluxes[:0, :, :0]
    other.lifted = Lifting(other.coefficients, other.lifting, sources, *nothing)
    other.noise = 0.0
    return other
