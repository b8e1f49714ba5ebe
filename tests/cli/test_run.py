"""`wrom run` and `wrom field`, launched as users launch them."""

import csv
import json
import os
import re
import signal
import subprocess
import time

import meshio
import numpy as np
import pytest

import wrom_hpc
from tests.support import command, launch, wrom
from wrom_hpc.cli.parallel import split_petsc_arguments


def settings(**values):
    return [f"--set={key.replace('__', '.')}={value}" for key, value in values.items()]


def messages(stderr):
    return [line for line in stderr.splitlines() if line.startswith("wrom")]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "a folder" / "out"
    options = settings(validation__samples=2000, statistics__samples=1024, solver__tolerance=1e-11)
    options += settings(solver__petsc__pc_type="jacobi", solver__petsc__eps_view="true")
    arguments = ["run", "-pc_type", "gamg", "-o", folder, *options, "-log_view"]
    return folder, arguments, wrom(*arguments, ranks=2)


def test_the_built_in_study_gives_the_reference_values(finished):
    folder, _, ended = finished
    summary = json.loads((folder / "summary.json").read_text())
    assert [summary[key] for key in ("dofs", "ranks", "training_size", "basis_size")] == [
        1369,
        2,
        181,
        20,
    ]
    np.testing.assert_allclose(
        summary["eigenvalues"][:3], [8.861243e-3, 6.498086e-6, 6.498086e-6], rtol=1e-5
    )
    with (folder / "errors.csv").open() as file:
        rows = list(csv.DictReader(file))
    errors = [np.log10(float(rows[n - 1]["mean_square_error"])) for n in (1, 5, 9, 15)]
    np.testing.assert_allclose(errors, [-4.53, -5.02, -6.83, -7.26], atol=0.06)
    assert all(
        1 <= float(row["min_effectivity"]) <= float(row["max_effectivity"]) <= 3 for row in rows
    )
    model = wrom_hpc.load(folder / "rom.h5")
    assert model.outputs(np.full(9, 2.0))["integral"] == pytest.approx(1.752815572591e-02, rel=1e-6)
    assert ended.stdout.count("rom.h5") == 1
    assert summary["warnings"] == [] and "relative error" in ended.stdout
    for name in "convergence.png", "report.html", "statistics.json", "fields/fields.pvtu":
        assert (folder / name).stat().st_size > 500


def test_petsc_options_pass_through_and_the_command_line_wins(finished):
    stdout = finished[2].stdout
    assert "EPS Object" in stdout
    assert "PCSetUp_GAMG" in stdout
    for phase in "mesh", "snapshots", "pod", "validation":
        assert re.search(rf"Event Stage \d+: wrom {phase}", stdout)


def test_a_finished_run_is_not_redone(finished):
    folder, arguments, _ = finished
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("[!.]*")}
    assert "already finished" in wrom(*arguments).stderr
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("[!.]*")} == before


def test_a_field_is_written_later_on_other_ranks(finished, tmp_path):
    arguments = ["field", finished[0], "-o", tmp_path / "u.pvtu", "--at", "y1=1.5", "y9=2.5"]
    wrom(*arguments, ranks=3)
    pieces = [meshio.read(tmp_path / f"u-{rank}.vtu") for rank in range(3)]
    integral = sum(p.point_data["u"][p.cells_dict["triangle"]].sum() for p in pieces) / (6 * 36**2)
    expected = wrom_hpc.load(finished[0]).outputs([1.5, *[2] * 7, 2.5])["integral"]
    assert integral == pytest.approx(expected, rel=1e-12)
    assert "exists" in wrom(*arguments, status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--set", "problem.cells=35"], "problem.cells"),
        (["--groups", "3"], "--groups 3 does not divide the 2"),
        (["--outptu", "x"], "unrecognized arguments"),
    ],
)
def test_bad_input_is_refused_once_before_anything_is_built(tmp_path, arguments, cause):
    ended = wrom("run", "-o", tmp_path / "out", *arguments, ranks=2, status=2)
    assert [cause in line for line in messages(ended.stderr)] == [True]
    assert not ended.stdout
    assert not (tmp_path / "out").exists()


