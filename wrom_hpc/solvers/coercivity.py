"""Lower bounds of the coercivity constant: min-theta, or from the spectrum of each term."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from wrom_hpc.errors import InputError
from wrom_hpc.online.coercivity import Coercivity

if TYPE_CHECKING:
    from wrom_hpc.algebra.terms import Terms
    from wrom_hpc.solvers.krylov import FixedSolver
    from wrom_hpc.solvers.spectra import Pencils

# Without a bound, the smallest eigenvalue is computed at this many of the worst-looking points,
# and this share of the least one stands for all parameters.
_PROBED_POINTS = 3
_CAUTION = 0.5
_ROUNDING = 1e-12


def coercivity_bounds(
    terms: Terms,
    mean_theta: np.ndarray,
    thetas: np.ndarray,
    semidefinite: bool,
    mean_solver: Callable[[], FixedSolver],
    norm: Any,
    approximate: bool = False,
) -> tuple[Coercivity, Coercivity]:
    """Bounds against the energy norm at the mean, and against the problem's norm. Collective.

    Args:
        mean_theta: (Q,), the coefficients at the mean parameter.
        thetas: (M, Q), at typical and extreme points. A bound that is not positive at all of
            them gives way to an estimate; an operator that is not coercive there is refused.
        semidefinite: whether every term is known to be positive semidefinite.
        mean_solver: gives the solver at the mean. Min-theta does not call it.
        norm: None for the energy norm at the mean, coefficients (Q,) for the energy norm at
            those, or a `PETSc.Mat`.
        approximate: the terms are interpolated, so no bound would hold for the true problem.
    """
    _refuse_free_level(terms, mean_theta)
    min_theta = semidefinite and (mean_theta > 0).all() and (thetas > 0).all()
    if min_theta:
        energy = _min_theta(mean_theta)
        if norm is None:
            return energy, energy
        if isinstance(norm, np.ndarray) and (norm > 0).all():
            return energy, _min_theta(norm)

    from wrom_hpc.solvers.spectra import Pencils

    pencils = Pencils(terms, mean_theta, mean_solver)
    if not min_theta:
        energy = _from_spectra(pencils, mean_theta, thetas, semidefinite, approximate)
    if norm is None:
        return energy, energy
    # A >= alpha X and Y <= top X give A >= (alpha / top) Y; the bound is linear in its data.
    top = pencils.largest(terms.matrix(norm) if isinstance(norm, np.ndarray) else norm)
    if not top > 0:
        raise InputError("the problem's inner_product is not positive definite")
    return energy, replace(
        energy, constant=energy.constant / top, lower=energy.lower / top, upper=energy.upper / top
    )


def _min_theta(reference: np.ndarray) -> Coercivity:
    count = len(reference)
    return Coercivity(reference, 1.0, np.zeros(count), np.full(count, np.inf), True)


def _refuse_free_level(terms: Terms, mean_theta: np.ndarray) -> None:
    """Without Dirichlet data, the constant function must have some energy."""
    if not terms.comm.allreduce(bool(terms.free.all()), op=MPI.LAND):
        return
    matrix = terms.matrix(mean_theta)
    ones, image = matrix.createVecs()
    ones.set(1.0)
    matrix.mult(ones, image)
    if image.norm() <= 0.01 * _ROUNDING * matrix.getDiagonal().norm():
        raise InputError(
            "nothing fixes the level of the solution: a constant has no energy, so the problem "
            "is not coercive; add a Dirichlet condition, or a Robin or reaction term"
        )


def _from_spectra(
    pencils: Pencils,
    mean_theta: np.ndarray,
    thetas: np.ndarray,
    semidefinite: bool,
    approximate: bool,
) -> Coercivity:
    """The bound from lower_q X <= A_q <= upper_q X where it is positive, else an estimate."""
    bound = _min_theta(mean_theta)
    # A Rayleigh quotient of one basis function: an upper bound of the coercivity constant.
    rankings = [pencils.least_diagonal_ratios(thetas)]
    if not approximate:
        lower, upper = np.array([pencils.extent(unit) for unit in np.eye(len(mean_theta))]).T
        bound = replace(bound, lower=np.maximum(lower, 0.0) if semidefinite else lower, upper=upper)
        rankings.append(bound(thetas))
        if (rankings[-1] > 0).all():
            return bound
    least = 1.0
    suspects = (np.argsort(ranking, kind="stable")[:_PROBED_POINTS] for ranking in rankings)
    for index in dict.fromkeys(np.concatenate(list(suspects))):
        ceiling = rankings[0][index]
        least = min(least, pencils.smallest(thetas[index]) if ceiling > _ROUNDING else ceiling)
        if least <= _ROUNDING:
            raise InputError(_not_coercive(thetas[index], approximate))
    return replace(bound, constant=_CAUTION * least, rigorous=False)


def _not_coercive(theta: np.ndarray, approximate: bool) -> str:
    if approximate:
        return (
            "the interpolated problem is not coercive at some parameters; lower "
            "problem.interpolation.tolerance, raise its max_terms, or let the coefficient vary less"
        )
    shown = ", ".join(f"{value:.4g}" for value in theta[:12]) + (", ..." if len(theta) > 12 else "")
    return (
        f"the problem is not coercive where its operator coefficients are ({shown}); narrow the "
        "bounds of the parameters, or check the signs of the terms"
    )
