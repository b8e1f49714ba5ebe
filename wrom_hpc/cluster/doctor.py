"""Findings about an installation. Whatever needs MPI is learnt from a probe in a subprocess."""

import json
import os
import platform
import re
import shlex
import shutil
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

from wrom_hpc.cluster.commands import PROBE_PREFIX, ask
from wrom_hpc.cluster.launcher import has_slurm, job_launcher
from wrom_hpc.errors import WromError
from wrom_hpc.stack import require_stack, version_of
from wrom_hpc.version import __version__

_ONLINE = ("numpy", "scipy", "h5py", "pydantic", "rich", "matplotlib", "jinja2")
_OFFLINE = ("firedrake", "petsc4py", "slepc4py", "mpi4py")
_REINSTALL = "load the modules that Firedrake was built with, or run `wrom install-stack --force`"
_MOVE_CACHE = "set WROM_JIT_CACHE to a folder that all ranks can write"

# What a failed probe's output may say, and the way out.
_SYMPTOMS = {
    "run as root": "run as another user, or export OMPI_ALLOW_RUN_AS_ROOT=1 and "
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1",
    "not enough slots": "ask for at least 2 tasks, or let mpiexec oversubscribe",
    "WROM_JIT_CACHE": _MOVE_CACHE,
    "CompilationError": "make sure that mpicc works here: Firedrake compiles as it runs",
}


@dataclass(frozen=True)
class Finding:
    """One line of the report. Only "FAIL" keeps `wrom run` from working."""

    verdict: Literal["ok", "note", "FAIL"]
    topic: str
    facts: str
    mend: str = ""


@dataclass(frozen=True)
class _Probe:
    steps: dict[str, Any]
    trouble: str = ""
    output: str = ""


def _check(passed: bool, topic: str, facts: str, mend: str) -> Finding:
    return Finding("ok", topic, facts) if passed else Finding("FAIL", topic, facts, mend)


def _packages(topic: str, names: Sequence[str], mend: str) -> Finding:
    missing = [name for name in names if find_spec(name) is None]
    facts = (
        f"missing: {', '.join(missing)}"
        if missing
        else ", ".join(f"{name} {version_of(name)}" for name in names)
    )
    return _check(not missing, topic, facts, mend)


def _probe(command: Sequence[str], timeout: float) -> _Probe:
    output, trouble = ask(command, timeout)
    steps: dict[str, Any] = {}
    for facts in re.findall(PROBE_PREFIX + r"(\{.*\})", output):
        steps |= json.loads(facts)
    return _Probe(steps, trouble, output)


def _failure(topic: str, probe: _Probe, otherwise: str) -> Finding:
    mends = [mend for symptom, mend in _SYMPTOMS.items() if symptom in probe.output]
    if probe.trouble.startswith("no end"):
        mends.append(
            "try a longer --timeout, as a first run compiles; if it still hangs, " + otherwise
        )
    return Finding("FAIL", topic, probe.trouble or "it gave no answer", [*mends, otherwise][0])


def _libraries(facts: dict[str, Any]) -> Iterator[Finding]:
    yield Finding("ok", "MPI", facts["mpi"])
    scalars = "real" if facts["real"] else "not real double"
    yield _check(
        facts["real"],
        "PETSc",
        f"{facts['petsc']} with SLEPc {facts['slepc']}; {scalars} scalars, "
        f"{facts['index_bits']}-bit indices",
        "use a Firedrake built for real numbers in double precision",
    )
    yield Finding("ok", "solver packages", ", ".join(["gamg", *facts["packages"]]))
    yield _check(
        facts["h5py_mpi"],
        "HDF5",
        f"{facts['hdf5']}; h5py is built {'with' if facts['h5py_mpi'] else 'without'} MPI",
        "rebuild it: CC=mpicc HDF5_MPI=ON pip install --force-reinstall --no-deps "
        "--no-binary h5py h5py, or run `wrom install-stack --force`",
    )


