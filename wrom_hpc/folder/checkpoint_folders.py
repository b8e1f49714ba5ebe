"""Finding, naming and removing checkpoints among whatever else their folder holds. On one rank."""

from __future__ import annotations

import re
import shutil
from contextlib import suppress
from pathlib import Path

from wrom_hpc.files import PARTIAL_PREFIX, partial_path, writing
from wrom_hpc.folder.recognition import is_damaged_json, json_object

RECORD = "run.json"
# Holds the digest of the command that began a run with --force, until that run is finished.
FORCED = ".forced"
# The same with its SLURM job, until the run has a record.
FORCED_IN_JOB = ".forced-in-job"
# Where such a run has its checkpoints while the folder holds a finished one.
REPLACEMENT = "replacement"
_SERIAL = "-" + "[0-9]" * 6
_OWN_FILE = re.compile(r"state\.json|arrays\.npz|part-\d+\.npz")


def _own_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return []
    return [each for each in path.iterdir() if _OWN_FILE.fullmatch(each.name)]


def _is_checkpoint(path: Path) -> bool:
    if {"format_version", "parts", "checksum"} <= json_object(path / "state.json").keys():
        return True
    is_damaged = is_damaged_json(path / "state.json") and (path / "arrays.npz").exists()
    return is_damaged or (path.name.startswith("damaged-") and bool(_own_files(path)))


def all_checkpoints(folder: Path) -> list[Path]:
    return sorted(filter(_is_checkpoint, folder.glob(f"[a-z]*{_SERIAL}")))


def of_stage(folder: Path, stage: str) -> list[Path]:
    """Oldest first, whole or not."""
    return sorted(filter(_own_files, folder.glob(stage + _SERIAL)))


def next_path(folder: Path, stage: str) -> Path:
    serials = [int(path.name[-6:]) for path in folder.glob(stage + _SERIAL)]
    return folder / f"{stage}-{max(serials, default=0) + 1:06d}"


def remove_checkpoint(path: Path) -> None:
    """A file that someone put into it stays, and so does the folder then."""
    if path.is_symlink():
        path.unlink()
    elif len(files := _own_files(path)) == len(list(path.iterdir())):
        shutil.rmtree(path.rename(partial_path(path)))  # so that a kill leaves no half of it
    else:
        for file in files:
            file.unlink()


def remove_partial(folder: Path) -> None:
    """Remove what a killed run was writing or removing."""
    with writing(folder):
        for path in folder.glob(f"{PARTIAL_PREFIX}[a-z]*{_SERIAL}"):
            if path.is_dir() and not path.is_symlink():
                for file in _own_files(path):
                    file.unlink()
                with suppress(OSError):
                    path.rmdir()
        for name in RECORD, FORCED, FORCED_IN_JOB:
            if (path := partial_path(folder / name)).is_file():
                path.unlink()


def remove_work(folder: Path) -> None:
    """Remove a run's checkpoints, and last its record."""
    with writing(folder):
        (folder / FORCED).unlink(missing_ok=True)
        for path in all_checkpoints(folder):
            remove_checkpoint(path)
        (folder / RECORD).unlink(missing_ok=True)


def move_work(source: Path, target: Path) -> None:
    """Move a run's checkpoints, and last its record. After a kill, the same call does the rest."""
    for path in all_checkpoints(source):
        stage = path.name[: -len("-000000")]
        later = next_path(target, stage)
        path.rename(max(later, target / path.name))
    (source / FORCED).unlink(missing_ok=True)
    (source / RECORD).rename(target / RECORD)
    with suppress(OSError):
        source.rmdir()
