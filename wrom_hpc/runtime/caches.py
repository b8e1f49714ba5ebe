"""Where Firedrake's caches of generated code go. All of this precedes its import."""

import fcntl
import hashlib
import os
import platform
import socket
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from wrom_hpc.files import writable_folder
from wrom_hpc.native import processor_features


@cache
def node_folder() -> Path | None:
    """A folder of this user's that no other node uses and that has locks; None if there is none."""
    for parent in (tempfile.gettempdir(), "/tmp", "/dev/shm"):
        folder = Path(parent, f"wrom-{os.getuid()}-{socket.gethostname()}")
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            # Its files are unpickled, so it must not be someone else's.
            if folder.lstat().st_uid == os.getuid() and not folder.is_symlink():
                with tempfile.TemporaryFile(dir=folder) as trial:
                    fcntl.lockf(trial, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return folder
    return None


def place_caches() -> None:
    """Follow WROM_JIT_CACHE, and give each kind of processor its own compiled kernels.

    PyOP2 compiles with -march=native, and its keys do not tell processors apart.
    """
    if chosen := os.environ.get("WROM_JIT_CACHE"):
        root = Path(chosen).resolve()
        writable_folder(root, "WROM_JIT_CACHE: ")
        os.environ["PYOP2_CACHE_DIR"] = str(root / "pyop2")
        os.environ["FIREDRAKE_TSFC_KERNEL_CACHE_DIR"] = str(root / "tsfc")
        os.environ["XDG_CACHE_HOME"] = str(root)
    usual = Path(sys.prefix if os.access(sys.prefix, os.W_OK) else Path.home(), ".cache")
    root = Path(os.environ.get("FIREDRAKE_CACHE_DIR", usual))
    kernels = Path(os.environ.get("PYOP2_CACHE_DIR", root / "pyop2"))
    digest = hashlib.sha256(processor_features().encode()).hexdigest()[:12]
    if kernels.name != (processor := f"{platform.machine()}-{digest}"):
        os.environ["PYOP2_CACHE_DIR"] = str(kernels / processor)


@contextmanager
def loopy_caches_on_the_node() -> Iterator[None]:
    """Importing loopy opens SQLite files under XDG_CACHE_HOME, on every rank and with locks."""
    before, connect = os.environ.get("XDG_CACHE_HOME"), sqlite3.connect
    if folder := node_folder():
        os.environ["XDG_CACHE_HOME"] = str(folder)
    else:
        sqlite3.connect = lambda _, **options: connect(":memory:", **options)  # type: ignore[assignment]
    try:
        yield
    finally:
        sqlite3.connect = connect
        os.environ.pop("XDG_CACHE_HOME", None)
        os.environ.update({} if before is None else {"XDG_CACHE_HOME": before})