def _cache(folder: Path) -> Finding:
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    writable = nearest.is_dir() and os.access(nearest, os.W_OK)
    return _check(
        writable, "JIT cache", f"{folder}{'' if writable else ' is read-only'}", _MOVE_CACHE
    )


def _stack(probe_command: Sequence[str], launcher: list[str], timeout: float) -> Iterator[Finding]:
    probe = _probe([*launcher, *probe_command], timeout)
    if "libraries" not in probe.steps:
        # Without the launcher it shows whether the fault is the launcher's or the stack's.
        launched, probe = probe, _probe(probe_command, timeout)
        if "libraries" not in probe.steps:
            yield _failure("start-up", probe, _REINSTALL)
            return
        mend = (
            "put the mpiexec of the MPI named below on PATH, or set WROM_LAUNCHER, "
            "in a SLURM job to srun with a type from `srun --mpi=list`"
        )
        yield _failure("launcher", launched, mend)
    elif probe.steps["libraries"]["ranks"] != 2:
        facts = f"{shlex.join(launcher)} starts tasks that MPI does not connect"
        yield Finding("FAIL", "launcher", facts, "set WROM_LAUNCHER to that of the MPI named below")
    else:
        yield Finding(
            "ok", "launcher", shlex.join([shutil.which(launcher[0]) or "", *launcher[1:]])
        )
    yield from _libraries(probe.steps["libraries"])
    for folder in probe.steps.get("caches", {}).get("folders", ()):
        yield _cache(Path(folder).absolute())
    if "solve" not in probe.steps:
        yield _failure("trial solve", probe, f"{_MOVE_CACHE}, or {_REINSTALL}")
        return
    facts = "error {error:.0e} on {ranks} rank(s) of {nodes} node(s)".format(**probe.steps["solve"])
    yield _check(probe.steps["solve"]["error"] < 1e-8, "trial solve", facts, _REINSTALL)
    mend = "run from a writable folder, on a file system that all ranks share and that has MPI-IO"
    if "write" in probe.steps:
        yield _check(probe.steps["write"]["intact"], "parallel write", f"in {Path.cwd()}", mend)
    else:
        yield _failure("parallel write", probe, mend)


def _threads() -> Finding:
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    many = [f"{name}={os.environ[name]}" for name in names if (os.environ.get(name) or "1") != "1"]
    if many:
        return Finding("note", "threads", ", ".join(many), "unset it if each rank has one core")
    return Finding("ok", "threads", "one for each rank")


def _slurm(launcher: list[str], tried: bool) -> Finding:
    if not has_slurm():
        return Finding("note", "SLURM", "none here; only job files need it")
    facts = f"job files start their ranks with `{' '.join(launcher)}`"
    if not tried:
        return Finding("note", "SLURM", f"{facts}, not tried", "salloc --nodes=2 wrom doctor")
    return Finding("note", "SLURM", f"{facts}, the launcher tried above")


def examine(probe_command: Sequence[str], timeout: float) -> Iterator[Finding]:
    """Yield the findings as they are made. Each run of `probe_command` gets `timeout` seconds."""
    yield Finding("ok", "wrom-hpc", f"{__version__} in {Path(__file__).parents[1]}")
    yield Finding("ok", "Python", f"{platform.python_version()} at {sys.executable}")
    yield _packages("online packages", _ONLINE, "install wrom-hpc with its dependencies")
    stack = _packages(
        "offline stack",
        _OFFLINE,
        "`wrom run` needs it, the online commands do not. Run `wrom install-stack`, "
        "or use an environment that has Firedrake and SLEPc",
    )
    yield stack
    if stack.verdict != "ok":
        return
    try:
        require_stack()
    except WromError as error:
        facts, _, mend = str(error).partition(". ")
        yield Finding("FAIL", "Firedrake", facts, mend)
        return
    launcher = job_launcher()
    # Outside an allocation, srun would wait in the queue.
    tried = bool({"SLURM_JOB_ID", "WROM_LAUNCHER"} & os.environ.keys())
    yield from _stack(probe_command, [*(launcher if tried else ["mpiexec"]), "-n", "2"], timeout)
    yield _threads()
    yield _slurm(launcher, tried)
