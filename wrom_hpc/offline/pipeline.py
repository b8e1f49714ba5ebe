"""A run from top to bottom: from a study's problem to the files in its folder."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from mpi4py import MPI

from wrom_hpc.errors import InputError, TooFewCells
from wrom_hpc.folder.checkpoints import Store
from wrom_hpc.folder.fingerprint import fingerprint
from wrom_hpc.offline import mesh_check
from wrom_hpc.offline.aiming.course import Course, course_of
from wrom_hpc.offline.classes import class_of
from wrom_hpc.offline.growth import changed_parts, grow
from wrom_hpc.offline.migration import migrate
from wrom_hpc.offline.reductor import Reductor
from wrom_hpc.offline.results import write_results
from wrom_hpc.offline.sampling import shared_samples, validated, with_checks
from wrom_hpc.offline.session import Session
from wrom_hpc.offline.steps import Steps
from wrom_hpc.offline.summary import metadata_of
from wrom_hpc.offline.verdict import Evidence, basis_in_words, tolerance_in_words
from wrom_hpc.online.data import Checks, ModelData
from wrom_hpc.online.kernel import compiled_solver
from wrom_hpc.online.uncertainty.replicates import (
    check_sample_memory,
    check_thresholds,
    settings_of,
)
from wrom_hpc.online.uncertainty.sampled import Sampled
from wrom_hpc.problems.build import Built, build_problem, resolve_problem
from wrom_hpc.problems.formulation import Formulation
from wrom_hpc.runtime.collective import on_root, once_a_node
from wrom_hpc.runtime.garbage import free_memory
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.runtime.team import Team
from wrom_hpc.sampling import ParameterSpace


def reduce_study(session: Session) -> bool:
    """Do the run; whether it was finished already, with this very problem. Collective."""
    study, progress = session.study, session.progress
    with progress.phase("mesh"):
        session, (problem, parameters) = _problem(session)
    check_thresholds(study.statistics.thresholds, tuple(problem.outputs))
    on_root(
        session.team.world,
        lambda: check_sample_memory(study.statistics.samples, len(problem.outputs), 2),
    )
    mesh_samples, unmeasured = mesh_check.plan(study, problem)
    if (reductor := _reductor(session, problem, parameters)) is None:
        return True
    course = course_of(reductor, mesh_samples)
    reduced: ModelData | None = course.first()
    while reduced is not None:
        facts = metadata_of(study, problem, reductor.facts) | {"no_mesh_error": unmeasured or None}
        steps, model, sampled, extremes = _measured(
            session, reductor, replace(reduced, metadata=facts), course, mesh_samples
        )
        reduced = None if steps.has_failed else course.better(model, sampled)
    reductor.release()
    if mesh_samples:
        with steps.attempt("refinement"):
            model = mesh_check.with_mesh_error(reductor, model, mesh_samples, extremes)
        steps.save(model)
    elif study.validation.samples and study.validation.mesh_samples is None:
        progress.say(f"the error that the mesh makes is not measured: {unmeasured}")
    reductor.facts["mesh_samples"] = 0 if model.mesh_outputs is None else mesh_samples
    write_results(session, steps, reductor, model, sampled)
    steps.raise_failures()
    return False


def _measured(
    session: Session, reductor: Reductor[Any], model: ModelData, course: Course, mesh_samples: int
) -> tuple[Steps, ModelData, Sampled | None, Checks | None]:
    """A model with its bound and validation, its samples, and those for the mesh check.

    It is saved at once, and again after each step that improves it.
    """
    study, progress, full = session.study, session.progress, reductor.full
    progress.say(basis_in_words(model.size, reductor.facts["stop_reason"]))
    if "Quadrature" in (facts := model.system.facts()):
        progress.say(f"quadrature: {facts['Quadrature']}")
    with progress.phase("projection"):
        model = full.with_noise(reductor.basis, model, study.solver.tolerance)
    improving = reductor.steps()
    if study.validation.samples:
        improving["validation"] = lambda model: validated(reductor, model, course.spent)
    evidence = Evidence(study, [each.may_cancel for each in full.outputs.values()])
    steps = Steps(session, reductor.supervisor, evidence, [*improving], mesh_samples)
    steps.save(model)
    for name, step in improving.items():
        with steps.attempt(name):
            model = step(model)
        steps.save(model)
    if words := tolerance_in_words(model, study):
        progress.say(words)
    sampled = extremes = None
    if study.statistics.samples:
        with steps.attempt("samples", "statistics"):
            sampled = shared_samples(model, settings_of(model), session.team.world, progress)
    if sampled is not None and study.validation.samples:
        with steps.attempt("extremes", "validation"):
            model, extremes = with_checks(reductor, model, sampled)
    return steps, model, sampled, extremes


def _problem(session: Session) -> tuple[Session, Built]:
    """The problem, and a session whose groups are small enough for its mesh."""
    given, world, comm = session.request.problem, session.team.world, session.team.comm
    once_a_node(world, compiled_solver)
    try:
        if given is None:
            problem, parameters = build_problem(session.study, comm)
        else:
            problem, parameters = resolve_problem(
                session.study, given(comm) if callable(given) else given
            )
    except TooFewCells:
        if comm.size == 1:
            raise
        session.progress.say("the mesh is too small to split, so each rank is a group of its own")
        return _problem(replace(session, team=Team(world, world.size)))
    if MPI.Comm.Compare(problem.space.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(
            f"the problem's mesh is on {problem.space.comm.size} rank(s), but each group of this "
            f"run has {comm.size}; build it with comm=comm in a function of `comm`"
        )
    return session, (problem, parameters)


def _reductor(
    session: Session, problem: Formulation, parameters: ParameterSpace
) -> Reductor[Any] | None:
    """Assemble the problem, and tie the folder to it. None if that holds its finished run."""
    study = session.study
    team = session.team
    progress = session.progress
    directory = session.directory
    kind = class_of(problem)
    if not session.seems_finished:
        kind.reductor.check(study, problem)
    proving = not session.seems_finished and kind.reductor.proves(study)
    training_set = session.training_set or study.training_set(parameters)
    if not session.seems_finished:
        layout = f"{team.groups} groups of {team.comm.size}" if team.groups > 1 else team.comm.size
        progress.say(
            f"{problem.space.dim():,} dofs, {parameters.dimension} parameters, {layout} rank(s)"
        )
        for note in problem.notes:
            progress.say(note)
    with progress.phase("assembly"):
        full = kind.model.of(problem, parameters, team, proving)
        marks = fingerprint(full)
        free_memory(team.comm)
    if session.seems_finished:
        if not on_root(team.world, lambda: changed_parts(directory, marks)):
            return None
        del full
        return _reductor(replace(session, seems_finished=False), problem, parameters)
    store = Store(directory.checkpoints, team, full.space.keys)
    supervisor = Supervisor(store, team, progress, session.stop, study.checkpoint.seconds)
    reductor = kind.reductor(full, study, training_set, supervisor)
    reductor.examine()
    migrate(directory, store, reductor, marks)
    grow(directory, store, reductor, marks)
    on_root(team.world, lambda: directory.record(marks))
    return reductor
