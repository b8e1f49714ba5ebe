"""Putting a run's results into its folder, so that none is ever half written or lost."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from wrom_hpc.files import write_text, writing
from wrom_hpc.folder.directory import RunDirectory
from wrom_hpc.folder.ownership import remove_results, require_room
from wrom_hpc.folder.recognition import UNFINISHED_MODEL
from wrom_hpc.folder.replacing import replace_results
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.storage import write_model
from wrom_hpc.runtime.collective import on_root


def write_json(path: Path, data: dict[str, Any]) -> None:
    write_text(path, json.dumps(data, indent=2, allow_nan=False) + "\n")


def save_unfinished(directory: RunDirectory, model: ModelData) -> Path:
    """Write the model of a run that has steps to go, never over that of a finished run."""
    name = UNFINISHED_MODEL if directory.holds_finished_run() else "rom.h5"
    require_room(directory.path, [name])
    write_model(directory.path / name, model)
    if name == "rom.h5":
        remove_results(directory.path, but=[name])
    return directory.path / name


@contextmanager
def staging(directory: RunDirectory, world: Any) -> Iterator[Path]:
    """A scratch folder for `publish`, which is gone after the block. Collective."""

    def begin() -> None:
        with writing(directory.path):
            directory.stage.mkdir()

    on_root(world, begin)
    try:
        yield directory.stage
    finally:
        if world.rank == 0:
            shutil.rmtree(directory.stage, ignore_errors=True)


def publish(directory: RunDirectory, stage: Path) -> None:
    """Replace the results by the staged ones, unless those are unfinished and these are not."""
    if (is_finished := (stage / "summary.json").exists()) or not directory.holds_finished_run():
        replace_results(directory.path, stage, directory.is_replacement)
        if is_finished:
            directory.settle()
