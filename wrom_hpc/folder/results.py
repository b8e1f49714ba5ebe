"""Putting a run's results into its folder, so that none is ever half written or lost."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from wrom_hpc.files import partial_path, sync, write_text, writing
from wrom_hpc.folder.directory import UNFINISHED_MODEL, RunDirectory
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.storage import write_model
from wrom_hpc.runtime.collective import on_root


def write_json(path: Path, data: dict[str, Any]) -> None:
    write_text(path, json.dumps(data, indent=2, allow_nan=False) + "\n")


def _holds_finished_run(directory: RunDirectory) -> bool:
    return (directory.path / "summary.json").exists()


def save_unfinished(directory: RunDirectory, model: ModelData) -> Path:
    """Write the model of a run that has steps to go, never over that of a finished run."""
    if _holds_finished_run(directory):
        write_model(path := directory.path / UNFINISHED_MODEL, model)
    else:
        write_model(path := directory.path / "rom.h5", model)
        directory.clear_results(but=path.name)
    return path


@contextmanager
def staging(directory: RunDirectory, world: Any) -> Iterator[Path]:
    """A scratch folder for `publish`, which is gone after the block. Collective."""
    stage = partial_path(directory.path / "results")

    def begin() -> None:
        with writing(directory.path):
            stage.mkdir()

    on_root(world, begin)
    try:
        yield stage
    finally:
        if world.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)


def publish(directory: RunDirectory, stage: Path) -> None:
    """Replace the results by the staged ones, unless those are unfinished and these are not."""
    if _holds_finished_run(directory) and not (stage / "summary.json").exists():
        return
    with writing(directory.path):
        directory.clear_results(but="rom.h5")
        for path in sorted(stage.glob("[!.]*"), key=lambda path: path.name == "summary.json"):
            path.replace(directory.path / path.name)
        sync(directory.path)
