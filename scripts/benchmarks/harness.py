"""Running `wrom run` and the baselines on a workload, each at most once, and comparing them."""

import json
import math
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from peers import peer_environment, pymor_python, rbnics_python

import wrom_hpc

HERE = Path(__file__).resolve().parent
CORES = 2
TOLERANCE = 1e-8
SHAPE = 10  # of the symmetric Beta distribution on [1, 3]
TEST_POINTS = 4


class BenchmarkError(Exception):
    """A run failed, or two tools disagree."""


@dataclass(frozen=True)
class Workload:
    """A thermal block study; the defaults are the workload W."""

    blocks: tuple[int, ...] = (3, 3)
    cells: int = 510
    samples: int = 500
    gauss_points: int = 0  # nodes per parameter of a tensor Gauss-Jacobi rule, instead of samples
    method: str = "pod"
    size: int = 30
    certify: bool = False
    recycle: bool = True
    checkpoint_seconds: float | None = None

    def study(self):
        training = f'rule = "monte-carlo"\nsamples = {self.samples}\nseed = 0'
        if self.gauss_points:
            training = f'rule = "gauss-jacobi"\npoints = {self.gauss_points}'
        tables = {
            "problem": f'kind = "thermal-block"\nblocks = {list(self.blocks)}\n'
            f"cells = {self.cells}",
            "parameters.default": f'distribution = "beta"\nalpha = {SHAPE}\nbeta = {SHAPE}\n'
            "bounds = [1, 3]",
            "training": training,
            "reduction": f'method = "{self.method}"\nsize = {self.size}\n'
            f"certify = {json.dumps(self.certify)}",
            "solver": f"tolerance = {TOLERANCE}\nrecycle = {json.dumps(self.recycle)}",
            "validation": "samples = 0",
            "statistics": "samples = 0",
        }
        if self.checkpoint_seconds is not None:
            tables["checkpoint"] = f"seconds = {self.checkpoint_seconds}"
        return "".join(f"[{name}]\n{keys}\n\n" for name, keys in tables.items())

    def tiny(self):
        """The same forms on a mesh and a training set that cost nothing, to fill JIT caches."""
        return replace(self, cells=4 * self.blocks[0], samples=6, gauss_points=0, size=2)

    def test_points(self):
        draws = np.random.default_rng(7).beta(SHAPE, SHAPE, (TEST_POINTS, math.prod(self.blocks)))
        return 1 + 2 * draws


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
        return replace(
            workload,
            cells=workload.blocks[0] * max(3, workload.cells // 30 // workload.blocks[0]),
            samples=max(2, workload.samples // 10),
            gauss_points=min(workload.gauss_points, 2),
            size=min(workload.size, 5),
        )

    def _folder(self, name, workload):
        self._serial += 1
        folder = self.work / f"{self._serial:02}-{name}"
        folder.mkdir(parents=True)
        (folder / "study.toml").write_text(workload.study())
        print(f"benchmark: {folder.name}: {workload}", file=sys.stderr)
        return folder

    def _needs_warming(self, *key):
        needed = not self.small and key not in self._warm
        self._warm.add(key)
        return needed

    def _ours(self, workload, ranks=CORES, options=()):
        if self._needs_warming("wrom", workload.blocks, workload.method, workload.certify):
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

    def baseline(self, tool, workload, solver="own", job="pod"):
        """Run "plain", "pymor" or "rbnics", check its result against ours, and return it."""
        if self._needs_warming(tool, workload.blocks, solver):
            self._run_baseline(tool, workload.tiny(), solver, job)
        result = self._run_baseline(tool, workload, solver, job)
        self.records.append({"tool": tool, "solver": solver, "workload": vars(workload)} | result)
        return result | {"agreement": _agreement(self.ours(workload), result, workload)}

    def _run_baseline(self, tool, workload, solver, job):
        folder = self._folder(tool, workload)
        _write_task(folder, workload, solver)
        launcher, environment = ["mpiexec", "-n", str(CORES)], peer_environment()
        if tool == "plain":
            command = [*launcher, sys.executable, HERE / "plain_firedrake.py", "task.json"]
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
    density = np.prod(((nodes - 1) * (3 - nodes)) ** (SHAPE - 1), axis=1)
    task = vars(workload) | {
        "tolerance": TOLERANCE,
        "solver": solver,
        "nodes": nodes.tolist(),
        "weights": weights.tolist(),
        "test_points": workload.test_points().tolist(),
        "greedy_weights": np.sqrt(density).tolist(),
        "first_point": [2.0] * nodes.shape[1],
    }
    (folder / "task.json").write_text(json.dumps(task))


def _agreement(run, result, workload):
    """Words for how closely a baseline's model matches ours; BenchmarkError if it does not.

    The integral is compliant, so its error is the squared energy norm of the model's error.
    Both models are measured against the baseline's own full solves.
    """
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
