"""A run's folder: who may write to it, and whether what it holds belongs to this study.

All of this runs on one rank and needs no PETSc, so a refusal comes before any expensive work.
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from wrom_hpc.errors import InputError
from wrom_hpc.files import partial_path, write_text, writing
from wrom_hpc.folder import earlier
from wrom_hpc.folder.checkpoint_folders import (
    FORCED,
    FORCED_IN_JOB,
    RECORD,
    REPLACEMENT,
    all_checkpoints,
    remove_partial,
    remove_work,
)
from wrom_hpc.folder.identity import (
    agree,
    changes_equations,
    command_digest,
    differences,
    identity_of,
    losses,
    result_keys,
)
from wrom_hpc.folder.lock import take_lock
from wrom_hpc.folder.ownership import (
    MANIFEST,
    in_the_way,
    lacks_results,
    planned_results,
    remove_results,
    require_room,
    written_results,
)
from wrom_hpc.folder.recognition import (
    UNFINISHED_MODEL,
    has_basis,
    is_damaged_json,
    json_object,
    signed_results,
)
from wrom_hpc.folder.replacing import complete_replacement
from wrom_hpc.online.storage import read_model
from wrom_hpc.study import Study

FORMAT_VERSION = 5
_WAY_OUT = "Choose another folder, or add --force to replace that run"


def _read(path: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}). {_WAY_OUT}") from None


class RunDirectory:
    """The folder of a run, locked from `claim` until `release` or the end of the process.

    Attributes:
        checkpoints: where this run keeps its work, which `claim` decides.
        stage: where its results are written, until they replace the folder's.
        changes: the study's keys that have changed since the folder's work was done.
    """

    def __init__(
        self,
        path: Path,
        as_recorded: Callable[[dict[str, Any], int], dict[str, Any]] = lambda own, _: own,
    ) -> None:
        """`as_recorded` gives a study's identity as the release with some format wrote it."""
        self.path, self._as_recorded = path, as_recorded
        self.checkpoints = self._usual = path / "checkpoint"
        self.stage = partial_path(path / "results")
        self._record: dict[str, Any] = {}
        self.changes: list[str] = []
        self._forced_command = ""
        self._lock: int | None = None

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def recorded(self) -> tuple[int, dict[str, Any]]:
        """The format of the work in a claimed folder, and the fingerprint of its problem."""
        return int(self._record["format_version"]), self._record.get("fingerprint", {})

    def renew(self, fingerprint: dict[str, Any], changes: Sequence[str] = ()) -> Path | None:
        """Note that the work is in today's format and of this problem, but for these `changes`.

        If the study has grown, its earlier results are kept first, in the folder that is returned.
        """
        is_outgrown, kept = self._record.get("outgrown", False), None
        if self.changes and not is_outgrown and self.holds_finished_run():
            is_outgrown, kept = True, earlier.keep_results(self.path)
        if self.changes:
            with writing(self._usual):
                (self._usual / FORCED).unlink(missing_ok=True)
        self._record = {"format_version": FORMAT_VERSION, "study": self._identity}
        self.changes = list(changes)
        self._record |= {
            "fingerprint": fingerprint,
            "changes": self.changes,
            "outgrown": is_outgrown,
        }
        self._write_record()
        return kept

    def settle(self) -> None:
        """Note that the folder's results are now those of the recorded study."""
        if self._record.get("outgrown") and not self.is_replacement:
            self._record["outgrown"] = False
            self._write_record()

    def _write_record(self) -> None:
        write_text(self.checkpoints / RECORD, json.dumps(self._record, indent=1))

    @property
    def is_replacement(self) -> bool:
        """Whether this run works beside another, which it replaces in the end."""
        return self.checkpoints != self._usual

    def holds_finished_run(self) -> bool:
        return "summary.json" in signed_results(self.path)

    def claim(
        self, study: Study, force: bool, ranks: int = 1, petsc_arguments: Sequence[str] = ()
    ) -> bool:
        """Lock the folder and check it against `study`; whether that run is already finished.

        Nothing of an earlier run is removed yet.
        """
        self._lock = take_lock(self.path)
        self._check_checkpoints()
        complete_replacement(self.path)
        self._remove_leftovers()
        self._identity = identity_of(study)
        self._record = {"format_version": FORMAT_VERSION, "study": self._identity}
        command = command_digest(study, self._identity, petsc_arguments)
        force = self._is_forced(command, force)
        self._forced_command, beside = command if force else "", self._usual / REPLACEMENT
        # A requeued job repeats its command without --force.
        if self._resumes(beside, command) or (force and self.holds_finished_run()):
            self.checkpoints = beside
        elif force:
            self._resumes(self._usual, command)
        else:
            self._take_over()
            if not (self.changes or self._record.get("outgrown")) and self._is_finished(study):
                return True
        require_room(self.path, planned_results(study, ranks))
        return False

    def _check_checkpoints(self) -> None:
        for folder in self._usual, self._usual / REPLACEMENT:
            if os.path.lexists(folder) and not folder.is_dir():
                raise in_the_way(folder.parent, folder.name)
            record = folder / RECORD
            is_ours = {"format_version", "study"} <= json_object(record).keys()
            if os.path.lexists(record) and not (is_ours or is_damaged_json(record)):
                raise in_the_way(folder, RECORD)

    def _remove_leftovers(self) -> None:
        with writing(self.path):
            if self.stage.is_dir():
                shutil.rmtree(self.stage)
            for name in "rom.h5", UNFINISHED_MODEL, MANIFEST:
                if (path := partial_path(self.path / name)).is_file():
                    path.unlink()
        for folder in self._usual, self._usual / REPLACEMENT:
            remove_partial(folder)

    def _is_forced(self, command: str, force: bool) -> bool:
        """A job drops --force when it is requeued, which may be before the run has a record."""
        if (job := os.environ.get("SLURM_JOB_ID")) is None:
            return force
        note, path = {"command": command, "job": job}, self._usual / FORCED_IN_JOB
        if force:
            with writing(self._usual):
                self._usual.mkdir(exist_ok=True)
            write_text(path, json.dumps(note))
        return json_object(path) == note

    def _resumes(self, folder: Path, command: str) -> bool:
        """Take over the work in `folder` if this very command began it, with --force."""
        stored = json_object(folder / RECORD)
        is_same = json_object(folder / FORCED).get("command") == command
        if is_same and stored.get("format_version") in range(1, FORMAT_VERSION + 1):
            self._record = stored
            return True
        return False

    def _take_over(self) -> None:
        """Take over the folder's work, or refuse it as that of another study."""
        stored, has_work = _read(self._usual / RECORD), bool(all_checkpoints(self._usual))
        if stored is None:
            if taken := written_results(self.path):
                raise InputError(f"{self.path} holds {taken[0]} of an unknown run. {_WAY_OUT}")
            if has_work:
                raise InputError(f"{self._usual} holds files of an unknown run. {_WAY_OUT}")
        elif stored["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{self.path} was written by a newer wrom-hpc; upgrade to resume it")
        # Any study may replace a run that failed before its first result.
        elif has_work or (self.path / "rom.h5").exists():
            old = stored["study"]
            new = self._as_recorded(self._identity, stored["format_version"])
            keys = [key for key in {**old, **new} if old.get(key) != new.get(key)]
            if fixed := [key for key in keys if changes_equations(key, old)]:
                found = differences(old, new, fixed)
                raise InputError(f"{self.path} holds a different study: {found}. {_WAY_OUT}")
            if keys:
                earlier.check_room(self.path)
            self._record, self.changes = stored, sorted({*keys, *stored.get("changes", ())})

    def _is_finished(self, study: Study) -> bool:
        if not self.holds_finished_run() or not (summary := _read(self.path / "summary.json")):
            return False
        stored, asked = result_keys(summary["study"]), result_keys(study.to_data())
        if keys := losses(stored, asked, summary):
            raise InputError(
                f"{self.path} holds a finished run, of which this study would keep less: "
                f"{differences(stored, asked, keys)}. {_WAY_OUT}"
            )
        if stored != asked or not has_basis(self.path):
            return False
        if all_checkpoints(self._usual) and lacks_results(self.path):
            return False
        try:
            read_model(self.path / "rom.h5")
        except InputError:  # lost or damaged: the checkpoints give it back
            return False
        return True

    def record(self, fingerprint: dict[str, Any]) -> None:
        """Note which problem the checkpoints belong to; refuse if they belong to another.

        With --force, this is where an unfinished run gives way: the new problem has assembled.
        """
        stored = self._record.get("fingerprint", {})
        different = [name for name in stored if not agree(stored[name], fingerprint[name])]
        if different and not self._forced_command:
            raise self.other_problem(different[0])
        if different or not stored:
            self._begin(fingerprint)
        with writing(self._usual):
            (self._usual / FORCED_IN_JOB).unlink(missing_ok=True)

    @property
    def is_forced(self) -> bool:
        return bool(self._forced_command)

    def other_problem(self, part: str) -> InputError:
        return InputError(
            f"{self.path} holds a run of this study with a different {part}. {_WAY_OUT}"
        )

    def _begin(self, fingerprint: dict[str, Any]) -> None:
        if self._forced_command and not self.is_replacement:
            remove_results(self.path)
        with writing(self.checkpoints):
            self.checkpoints.mkdir(parents=True, exist_ok=True)
        if self._forced_command:
            remove_work(self.checkpoints)
            write_text(self.checkpoints / FORCED, json.dumps({"command": self._forced_command}))
        self.renew(fingerprint)
