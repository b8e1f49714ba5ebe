"""Taking the boundary data and the level out of the solution, so that tolerances see the rest.

With h the function that is 1 less the least-energy extension of 1 on the Dirichlet boundary,
u = sum_l gamma_l g_l + level h + u_0. Adding a constant to all data leaves u_0 as it is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from wrom_hpc.algebra.vectors import dots
from wrom_hpc.online.coefficients import AffineCoefficients
from wrom_hpc.problems.affine import background_of
from wrom_hpc.problems.discretisation import Discretisation
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.runtime.collective import bounding_box, total

_TOLERANCE = 1e-13
# Where forms do not say what their level is, one is taken out if it has this share of the energy.
# A known level is raised by one that has the second share, as under a very weak convection.
_DOMINANT, _OVERWHELMING = 0.9, 0.9999

# Solves at the mean parameter: from loads and a tolerance to solutions and their errors' norms.
MeanSolve = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Lifting:
    """The problem for u_0.

    Attributes:
        coefficients: those of the discretisation, with the level as the last lifting.
        vectors: (L, n), the g_l and h.
        loads: (P, n), the sources, then A_q g_l at F + q L + l.
        swings: (L,), how far each g_l strays from its own level.
        noise: the energy norm that u_0 may have from inexact liftings alone.
        fluxes: (R, Q, L), the fluxes' terms of each vector.
    """

    coefficients: AffineCoefficients
    vectors: np.ndarray
    loads: np.ndarray
    swings: np.ndarray
    noise: float
    fluxes: np.ndarray


def lift(
    discretisation: Discretisation, mean: np.ndarray, solve: MeanSolve, version: int
) -> Lifting:
    """Extend each piece of boundary data with least energy at the `mean` parameter. Collective.

    Any other extension would put a mesh-dependent layer into u_0, and so into tolerances and modes.
    `version` is that of the run's folder, whose checkpoints need the lifting that they began with.
    """
    terms, coefficients = discretisation.terms, discretisation.coefficients
    centring = version > 1
    comm, fixed, data = terms.comm, ~terms.free, discretisation.boundary_values
    theta = discretisation.with_stand_in(coefficients.operator(mean[None])[0])
    is_held = comm.allreduce(bool(fixed.any()), op=MPI.LOR)
    level = background_of(discretisation.problem).level if centring else 0.0
    if level is None and is_held and not len(data):
        level = 0.0  # the boundary values themselves say where the origin is
    # With what flows in pointwise, the level is already the one that balances it all.
    pointwise = discretisation.pointwise.terms if discretisation.pointwise else ()
    floats = centring and not is_held and all(term.conducts for term in pointwise)
    ones = discretisation.constant_images() if len(data) or level != 0 or floats else None

    # Each g is middle (1 - h) plus the extension of the rest, so that no stiffness meets a level.
    lower, upper = bounding_box(comm, data[:, fixed].T) if len(data) else (np.zeros(0),) * 2
    middles = (lower + upper) / 2 * (ones is not None)
    rests = data - np.outer(middles, fixed)
    loads = np.array([-theta @ terms.apply(rest) for rest in rests]).reshape(rests.shape)
    insides, errors = solve(loads, _TOLERANCE)
    vectors, swings = rests + insides, np.maximum(upper - middles, middles - lower)
    images = [terms.apply(vector) for vector in vectors]
    gammas = coefficients.lifting(mean[None])[0]
    noise = float(np.abs(gammas) @ errors)
    fluxes, at_one = (
        discretisation.fluxes.apply(vectors, comm),
        discretisation.fluxes.at_one[..., None],
    )

    if ones is not None:
        h, error = np.ones(len(fixed)), 0.0
        if is_held:
            (h,), (error,) = solve((theta @ ones)[None], _TOLERANCE)
        h_images = terms.apply(h) if is_held else ones
        h_fluxes = discretisation.fluxes.apply(h[None], comm) if is_held else at_one
        fluxes += middles * (at_one - h_fluxes)
        vectors += np.outer(middles, 1 - h)
        images = [a + m * (ones - h_images) for a, m in zip(images, middles, strict=True)]
        if level is None or floats:
            share, known = (_DOMINANT, 0.0) if level is None else (_OVERWHELMING, level)
            source = coefficients.source(mean[None])[0] @ discretisation.sources
            image = theta @ ones
            rest = source - known * image
            level = known + _dominant_level(rest, h, image, share, solve, comm, version > 2)
        noise += error * abs(level - gammas @ middles)
        if level:
            blocks = (*coefficients.lifting.blocks, Expression(level))
            coefficients = replace(
                coefficients, lifting=replace(coefficients.lifting, blocks=blocks)
            )
            vectors, images = np.vstack([vectors, h]), [*images, h_images]
            fluxes = np.concatenate([fluxes, h_fluxes], axis=2)
            swings = np.append(swings, abs(1 - gammas @ middles / level) * is_held)
    lifted = list(np.stack(images, axis=1)) if images else []
    loads = np.concatenate([discretisation.sources, *lifted])
    return Lifting(coefficients, vectors, loads, swings, noise, fluxes)


def _dominant_level(
    source: np.ndarray,
    h: np.ndarray,
    image: np.ndarray,
    share: float,
    solve: MeanSolve,
    comm: MPI.Comm,
    apart: bool,
) -> float:
    """The multiple of h nearest to the solution for `source`; 0 without `share` of its energy.

    The energy of the rest is found `apart`, since round-off in that of the whole may exceed it.
    """
    along, energy = total(comm, [source @ h, image @ h])
    if not energy > 0:
        return 0.0
    rest = (source - apart * along / energy * image)[None]
    whole = dots(comm, solve(rest, 1e-4)[0], rest)[0] + apart * along**2 / energy
    return float(along / energy) if along**2 >= share * energy * whole else 0.0
