"""What the launcher's environment says about this process, read before MPI starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from wrom_hpc.errors import InputError

_MPIEXEC_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_CRAY = {"PMI_CONTROL_PORT", "PALS_RANKID"}
# Set by the mpiexec of Open MPI, by Hydra (MPICH, Intel MPI) and by Cray's PALS; never by srun.
_BY_MPIEXEC = {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "HYDI_CONTROL_FD", "PALS_RANKID"}
# What tells an MPI library to look for the other tasks of an srun step.
_OF_THE_STEP = ("SLURM_", "PMIX_", "PMI_", "I_MPI_PMI")


def _integer(*names: str) -> int | None:
    for name in names:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return None


def _step_tasks() -> int | None:
    """Tasks in the enclosing srun step; None outside one, such as in the batch script."""
    return _integer("SLURM_STEP_NUM_TASKS")


def _is_typed_in_a_step() -> bool:
    """Whether this command was typed into the shell of `srun --pty`, so that no other task runs it.

    That shell leads the terminal's session, and gives each command a process group of its own. The
    tasks of a step started from it inherit SLURM_PTY_PORT too, but they lead no session.
    """
    if "SLURM_PTY_PORT" not in os.environ or _integer("SLURM_PROCID"):
        return False
    if _BY_MPIEXEC & os.environ.keys():
        return False
    task = _integer("SLURM_TASK_PID")
    try:
        if task is None or os.getsid(task) != os.getsid(0):  # as under tmux
            return True
    except OSError:  # as in a container
        return True
    return os.getsid(0) == task != os.getpgrp()


def _is_unconnected() -> bool:
    return _integer(*_MPIEXEC_RANKS) is None and not _CRAY & os.environ.keys()


@contextmanager
def outside_the_step_if_alone() -> Iterator[None]:
    """For the start of MPI in a serial run inside an srun step.

    Open MPI would abort for want of PMIx, or wait for tasks that never start it.
    """
    is_alone = _is_typed_in_a_step() or (_step_tasks() == 1 and _is_unconnected())
    names = [name for name in os.environ if is_alone and name.startswith(_OF_THE_STEP)]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


def is_first_task() -> bool:
    """Whether this process is the one to speak, also where MPI never starts."""
    rank = _integer(*_MPIEXEC_RANKS)
    if rank is None and _step_tasks() is not None:
        rank = _integer("SLURM_PROCID")
    return not rank


def _other_launcher() -> str:
    """Advice that never names the launcher that has just failed."""
    if _step_tasks() is None or _integer("OMPI_COMM_WORLD_SIZE") or "HYDI_CONTROL_FD" in os.environ:
        return "use the `mpiexec` of the MPI that mpi4py was built with"
    tried = "pmix" if "PMIX_RANK" in os.environ else "pmi2" if "PMI_RANK" in os.environ else None
    others = [f"`srun --mpi={kind}`" for kind in ("pmix", "pmi2") if kind != tried]
    return f"start it with {', '.join(others)} or `mpiexec`, whichever its MPI speaks"


def launched_tasks() -> int:
    """How many processes were started with this command."""
    tasks = _integer("OMPI_COMM_WORLD_SIZE", "PMI_SIZE") or _step_tasks() or 1
    return 1 if tasks > 1 and _is_typed_in_a_step() else tasks


def check_launch(world_size: int | None = None) -> None:
    """Refuse a launch of several tasks that would each be rank 0 and write the same files.

    Call it before MPI starts, since Open MPI aborts obscurely under a plain `srun`, and again
    with the size of COMM_WORLD.
    """
    is_apart = world_size == 1 or (world_size is None and _is_unconnected())
    if (tasks := launched_tasks()) > 1 and is_apart:
        raise InputError(
            f"{tasks} tasks were launched, but MPI does not connect them, so each would be "
            f"rank 0; {_other_launcher()}; in a job file, WROM_LAUNCHER chooses it"
        )