def test_help_starts_neither_mpi_nor_petsc():
    ended = launch("-X", "importtime", "-m", "wrom_hpc", "run", "--help")
    assert "--groups" in ended.stdout and "hypre" not in ended.stdout
    assert not re.search("petsc4py|mpi4py|firedrake", ended.stderr)


def test_tasks_that_would_all_be_rank_zero_are_refused(tmp_path):
    step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}
    ended = wrom("run", "-o", tmp_path / "out", env=step, status=2)
    assert "srun --mpi=pmix" in ended.stderr
    assert not (tmp_path / "out").exists()


def test_petsc_words_are_told_from_ours():
    words = "run -log_view a.toml -options_left -o out -mg_levels_x -1e-3 --force -- -h".split()  # noqa: SIM905
    assert split_petsc_arguments(words) == (
        ["run", "a.toml", "-o", "out", "--force"],
        ["-log_view", "-options_left", "-mg_levels_x", "-1e-3", "-h"],
    )


def test_a_diverged_solve_names_its_node_and_reason(tmp_path):
    ended = wrom("run", "-o", tmp_path, "--groups", 2, "-ksp_max_it", 2, ranks=2, status=1)
    assert len(re.findall(r"training node \d+ \(y1 = .*DIVERGED_MAX_IT", ended.stderr)) == 1
    assert "Traceback" not in ended.stderr


FAILING = """
from wrom_hpc.problems.thermal_block import thermal_block
from wrom_hpc.study import ThermalBlock

def problem(comm, rank):
    if comm.rank == rank:
        raise ZeroDivisionError("only here")
    return thermal_block(ThermalBlock(kind="thermal-block", blocks=[1, 1], cells=4), comm)
"""


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.slow
def test_a_failure_on_one_rank_ends_the_job(tmp_path, rank):
    (tmp_path / "failing.py").write_text(FAILING)
    (tmp_path / "study.toml").write_text(
        f'[problem]\nkind = "python"\nfile = "failing.py"\noptions = {{rank = {rank}}}\n'
        '[parameters.y1]\ndistribution = "uniform"\nbounds = [1, 2]\n'
    )
    ended = wrom(
        "run", tmp_path / "study.toml", "-o", tmp_path / "out", ranks=2, status=None, timeout=60
    )
    assert ended.returncode != 0
    assert ended.stderr.count("only here") == 1
    assert f"wrom: rank {rank}: " in ended.stderr


@pytest.mark.slow
def test_sigterm_to_one_rank_checkpoints_all_and_exits_75(tmp_path):
    options = settings(validation__samples=10**6, reduction__certify="false", problem__cells=6)
    arguments = command("-m", "wrom_hpc", "run", "-o", tmp_path, *options, ranks=2)
    with subprocess.Popen(
        arguments, stderr=subprocess.PIPE, text=True, env=dict(os.environ)
    ) as job:
        try:
            while job.poll() is None and not list(tmp_path.glob("checkpoint/snapshots-*")):
                time.sleep(0.1)
            time.sleep(2)
            with open(f"/proc/{job.pid}/task/{job.pid}/children") as file:
                os.kill(int(file.read().split()[-1]), signal.SIGTERM)
            stderr = job.communicate(timeout=60)[1]
        finally:
            job.terminate()
    assert job.returncode == 75
    assert stderr.count("stopped by SIGTERM") == 1
    assert not (tmp_path / "summary.json").exists()


def test_warnings_are_printed_last(tmp_path):
    options = settings(
        problem__cells=6, reduction__size=1, validation__samples=20, statistics__samples=0
    )
    arguments = command("-m", "wrom_hpc", "run", "-o", tmp_path, *options)
    both = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    lines = subprocess.run(arguments, timeout=120, env=dict(os.environ), **both).stdout.splitlines()
    of_model, of_mesh = wrom_hpc.load(tmp_path).warnings
    assert lines[-2:] == [f"wrom: warning: {of_model}", f"wrom: warning: {of_mesh}"]
    assert "reduction.size" in of_model and "problem.cells" in of_mesh
