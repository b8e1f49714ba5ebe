"""Coercivity bounds against dense generalised eigenvalues."""

import itertools

import numpy as np
import pytest
from scipy.linalg import eigh

from tests.support import parallel
from wrom_hpc.errors import InputError

NODES = 90
MIDPOINTS = (np.arange(NODES - 1) + 0.5) / (NODES - 1)
ONE, WAVE, LEFT = np.ones(NODES - 1), np.sin(7 * MIDPOINTS), 1.0 * (MIDPOINTS < 0.4)
MASS = np.eye(NODES) / NODES


def stiffness(conductivity):
    """Linear elements on the unit interval."""
    gradient = np.diff(np.eye(NODES), axis=0)
    return (NODES - 1) * gradient.T @ (conductivity[:, None] * gradient)


def bounds(matrices, mean, thetas, semidefinite=False, norm=None, fixed=True, **options):
    """Both bounds of dense terms, with u(0) = 0 if `fixed`, and the solvers it made."""
    from mpi4py import MPI
    from petsc4py import PETSc

    from wrom_hpc.algebra.terms import Terms
    from wrom_hpc.solvers.riesz import FixedSolver
    from wrom_hpc.solvers.stability.coercivity import CoercivityBounds

    comm = MPI.COMM_WORLD
    rows = np.array_split(np.arange(NODES), comm.size)[comm.rank]

    def distributed(dense):
        starts, columns = NODES * np.arange(len(rows) + 1), np.tile(np.arange(NODES), len(rows))
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), dense[rows].ravel()
        return PETSc.Mat().createAIJ(((len(rows), NODES),) * 2, csr=csr, comm=comm)

    terms, mean, solvers = (
        Terms(map(distributed, matrices), rows >= fixed, comm),
        np.array(mean),
        [],
    )

    def solver():
        solvers.append(FixedSolver(terms.matrix(mean), 2))
        return solvers[-1]

    if norm is not None and norm.ndim == 2:
        norm = distributed(norm)
    found = CoercivityBounds(terms, mean, thetas, semidefinite, solver, **options)
    return found.energy, found.against(norm), solvers


def truth(matrices, thetas, norm):
    operators = np.tensordot(thetas, matrices, 1)
    return np.array([eigh(each[1:, 1:], norm[1:, 1:], eigvals_only=True)[0] for each in operators])


def corners(*intervals):
    return np.array(list(itertools.product(*intervals)), dtype=float)


@parallel(1, 2, 3)
def test_min_theta_costs_no_solve():
    matrices, thetas = [stiffness(LEFT), stiffness(1 - LEFT)], corners((1, 3), (1.5, 3))
    energy, own, solvers = bounds(matrices, [2.0, 2.5], thetas, True, np.ones(2))
    assert not solvers and own.rigorous
    np.testing.assert_allclose(own(thetas), thetas.min(axis=1))
    np.testing.assert_allclose(energy(thetas), (thetas / [2, 2.5]).min(axis=1))


@parallel(1, 2, 3)
def test_terms_that_change_sign_get_a_safe_and_close_bound():
    matrices = [stiffness(ONE), stiffness(WAVE), -stiffness(LEFT)]
    mean, thetas = [1.0, 0.0, 0.1], corners((1, 2), (-0.4, 0.4), (0, 0.2))
    h1 = stiffness(ONE) + 5 * MASS
    for norm, dense in [(h1, h1), (np.array([2.0, 0.5, 0.0]), stiffness(2 + WAVE / 2))]:
        energy, own, _ = bounds(matrices, mean, thetas, norm=norm)
        for bound, against in [(energy, np.tensordot(mean, matrices, 1)), (own, dense)]:
            ratios = bound(thetas) / truth(matrices, thetas, against)
            assert bound.rigorous and ratios.max() <= 1 and ratios.min() > 0.4


@parallel(1)
def test_where_the_terms_ends_prove_nothing_constraints_do_or_an_estimate_stands_in():
    matrices = [stiffness(ONE), stiffness(WAVE * LEFT), stiffness(WAVE * (1 - LEFT))]
    thetas = corners((1,), (-0.9, 0.9), (-0.9, 0.9))
    least = truth(matrices, thetas, matrices[0]).min()
    energy, own, _ = bounds(matrices, [1.0, 0.0, 0.0], thetas, approximate=True)
    assert not energy.rigorous and not own.rigorous
    assert 0.4 * least < energy.constant < least

    energy = bounds(matrices, [1.0, 0.0, 0.0], thetas)[0]
    fresh = np.random.default_rng(0).uniform([1, -1.2, -1.2], [1, 1.2, 1.2], (100, 3))
    found, inside = energy(fresh), (np.abs(fresh[:, 1:]) <= 0.9).all(axis=1)
    assert energy.rigorous and energy.constraints is not None
    assert (found <= truth(matrices, fresh, matrices[0])).all() and (
        found[inside] > 0.2 * least
    ).all()


@parallel(1, 2)
def test_a_problem_that_is_not_coercive_is_refused():
    # The lowest eigenvalue of -u'' with one fixed end is pi^2 / 4.
    matrices = [stiffness(ONE), -MASS]
    assert bounds(matrices, [1.0, 1.0], corners((1,), (0, 2.3)))[0].rigorous
    with pytest.raises(InputError, match=r"not coercive where .* \(1, 2.6\)"):
        bounds(matrices, [1.0, 1.0], corners((1,), (0, 2.6)))
    for mean in ([1.0, 3.0], [-1.0, 0.0]):
        with pytest.raises(InputError, match="not coercive at the mean"):
            bounds(matrices, mean, np.array([mean]))
    with pytest.raises(InputError, match="nothing fixes the level"):
        bounds(matrices[:1], [1.0], np.ones((1, 1)), True, fixed=False)
