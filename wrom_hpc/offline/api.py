"""The offline phase for scripts. Importing this starts neither MPI nor PETSc."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wrom_hpc.errors import InputError
from wrom_hpc.runtime.signals import StopRequest
from wrom_hpc.runtime.startup import check_groups, on_all_ranks, petsc_flags, start

if TYPE_CHECKING:
    from wrom_hpc.folder.basis_file import Basis
    from wrom_hpc.online.model import ReducedModel
    from wrom_hpc.problems.affine import AffineProblem

StudySource = str | os.PathLike[str] | Mapping[str, Any] | None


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
        force: discard what an earlier run left in `output`.

    An error is raised on all ranks. One that strikes only some of them ends the MPI job.
    """
    return run_with_options(study, (), (), Path(output), problem, comm, groups, force)


def run_with_options(
    source: StudySource,
    overrides: Sequence[str],
    petsc_arguments: Sequence[str],
    output: Path,
    problem: Any,
    comm: Any,
    groups: int,
    force: bool,
) -> ReducedModel:
    """`run`, with the command line's `--set` overrides and PETSc options."""
    started = time.perf_counter()
    with StopRequest() as stop, on_all_ranks(comm) as world:
        from wrom_hpc.folder.directory import RunDirectory
        from wrom_hpc.online.model import ReducedModel
        from wrom_hpc.online.storage import read_model
        from wrom_hpc.runtime.collective import collectively, on_root
        from wrom_hpc.study import load_study

        check_groups(groups, world.size)
        with collectively(world):
            study = load_study(
                Path(source) if isinstance(source, os.PathLike) else source, overrides
            )
            if (study.problem is None) == (problem is None):
                raise InputError(
                    f"{study.label}: give either a [problem] table or, in a script, problem="
                )
            known = problem is None and study.parameters_known
            training_set = study.training_set(study.parameter_space()) if known else None
        directory = RunDirectory(output)
        try:
            finished = on_root(world, lambda: directory.claim(study, force))
            # What Python code defines may have changed in ways that only its assembly shows.
            if not finished or study.problem is None or study.problem.kind == "python":
                start([*petsc_flags(study.solver.petsc), *petsc_arguments])
                stop.listen()
                from wrom_hpc.offline.session import reduce_study
                from wrom_hpc.runtime.options import default_options
                from wrom_hpc.runtime.team import Team

                with default_options(study.solver.petsc):
                    team = Team(world, groups)
                    reduce_study(
                        study, problem, training_set, directory, finished, team, stop, started
                    )
            if finished and world.rank == 0:
                print(f"wrom: {output} holds this run, already finished", file=sys.stderr)
            with collectively(world):
                data = read_model(output / "rom.h5")
            return ReducedModel(data)
        finally:
            directory.release()


def load_basis(directory: str | os.PathLike[str], *, comm: Any = None) -> Basis:
    """The modes and the mesh that a run left in `directory`, on any ranks. Collective."""
    with on_all_ranks(comm) as world:
        start()
        from wrom_hpc.folder.basis_file import Basis

        return Basis(Path(directory), world)
