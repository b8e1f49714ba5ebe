"""The examples of `wrom init`, and whole runs on users' meshes."""

import csv
import json

import numpy as np
import pytest

import wrom_hpc
from tests.geometries import (
    PLATE,
    PLATE_GROUPS,
    build,
    gmsh_file,
    outputs,
    scratch,
    shared_mesh,
    solve,
)
from tests.integration import integrals
from tests.support import launch, parallel, wrom
from wrom_hpc.cli.main import main
from wrom_hpc.meshfiles.contents import MeshSource

SIZES = {"thermal-block": 1.0, "heat-sink": 1.504e-5, "lognormal": 1.0, "elasticity": 6.0}
SIZES["radiator"] = 0.01 * 0.06 + 0.15 * 0.008
SIZES["channel"] = 0.06 * 0.004 + 0.04 * 0.002 + 0.015 * 0.001
QUICK = ["statistics.samples=256", "validation.samples=10"]
# Ranks, settings, and how far the mean energy error must fall from the first size to the last.
EXAMPLES = {
    "thermal-block": (1, ["problem.cells=12"], 10),
    "heat-sink": (2, [], 100),
    "lognormal": (1, ["reduction.size=16"], 3),
    "radiator": (1, [], 100),
    "channel": (1, ["problem.degree=1", "validation.mesh_samples=0"], 30),
    "elasticity": (1, ["problem.options.cells=3"], 30),
}


def errors(folder):
    with open(folder / "errors.csv", newline="") as stream:
        rows = list(csv.DictReader(stream))
    return {key: np.array([float(row[key] or "nan") for row in rows]) for key in rows[0]}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_validation_error_falls_with_the_size(name, tmp_path):
    ranks, settings, fall = EXAMPLES[name]
    assert main(["init", name, "-o", str(tmp_path)]) == 0
    options = [word for each in QUICK + settings for word in ("--set", each)]
    wrom("run", "study.toml", "-o", "out", *options, ranks=ranks, cwd=tmp_path, timeout=280)
    table = errors(tmp_path / "out")
    energy = table["mean_energy_error"]
    assert energy[-1] < energy[len(energy) // 2] < energy[0] and energy[-1] < energy[0] / fall
    drawn = integrals(tmp_path / "out" / "fields" / "fields.pvtu")
    assert drawn["size"] == pytest.approx(SIZES[name], rel=1e-9)
    means = json.loads((tmp_path / "out" / "statistics.json").read_text())["outputs"]
    if "integral" in means:
        assert drawn["mean"] == pytest.approx(means["integral"]["mean"], rel=1e-9)
    if name == "lognormal":
        assert len(wrom_hpc.load(tmp_path / "out" / "rom.h5").parameter_names) == 20
    elif name != "radiator":
        assert np.nanmin(table["min_effectivity"]) >= 1 - 1e-6


@pytest.mark.slow
def test_the_beam_from_a_script_bends_as_beam_theory_says(tmp_path):
    assert main(["init", "elasticity", "-o", str(tmp_path)]) == 0
    printed = launch("run.py", ranks=2, cwd=tmp_path, timeout=280).stdout
    # Timoshenko's cantilever in plane strain, under its tip force and its weight.
    bending, shear = 200 / (1 - 0.3**2) / 12, 5 / 6 * 200 / 2.6
    expected = 0.01 * (6**3 / 3 / bending + 6 / shear) + 0.001 * (6**4 / 8 / bending + 18 / shear)
    assert float(printed.split("deflection:")[1]) == pytest.approx(expected, rel=0.02)


def test_a_refused_mesh_ends_every_rank_with_status_2(tmp_path):
    mesh = json.dumps(str(gmsh_file(PLATE, "-order", "3")))
    (tmp_path / "study.toml").write_text(
        f'[problem]\nkind = "diffusion"\nmesh = {mesh}\nconductivity = "k"\ndirichlet.0 = 0\n'
        '[parameters.k]\ndistribution = "uniform"\nbounds = [1, 3]\n'
    )
    ended = wrom("run", "study.toml", "-o", "out", ranks=2, cwd=tmp_path, status=2)
    assert ended.stderr.count("gmsh -order 1") == 1 and "Traceback" not in ended.stderr


def check_run(name, mesh, table, method, kind, accuracy, groups=1):
    """A reduced model against a direct solve of the same problem."""
    from mpi4py import MPI

    study = {
        "problem": {"kind": "diffusion", "mesh": str(mesh), **table},
        "parameters": {"default": {"distribution": "uniform", "bounds": [1, 3]}},
        "training": {"rule": "monte-carlo", "samples": 40},
        "reduction": {"method": method, "size": 12},
        "validation": {"samples": 5, "mesh_samples": 2},
        "statistics": {"samples": 0},
    }
    folder = MPI.COMM_WORLD.bcast(scratch()) / name
    model = wrom_hpc.run(study, folder, groups=groups)
    problem, parameters = build(mesh, MPI.COMM_SELF, **table)
    point = parameters.sample(1, seed=9)[0]
    direct = solve(problem, dict(zip(parameters.names, point, strict=True)), bool(problem.exact))
    assert model.outputs(point) == pytest.approx(outputs(problem, direct), rel=accuracy)
    assert model.bound_kind == kind
    if kind == "rigorous":
        assert np.nanmin(errors(folder)["min_effectivity"]) >= 1 - 1e-6


@parallel(1)
def test_terms_that_change_sign_and_interpolated_ones_with_pod_and_greedy():
    mesh = shared_mesh(PLATE + PLATE_GROUPS)
    signs = {"conductivity": "5 + a * sin(7 * x) + b * (y - 0.5)", "source": "1 + a * x"}
    signs["dirichlet"] = {"left": "a + b * y", "right": 1}
    check_run("signs", mesh, signs, "greedy", "rigorous", 1e-5)
    rough = {"conductivity": "1 / (a + x * y)", "source": 1, "dirichlet": {"left": "sin(a * y)"}}
    rough["interpolation"] = {"tolerance": 1e-7, "samples": 100}
    for method in ("pod", "greedy"):
        check_run(method, mesh, rough, method, "indicator", 1e-5)


@pytest.mark.slow
@parallel(4)
def test_two_groups_of_two_ranks_on_a_gmsh_file_and_a_checkpoint():
    import firedrake as fd

    from wrom_hpc.meshes.files import load_domain

    path = shared_mesh(PLATE + PLATE_GROUPS, "-clscale", "0.25")
    saved = fd.COMM_WORLD.bcast(scratch()) / "plate.h5"
    if fd.COMM_WORLD.rank == 0:
        with fd.CheckpointFile(str(saved), "w", comm=fd.COMM_SELF) as file:
            file.save_mesh(load_domain(MeshSource(path), fd.COMM_SELF, "").mesh)
    fd.COMM_WORLD.Barrier()
    table = {"conductivity": {1: "a", 2: "b"}, "source": 1, "dirichlet": {13: "a"}}
    for mesh in (path, saved):
        check_run(mesh.suffix[1:], mesh, table, "pod", "rigorous", 1e-6, groups=2)
