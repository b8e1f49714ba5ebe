"""A run's folder: who may write to it, and whether what it holds belongs to this study.

All of this runs on one rank and needs no PETSc, so a refusal comes before any expensive work.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from wrom_hpc.errors import InputError
from wrom_hpc.files import PARTIAL_PREFIX, write_text, writing
from wrom_hpc.folder.lock import take_lock
from wrom_hpc.online.storage import read_model
from wrom_hpc.problems.build import LATEST
from wrom_hpc.study import Study
from wrom_hpc.study.diffusion import Interpolation

# What the snapshots of each version are of: see `build_problem`.
FORMAT_VERSION = LATEST
# Where the model of an unfinished run goes if the folder still holds a finished one.
UNFINISHED_MODEL = "unfinished-rom.h5"
# summary.json marks a finished run: it is the first to go and the last to be written.
RESULTS = (
    "summary.json", "rom.h5", "basis.h5", "errors.csv", "statistics.json", "report.html",
    "convergence.png", "eigenvalues.png", "estimates.png", "fields.png", "fields", UNFINISHED_MODEL,
)  # fmt: skip
# The keys that the stored snapshots depend on, and those that only the results do.
_SNAPSHOT_KEYS = (
    "problem", "parameters", "correlation", "training", "solver.tolerance", "reduction.method",
    "reduction.weight",
)  # fmt: skip
_RESULT_KEYS = ("reduction", "validation", "statistics")
_WAY_OUT = "Choose another folder, or add --force to discard its content"


def _flattened(data: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(data, dict):
        for name, value in data.items():
            yield from _flattened(value, f"{key}.{name}" if key else name)
    else:
        yield key, data


def _select(study: dict[str, Any], prefixes: tuple[str, ...]) -> dict[str, Any]:
    starts = tuple(f"{prefix}." for prefix in prefixes)
    return {key: value for key, value in _flattened(study) if f"{key}.".startswith(starts)}


def _identity(study: Study) -> dict[str, Any]:
    """What the snapshots depend on. A file counts by its content, so a study may be moved."""
    identity = _select(study.to_data(), _SNAPSHOT_KEYS)
    for key, path in study.input_files().items():
        with path.open("rb") as file:
            identity[key] = (
                f"a file with SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
            )
    identity.pop("problem.file", None)  # Python code is judged by what it assembles
    if not identity.get("problem.refine"):  # as in the folders from before that key
        identity.pop("problem.refine", None)
    return identity


def _differences(stored: dict[str, Any], asked: dict[str, Any], keys: list[str]) -> str:
    def shown(value: Any) -> str:
        return "unset" if value is None else json.dumps(value)

    texts = [
        f"{key} is {shown(stored.get(key))} there, {shown(asked.get(key))} now" for key in keys
    ]
    return "; ".join(texts[:4]) + (f"; and {len(texts) - 4} more" if len(texts) > 4 else "")


def _losses(stored: dict[str, Any], asked: dict[str, Any], summary: dict[str, Any]) -> list[str]:
    """The keys by which `asked` would replace a finished result with a lesser one."""
    validated, meshes = stored["validation.samples"] > 0, "validation.mesh_samples"
    lesser = {
        "reduction.size": asked.get("reduction.size", math.inf) < summary["basis_size"],
        "reduction.tolerance": asked.get("reduction.tolerance", 0)
        > stored.get("reduction.tolerance", 0),
        "reduction.certify": asked["reduction.certify"] < stored["reduction.certify"],
        "reduction.duals": {*stored.get("reduction.duals", ())}
        - {*asked.get("reduction.duals", ())},
        "validation.samples": asked["validation.samples"] < stored["validation.samples"],
        meshes: asked.get(meshes, 0 if meshes in stored else math.inf)
        < summary.get("mesh_samples", 0),
        "validation.seed": validated and asked["validation.seed"] != stored["validation.seed"],
    }
    return [key for key, is_lesser in lesser.items() if is_lesser]


def _remove(path: Path) -> None:
    with writing(path):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


class RunDirectory:
    """The folder of a run, locked from `claim` until `release` or the end of the process."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints = path / "checkpoint"
        self._record_path = self.checkpoints / "run.json"
        self._record: dict[str, Any] = {}
        self._lock: int | None = None

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _read(self, path: Path) -> dict[str, Any] | None:
        try:
            return dict(json.loads(path.read_text(encoding="utf-8")))
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}). {_WAY_OUT}") from None

    def claim(self, study: Study, force: bool) -> bool:
        """Lock the folder and check it against `study`; whether that run is already finished."""
        self._lock = take_lock(self.path)
        if force:
            self.clear_results()
            _remove(self.checkpoints)
        identity, stored = _identity(study), self._read(self._record_path)
        if stored is None:
            if taken := [name for name in RESULTS if (self.path / name).exists()]:
                raise InputError(f"{self.path} holds {taken[0]} of an unknown run. {_WAY_OUT}")
            if any(self.checkpoints.glob("[!.]*")):
                raise InputError(f"{self.checkpoints} holds files of an unknown run. {_WAY_OUT}")
        elif stored.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{self.path} was written by a newer wrom-hpc; upgrade to resume it")
        elif self._holds_work():
            old = stored["study"]
            if stored["format_version"] < 3 and identity.get("problem.kind") == "diffusion":
                defaults = _flattened(Interpolation().model_dump(), "problem.interpolation")
                identity = dict(defaults) | identity  # which those recorded, given or not
            if keys := [key for key in {**old, **identity} if old.get(key) != identity.get(key)]:
                found = _differences(old, identity, keys)
                raise InputError(f"{self.path} holds a different study: {found}. {_WAY_OUT}")
            self._record = stored
        for folder in (self.path, self.checkpoints):
            for leftover in folder.glob(f"{PARTIAL_PREFIX}*"):
                _remove(leftover)
        self._record = {"format_version": FORMAT_VERSION, **self._record, "study": identity}
        return self._is_finished(study)

    @property
    def version(self) -> int:
        """The format of the work in a claimed folder, which a resumed run keeps."""
        return int(self._record["format_version"])

    def _holds_work(self) -> bool:
        """False after a run that failed before its first result, which any study may replace."""
        return any(self.checkpoints.glob("[a-z]*-[0-9]*")) or (self.path / "rom.h5").exists()

    def _is_finished(self, study: Study) -> bool:
        summary = self._read(self.path / "summary.json")
        if summary is None:
            return False
        stored, asked = (
            _select(data, _RESULT_KEYS) for data in (summary["study"], study.to_data())
        )
        if keys := _losses(stored, asked, summary):
            raise InputError(
                f"{self.path} holds a finished run, of which this study would keep less: "
                f"{_differences(stored, asked, keys)}. {_WAY_OUT}"
            )
        if stored != asked or not (self.path / "basis.h5").exists():
            return False
        try:
            read_model(self.path / "rom.h5")
        except InputError:  # lost or damaged: the checkpoints give it back
            return False
        return True

    def record(self, fingerprint: dict[str, Any]) -> None:
        """Note which problem the checkpoints belong to; refuse if they belong to another.

        Lists of numbers are compared up to round-off, since they vary with the partition.
        """
        for name, stored in self._record.get("fingerprint", {}).items():
            if not _agree(stored, fingerprint[name]):
                raise InputError(
                    f"{self.path} holds a run of this study with a different {name}. {_WAY_OUT}"
                )
        if "fingerprint" not in self._record:
            self._record["fingerprint"] = fingerprint
            with writing(self.checkpoints):
                self.checkpoints.mkdir(exist_ok=True)
            write_text(self._record_path, json.dumps(self._record, indent=1))

    def clear_results(self, but: str = "") -> None:
        for name in RESULTS:
            if name != but:
                _remove(self.path / name)


def _agree(stored: Any, found: Any) -> bool:
    if not isinstance(stored, list):
        return bool(stored == found)
    return len(stored) == len(found) and all(
        abs(old - new) <= 1e-7 * scale for (old, scale), (new, _) in zip(stored, found, strict=True)
    )
