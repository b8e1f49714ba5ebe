"""Diffusion problems on 1, 2 and 3 ranks, against exact solutions and plain Firedrake."""

import numpy as np
import pytest

from tests.geometries import (
    CUBE,
    CUBE_GROUPS,
    PLATE,
    PLATE_GROUPS,
    QUADRILATERALS,
    UNJOINED,
    build,
    nodal_error,
    outputs,
    scratch,
    shared_mesh,
    solve,
)
from tests.support import parallel
from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.contents import MeshSource

ENDS = 'Physical Curve("left") = {6}; Physical Curve("right") = {3}; Physical Surface(1) = {1, 2};'
FIELD = {"covariance": "matern", "smoothness": 1.5, "length": 0.5, "std": 0.3}


def plate(*options):
    return shared_mesh(PLATE + PLATE_GROUPS, *options)


def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def checkpoint(mesh, name):
    import firedrake as fd

    path = world().bcast(scratch()) / name
    if mesh is not None:
        with fd.CheckpointFile(str(path), "w", comm=mesh.comm) as file:
            file.save_mesh(mesh)
    world().Barrier()
    return path


def fingerprint(problem):
    """Products of each assembled term with vectors that do not depend on the partition."""
    import firedrake as fd

    from wrom_hpc.algebra.dof_keys import dof_keys, probes

    probe, image = fd.Function(problem.space), fd.Function(problem.space)
    probe.dat.data[:] = probes(dof_keys(problem.space), 1)[0]
    products = []
    for term in problem.operator:
        for form in term.forms:
            with probe.dat.vec_ro as x, image.dat.vec_wo as y:
                fd.assemble(form).petscmat.mult(x, y)
                products.append([x.dot(y) / x.norm(), y.norm()])
    return np.array(products)


@parallel(1, 2, 3)
def test_two_materials_with_random_dirichlet_data_and_every_output():
    problem, parameters = build(
        plate(),
        conductivity={"steel": "k", 2: "2 * k"},
        dirichlet={"left": "t"},
        flux={"right": "q"},
        outputs={
            "steel": {"kind": "integral", "region": "steel"},
            "air": {"kind": "mean", "region": "air gap"},
            "seam": {"kind": "mean", "boundary": "seam"},
            "both": {"kind": "integral", "boundary": "both"},
            "inside": {"kind": "point", "at": [0.31, 0.77]},
            "corner": {"kind": "point", "at": [1, 1]},
        },
    )
    assert parameters.names == ("k", "q", "t")
    assert len(problem.operator) == 1 and problem.semidefinite and problem.exact is None
    solution = solve(problem, {"k": 1.5, "q": 3.0, "t": 2.0})
    assert nodal_error(solution, lambda x, y: 2 + np.minimum(2 * x, x + 0.5)) < 1e-12
    expected = {"steel": 1.25, "air": 3.25, "seam": 3, "both": 6.5, "inside": 2.62, "corner": 3.5}
    assert outputs(problem, solution) == pytest.approx({"integral": 2.875, **expected})


def check_manufactured(geometry, degree):
    """u = a + b x + c x^2 + y, with k = k0 + x, and c = 0 for linear elements."""
    c, solid = degree - 1, "Box" in geometry
    problem, _ = build(
        shared_mesh(geometry + (CUBE_GROUPS if solid else ENDS), "-bin"),
        degree=degree,
        conductivity="k0 + x",
        source=f"-(b + 2 * {c} * x) - (k0 + x) * 2 * {c}",
        dirichlet={"left": "a + y", 0: f"a + b * x + {c} * x^2 + y"},
        convection={
            "right": {
                "coefficient": "h",
                "ambient": f"a + b + {c} + y + (k0 + 1) * (b + 2 * {c}) / h",
            }
        },
        outputs={"point": {"kind": "point", "at": [0.3, 0.6, 0.2][: 2 + solid]}},
    )
    solution = solve(problem, {"a": 1.5, "b": 2.0, "h": 3.0, "k0": 1.2})
    assert nodal_error(solution, lambda x, y, *_: 1.5 + 2 * x + c * x**2 + y) < 1e-11
    assert outputs(problem, solution)["point"] == pytest.approx(2.7 + 0.09 * c)


@parallel(1, 2, 3)
def test_manufactured_solution_with_lifting_and_convection():
    check_manufactured(PLATE, 2)
    check_manufactured(CUBE, 1)


@parallel(2)
def test_quadrilaterals():
    check_manufactured(PLATE + QUADRILATERALS, 1)


