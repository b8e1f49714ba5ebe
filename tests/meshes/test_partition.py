import numpy as np
import pytest

from wrom_hpc.meshes.partition import bisect_cells, in_space_order


@pytest.mark.parametrize("parts", [1, 2, 3, 7])
def test_bisection_shares_out_every_cell_evenly(parts):
    for centres in np.random.default_rng(0).random((170, 2)), np.indices((9, 9)).reshape(2, -1).T:
        sizes = np.bincount(bisect_cells(centres * 1.0, parts, np.asarray))
        assert len(sizes) == parts and np.ptp(sizes) <= 1
        assert sorted(in_space_order(centres * 1.0, parts)) == list(range(len(centres)))
