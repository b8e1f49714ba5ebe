"""The expansion against analytic eigenvalues and dense algebra. It needs PETSc, but no mesh."""

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.support import parallel
from wrom_hpc.errors import InputError
from wrom_hpc.study.diffusion import RandomField


def lattice(side, dimension=2):
    """The nodes and weights of the trapezoidal rule on the unit square or cube."""
    weights = np.r_[0.5, np.ones(side - 2), 0.5] / (side - 1)
    index = np.indices((side,) * dimension).reshape(dimension, -1).T
    return index / (side - 1), weights[index].prod(axis=1)


def expand(points, masses, alone=False, **table):
    """The expansion, with the points dealt out among the ranks, and its modes at all points."""
    from mpi4py import MPI

    from wrom_hpc.coefficients.karhunen_loeve import karhunen_loeve

    comm = MPI.COMM_SELF if alone else MPI.COMM_WORLD
    own = np.array_split(np.arange(len(points)), comm.size)[comm.rank]
    result = karhunen_loeve(RandomField(**table), points[own], masses[own], comm, "g")
    return result, np.hstack(comm.allgather(result.modes))


def exponential_eigenvalues(length, count):
    """Of exp(-|s - t| / length) on [0, 1]: 2 c / (w^2 + c^2) with c = 1 / length, where
    (w^2 - c^2) sin w = 2 c w cos w."""
    c = 1 / length

    def equation(w):
        return (w * w - c * c) * np.sin(w) - 2 * c * w * np.cos(w)

    roots = np.array([brentq(equation, k * np.pi + 1e-9, (k + 1) * np.pi) for k in range(count)])
    return 2 * c / (roots**2 + c * c)


@parallel(2, 3)
def test_the_eigenvalues_of_the_separable_exponential_kernel():
    for lengths in ([0.5, 0.5], [1.0, 0.3]):  # the first has double eigenvalues
        result, _ = expand(
            *lattice(150), covariance="separable-exponential", length=lengths, std=2.0, terms=20
        )
        products = np.outer(*(exponential_eigenvalues(length, 20) for length in lengths))
        expected = 4 * np.sort(products.ravel())[::-1][:20]
        np.testing.assert_allclose(result.eigenvalues, expected, rtol=4e-3)


@parallel(2)
def test_each_kernel_against_its_dense_matrix():
    points = np.random.default_rng(0).random((300, 2))
    masses = np.random.default_rng(1).uniform(0.5, 1.5, 300) / 300
    r = np.linalg.norm(points[:, None] - points, axis=2) / 0.4
    for table, kernel in [
        ({"covariance": "exponential"}, np.exp(-r)),
        ({"covariance": "gaussian"}, np.exp(-r * r / 2)),
        ({"covariance": "matern", "smoothness": 1.5}, (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
    ]:
        values, vectors = np.linalg.eigh(np.sqrt(np.outer(masses, masses)) * kernel)
        count = np.searchsorted(np.cumsum(values[::-1]) / masses.sum(), 0.8) + 1
        result, modes = expand(points, masses, length=0.4, variance=0.8, **table)
        np.testing.assert_allclose(result.eigenvalues, values[::-1][:count], rtol=1e-2)
        dense = (vectors * np.sqrt(abs(values)))[:, -count:] / np.sqrt(masses)[:, None]
        np.testing.assert_allclose(modes.T @ modes, dense @ dense.T, atol=5e-3)


@parallel(2, 3)
def test_the_modes_do_not_depend_on_the_ranks_even_if_the_cut_splits_a_multiple_eigenvalue():
    for dimension, side, terms in [(2, 30, 2), (2, 30, 12), (3, 8, 3)]:
        table = {"covariance": "exponential", "length": 0.5, "terms": terms}
        result, together = expand(*lattice(side, dimension), **table)
        alone = expand(*lattice(side, dimension), alone=True, **table)[1]
        np.testing.assert_allclose(together, alone, atol=1e-10)
    assert result.eigenvalues[1] == pytest.approx(result.eigenvalues[2], rel=1e-10)


@parallel(2)
def test_what_the_mesh_cannot_give_is_refused():
    for table, words in [
        ({"terms": 19}, "at most 18 terms"),
        ({"variance": 0.999}, "hold only 0.9"),
        ({"terms": 18, "covariance": "gaussian", "length": 30}, "round-off; set terms ="),
        ({"terms": 2, "length": [1, 1, 1]}, "3 lengths for a 2-D mesh"),
    ]:
        with pytest.raises(InputError, match=words):
            expand(*lattice(6), **{"covariance": "exponential", "length": 1} | table)
