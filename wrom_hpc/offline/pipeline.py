"""A run from top to bottom: from a study's problem to the files in its folder."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from wrom_hpc.errors import InputError, TooFewCells
from wrom_hpc.files import partial_path, writable_folder
from wrom_hpc.folder.basis_file import write_basis
from wrom_hpc.folder.checkpoints import Store
from wrom_hpc.folder.fingerprint import check_layouts, fingerprint
from wrom_hpc.folder.paraview import can_draw
from wrom_hpc.folder.results import publish, staging, write_json
from wrom_hpc.folder.solution_moments import write_moments
from wrom_hpc.offline import mesh_check
from wrom_hpc.offline.bases import by_greedy, by_pod, certify, complete_solves
from wrom_hpc.offline.duals import check_duals, with_duals
from wrom_hpc.offline.memory import check_bound_cost
from wrom_hpc.offline.pointwise import by_quadrature
from wrom_hpc.offline.sampling import shared_samples, with_checks
from wrom_hpc.offline.session import Session
from wrom_hpc.offline.steps import Steps
from wrom_hpc.offline.summary import metadata_of, summary_of
from wrom_hpc.offline.verdict import Evidence, basis_in_words, judged, tolerance_in_words
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.kernel import compiled_solver
from wrom_hpc.online.model import ReducedModel
from wrom_hpc.online.storage import write_model
from wrom_hpc.online.uncertainty.replicates import (
    Replicate,
    check_sample_memory,
    check_thresholds,
    reduced_moments,
    settings_of,
)
from wrom_hpc.online.uncertainty.statistics import statistics
from wrom_hpc.problems.affine import AffineProblem, background_of
from wrom_hpc.problems.assembly import assemble
from wrom_hpc.problems.build import build_problem, resolve_problem
from wrom_hpc.reduction.checks import with_cause
from wrom_hpc.reduction.projection import project
from wrom_hpc.reduction.rounding import numerical_noise
from wrom_hpc.reduction.validation import Validator
from wrom_hpc.report import FieldPicture, write_report
from wrom_hpc.report.words import field_in_words, stabilisation_in_words
from wrom_hpc.runtime.collective import on_root, once_a_node
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.runtime.team import Team
from wrom_hpc.sampling import ParameterSpace
from wrom_hpc.solvers.truth import Truth

Moments = tuple[np.ndarray, np.ndarray]


def reduce_study(session: Session) -> None:
    """Do the run. If it seems finished, only check that the problem is the same. Collective."""
    study, team, progress = session.study, session.team, session.progress
    world, directory = team.world, session.directory

    # The truth problem.
    with progress.phase("mesh"):
        once_a_node(world, compiled_solver)
        try:
            problem, parameters = _problem(session)
        except TooFewCells:
            progress.say("the mesh is too small to split, so each rank is a group of its own")
            session = replace(session, team=(team := Team(world, world.size)))
            problem, parameters = _problem(session)
    check_thresholds(study.statistics.thresholds, tuple(problem.outputs))
    on_root(world, lambda: check_sample_memory(study.statistics.samples, len(problem.outputs), 2))
    check_duals(study, problem)
    if not session.seems_finished:
        check_bound_cost(study, problem)
    mesh_samples, unmeasured = mesh_check.plan(study, problem)
    training_set = session.training_set or study.training_set(parameters)
    with progress.phase("assembly"):
        discretisation = assemble(problem, parameters.names)
        check_layouts(discretisation.keys, team)
        marks = fingerprint(discretisation, parameters)
        on_root(world, lambda: directory.record(marks))
        if session.seems_finished:
            return
        _introduce(session, problem, parameters)
        proving = study.reduction.certify and not discretisation.pointwise
        truth = Truth(discretisation, parameters, team, proving, session.version)
    if proving:
        with progress.phase("certificate"):
            is_proved = truth.coercivity.rigorous  # a bad inner product is refused here
        if not is_proved and any(background_of(problem).advection) and not problem.exact:
            progress.say(
                "the problem is not proved coercive, as where the velocity enters through a free "
                "boundary, spreads out, or varies within a cell; so the error bound is an indicator"
            )

    # The basis and the model, which is saved at once.
    store = Store(directory.checkpoints, team, discretisation.keys)
    supervisor = Supervisor(store, team, progress, session.stop, study.checkpoint.seconds)
    method = by_pod if study.reduction.method == "pod" else by_greedy
    method = by_quadrature if discretisation.pointwise else method
    reduced = method(study, truth, training_set, supervisor)
    basis, facts = reduced.basis, {"training_size": len(training_set.weights), **reduced.facts}
    progress.say(basis_in_words(len(basis), facts["stop_reason"]))
    with progress.phase("projection"):
        model = reduced.model or project(truth, basis)
        noise = numerical_noise(truth, basis, model, study.solver.tolerance)
    metadata = metadata_of(study, problem, facts) | {"no_mesh_error": unmeasured or None}
    model = replace(model, metadata=metadata, resolution=noise.resolution, scales=noise.scales)
    evidence = Evidence(study, world.bcast(session.doubts), noise)
    steps = Steps(session, supervisor, proving, mesh_samples)
    steps.save(judged(model, evidence))

    # How good it is.
    if proving:
        with steps.attempt("certificate"):
            model = replace(model, certificate=certify(truth, reduced, model, supervisor))
        steps.save(judged(model, evidence))
    if study.reduction.duals:
        with steps.attempt("duals"):
            model = with_duals(study, truth, basis, model, training_set, supervisor)
        steps.save(judged(model, evidence))
    facts["validation_solves"] = facts["extreme_solves"] = 0
    if study.validation.samples:
        with steps.attempt("validation"):
            validator = Validator(
                truth, basis, model, reduced.approximate, study.validation, study.solver.tolerance
            )
            spent = complete_solves("validation", validator, truth, supervisor)
            facts["validation_solves"] = spent["truth_solves"]
            validation, checks = validator.result(), validator.failures()
            model = with_cause(truth, basis, replace(model, validation=validation, checks=checks))
        steps.save(judged(model, evidence))
    if words := tolerance_in_words(model, study):
        progress.say(words)
    del reduced
    replicates = extremes = None
    if study.statistics.samples:
        with steps.attempt("samples", "statistics"):
            replicates = shared_samples(model, world, progress)
    if replicates is not None and study.validation.samples:
        with steps.attempt("extremes", "validation"):
            found = with_checks(study, truth, basis, model, replicates, supervisor)
            model, extremes, facts["extreme_solves"] = found
    if mesh_samples:
        with steps.attempt("refinement"):
            arguments = study, mesh_samples, extremes, supervisor
            model = mesh_check.with_mesh_error(truth, model, *arguments)
        evidence = replace(evidence, doubts=world.bcast(session.doubts))
        steps.save(judged(model, evidence))
    facts["mesh_samples"] = 0 if model.mesh_outputs is None else mesh_samples

    # What it says, and the files.
    numbers = moments = picture = None
    if replicates is not None:
        with steps.attempt("statistics"):
            numbers, moments = on_root(world, lambda: _statistics(model, replicates))
    model = judged(model, replace(evidence, statistics=numbers))
    with staging(directory, world) as stage:
        if moments is not None:
            with steps.attempt("fields", "output"):
                picture = team.together(lambda: _draw(stage / "fields", truth, basis, moments))
        with steps.attempt("basis", "output"):
            contents = stage / "basis.h5", problem.space, truth.lifting, basis, model
            team.together(lambda: None if team.group else write_basis(*contents))
        with steps.attempt("report", "output"):
            shown = steps.marked(model, but="report")
            summary = summary_of(session, truth, shown, facts)
            on_root(
                world, lambda: write_report(stage, ReducedModel(shown), summary, numbers, picture)
            )
        if steps.missing:
            steps.save(model)
        summary = summary_of(session, truth, model, facts)

        def finish() -> None:
            write_model(stage / "rom.h5", steps.marked(model))
            if numbers is not None:
                warnings = {"warnings": list(steps.marked(model).warnings)}
                write_json(stage / "statistics.json", numbers | warnings)
            if not steps.missing:
                write_json(stage / "summary.json", summary)
            publish(directory, stage)

        session.stop.hold(True)
        on_root(world, finish)
    steps.raise_failures()


def _problem(session: Session) -> tuple[AffineProblem, ParameterSpace]:
    given, comm = session.request.problem, session.team.comm
    if given is None:
        problem, parameters = build_problem(session.study, comm, session.version)
    else:
        problem = given(comm) if callable(given) else given
        parameters = resolve_problem(session.study, problem)
    if MPI.Comm.Compare(problem.space.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(
            f"the problem's mesh is on {problem.space.comm.size} rank(s), but each group of this "
            f"run has {comm.size}; build it with comm=comm in a function of `comm`"
        )
    return problem, parameters


def _introduce(session: Session, problem: AffineProblem, parameters: ParameterSpace) -> None:
    team, say = session.team, session.progress.say
    layout = f"{team.groups} groups of {team.comm.size}" if team.groups > 1 else team.comm.size
    say(f"{problem.space.dim():,} dofs, {parameters.dimension} parameters, {layout} rank(s)")
    for name, field in background_of(problem).random_fields.items():
        say(f"random field {name}: {field_in_words(field)}")
    if any(background_of(problem).advection):
        say(f"advection: {stabilisation_in_words(background_of(problem).stabilised)}")


def _statistics(model: ModelData, replicates: list[Replicate]) -> tuple[dict[str, Any], Moments]:
    """statistics.json and the solution's moments."""
    return statistics(model, settings_of(model), replicates), reduced_moments(model, replicates)


def _draw(folder: Path, truth: Truth, basis: np.ndarray, moments: Moments) -> FieldPicture | None:
    space = truth.discretisation.problem.space
    if truth.team.group or not can_draw(space):
        return None
    staged, plane = partial_path(folder), background_of(truth.discretisation.problem).plane
    on_root(truth.comm, lambda: writable_folder(staged))
    picture = write_moments(staged / "fields.pvtu", space, truth.lifting, basis, moments, plane)
    on_root(truth.comm, lambda: staged.rename(folder))
    return picture
