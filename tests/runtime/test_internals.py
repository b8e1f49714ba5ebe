"""The private ways into Firedrake and PETSc give what the public ones do."""

import numpy as np
import pytest

import wrom_hpc
from tests.studies import mesh_file, random_body, run, uniform
from tests.support import parallel


@parallel(1, 2, 3)
def test_both_ways_give_one_model_and_one_basis_file():
    import firedrake as fd

    from wrom_hpc.runtime import internals

    assert internals.is_known(), "read runtime/internals.py against this stack, and name it there"
    solid = {"mesh": mesh_file(random_body(3, 3, 200, "jittered")), "conductivity": "y1 + y2 * x"}
    solid |= {"source": 1, "dirichlet": {11: 0}, "flux": {13: 1}}
    for problem in {"kind": "thermal-block", "blocks": [2, 1], "cells": 6}, solid:
        found = []
        for known in True, False:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(internals, "is_known", lambda known=known: known)
                result = run(problem, {"default": uniform(1, 3)}, reduction={"size": 3})
            field = wrom_hpc.load_basis(result.folder, comm=fd.COMM_SELF).field([1.2, 2.5])
            found.append([*result.model.solve([1.2, 2.5]), fd.assemble(field * fd.dx)])
            assert found[-1][-1] == pytest.approx(result.at("integral", y1=1.2, y2=2.5), rel=1e-12)
        np.testing.assert_allclose(*found, atol=1e-8)


@parallel(2)
def test_a_kernel_that_only_one_rank_finds_in_its_cache_leaves_none_waiting():
    from pyop2 import caching, compilation

    from tests.studies import new_path
    from tests.truths import world

    store = compilation.CompilerDiskAccess(new_path() / str(world().rank), extension=".so")
    if world().rank == 0:
        store["key"] = __file__
        assert store["key"].exists()
    assert caching.get_cache_entry(world(), store, "key") is caching.CACHE_MISS
