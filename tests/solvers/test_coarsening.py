"""The coarse matrices of the lanes, and matrices on a basis, against dense products."""

import numpy as np
import pytest
from scipy import sparse

from tests.support import parallel
from tests.truths import world


def distributed(whole, row_cuts, column_cuts):
    from petsc4py import PETSc

    rank = world().rank
    own = sparse.csr_array(whole[row_cuts[rank] : row_cuts[rank + 1]])
    sizes = [(cuts[rank + 1] - cuts[rank], cuts[-1]) for cuts in (row_cuts, column_cuts)]
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=world())


@parallel(1, 2, 3)
def test_each_lane_gets_its_own_product_on_any_partition():
    """Sparse draws have empty rows and columns, and random cuts leave some ranks without rows."""
    from wrom_hpc.algebra.coarsening import Coarsening
    from wrom_hpc.algebra.lanes import LANES, has_lanes, new_block

    comm = world()
    assert has_lanes(comm)
    for seed in range(60):
        random = np.random.default_rng(seed)
        size, coarse_size, density = random.integers(2, 40), random.integers(1, 9), random.random()
        pattern = random.random((size, size)) < 0.3 * density
        up = random.normal(size=(size, coarse_size)) * (
            random.random((size, coarse_size)) < density
        )
        cuts, coarse_cuts = (
            [0, *sorted(random.integers(0, count + 1, comm.size - 1)), count]
            for count in (size, coarse_size)
        )
        rows, coarse_rows = (slice(*each[comm.rank :][:2]) for each in (cuts, coarse_cuts))
        coarsening = Coarsening(
            distributed(pattern * 1.0, cuts, cuts), distributed(up, cuts, coarse_cuts)
        )
        starts, columns, _ = coarsening.coarse.getValuesCSR()
        fine, coarse = new_block(pattern[rows].sum()), new_block(len(columns))
        for _ in range(2):
            matrices = random.normal(size=(LANES, size, size)) * pattern
            fine[:] = matrices[:, rows][:, pattern[rows]].T
            coarsening.apply(fine, coarse)
            expected = (up.T @ matrices @ up)[:, coarse_rows]
            found = np.zeros(expected.shape)
            found[:, np.repeat(np.arange(len(starts) - 1), np.diff(starts)), columns] = coarse.T
            assert np.allclose(found, expected, rtol=0, atol=1e-12), seed


@parallel(1, 2, 3)
def test_matrices_on_a_basis_are_the_dense_products_on_any_partition():
    """The basis need not fill its lanes, and a pass takes few rows or all."""
    from wrom_hpc.algebra import galerkin_products

    comm = world()
    for seed in range(40):
        random = np.random.default_rng(seed)
        size, modes, count = random.integers(2, 70), random.integers(1, 20), random.integers(1, 9)
        pattern = random.random((size, size)) < 0.3 * random.random()
        cuts = [0, *sorted(random.integers(0, size + 1, comm.size - 1)), size]
        rows = slice(*cuts[comm.rank :][:2])
        matrices = random.normal(size=(count, size, size)) * pattern
        basis = random.normal(size=(modes, size))
        products = galerkin_products.GalerkinProducts(distributed(pattern * 1.0, cuts, cuts))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(galerkin_products, "_CACHED", 2 ** (16 * (seed % 2)))
            found = products(matrices[:, rows][:, pattern[rows]], basis[:, rows])
        assert np.allclose(found, basis @ matrices @ basis.T, rtol=0, atol=1e-11), seed
