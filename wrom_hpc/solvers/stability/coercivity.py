"""Lower bounds of the coercivity constant: by min-theta, from cells, or from spectra."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from wrom_hpc.errors import InputError
from wrom_hpc.online.certificate import Coercivity
from wrom_hpc.solvers.stability.constraints import constrained

if TYPE_CHECKING:
    from wrom_hpc.algebra.terms import Terms
    from wrom_hpc.solvers.riesz import FixedSolver
    from wrom_hpc.solvers.stability.spectra import Pencils

# Without a bound, the smallest eigenvalue is computed at this many of the worst-looking points,
# and this share of the least one stands for all parameters.
_PROBED_POINTS = 3
_CAUTION = 0.5
_ROUNDING = 1e-12
_UNPROVED = 1e-6


class NotCoercive(InputError):
    """At some parameters."""


class CoercivityBounds:
    """What is known of A(theta) against A(mean), and against the problem's norm. Collective.

    Args:
        mean_theta: (Q,), the coefficients at the mean parameter.
        thetas: (M, Q), at typical and extreme points. A bound that is not positive at all of
            them gives way to the next; an operator that is not coercive there is refused.
        semidefinite: whether every term is known to be positive semidefinite.
        mean_solver: gives the solver at the mean. Only eigensolves call it.
        regions: gives the cells' bounds, or None; see `cell_spectra`.
        approximate: the terms are interpolated, so no bound would hold for the true problem.
        proving: whether a bound is worth two eigensolves for each term.
        counted: (Q,), false for terms that are zero.

    Attributes:
        energy: the bound against the energy norm at the mean.
    """

    def __init__(
        self,
        terms: Terms,
        mean_theta: np.ndarray,
        thetas: np.ndarray,
        semidefinite: bool,
        mean_solver: Callable[[], FixedSolver],
        regions: Callable[[], np.ndarray | None] = lambda: None,
        approximate: bool = False,
        proving: bool = True,
        counted: np.ndarray | None = None,
    ) -> None:
        self._terms, self._mean_theta, self._mean_solver = terms, mean_theta, mean_solver
        _refuse_free_level(terms, mean_theta)
        self._counted = own = np.ones(len(mean_theta), bool) if counted is None else counted
        is_positive = (mean_theta[own] > 0).all() and (thetas[:, own] > 0).all()
        self._is_min_theta = bool(semidefinite and is_positive)
        self.energy = _min_theta(mean_theta)
        if self._is_min_theta:
            return
        if (ends := regions()) is not None:
            lower, upper = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
            self.energy = Coercivity(mean_theta, 1.0, lower, upper, True, ends)
            if (self.energy(thetas) > _ROUNDING).all():
                return
        self.energy = _from_spectra(
            self._pencils, mean_theta, thetas, semidefinite, approximate, proving
        )

    @cached_property
    def _pencils(self) -> Pencils:
        from wrom_hpc.solvers.stability.spectra import Pencils

        return Pencils(self._terms, self._mean_theta, self._mean_solver)

    def ends(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positive alpha and beta, (M,), for the solvers: alpha A(mean) <= A <= beta A(mean)."""
        energy, alphas = self.energy, self.energy(thetas)
        alphas = np.where(alphas > 0, alphas, _UNPROVED)
        if self._is_min_theta:
            betas = (thetas[:, self._counted] / energy.reference[self._counted]).max(axis=1)
        elif energy.rigorous:
            hull = np.array([[energy.lower, energy.upper]])
            lower, upper = (hull if energy.regions is None else energy.regions).transpose(1, 2, 0)
            steps = thetas - energy.reference
            betas = 1 + (np.maximum(steps, 0) @ upper + np.minimum(steps, 0) @ lower).max(axis=1)
        else:
            betas = np.ones(len(thetas))
        return alphas, np.maximum(betas, alphas)

    def against(self, norm: Any) -> Coercivity:
        """The bound against a `PETSc.Mat`, the energy norm at coefficients (Q,), or None's mean."""
        if norm is None:
            return self.energy
        is_energy = isinstance(norm, np.ndarray)
        if is_energy and self._is_min_theta and (norm[self._counted] > 0).all():
            return _min_theta(norm)
        # A >= alpha X and Y <= top X give A >= (alpha / top) Y.
        top = self._pencils.largest(self._terms.matrix(norm) if is_energy else norm)
        if not top > 0:
            raise InputError("the problem's inner_product is not positive definite")
        return self.energy.scaled(1 / top)


def _min_theta(reference: np.ndarray) -> Coercivity:
    upper = np.where(reference == 0, 0.0, np.inf)
    return Coercivity(reference, 1.0, np.zeros(len(reference)), upper, True)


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
            "nothing fixes the level of the solution: a constant has no energy, or less than "
            "the stiffness's round-off, so the problem is not coercive; add a Dirichlet "
            "condition or a Robin or reaction term, or lessen the contrast of the coefficients"
        )


def _from_spectra(
    pencils: Pencils,
    mean_theta: np.ndarray,
    thetas: np.ndarray,
    semidefinite: bool,
    approximate: bool,
    proving: bool,
) -> Coercivity:
    """The bound from lower_q X <= A_q <= upper_q X or from constraints; else an estimate."""
    bound = _min_theta(mean_theta)
    # A Rayleigh quotient of one basis function: an upper bound of the coercivity constant.
    rankings = [pencils.least_diagonal_ratios(thetas)]
    if proving and not approximate:
        lower, upper = np.array([pencils.extent(unit) for unit in np.eye(len(mean_theta))]).T
        bound = replace(bound, lower=np.maximum(lower, 0.0) if semidefinite else lower, upper=upper)
        rankings.append(bound(thetas))
        if (rankings[-1] > 0).all():
            return bound

    def smallest(theta: np.ndarray) -> float:
        if (value := pencils.smallest(theta)) <= _ROUNDING:
            raise NotCoercive(_not_coercive(theta, approximate))
        return value

    is_hopeful = len(rankings) > 1 and rankings[0].min() > _ROUNDING
    if is_hopeful and (better := constrained(bound, thetas, smallest, pencils.comm.bcast)):
        return better
    least = 1.0
    suspects = (np.argsort(ranking, kind="stable")[:_PROBED_POINTS] for ranking in rankings)
    for index in dict.fromkeys(np.concatenate(list(suspects))):
        ceiling = rankings[0][index]
        least = min(least, pencils.smallest(thetas[index]) if ceiling > _ROUNDING else ceiling)
        if least <= _ROUNDING:
            raise NotCoercive(_not_coercive(thetas[index], approximate))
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
        "bounds of the parameters, or check the signs of the terms, and that nothing is carried in "
        "through a free boundary"
    )
