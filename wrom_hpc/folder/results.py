"""Writing what a run leaves in its folder."""

from __future__ import annotations

import json
import platform
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from wrom_hpc.files import partial_path, sync, write_text, writing
from wrom_hpc.folder.basis_file import write_basis
from wrom_hpc.folder.directory import RunDirectory
from wrom_hpc.folder.paraview import can_draw
from wrom_hpc.folder.solution_moments import write_fields
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.model import ReducedModel
from wrom_hpc.online.statistics import reduced_moments, statistics
from wrom_hpc.online.storage import write_model
from wrom_hpc.report import FieldPicture, write_report
from wrom_hpc.runtime.collective import on_root
from wrom_hpc.runtime.progress import Progress
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study import Study
from wrom_hpc.version import __version__


def versions() -> dict[str, str]:
    found = {"wrom-hpc": __version__, "python": platform.python_version()}
    found["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    found["slepc"] = ".".join(map(str, SLEPc.Sys.getVersion()))
    for name in ("firedrake", "numpy", "scipy"):
        try:
            found[name] = version(name)
        except PackageNotFoundError:  # put on the path by a module file, without metadata
            found[name] = "unknown"
    return found


@contextmanager
def _staged(directory: RunDirectory, world: Any) -> Iterator[Path]:
    """A scratch folder whose files replace the results once all of them are whole."""
    stage = partial_path(directory.path / "results")

    def begin() -> None:
        with writing(directory.path):
            stage.mkdir()

    def publish() -> None:
        with writing(directory.path):
            sync(stage / "basis.h5")
            directory.clear_results()
            for path in sorted(stage.iterdir(), key=lambda path: path.name == "summary.json"):
                path.rename(directory.path / path.name)
            sync(directory.path)

    on_root(world, begin)
    try:
        yield stage
        on_root(world, publish)
    finally:
        if world.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)


def _json(data: dict[str, Any]) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + "\n"


def _fields(
    folder: Path, study: Study, truth: Truth, basis: np.ndarray, model: ReducedModel
) -> FieldPicture | None:
    space, settings = truth.discretisation.problem.space, study.statistics

    def moments() -> tuple[np.ndarray, np.ndarray]:
        with writing(folder):
            folder.mkdir()
        return reduced_moments(model, settings.samples, settings.seed, settings.method)

    if not can_draw(space):
        return None
    path = folder / "fields.pvtu"
    return write_fields(path, space, truth.lifting, basis, on_root(truth.comm, moments))


def write_results(
    directory: RunDirectory,
    study: Study,
    truth: Truth,
    basis: np.ndarray,
    data: ModelData,
    summary: dict[str, Any],
    progress: Progress,
    started: float,
) -> None:
    """Compute the statistics, and publish all files together. Collective."""
    team, model = truth.team, ReducedModel(data)
    numbers = picture = None

    def report() -> None:
        with progress.phase("output"):
            write_model(stage / "rom.h5", data)
            if numbers is not None:
                write_text(stage / "statistics.json", _json(numbers))
        seconds = {**progress.seconds, "total": time.perf_counter() - started}
        with progress.phase("output"):
            write_report(stage, model, {**summary, "seconds": seconds}, numbers, picture)
        seconds = {**progress.seconds, "total": time.perf_counter() - started}
        write_text(stage / "summary.json", _json({**summary, "seconds": seconds}))

    with _staged(directory, team.world) as stage:
        if study.statistics.samples:
            with progress.phase("statistics"):
                numbers = on_root(team.world, lambda: statistics(model))
                if team.group == 0:
                    picture = _fields(stage / "fields", study, truth, basis, model)
        with progress.phase("output"):
            if team.group == 0:
                space = truth.discretisation.problem.space
                write_basis(stage / "basis.h5", space, truth.lifting, basis, data)
        on_root(team.world, report)
