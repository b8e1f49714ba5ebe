"""Starting MPI, PETSc and Firedrake with our defaults and only the options meant for them."""

import gc
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from wrom_hpc.errors import InputError, WromWarning
from wrom_hpc.runtime.caches import loopy_caches_on_the_node, place_caches
from wrom_hpc.runtime.launch import check_launch, outside_the_step_if_alone
from wrom_hpc.stack import require_real_doubles, require_stack


def use_one_thread() -> None:
    """Keep BLAS threads from fighting the ranks, unless the user chose a count.

    It takes effect only before NumPy is imported.
    """
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # With threads, PT-Scotch splits a user's mesh differently in every run.
    os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")


def _start_mpi() -> None:
    """Start MPI as Firedrake alone would. Open MPI drops a UCX that lacks full thread support."""
    if "mpi4py.MPI" not in sys.modules:
        import mpi4py

        mpi4py.rc.thread_level = "funneled"
        # HDF5 calls a good file damaged where locks fail. Our files are renamed into place whole.
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
        with outside_the_step_if_alone():
            import mpi4py.MPI


@contextmanager
def _quick_import(petsc_arguments: Sequence[str]) -> Iterator[None]:
    own_arguments, collecting = sys.argv, gc.isenabled()
    sys.argv = [*sys.argv[:1], *petsc_arguments]
    # The import makes a million lasting objects; sweeping them for cycles is wasted time.
    gc.disable()
    # Firedrake loads pyplot only for old names of `firedrake.pyplot`, and does without it.
    hidden = "matplotlib" not in sys.modules
    sys.modules.setdefault("matplotlib", None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        sys.argv = own_arguments
        if hidden:
            del sys.modules["matplotlib"]
        if collecting:
            gc.freeze()
            gc.enable()


def start(petsc_arguments: Sequence[str] = ()) -> None:
    """Import Firedrake, and refuse one whose PETSc has other numbers than ours."""
    try:
        import_firedrake(petsc_arguments)
    finally:  # a failure of the import itself may have this cause
        if petsc := sys.modules.get("petsc4py.PETSc"):
            require_real_doubles(petsc.ScalarType)


def import_firedrake(petsc_arguments: Sequence[str] = ()) -> None:
    """Import Firedrake unless the caller has. PETSc sees `petsc_arguments`, not `sys.argv`."""
    if "firedrake" not in sys.modules:
        use_one_thread()
        _start_mpi()
        place_caches()
        with loopy_caches_on_the_node(), _quick_import(petsc_arguments):
            import firedrake  # noqa: F401

        from wrom_hpc.runtime.internals import coordinate_compilation

        coordinate_compilation()
        # Loopy negates an unsigned index when it compiles some facet integrals, to no effect.
        warnings.filterwarnings("ignore", "overflow", RuntimeWarning, r"loopy\.isl_helpers")
    from wrom_hpc.runtime.internals import tell_literals_apart

    tell_literals_apart()


@contextmanager
def on_all_ranks(comm: Any = None) -> Iterator[Any]:
    """Start MPI and yield `comm`, by default all ranks, for a block that none may leave alone.

    Only rank 0 shows our warnings, since all ranks give the same ones. Collective.
    """
    require_stack()
    check_launch()
    use_one_thread()
    _start_mpi()
    from mpi4py import MPI

    from wrom_hpc.runtime.collective import abort_if_alone

    check_launch(MPI.COMM_WORLD.size)
    comm = MPI.COMM_WORLD if comm is None else comm
    with warnings.catch_warnings(), abort_if_alone(comm):
        if comm.rank > 0:
            warnings.simplefilter("ignore", WromWarning)
        yield comm


def check_groups(groups: int, ranks: int) -> None:
    """Refuse a number of groups that cannot all have the same number of ranks."""
    if groups < 1 or ranks % groups:
        divisors = ", ".join(str(n) for n in range(1, ranks + 1) if ranks % n == 0)
        raise InputError(
            f"--groups {groups} does not divide the {ranks} rank(s); choose from {divisors}"
        )


def petsc_flags(options: Mapping[str, object]) -> list[str]:
    """A study's options as a command line, so that those read at start-up take effect."""
    return [
        word
        for name, value in options.items()
        for word in ([f"-{name}"] if value is True else [f"-{name}", str(value)])
    ]
