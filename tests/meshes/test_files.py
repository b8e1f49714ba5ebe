"""Meshes from files run to a model on any ranks, and their basis loads on another count."""

from pathlib import Path

import numpy as np
import pytest

import wrom_hpc
from tests.studies import mesh_file, new_path, random_body, run, square, uniform
from tests.support import parallel
from tests.truths import world
from wrom_hpc.meshfiles.contents import MeshSource


def check_linear(mesh, volume):
    """u = 1 + q x / k along the body."""
    import firedrake as fd

    problem = {"mesh": mesh, "conductivity": "k", "dirichlet": {11: 1}, "flux": {12: "q"}}
    result = run(problem, dict.fromkeys("kq", uniform(1, 3)))
    assert result.at("integral", k=2, q=3) == pytest.approx(volume * 1.75, rel=1e-8)
    field = wrom_hpc.load_basis(result.folder, comm=fd.COMM_SELF).field([2, 3])
    assert fd.assemble(field * fd.dx) == pytest.approx(volume * 1.75, rel=1e-8)


@parallel(1, 2, 3)
def test_shuffled_meshes_of_each_kind_and_a_checkpoint():
    import firedrake as fd

    from wrom_hpc.meshes.files import load_domain

    for dimension, count, kind in (
        (2, 1500, "delaunay"),
        (2, 16, "quadrilateral"),
        (3, 400, "jittered"),
    ):
        check_linear(mesh := mesh_file(random_body(0, dimension, count, kind), angle=0.7), 1.0)
    saved = new_path().with_suffix(".h5")
    if world().rank == 0:
        with fd.CheckpointFile(str(saved), "w", comm=fd.COMM_SELF) as file:
            file.save_mesh(load_domain(MeshSource(Path(mesh)), fd.COMM_SELF, "").mesh)
    world().Barrier()
    check_linear(str(saved), 1.0)


@parallel(2, 3)
def test_a_mesh_of_two_cells():
    check_linear(mesh_file(square(1)), 1.0)


@parallel(1, 2, 3)
def test_the_matrix_of_a_turned_mesh_has_a_symmetric_pattern():
    from tests.geometries import build
    from wrom_hpc.problems.assembly import assemble

    mesh = mesh_file(square(20), [1.0, 0.3], 0.6)
    problem, parameters = build(mesh, conductivity="k", dirichlet={11: 0})
    matrix = assemble(problem, parameters.names).terms.matrix(np.ones(1))
    for own, mirrored in zip(
        matrix.getValuesCSR()[:2], matrix.copy().transpose().getValuesCSR(), strict=False
    ):
        np.testing.assert_array_equal(own, mirrored)
    check_linear(mesh_file(square(20), [1.0, 0.3], 0.6), 0.3)
