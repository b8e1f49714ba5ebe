"""Every file of jobs/ through a real sbatch, scaled down by options and the study alone."""

import json
import os
import pty
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest

import wrom_hpc
from tests.cluster.slurm import obstacle, private_slurm, require, wait_for
from tests.support import ROOT, block_study

pytestmark = pytest.mark.slow
JOBS = ROOT / "jobs"
TWO_RANKS = ("--nodes=1", "--ntasks-per-node=2", "--time=10")
STUDY = f"""{block_study(2, 36)}
[training]
rule = "gauss-jacobi"
points = 4
[reduction]
size = 6
certify = false
[solver]
tolerance = 1e-11
[validation]
samples = 0
[statistics]
samples = 0
"""
# From an independent SciPy model of this study.
EIGENVALUES = [8.901738e-03, 1.133384e-05, 1.133384e-05, 7.079955e-06, 7.350552e-08, 4.383970e-08]
INTEGRAL_AT_THE_MEAN = 1.752815572591e-02


@pytest.fixture(scope="module")
def slurm():
    require(obstacle())
    # Not pytest's folder: the paths of SLURM's sockets must be short.
    with (
        tempfile.TemporaryDirectory(prefix="slurm") as folder,
        private_slurm(Path(folder)) as slurm,
    ):
        slurm.environment["WROM_JIT_CACHE"] = f"{folder}/jit"
        # This SLURM binds no rank to a core, so two may share one; they must not spin on it.
        slurm.environment["OMPI_MCA_mpi_yield_when_idle"] = "1"
        yield slurm


@pytest.fixture
def study(tmp_path):
    path = tmp_path / "it's 100% a $tudy.toml"
    path.write_text(STUDY)
    return path


def logs(folder):
    return "".join(path.read_text() for path in folder.glob("*.log"))


def checked_summary(folder):
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["eigenvalues"] == pytest.approx(EIGENVALUES, rel=1e-5)
    integral = wrom_hpc.load(folder / "rom.h5").outputs([[2.0] * 4])["integral"]
    assert integral == pytest.approx([INTEGRAL_AT_THE_MEAN], rel=1e-5)
    return summary


def test_the_daemons_listen_on_loopback_only(slurm):
    sockets = set()
    for daemon in slurm.daemons:
        # `realpath` does not mind a descriptor that closes meanwhile.
        descriptors = Path(f"/proc/{daemon.pid}/fd").iterdir()
        sockets |= {Path(os.path.realpath(path)).name for path in descriptors}
    tables = (path.read_text() for path in Path("/proc/net").glob("tcp*"))
    rows = [line.split() for table in tables for line in table.splitlines()[1:]]
    listening = [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets]
    assert [address.partition(":")[0] for address in listening] == ["0100007F"] * 2


def test_one_node_under_srun(slurm, study, tmp_path):
    job = slurm.submit(*TWO_RANKS, JOBS / "one-node.sbatch", study, "a folder", cwd=tmp_path)
    assert slurm.finish(job) == ["0:0"], logs(tmp_path)
    assert "srun --mpi=pmix starts 2 rank(s)" in logs(tmp_path)
    assert checked_summary(tmp_path / "a folder")["ranks"] == 2
    assert any((slurm.folder / "jit" / "pyop2").iterdir())


def test_many_nodes_with_groups_under_mpiexec(slurm, study, tmp_path):
    arguments = (JOBS / "many-nodes.sbatch", study, "out", "--groups", "2")
    job = slurm.submit(*TWO_RANKS, *arguments, cwd=tmp_path, env={"WROM_LAUNCHER": "mpiexec"})
    assert slurm.finish(job) == ["0:0"], logs(tmp_path)
    summary = checked_summary(tmp_path / "out")
    assert (summary["ranks"], summary["groups"]) == (2, 2)


