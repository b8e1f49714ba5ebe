"""Findings about an installation. Whatever needs MPI is learnt from a probe in a subprocess."""

import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

from wrom_hpc.version import __version__

PROBE_PREFIX = "wrom-probe "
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


def _version(name: str) -> str:
    try:
        return f"{name} {metadata.version(name)}"
    except metadata.PackageNotFoundError:
        return name


def _packages(topic: str, names: Sequence[str], mend: str) -> Finding:
    missing = [name for name in names if find_spec(name) is None]
    facts = f"missing: {', '.join(missing)}" if missing else ", ".join(map(_version, names))
    return _check(not missing, topic, facts, mend)


def _run(command: Sequence[str], timeout: float) -> tuple[str, str]:
    """The command's output, and what went wrong if anything did."""
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        return "", f"cannot start {command[0]}: {error.strerror}"
    trouble = ""
    # Terminating comes before killing, so that a launcher can take its ranks along.
    for seconds, stop in ((timeout, process.terminate), (10, process.kill), (1, process.kill)):
        try:
            output = process.communicate(timeout=seconds)[0]
        except subprocess.TimeoutExpired as expired:
            output = (expired.output or b"").decode(errors="replace")
            trouble = f"no end after {timeout:g} s"
            stop()
        else:
            break
    if process.returncode and not trouble:
        said = [line.strip() for line in output.splitlines() if re.search("[a-z]", line)]
        said = [line for line in said if not line.startswith(PROBE_PREFIX)]
        errors = [line for line in said if re.search(r"\w(Error|Exception): ", line)]
        trouble = (errors[-1:] or said or [f"exit status {process.returncode}"])[0][:300]
    return output, trouble


def _probe(command: Sequence[str], timeout: float) -> _Probe:
    output, trouble = _run(command, timeout)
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


def _stack(probe_command: Sequence[str], timeout: float) -> Iterator[Finding]:
    launcher = [*(os.environ.get("WROM_LAUNCHER", "").split() or ["mpiexec"]), "-n", "2"]
    probe = _probe([*launcher, *probe_command], timeout)
    if "libraries" not in probe.steps:
        # Without the launcher it shows whether the fault is the launcher's or the stack's.
        launched, probe = probe, _probe(probe_command, timeout)
        if "libraries" not in probe.steps:
            yield _failure("start-up", probe, _REINSTALL)
            return
        mend = (
            "put the mpiexec of the MPI named below on PATH, or set WROM_LAUNCHER, "
            'in a SLURM job to "srun --mpi=pmix"'
        )
        yield _failure("launcher", launched, mend)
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
    facts = "error {error:.0e} on {ranks} rank(s)".format(**probe.steps["solve"])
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


def _slurm() -> Finding:
    if not shutil.which("srun"):
        return Finding("note", "SLURM", "no srun here; only job files need it")
    if "SLURM_CONF" not in os.environ and not Path("/etc/slurm/slurm.conf").exists():
        # Without a configuration srun would search the network for a controller.
        return Finding("note", "SLURM", "found no slurm.conf; run this in an allocation to check")
    output, trouble = _run(["srun", "--mpi=list"], 3)
    if trouble:
        return Finding("note", "SLURM", f"srun does not answer: {trouble}")
    if "pmix" in output:
        return Finding("ok", "SLURM", "srun has PMIx; job files use `srun --mpi=pmix`")
    return Finding("note", "SLURM", "srun has no PMIx; job files use mpiexec")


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
    if stack.verdict == "ok":
        yield from _stack(probe_command, timeout)
        yield _threads()
        yield _slurm()
