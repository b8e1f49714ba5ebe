"""The end of a run: its statistics, its verdict, and its files."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from wrom_hpc.files import partial_path, writable_folder
from wrom_hpc.folder.basis_file import write_basis
from wrom_hpc.folder.paraview import can_draw
from wrom_hpc.folder.results import publish, staging, write_json
from wrom_hpc.folder.solution_moments import write_moments
from wrom_hpc.full.lifted import LiftedModel
from wrom_hpc.offline.reductor import Reductor
from wrom_hpc.offline.session import Session
from wrom_hpc.offline.steps import Steps
from wrom_hpc.offline.summary import summary_of
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.model import ReducedModel
from wrom_hpc.online.storage import write_model
from wrom_hpc.online.uncertainty.replicates import reduced_moments
from wrom_hpc.online.uncertainty.sampled import Sampled
from wrom_hpc.online.uncertainty.statistics import statistics
from wrom_hpc.report import FieldPicture, write_report
from wrom_hpc.runtime.collective import on_root

Moments = tuple[np.ndarray, np.ndarray]


def write_results(
    session: Session,
    steps: Steps,
    reductor: Reductor[Any],
    model: ModelData,
    sampled: Sampled | None,
) -> None:
    """They are staged, and replace the folder's all at once. Collective."""
    team, world, full, basis = session.team, session.team.world, reductor.full, reductor.basis
    numbers = moments = picture = None
    if sampled is not None:
        with steps.attempt("statistics"):
            numbers, moments = on_root(world, lambda: _statistics(model, sampled))
    model = steps.judged(model, numbers)
    with staging(session.directory, world) as stage:
        if moments is not None:
            with steps.attempt("fields", "output"):
                picture = team.together(lambda: _draw(stage / "fields", full, basis, moments))
        with steps.attempt("basis", "output"):
            contents = (
                stage / "basis.h5",
                full.discretisation.problem.space,
                full.lifting.vectors,
                basis,
                model,
            )
            team.together(lambda: None if team.group else write_basis(*contents))
        with steps.attempt("report", "output"):
            shown = steps.marked(model, but="report")
            summary = summary_of(session, full, shown, reductor.facts)
            on_root(
                world, lambda: write_report(stage, ReducedModel(shown), summary, numbers, picture)
            )
        if steps.missing:
            steps.save(model, numbers)
        summary = summary_of(session, full, model, reductor.facts)

        def finish() -> None:
            write_model(stage / "rom.h5", steps.marked(model))
            if numbers is not None:
                warnings = {"warnings": list(steps.marked(model).warnings)}
                write_json(stage / "statistics.json", numbers | warnings)
            if not steps.missing:
                write_json(stage / "summary.json", summary)
            publish(session.directory, stage)

        session.stop.hold(True)
        on_root(world, finish)


def _statistics(model: ModelData, sampled: Sampled) -> tuple[dict[str, Any], Moments]:
    """statistics.json and the solution's moments."""
    return statistics(model, sampled), reduced_moments(model, sampled.replicates)


def _draw(
    folder: Path, full: LiftedModel, basis: np.ndarray, moments: Moments
) -> FieldPicture | None:
    problem, team, staged = full.discretisation.problem, full.space.team, partial_path(folder)
    if team.group or not can_draw(problem.space):
        return None
    on_root(team.comm, lambda: writable_folder(staged))
    functions = problem.space, full.lifting.vectors, basis
    picture = write_moments(staged / "fields.pvtu", *functions, moments, problem.plane)
    on_root(team.comm, lambda: staged.rename(folder))
    return picture
