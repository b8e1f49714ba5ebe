"""Running `wrom run` and the baselines on a workload, each at most once, and comparing them."""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from peers import peer_environment, pymor_python, rbnics_python
from workloads import SHAPE, TOLERANCE

import wrom_hpc

HERE = Path(__file__).resolve().parent
CORES = 2
PLAIN_SCRIPTS = {
    "plain": "plain_firedrake.py",
    "each-node": "solve_each_node.py",
    "plain-lognormal": "plain_lognormal.py",
    "plain-advection": "plain_advection.py",
    "plain-nonlinear": "plain_nonlinear.py",
    "plain-sink": "plain_heat_sink.py",
}


class BenchmarkError(Exception):
    """A run failed, or two tools disagree."""


@dataclass(frozen=True)
class Run:
    """One `wrom run`: its wall time, the sum of its ranks' peak memory and what it left."""

    seconds: float
    peak_bytes: int
    checkpoints: int
    summary: dict
    folder: Path

    @property
    def model_path(self):
        return self.folder / "out" / "rom.h5"


class Bench:
    """Runs in folders under `work`. `records` gathers the raw figures of all of them."""

    def __init__(self, work, small):
        self.work, self.small = work, small
        self.records = []
        self._warm = set()
        self._serial = 0
        self.ours = cache(self._ours)

    def scaled(self, workload):
        """The workload itself, or its stand-in for a smoke run."""
        if not self.small:
            return workload
        return workload.small()

    def _folder(self, name, workload):
        self._serial += 1
        folder = self.work / f"{self._serial:02}-{name}"
        folder.mkdir(parents=True)
        (folder / "study.toml").write_text(workload.study(self.work))
        print(f"benchmark: {folder.name}: {workload}", file=sys.stderr)
        return folder

    def _needs_warming(self, *key):
        needed = not self.small and key not in self._warm
        self._warm.add(key)
        return needed

    def _ours(self, workload, ranks=CORES, options=()):
        if self._needs_warming("wrom", workload.tiny()):
            self._run_wrom(workload.tiny(), ranks, ())
        run = self._run_wrom(workload, ranks, options)
        self.records.append(
            {"tool": "wrom", "workload": vars(workload), "seconds": run.seconds}
            | {"peak_bytes": run.peak_bytes, "summary": run.summary}
        )
        return run

    def _run_wrom(self, workload, ranks, options):
        folder = self._folder("wrom", workload)
        rank = [sys.executable, "-S", HERE / "peak_memory.py", folder, sys.executable]
        command = [*rank, "-m", "wrom_hpc", "run", "study.toml", "-o", "out", *options]
        start = time.perf_counter()
        _execute(["mpiexec", "-n", str(ranks), *command], folder)
        seconds = time.perf_counter() - start
        peak = sum(int(path.read_text()) for path in folder.glob("peak-*"))
        summary = json.loads((folder / "out" / "summary.json").read_text())
        serials = [int(path.name[-6:]) for path in folder.glob("out/checkpoint/snapshots-*")]
        for path in (folder / "out").iterdir():  # gigabytes, on the largest mesh
            if path.is_dir():
                shutil.rmtree(path)
            elif path.name not in ("rom.h5", "summary.json"):
                path.unlink()
        return Run(seconds, peak, max(serials, default=0), summary, folder)

    def counted(self, workload, ranks):
        """By phase, the rows (ranks, 5) of counted_run.py; and the summary. Time means nothing."""
        if self._needs_warming("wrom", workload.tiny()):
            self._run_wrom(workload.tiny(), CORES, ())
        folder = self._folder(f"counted-{ranks}", workload)
        _execute(["mpicc", "-shared", "-fPIC", HERE / "count_mpi.c", "-o", "count.so"], folder)
        crowded = {"rmaps_base_oversubscribe": "1", "mpi_yield_when_idle": "1"}
        crowded |= {"hwloc_base_binding_policy": "none"}
        environment = os.environ | {f"OMPI_MCA_{key}": value for key, value in crowded.items()}
        rank = ["env", f"LD_PRELOAD={folder / 'count.so'}", sys.executable, HERE / "counted_run.py"]
        command = ["mpiexec", "-n", str(ranks), *rank, "run", "study.toml", "-o", "out"]
        _execute(command, folder, environment)
        summary = json.loads((folder / "out" / "summary.json").read_text())
        shutil.rmtree(folder / "out")
        own = [json.loads((folder / f"counts-{rank}.json").read_text()) for rank in range(ranks)]
        phases = {phase: [each[phase] for each in own] for phase in own[0]}
        self.records.append({"tool": "wrom counted", "workload": vars(workload), "phases": phases})
        return {phase: np.array(rows) for phase, rows in phases.items()}, summary

    def baseline(self, tool, workload, solver="own", job="pod", against=None):
        """Run a plain script, "pymor" or "rbnics", check its result against ours, and return it."""
        if self._needs_warming(tool, workload.tiny(), solver):
            self._run_baseline(tool, workload.tiny(), solver, job)
        result = self._run_baseline(tool, workload, solver, job)
        self.records.append({"tool": tool, "solver": solver, "workload": vars(workload)} | result)
        return result | {"agreement": _agreement(self.ours(against or workload), result, workload)}

    def _run_baseline(self, tool, workload, solver, job):
        folder = self._folder(tool, workload)
        _write_task(folder, workload, solver)
        launcher, environment = ["mpiexec", "-n", str(CORES)], peer_environment()
        if tool in PLAIN_SCRIPTS:
            command = [*launcher, sys.executable, HERE / PLAIN_SCRIPTS[tool], "task.json"]
            environment = None
        elif tool == "rbnics":
            command = [*launcher, rbnics_python(), HERE / "with_rbnics.py", "task.json"]
        else:
            command = [pymor_python(), HERE / "with_pymor.py", "task.json", job]
            environment |= {"OMP_NUM_THREADS": str(CORES), "OPENBLAS_NUM_THREADS": str(CORES)}
        start = time.time()
        _execute(command, folder, environment)
        result = json.loads((folder / "result.json").read_text())
        shutil.rmtree(folder / "ThermalBlock", ignore_errors=True)
        return {"seconds": result.pop("stopped_at") - start} | result

    def online(self, what, run, samples):
        command = [sys.executable, HERE / "online_timing.py", what, run.model_path, str(samples)]
        result = json.loads(subprocess.check_output(command))
        self.records.append({"tool": f"wrom online {what}", "samples": samples} | result)
        return result


