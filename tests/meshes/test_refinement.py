"""Refined meshes, against the geometry and against the same mesh on one rank."""

from pathlib import Path

import numpy as np
import pytest

import wrom_hpc
from tests.geometries import PLATE, PLATE_GROUPS, shared_mesh
from tests.studies import mesh_file, random_body, run, square, uniform
from tests.support import parallel
from tests.truths import world
from wrom_hpc.meshfiles.contents import MeshSource


def load(path, refine, comm=None):
    from wrom_hpc.meshes.files import load_domain

    return load_domain(MeshSource(Path(path)), comm or world(), "", refine)


def corners(domain):
    coordinates = domain.mesh.coordinates
    return coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values]


def measures(domain):
    import firedrake as fd

    one = fd.Function(fd.FunctionSpace(domain.mesh, "DG", 0)).assign(1.0)
    keys = ["on_boundary", *map(str, domain.facet_tags)]
    forms = [one * fd.dx(tag, degree=3) for tag in domain.regions]
    forms += [domain.boundary(key, "").integral(one) for key in keys]
    return [fd.assemble(form) for form in forms]


@parallel(1, 2, 3)
def test_groups_keep_their_sizes_and_the_mesh_is_that_of_one_rank():
    from mpi4py import MPI

    bodies = (2, 100, "boxes"), (3, 100, "boxes"), (3, 170, "regular")
    paths = [mesh_file(random_body(3, *each)) for each in bodies]
    for path in [*paths, shared_mesh(PLATE + PLATE_GROUPS)]:
        coarse, fine = load(path, 0), load(path, 1)
        assert measures(fine) == pytest.approx(measures(coarse), rel=1e-6)
        assert len(corners(fine)) == len(corners(coarse)) * 2**coarse.dimension
        own, alone = (
            {frozenset(map(tuple, cell)) for cell in corners(each).tolist()}
            for each in (fine, load(path, 1, MPI.COMM_SELF))
        )
        assert own <= alone and world().allreduce(len(own)) == len(alone)


@parallel(1)
def test_tetrahedra_keep_their_shape():
    def worst(cells):
        edges = cells[:, 1:] - cells[:, :1]
        return np.min(np.abs(np.linalg.det(edges)) / np.var(cells, axis=1).sum(axis=1) ** 1.5)

    path = mesh_file(random_body(0, 3, 50, "jittered"))
    given, once, thrice = (worst(corners(load(path, refine))) for refine in (0, 1, 3))
    assert thrice > 0.99 * once > 0.8 * given, (given, once, thrice)


@parallel(2, 3)
def test_two_cells_are_shared_evenly_once_refined():
    count = len(corners(load(mesh_file(square(1)), 5)))
    assert count == pytest.approx(2048 / world().size, rel=0.03)


@parallel(1, 2)
def test_a_refinement_that_cannot_fit_is_refused_before_it_is_built():
    problem = {"mesh": mesh_file(square(4)), "conductivity": "k", "dirichlet": {11: 0}}
    for refine, words in (11, "GB of memory"), (16, "32-bit"):
        with pytest.raises(wrom_hpc.InputError, match=f"problem.refine: .*{words}"):
            run(problem | {"refine": refine, "degree": 1}, {"k": uniform(1, 2)})


@parallel(1)
def test_points_on_an_axis_can_be_searched_after_a_form_has_been_compiled():
    from wrom_hpc.meshfiles.geometry import search_tree

    measures(load(mesh_file(square(2)), 0))
    points = np.r_[np.c_[np.zeros(40), np.linspace(0, 1, 40)], [[5.0, 0.0], [6.0, 0.0]]]
    assert search_tree(points).query(points)[1].tolist() == list(range(42))
