"""The offline phase for scripts. Importing this starts neither MPI nor PETSc."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wrom_hpc.errors import InputError, WromWarning
from wrom_hpc.findings import collecting
from wrom_hpc.offline.session import Request, Session, StudySource
from wrom_hpc.runtime.launch import is_first_task
from wrom_hpc.runtime.progress import Progress
from wrom_hpc.runtime.signals import StopRequest
from wrom_hpc.runtime.startup import check_groups, on_all_ranks, petsc_flags, start

if TYPE_CHECKING:
    from wrom_hpc.folder.basis_file import Basis
    from wrom_hpc.online.model import ReducedModel
    from wrom_hpc.problems.affine import AffineProblem
    from wrom_hpc.sampling import TrainingSet
    from wrom_hpc.study import Study


def run(
    study: StudySource,
    output: str | os.PathLike[str],
    *,
    problem: AffineProblem | Callable[[Any], AffineProblem] | None = None,
    comm: Any = None,
    groups: int = 1,
    force: bool = False,
) -> ReducedModel:
    """Build a study's reduced model in the folder `output`, or resume it there. Collective.

    Args:
        study: a study file, the same tables as a dictionary, or None for the built-in study.
        problem: in place of the study's [problem] table, an `AffineProblem`, or a function that
            builds one on the communicator that it is given. Groups need the function.
        comm: an mpi4py communicator; by default all ranks.
        groups: split the ranks into this many groups, which each hold the mesh.
        force: replace an earlier run in `output`. A finished one stays until this one is finished.

    An error is raised on all ranks. One that strikes only some of them ends the MPI job.
    The model's `warnings` are also given as `WromWarning`s, on the first rank.
    """
    with collecting() as said:
        model = execute(Request(study, Path(output), problem, comm, groups, force), said)
    if is_first_task() if comm is None else comm.rank == 0:
        for sentence in model.warnings:
            if sentence not in said:
                warnings.warn(sentence, WromWarning, stacklevel=2)
    return model


def execute(request: Request, doubts: list[str]) -> ReducedModel:
    """Check the request, claim the folder, start PETSc and do the run. Collective."""
    started = time.perf_counter()
    with StopRequest() as stop, on_all_ranks(request.comm) as world:
        stop.watch(world)
        from wrom_hpc.folder.directory import RunDirectory
        from wrom_hpc.offline.migration import as_recorded
        from wrom_hpc.online.model import ReducedModel
        from wrom_hpc.online.storage import read_model
        from wrom_hpc.runtime.collective import collectively, on_root

        progress = Progress(world.rank == 0, stop)
        check_groups(request.groups, world.size)
        with progress.phase("start"), collectively(world):
            study, training_set = _read_study(request)
        directory = RunDirectory(request.output, as_recorded)
        try:
            claim = study, request.force, world.size // request.groups, request.petsc_arguments
            finished = on_root(world, lambda: directory.claim(*claim))
            directory.checkpoints = world.bcast(directory.checkpoints)
            # What Python code defines may have changed in ways that only its assembly shows.
            if not finished or study.problem is None or study.problem.kind == "python":
                with progress.phase("start"):
                    start([*petsc_flags(study.solver.petsc), *request.petsc_arguments])
                    stop.listen()
                    from wrom_hpc.offline.memory import check_memory
                    from wrom_hpc.offline.pipeline import reduce_study
                    from wrom_hpc.runtime.options import default_options
                    from wrom_hpc.runtime.team import Team

                progress.seconds["start"] = time.perf_counter() - started
                check_memory(study, world, request.groups)
                team = Team(world, request.groups)
                with default_options(study.solver.petsc):
                    finished = reduce_study(
                        Session(
                            request,
                            study,
                            training_set,
                            directory,
                            finished,
                            team,
                            progress,
                            stop,
                            doubts,
                            started,
                        )
                    )
            if finished:
                progress.say(f"{request.output} holds this run, already finished")
            with collectively(world):
                data = read_model(request.output / "rom.h5")
            return ReducedModel(data)
        finally:
            stop.hold(True)
            directory.release()


def _read_study(request: Request) -> tuple[Study, TrainingSet | None]:
    """The study, and its training set if that needs no problem."""
    from wrom_hpc.study import load_study

    source = Path(request.study) if isinstance(request.study, os.PathLike) else request.study
    study = load_study(source, request.overrides)
    if (study.problem is None) == (request.problem is None):
        raise InputError(f"{study.label}: give either a [problem] table or, in a script, problem=")
    known = request.problem is None and study.parameters_known
    return study, study.training_set(study.parameter_space()) if known else None


def load_basis(directory: str | os.PathLike[str], *, comm: Any = None) -> Basis:
    """The modes and the mesh that a run left in `directory`, on any ranks. Collective."""
    with on_all_ranks(comm) as world:
        start()
        from wrom_hpc.folder.basis_file import Basis

        return Basis(Path(directory), world)
