"""The peers' own environments, made once in the cache beside the stack."""

import os
import subprocess
import sys
from pathlib import Path

INSTALLER = Path(__file__).resolve().parents[2] / "wrom_hpc" / "cluster" / "install_stack.sh"
PYMOR = ("pymor==2026.1.1", "scikit-fem", "pyamg")
RBNICS = ("rbnics==0.2.0", "numpy<1.25", "scipy<1.14")
DOLFIN = ("python3-dolfin", "python3-slepc4py-real", "python3-venv")


def peer_environment():
    """Ours without what would lead a peer to our packages or our PETSc."""
    ours = ("PYTHONPATH", "PETSC_DIR", "PETSC_ARCH", "SLEPC_DIR")
    return {name: value for name, value in os.environ.items() if name not in ours}


def _run(*command):
    subprocess.run(command, env=peer_environment(), stdout=sys.stderr, check=True)


def _environment(name, requirements, python, *venv_options):
    stack = subprocess.check_output(["bash", INSTALLER, "--cache-dir"], text=True)
    folder = Path(stack.rstrip("\n")).parent / "peers" / name
    stamp, wanted = folder / "ready", " ".join(requirements)
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"benchmark: installing {wanted} into {folder}", file=sys.stderr)
        _run(python, "-m", "venv", *venv_options, folder)
        _run(folder / "bin" / "python", "-m", "pip", "install", "--quiet", *requirements)
        stamp.write_text(wanted)
    return folder / "bin" / "python"


def pymor_python():
    return _environment("pymor", PYMOR, sys.executable)


def rbnics_python():
    """RBniCS needs the legacy DOLFIN, which Debian packages for its own Python."""
    query = ["dpkg-query", "-W", "-f", "${Status}\n", *DOLFIN]
    if subprocess.run(query, capture_output=True, text=True).stdout.count("ok installed") < len(
        DOLFIN
    ):
        print(f"benchmark: installing Debian's {' '.join(DOLFIN)}", file=sys.stderr)
        elevate = ["sudo"] if os.getuid() else []
        _run(*elevate, "apt-get", "update")
        _run(*elevate, "apt-get", "install", "-y", "--no-install-recommends", *DOLFIN)
    return _environment("rbnics", RBNICS, "/usr/bin/python3", "--system-site-packages")
