"""Compiling a C file for this processor, once, into the user's cache folder, and loading it."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from wrom_hpc.files import sync

_FLAGS = ("-std=gnu11", "-O2", "-ffp-contract=fast", "-fPIC", "-shared", "-pthread")
_COMPILE_SECONDS = 60


def load_library(source: Path, *macros: str) -> ctypes.CDLL | None:
    """The library of a C file, or None without a compiler or a usable cache folder."""
    try:
        return _library(source, macros)
    except (OSError, ValueError, RuntimeError, subprocess.SubprocessError):
        return None


def _library(source: Path, macros: tuple[str, ...]) -> ctypes.CDLL:
    # Nodes that share a home may differ in processor or C library, so each kind has its own file.
    features = processor_features()
    flags = (*_FLAGS, *["-march=native"] * bool(features), *(f"-D{each}" for each in macros))
    system = (platform.system(), platform.machine(), platform.libc_ver(), features, flags)
    key = hashlib.sha256(source.read_bytes() + repr(system).encode()).hexdigest()[:20]
    folder = _cache_folder() / "kernels"
    # Loading a truncated library kills the process, so its name carries its content's digest.
    for path in folder.glob(f"{key}-*.so"):
        with suppress(OSError):
            if path.name == _name(key, path):
                return ctypes.CDLL(str(path))
    return ctypes.CDLL(str(_compile(source, folder, key, flags)))


def _compile(source: Path, folder: Path, key: str, flags: tuple[str, ...]) -> Path:
    """Build in private and rename, so that any number of processes may do it at once."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch:
        built = Path(scratch, "kernel.so")
        subprocess.run(
            [*shlex.split(os.environ.get("CC") or "cc"), *flags, str(source), "-o", str(built)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
            timeout=_COMPILE_SECONDS,
        )
        sync(built)
        path = folder / _name(key, built)
        # Replacing a library that another node has loaded would pull it from under that node.
        if not (path.exists() and _name(key, path) == path.name):
            built.replace(path)
        return path


def _name(key: str, library: Path) -> str:
    return f"{key}-{hashlib.sha256(library.read_bytes()).hexdigest()[:12]}.so"


def _cache_folder() -> Path:
    if chosen := os.environ.get("WROM_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "wrom-hpc"


def processor_features() -> str:
    """The instruction sets that Linux lists for the processor; "" where they are unknown."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="ascii", errors="replace") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return ""
