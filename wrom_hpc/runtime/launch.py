"""What the launcher's environment says about this process, read before MPI starts."""

import os

from wrom_hpc.errors import InputError

_MPIEXEC_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_CRAY = {"PMI_CONTROL_PORT", "PALS_RANKID"}


def _integer(*names: str) -> int | None:
    for name in names:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return None


def _step_tasks() -> int | None:
    """Tasks in the enclosing srun step; None outside one, such as in the batch script."""
    return _integer("SLURM_STEP_NUM_TASKS")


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


def check_launch(world_size: int | None = None) -> None:
    """Refuse a launch of several tasks that would each be rank 0 and write the same files.

    Call it before MPI starts, since Open MPI aborts obscurely under a plain `srun`, and again
    with the size of COMM_WORLD.
    """
    by_mpiexec = _integer("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
    tasks = by_mpiexec or _step_tasks() or 1
    unconnected = _integer(*_MPIEXEC_RANKS) is None and not _CRAY & os.environ.keys()
    if tasks > 1 and (world_size == 1 or (world_size is None and unconnected)):
        raise InputError(
            f"{tasks} tasks were launched, but MPI does not connect them, so each would be "
            f"rank 0; {_other_launcher()}; in a job file, WROM_LAUNCHER chooses it"
        )
