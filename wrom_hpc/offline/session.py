"""The part of a run that needs Firedrake: set up the problem, reduce it, write the results."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from wrom_hpc.errors import InputError
from wrom_hpc.folder.checkpoints import Store
from wrom_hpc.folder.directory import RunDirectory
from wrom_hpc.folder.fingerprint import check_layouts, fingerprint
from wrom_hpc.folder.results import versions, write_results
from wrom_hpc.offline.pipeline import Pipeline
from wrom_hpc.online.statistics import check_thresholds
from wrom_hpc.problems.affine import AffineProblem
from wrom_hpc.problems.assembly import assemble
from wrom_hpc.problems.build import build_problem, resolve_problem
from wrom_hpc.runtime.collective import on_root
from wrom_hpc.runtime.progress import Progress
from wrom_hpc.runtime.signals import StopRequest
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.runtime.team import Team
from wrom_hpc.sampling import ParameterSpace, TrainingSet
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study import Study

GivenProblem = AffineProblem | Callable[[Any], AffineProblem] | None


def _problem(study: Study, given: GivenProblem, team: Team) -> tuple[AffineProblem, ParameterSpace]:
    if given is None:
        problem, parameters = build_problem(study, team.comm)
    else:
        problem = given(team.comm) if callable(given) else given
        parameters = resolve_problem(study, problem)
    if MPI.Comm.Compare(problem.space.comm, team.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(
            f"the problem's mesh is on {problem.space.comm.size} rank(s), but each group of this "
            f"run has {team.comm.size}; build it with comm=comm in a function of `comm`"
        )
    return problem, parameters


def _norm_in_words(study: Study, problem: AffineProblem) -> str:
    if study.problem is not None and study.problem.kind == "thermal-block":
        return "H1 seminorm"
    if problem.inner_product is None:
        return "energy norm at the mean parameter"
    return "norm of the problem's inner product"


def reduce_study(
    study: Study,
    given: GivenProblem,
    training_set: TrainingSet | None,
    directory: RunDirectory,
    finished: bool,
    team: Team,
    stop: StopRequest,
    started: float,
) -> None:
    """Do the run. If it seems `finished`, only check that the problem is the same. Collective."""
    progress = Progress(team.world.rank == 0)
    progress.seconds["start"] = time.perf_counter() - started
    with progress.phase("mesh"):
        problem, parameters = _problem(study, given, team)
    check_thresholds(study.statistics.thresholds, tuple(problem.outputs))
    training_set = training_set or study.training_set(parameters)
    with progress.phase("assembly"):
        discretisation = assemble(problem, parameters.names)
        check_layouts(discretisation.keys, team)
        marks = fingerprint(discretisation, parameters)
        on_root(team.world, lambda: directory.record(marks))
        if finished:
            return
        dofs = problem.space.dim()
        layout = f"{team.groups} groups of {team.comm.size}" if team.groups > 1 else team.comm.size
        progress.say(f"{dofs:,} dofs, {parameters.dimension} parameters, {layout} rank(s)")
        truth = Truth(discretisation, parameters, team)

    store = Store(directory.checkpoints, team, discretisation.keys)
    supervisor = Supervisor(store, team, progress, stop, study.checkpoint.seconds)
    basis, model, facts = Pipeline(study, truth, supervisor, progress).build(training_set)

    about = {"method": study.reduction.method, "dofs": dofs, "norm": _norm_in_words(study, problem)}
    provenance = {"versions": versions(), "study": study.to_data()}
    kept = {key: facts[key] for key in ("eigenvalues", "stop_reason")}
    summary = {
        **about,
        "ranks": team.world.size,
        "groups": team.groups,
        "training_size": len(training_set.weights),
        "basis_size": len(basis),
        "bound": model.bound_kind,
        **facts,
        **provenance,
    }
    model = replace(model, metadata={**about, **kept, **provenance})
    write_results(directory, study, truth, basis, model, summary, progress, started)