@parallel(1)
def test_the_error_of_a_smooth_solution_falls_at_the_optimal_rate():
    """u = sin(x) exp(y) + x^3, with a flux that varies along the boundary."""
    for degree in (1, 2):
        errors = []
        for scale in ("1", "0.25"):
            problem, _ = build(
                plate("-clscale", scale),
                degree=degree,
                conductivity="k",
                source="-6 * k * x",
                dirichlet={"left": 0, 0: "sin(x) * exp(y) + x^3"},
                flux={"right": "k * (cos(1) * exp(y) + 3)", "bottom": "-k * sin(x)"},
            )
            solution = solve(problem, {"k": 2.0})
            errors.append(nodal_error(solution, lambda x, y: np.sin(x) * np.exp(y) + x**3))
        assert errors[1] < errors[0] / 4 ** (degree + 0.6)


@parallel(1, 2, 3)
def test_inner_boundaries_and_the_later_dirichlet_value_holding():
    problem, _ = build(plate(), conductivity=1, dirichlet={"both": 7, "right": 0}, flux={11: "q"})
    solution = solve(problem, {"q": 2.0})
    assert nodal_error(solution, lambda x, y: np.minimum(8 - 2 * x, 14 - 14 * x)) < 1e-12
    problem, _ = build(plate(), conductivity=1, dirichlet={11: 0, 12: 0}, flux={"seam": "q"})
    assert nodal_error(solve(problem, {"q": 2.0}), lambda x, y: np.minimum(x, 1 - x)) < 1e-12


@parallel(1, 2, 3)
def test_a_checkpoint_and_a_gmsh_file_give_what_plain_firedrake_gives():
    import firedrake as fd

    groups = "Physical Surface(1) = {1}; Physical Surface(2) = {2};"
    path = shared_mesh(PLATE + groups, "-format", "msh41")  # PETSc reads no later one
    mesh = fd.Mesh(str(path), comm=fd.COMM_SELF)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v, direct = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    energy = fd.inner(fd.grad(u), fd.grad(v))
    fd.solve(
        1.7 * energy * fd.dx(1) + 0.6 * energy * fd.dx(2) == v * fd.dx,
        direct,
        fd.DirichletBC(space, 2, "on_boundary"),
    )
    expected = fd.assemble(v * fd.dx).dat.data_ro @ direct.dat.data_ro
    saved = checkpoint(mesh if world().rank == 0 else None, "plate.h5")
    table = {"conductivity": {1: "k", 2: 0.6}, "source": 1, "dirichlet": {"on_boundary": 2}}
    for file in (path, saved):
        problem, _ = build(file, **table)
        assert outputs(problem, solve(problem, {"k": 1.7}))["integral"] == pytest.approx(
            expected, rel=1e-12
        )
    with pytest.raises(InputError, match="it has 1 and 2; a checkpoint holds tags, but no names"):
        build(saved, **table | {"conductivity": {"steel": "k"}})


@parallel(2, 3)
def test_the_partition_is_the_same_every_time():
    import firedrake as fd

    from wrom_hpc.meshes.files import load_domain

    path = shared_mesh(CUBE + CUBE_GROUPS, "-bin")
    alone = load_domain(MeshSource(path), fd.COMM_SELF, "").mesh if world().rank == 0 else None
    for file in (path, checkpoint(alone, "cube.h5")):
        first, second = (
            load_domain(MeshSource(file), world(), "").mesh.coordinates for _ in range(2)
        )
        assert np.array_equal(first.dat.data_ro, second.dat.data_ro)
        own = first.dat.data_ro_with_halos[first.cell_node_map().values].mean(axis=1)
        assert np.ptp(world().allgather(len(own))) <= 1 and np.ptp(own, axis=0).min() < 0.7


@parallel(1, 2, 3)
def test_interpolation_meets_the_uninterpolated_problem():
    problem, parameters = build(
        plate(),
        conductivity={"steel": "1 + exp(g)", "air gap": "1 / (a + x * y)"},
        source="exp(-(x - a / 4)^2)",
        dirichlet={"left": "sin(a * y)"},
        flux={"right": "cos(a * y)"},
        fields={"g": FIELD | {"terms": 3}},
        interpolation={"tolerance": 1e-5, "samples": 300},
    )
    assert parameters.names == ("a", "g_1", "g_2", "g_3") and not problem.semidefinite
    point = dict(zip(parameters.names, parameters.sample(1, seed=5)[0], strict=True))
    interpolated, exact = (solve(problem, point, exact).dat for exact in (False, True))
    assert 0 < (interpolated - exact).norm < 1e-4 * exact.norm

    # u = sin(a y) exp(-a x) is harmonic, and all of its boundary data are interpolated.
    problem, _ = build(
        plate(),
        degree=2,
        conductivity=1,
        dirichlet={"left": "sin(a * y)", "bottom": 0, 0: "sin(a * y) * exp(-a * x)"},
        flux={"right": "-a * sin(a * y) * exp(-a)"},
    )
    solution = solve(problem, {"a": 1.3})
    assert nodal_error(solution, lambda x, y: np.sin(1.3 * y) * np.exp(-1.3 * x)) < 2e-4


