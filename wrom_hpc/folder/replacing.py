"""Replacing a folder's results by staged ones, so that a kill at any moment loses neither.

One rename decides it. Before that the old run is whole. After it only renames and removals remain,
each of which may be repeated, and the next run in the folder does what a kill has left of them.
"""

from __future__ import annotations

import shutil
from pathlib import Path

from wrom_hpc.files import sync, writing
from wrom_hpc.folder.checkpoint_folders import FORCED, RECORD, REPLACEMENT, move_work, remove_work
from wrom_hpc.folder.ownership import (
    MANIFEST,
    read_manifest,
    remove_results,
    require_room,
    write_manifest,
    written_results,
)

_DECIDED = ".wrom-new-results"
# In the staged folder: the old run's checkpoints are yet to go.
_OLD_WORK_GOES = ".old-work-goes"


def _staged(stage: Path) -> list[str]:
    """Without what a failed step left. summary.json marks a finished run, so it comes last."""
    paths = (path.relative_to(stage) for path in stage.rglob("*") if path.is_file())
    names = [str(path) for path in paths if not any(part[0] == "." for part in path.parts)]
    return sorted(names, key=lambda name: (name == "summary.json", name))


def replace_results(folder: Path, stage: Path, with_work: bool) -> None:
    """Put the files of `stage` in place; `with_work`, also the replacement's checkpoints."""
    with writing(folder):
        require_room(folder, names := _staged(stage))
        write_manifest(stage, names)
        if read_manifest(folder) is None:  # such files are recognised only while they are together
            write_manifest(folder, written_results(folder))
        if with_work:
            (stage / _OLD_WORK_GOES).touch()
        sync(stage)
        stage.rename(folder / _DECIDED)
        sync(folder)
    complete_replacement(folder)


def complete_replacement(folder: Path) -> None:
    """Carry out a replacement that is decided, if there is one."""
    stage, work = folder / _DECIDED, folder / "checkpoint"
    if not stage.is_dir():
        return
    with writing(folder):
        if (manifest := read_manifest(stage)) is not None:
            require_room(folder, names := _staged(stage))
            if "summary.json" in names:
                (folder / "summary.json").unlink(missing_ok=True)
            remove_results(folder, but=manifest)
            if (stage / _OLD_WORK_GOES).exists():
                remove_work(work)
                (stage / _OLD_WORK_GOES).unlink()
            if (work / REPLACEMENT / RECORD).exists() and not (work / RECORD).exists():
                move_work(work / REPLACEMENT, work)
            if "summary.json" in names:
                (work / FORCED).unlink(missing_ok=True)
            for name in (*names, MANIFEST):
                (folder / name).parent.mkdir(exist_ok=True)
                (stage / name).replace(folder / name)
            for parent in {folder, *((folder / name).parent for name in names)}:
                sync(parent)
        shutil.rmtree(stage)
