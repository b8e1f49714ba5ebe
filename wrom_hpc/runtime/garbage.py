"""Giving memory back, and keeping PETSc's last garbage collection from hanging."""

import ctypes
import gc
from contextlib import suppress
from functools import cache
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc


def free_memory(comm: Any) -> None:
    """Free what Python has dropped, and return it to the system. Collective.

    PETSc frees parallel objects only at a collective call, and glibc keeps what is freed.
    """
    gc.collect()
    PETSc.garbage_cleanup(PETSc.Comm(comm))
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def secure_exit(comm: Any) -> None:
    """Make all ranks of `comm` take part in that collection. Collective.

    PetscFinalize collects only on ranks where the world still has objects and a list of garbage.
    Python drops objects at different moments on each rank, so some may keep one and wait alone.
    """
    if MPI.Comm.Compare(comm, MPI.COMM_WORLD) == MPI.IDENT:
        _pin_world()


@cache
def _pin_world() -> None:
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()  # so it is never freed
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)
