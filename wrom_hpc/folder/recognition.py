"""Telling a run's files from other files of the same names, by their content."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from wrom_hpc.online.storage import FORMAT

# The model of an unfinished run, in a folder that still holds a finished one.
UNFINISHED_MODEL = "unfinished-rom.h5"
PLOTS = ("convergence.png", "eigenvalues.png", "estimates.png", "fields.png")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Enough for the XML that opens a ParaView file, up to its first modes.
_HEAD_BYTES = 4096


def _content(path: Path, size: int = -1) -> bytes | None:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(size)
    return None


def json_object(path: Path) -> dict[str, Any]:
    """The object in a JSON file; empty if the file is missing, or holds anything else."""
    with suppress(ValueError, RecursionError):
        if isinstance(data := json.loads(_content(path) or b""), dict):
            return data
    return {}


def is_damaged_json(path: Path) -> bool:
    """Whether the file is what a crash or an interrupted copy leaves of a JSON object."""
    if (content := _content(path)) is None:
        return False
    try:
        json.loads(content)
    except (ValueError, RecursionError):
        return content[:1] in (b"{", b"\0", b"")
    return False


def is_summary(path: Path) -> bool:
    versions = json_object(path).get("versions")
    return isinstance(versions, dict) and "wrom-hpc" in versions


def _is_hdf5(path: Path, is_ours: Callable[[h5py.File], bool], if_damaged: bool) -> bool:
    head = _content(path, len(_HDF5_SIGNATURE))
    if head is None or not _HDF5_SIGNATURE.startswith(head):
        return False
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return is_ours(file)
    except Exception:  # h5py maps HDF5's failures to half a dozen built-in exceptions
        return if_damaged


def has_basis(folder: Path, if_damaged: bool = False) -> bool:
    return _is_hdf5(folder / "basis.h5", lambda file: "wrom" in file, if_damaged)


def signed_results(folder: Path) -> list[str]:
    """The results that name wrom-hpc as their writer; beside a run's record, damaged ones too."""
    beside_run = "study" in json_object(folder / "checkpoint" / "run.json")
    summary = folder / "summary.json"

    def is_model(file: h5py.File) -> bool:
        return FORMAT in str(file.attrs.get("format"))

    found = {
        summary.name: is_summary(summary) or (beside_run and is_damaged_json(summary)),
        "basis.h5": has_basis(folder, beside_run),
        **{
            name: _is_hdf5(folder / name, is_model, beside_run)
            for name in ("rom.h5", UNFINISHED_MODEL)
        },
    }
    return [name for name, is_ours in found.items() if is_ours]


def _is_runs_statistics(statistics: dict[str, Any], study: dict[str, Any]) -> bool:
    """`wrom stats` prints the same format, but for the settings that its user chose."""
    if not {"sobol_samples", "basis_size", "outputs"} <= statistics.keys():
        return False
    if (settings := study.get("statistics")) is None:
        return True
    return all(
        statistics.get(key) == settings[key] for key in ("samples", "seed", "method")
    ) and all(
        {*map(float, output["quantiles"])} == {*settings["quantiles"]}
        and {*map(float, output["exceedance"])} == {*settings["thresholds"].get(name, ())}
        for name, output in statistics["outputs"].items()
    )


def _fields(folder: Path) -> list[str]:
    def has_moments(name: str) -> bool:
        head = _content(folder / name, _HEAD_BYTES) or b""
        return head.startswith(b"<VTKFile") and b'Name="mean"' in head and b'Name="std"' in head

    if not has_moments(index := "fields/fields.pvtu"):
        return []
    pieces = re.findall(rb'<Piece Source="(fields-\d+\.vtu)"/>', _content(folder / index) or b"")
    return [*filter(has_moments, (f"fields/{piece.decode()}" for piece in pieces)), index]


def unsigned_results(folder: Path) -> list[str]:
    """The other results of the run in a folder that has no list of them."""
    study = json_object(folder / "summary.json").get("study", {})
    report = _content(folder / "report.html") or b""
    errors = _content(folder / "errors.csv", _HEAD_BYTES) or b""
    found = {
        # The report holds each plot.
        **{
            name: b'base64,%b"' % base64.b64encode(_content(folder / name) or b"") in report
            for name in PLOTS
        },
        "report.html": b"wrom-hpc" in report and b"default-src 'none'; img-src data:" in report,
        "errors.csv": errors.startswith(b"N,mean_square_error,mean_energy_error"),
        "statistics.json": _is_runs_statistics(json_object(folder / "statistics.json"), study),
    }
    return [*_fields(folder), *(name for name, is_ours in found.items() if is_ours)]
