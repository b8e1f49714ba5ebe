"""The command that starts the ranks of a job: it must speak the protocol of mpi4py's MPI."""

import os
import re
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path

from wrom_hpc.cluster.commands import ask

_SECONDS = 20
_LIBRARY = (
    "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
    "print(MPI.Get_library_version())"
)
# By a word in the library's version text: srun's --mpi types that it speaks, best first.
# Cray's MPICH also says "MPICH", so the order matters.
_PROTOCOLS: dict[str, tuple[str, ...]] = {
    "Open MPI": ("pmix",),
    "CRAY": ("cray_shasta", "pmi2"),
    "Intel": (),  # its environment decides
    "pmix": ("pmix",),
    "MPICH": ("pmi2",),
    "MVAPICH": ("pmi2",),
}


def _intel_protocols(environment: Mapping[str, str]) -> tuple[str, ...]:
    """I_MPI_PMI names the protocol; by default it is that of the library in I_MPI_PMI_LIBRARY."""
    named = environment.get("I_MPI_PMI", "auto").lower()
    library = Path(environment.get("I_MPI_PMI_LIBRARY", "")).name
    if named == "pmix" or (named == "auto" and "pmix" in library):
        return ("pmix",)
    return ("pmi2",) if library else ()  # without one it speaks only to its own mpiexec


def choose(library: str, offered: str, default: str, environment: Mapping[str, str]) -> list[str]:
    """The launcher for an MPI's version text, `srun --mpi=list`, and the site's default type."""
    family = next((word for word in _PROTOCOLS if word in library), None)
    spoken = (
        _intel_protocols(environment) if family == "Intel" else _PROTOCOLS.get(family or "", ())
    )
    if default != "none" and (family is None or default.startswith(spoken)):
        return ["srun"]
    for protocol in spoken:
        if re.search(rf"\b{protocol}\b", offered):
            return ["srun", f"--mpi={protocol}"]
    return ["srun" if family == "CRAY" else "mpiexec"]


def has_slurm() -> bool:
    """Without a configuration or a job, srun would search the network for a controller."""
    configured = {"SLURM_CONF", "SLURM_JOB_ID"} & os.environ.keys() or any(
        Path(folder, "slurm.conf").exists() for folder in ("/etc/slurm", "/run/slurm/conf")
    )
    return bool(configured and shutil.which("srun"))


def job_launcher() -> list[str]:
    """What a job file would start its ranks with; `-n` is still to be added."""
    if chosen := os.environ.get("WROM_LAUNCHER", "").split():
        return chosen
    if not has_slurm():
        return ["mpiexec"]
    library, trouble = ask([sys.executable, "-c", _LIBRARY], _SECONDS)
    offered = ask(["srun", "--mpi=list"], _SECONDS)[0]
    site = re.search(
        r"^MpiDefault\s*=\s*(\w+)", ask(["scontrol", "show", "config"], _SECONDS)[0], re.M
    )
    default = os.environ.get("SLURM_MPI_TYPE") or (site[1] if site else "none")
    return choose("" if trouble else library, offered, default, os.environ)