def _execute(command, folder, environment=None):
    with (folder / "log.txt").open("w") as log:
        ended = subprocess.run(
            command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
    if ended.returncode:
        raise BenchmarkError(f"exit status {ended.returncode}; see {folder / 'log.txt'}")


def _write_task(folder, workload, solver):
    command = [sys.executable, "-m", "wrom_hpc", "nodes", folder / "study.toml"]
    table = np.loadtxt(subprocess.check_output(command, text=True).splitlines()[1:], delimiter=",")
    nodes, weights = table[:, :-1], table[:, -1]
    density = np.prod(np.abs((nodes - 1) * (3 - nodes)) ** (SHAPE - 1), axis=1)
    task = vars(workload) | {
        "tolerance": TOLERANCE,
        "solver": solver,
        "mesh": str(workload.mesh_file(folder.parent)),
        "nodes": nodes.tolist(),
        "weights": weights.tolist(),
        "test_points": workload.test_points().tolist(),
        "greedy_weights": np.sqrt(density).tolist(),
        "first_point": [2.0] * nodes.shape[1],
    }
    (folder / "task.json").write_text(json.dumps(task))


def _same_integrals(run, result):
    """For a baseline that gives its integrals at some points, which our model must reproduce."""
    name, most = result.get("output", "integral"), result.get("accuracy", 1e-4)
    ours = wrom_hpc.load(run.model_path).outputs(result["points"])[name]
    if (difference := np.abs(ours / result["full_outputs"] - 1).max()) > most:
        raise BenchmarkError(f"the results differ: {ours} against {result['full_outputs']}")
    return f"{name}s within {difference:.0e}"


def _agreement(run, result, workload):
    """Words for how closely a baseline's model matches ours; BenchmarkError if it does not.

    The integral is compliant, so its error is the squared energy norm of the model's error.
    Both models are measured against the baseline's own full solves.
    """
    if "reduced_outputs" not in result:
        return _same_integrals(run, result)
    outputs = wrom_hpc.load(run.model_path).outputs(workload.test_points())["integral"]
    ours, theirs = (
        np.sqrt(np.mean(np.abs(np.subtract(result["full_outputs"], values))))
        for values in (outputs, result["reduced_outputs"])
    )
    words = f"energy error {ours:.3e} against {theirs:.3e}"
    agreed = abs(ours - theirs) <= 0.02 * theirs
    if "eigenvalues" in result:
        ours, theirs = np.array(run.summary["eigenvalues"]), np.array(result["eigenvalues"])
        words += f", eigenvalues within {np.abs(ours / theirs - 1).max():.0e}"
        # Errors in the snapshots move a singular value by no more than their own size.
        agreed &= np.abs(ours**0.5 - theirs**0.5).max() <= 5 * TOLERANCE * theirs[0] ** 0.5
    if not agreed:
        raise BenchmarkError(f"the results differ: {words}")
    return words