@parallel(2, 3)
def test_the_terms_do_not_depend_on_the_number_of_ranks():
    from mpi4py import MPI

    lognormal = {"conductivity": "exp(g)", "fields": {"g": FIELD | {"terms": 6}}}
    for path, table in [
        (plate("-clscale", "0.2"), lognormal | {"interpolation": {"samples": 200}}),
        (
            shared_mesh(CUBE + CUBE_GROUPS, "-bin"),
            {"conductivity": "2 + sin(3 * a * x * z)", "interpolation": {}},
        ),
    ]:
        alone, together = (
            fingerprint(build(path, comm, dirichlet={"left": 0}, **table)[0])
            for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
        )
        assert len(alone) > 5 and alone.shape == together.shape
        assert (abs(alone - together) <= 1e-9 * alone[:, 1:]).all()


REFUSED = [
    ({"conductivity": {"stel": "k"}}, r'no cell group "stel".*"steel" \(1\).*did you mean'),
    ({"conductivity": {"steel": "k"}}, r'no conductivity.*"air gap" \(2\)'),
    ({"conductivity": {"steel": "k", 1: 2}}, "the same group"),
    ({"conductivity": {"steel": "k", "all": 2}}, '"steel" and "all".*overlap'),
    ({"conductivity": "k - 1"}, r"can reach zero.*k in \[1, 3\]"),
    ({"conductivity": "3 - k * x * y"}, r"can reach zero.* at \(1, 1\)"),
    ({"conductivity": "k + g", "fields": {"g": FIELD | {"terms": 3}}}, r"zero.*exp\(g\)"),
    ({"conductivity": "k + z"}, "uses z, but part.msh is 2-D"),
    ({"source": "1 / (k - 2)"}, r"problem\.source.*infinite or undefined"),
    ({"source": "sqrt(0.9 - x)"}, r"problem\.source.*infinite or undefined at"),
    ({"dirichlet": {99: 0}}, r'no boundary group "99".*"left" \(11\)'),
    ({"dirichlet": {"steel": 0}}, "is a cell group"),
    ({"flux": {11: 1}}, "dirichlet.left is on the same boundary"),
    ({"convection": {12: {"coefficient": "k - 2"}}}, "can be negative"),
    ({"dirichlet": {}, "convection": {12: {"coefficient": "k - 1"}}}, "nothing fixes the level"),
    ({"outputs": {"t": {"kind": "point", "at": [2, 0]}}}, r"in no cell.*\(0, 0\) to \(1, 1\)"),
    ({"outputs": {"t": {"kind": "point", "at": [0, 0, 0, 0]}}}, "4 coordinates"),
    ({"outputs": {"t": {"kind": "mean", "boundary": 5}}}, r"outputs\.t\.boundary: no boundary"),
    ({"outputs": {"k": {"kind": "mean"}}}, "name of a parameter"),
]


@parallel(1, 2, 3)
def test_bad_input_is_refused_on_every_rank():
    for table, words in REFUSED:
        with pytest.raises(InputError, match=words):
            build(plate(), **{"conductivity": "k", "dirichlet": {"left": 0}} | table)


@parallel(1, 2, 3)
def test_bad_meshes_are_refused_on_every_rank():
    import h5py

    folder = world().bcast(scratch())
    if world().rank == 0:
        h5py.File(folder / "other.h5", "w").close()
        (folder / "cut.h5").write_bytes((folder / "other.h5").read_bytes()[:100])
    world().Barrier()
    twice = "Plane Surface(3) = {1}; MeshAlgorithm Surface{3} = 5;"
    for path, words in [
        (
            shared_mesh(UNJOINED),
            r"level of u in the part of part.msh at \(4, 0\).*BooleanFragments",
        ),
        (plate("-order", "3"), r"problem\.mesh: part\.msh: it has elements of the third"),
        (shared_mesh(PLATE + twice), "cells overlap"),
        (folder / "other.h5", "no Firedrake mesh"),
        (folder / "cut.h5", "truncated or damaged"),
    ]:
        with pytest.raises(InputError, match=words):
            build(path, conductivity="k", dirichlet={"left": 0})