def test_an_array_runs_each_study(slurm, study, tmp_path):
    (tmp_path / "small.toml").write_text(STUDY.replace("cells = 36", "cells = 8"))
    options = ("--ntasks-per-node=1", "--time=10", "--array=0-1")
    job = slurm.submit(*options, JOBS / "array.sbatch", tmp_path, "all", cwd=tmp_path)
    assert slurm.finish(job) == ["0:0"] * 2, logs(tmp_path)
    checked_summary(tmp_path / "all" / study.stem)
    assert json.loads((tmp_path / "all" / "small" / "summary.json").read_text())["dofs"] == 81


@pytest.mark.parametrize("launcher", ["srun --mpi=pmix", "mpiexec"])
def test_a_warned_job_requeues_and_finishes(slurm, study, tmp_path, launcher):
    # So much validation keeps the job at work until the warning arrives.
    study.write_text(STUDY.replace("[validation]\nsamples = 0", "[validation]\nsamples = 1000000"))
    settings = ("--set", "solver.recycle=false", "--set", "checkpoint.seconds=0")
    arguments = (JOBS / "preemptible.sbatch", study, "out", "--force", *settings)
    job = slurm.submit(*TWO_RANKS, *arguments, cwd=tmp_path, env={"WROM_LAUNCHER": launcher})
    wait_for(lambda: any(tmp_path.glob("out/checkpoint/snapshots-*")), lambda: logs(tmp_path))
    study.write_text(STUDY)
    slurm.call("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: slurm.field(job, "JobState") not in (["RUNNING"], ["COMPLETING"]))
    assert slurm.field(job, "Restarts") == ["1"], logs(tmp_path)
    assert not (tmp_path / "out" / "summary.json").exists()
    time.sleep(2)  # SLURM refuses a launch in the very second in which it revoked the last one
    slurm.call("scontrol", "update", f"JobId={job}", "StartTime=now")  # else it waits 2 minutes
    assert slurm.finish(job) == ["0:0"], logs(tmp_path)
    assert checked_summary(tmp_path / "out")["truth_solves"] < 256


def test_srun_without_pmix_is_refused(slurm, study, tmp_path):
    arguments = (JOBS / "preemptible.sbatch", study, "out")
    job = slurm.submit(*TWO_RANKS, *arguments, cwd=tmp_path, env={"WROM_LAUNCHER": "srun"})
    assert slurm.finish(job) == ["2:0"], logs(tmp_path)
    assert logs(tmp_path).count("each would be rank 0; start it with `srun --mpi=pmix`") == 1
    assert not (tmp_path / "out").exists()


def typed(slurm, folder, options, lines):
    """Type lines into the shell of `srun --pty -n 2 bash`, and return what the terminal shows."""
    ours, theirs = pty.openpty()
    shell = [
        "timeout",
        "--foreground",
        "200",
        "srun",
        "--pty",
        "-n",
        "2",
        *options,
        "bash",
        "--norc",
    ]
    ends = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen(shell, cwd=folder, env=slurm.environment | {"PS1": "> "}, **ends):
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # when the shell has ended
            while b"> " not in shown:
                shown += os.read(ours, 4096)
            os.write(ours, "; ".join([*lines, "exit\n"]).encode())
            while text := os.read(ours, 4096):
                shown += text
    os.close(ours)
    return shown.decode(errors="replace")


@pytest.mark.parametrize("protocol", ["none", "pmix"])
def test_runs_typed_into_an_interactive_step(slurm, tmp_path, protocol):
    (tmp_path / "s.toml").write_text(STUDY)
    inner = "srun --overlap -n 2 --mpi={} sh -c 'wrom run s.toml -o {}; exit $?'"
    lines = ["wrom run s.toml -o serial"]
    if protocol == "none":
        lines += [inner.format("pmix", "step"), inner.format("none", "apart")]
    shown = typed(slurm, tmp_path, [f"--mpi={protocol}"], lines)
    assert (tmp_path / "serial" / "summary.json").exists(), shown
    assert checked_summary(tmp_path / "serial")["ranks"] == 1
    if protocol == "none":
        assert checked_summary(tmp_path / "step")["ranks"] == 2
        assert "each would be rank 0" in shown and not (tmp_path / "apart").exists()
