"""Jobs across the nodes of a real SLURM, under srun and under mpiexec.

No test waits for a lucky moment, and one that loses a node has a cluster of its own.
"""

import json
import os
import shlex
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

import wrom_hpc
from tests.cluster.nodes import obstacle, several_nodes
from tests.cluster.slurm import require, wait_for
from tests.geometries import PLATE, PLATE_GROUPS, gmsh_file
from tests.support import ROOT, wrom

pytestmark = pytest.mark.slow
JOB = ROOT / "jobs" / "many-nodes.sbatch"
LAUNCHERS = {"srun --mpi=pmix": {}, "mpiexec": {"WROM_LAUNCHER": "mpiexec"}}
POINTS = np.array([[1.2, 2.9], [2.5, 1.1]])
STUDY = """
[problem]
kind = "diffusion"
mesh = "part.msh"
conductivity = { steel = "a", "air gap" = "b" }
source = 1
dirichlet = { bottom = 2 }

[parameters.default]
distribution = "uniform"
bounds = [1, 3]

[training]
samples = 30

[reduction]
size = 3

[statistics]
samples = 0

[validation]
samples = 0
"""


def prepare(folder):
    shutil.copy(gmsh_file(PLATE + PLATE_GROUPS), folder)
    (folder / "study.toml").write_text(STUDY)
    return folder


def logs(folder):
    return "".join(path.read_text() for path in folder.glob("*.log"))


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    require(obstacle())
    folder = prepare(tmp_path_factory.mktemp("alone"))
    wrom("run", "study.toml", "-o", "out", cwd=folder)
    return wrom_hpc.load(folder / "out")


@pytest.fixture(scope="module")
def cluster(alone):
    with several_nodes() as cluster:
        yield cluster


def new_folder(cluster):
    # Firedrake's own folder is in the home, and warm by now.
    usual = os.environ.get("WROM_JIT_CACHE") or Path(sys.prefix, ".cache")
    cluster.environment["WROM_JIT_CACHE"] = str(usual)
    return prepare(Path(tempfile.mkdtemp(dir=cluster.folder)))


def checked_summary(folder, alone):
    model = wrom_hpc.load(folder / "out")
    np.testing.assert_allclose(model.solve(POINTS), alone.solve(POINTS), atol=1e-8)
    np.testing.assert_allclose(model.error_bound(POINTS), alone.error_bound(POINTS), rtol=1e-3)
    return json.loads((folder / "out" / "summary.json").read_text())


def with_set_up(folder, environment):
    """The job file with lines that set an environment up, where its comment invites them."""
    wanted = ("PATH", "PYTHONPATH", "SLURM_CONF", "OMPI_", "PRTE_", "WROM_")
    lines = [f"export {k}={shlex.quote(v)}" for k, v in environment.items() if k.startswith(wanted)]
    text = JOB.read_text().replace("source ...\n", "\n".join(["source ...", *lines, ""]))
    (folder / "job.sbatch").write_text(text)
    return folder / "job.sbatch"


@pytest.mark.parametrize("launcher", LAUNCHERS)
@pytest.mark.parametrize(("groups", "export"), [(1, "ALL"), (2, "NONE")])
def test_two_nodes_give_the_model_of_one_rank(cluster, alone, launcher, groups, export):
    folder, env = new_folder(cluster), LAUNCHERS[launcher]
    script = JOB if export == "ALL" else with_set_up(folder, cluster.environment | env)
    before = cluster.bytes_sent("n2")
    options = "--nodes=2", "--nodelist=n[1-2]", "--ntasks-per-node=1", f"--export={export}"
    job = cluster.submit(
        *options, script, "study.toml", "out", f"--groups={groups}", cwd=folder, env=env
    )
    assert cluster.finish(job) == ["0:0"], logs(folder)
    assert f"job: {launcher} starts 2 rank(s)" in logs(folder)
    summary = checked_summary(folder, alone)
    assert (summary["ranks"], summary["groups"]) == (2, groups)
    assert cluster.bytes_sent("n2") - before > 50_000, "MPI did not cross between the nodes"


def test_the_doctor_tries_the_launcher_of_a_job(cluster):
    allocation = "salloc", "--nodes=2", "--ntasks=2"
    report = cluster.call(*allocation, "wrom", "doctor", cwd=new_folder(cluster))
    assert "srun --mpi=pmix -n 2" in report and "2 rank(s) of 2 node(s)" in report


@pytest.mark.parametrize(("launcher", "lost"), [("srun --mpi=pmix", "n1"), ("mpiexec", "n3")])
def test_a_job_keeps_its_folder_and_outlives_a_node(alone, launcher, lost):
    with several_nodes() as cluster:
        folder = new_folder(cluster)
        # So much validation keeps the job at work until it is ended.
        (folder / "study.toml").write_text(STUDY.removesuffix("0\n") + "1000000\n")
        options = "--nodes=3", "--ntasks-per-node=1"
        job = cluster.submit(
            *options, JOB, "study.toml", "out", cwd=folder, env=LAUNCHERS[launcher]
        )
        wait_for(lambda: any(folder.glob("out/checkpoint/certificate-*")), lambda: logs(folder))

        second = "sh", "-c", "wrom run study.toml -o out 2>&1; echo $?"
        said = cluster.call(*second, cwd=folder, machine="n2")
        assert "in use by another run (process" in said and " on n1)" in said and said.endswith("2")

        (folder / "study.toml").write_text(STUDY)
        cluster.lose(lost)
        wait_for(lambda: cluster.field(job, "JobState") == ["PENDING"], cluster.logs)
        time.sleep(2)  # SLURM refuses a launch in the very second in which it revoked the last one
        fewer = "NumNodes=2", "NumCPUs=2", "NumTasks=2", "StartTime=now"
        cluster.call("scontrol", "update", f"JobId={job}", *fewer)
        assert cluster.finish(job) == ["0:0"], logs(folder)
        assert cluster.field(job, "Restarts") == ["1"]
        summary = checked_summary(folder, alone)
        assert (summary["ranks"], summary["truth_solves"]) == (2, 0)
