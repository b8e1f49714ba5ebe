"""Which results in a folder a run wrote. No other file is ever removed or replaced.

Names are relative to the folder, such as "fields/fields.pvtu".
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from wrom_hpc.errors import InputError
from wrom_hpc.files import write_text, writing
from wrom_hpc.folder.recognition import (
    UNFINISHED_MODEL,
    json_object,
    signed_results,
    unsigned_results,
)
from wrom_hpc.study import Study

MANIFEST = ".wrom-files.json"
FORMAT_VERSION = 1
# A digest covers this much at each end of a file, so that one rank need not read a whole basis.
_END_BYTES = 2**20


def planned_results(study: Study, ranks: int) -> list[str]:
    """The names that a run of `study` may write."""
    names = ["summary.json", "rom.h5", UNFINISHED_MODEL, "basis.h5", "report.html"]
    if study.validation.samples:
        names += ["errors.csv", "convergence.png"]
    if study.statistics.samples:
        names += ["statistics.json", "fields.png", "fields/fields.pvtu"]
        names += [f"fields/fields-{rank}.vtu" for rank in range(ranks)]
    if study.validation.samples or study.statistics.samples:
        names.append("eigenvalues.png" if study.reduction.method == "pod" else "estimates.png")
    return names


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        head = file.read(_END_BYTES)
        file.seek(max(len(head), size - _END_BYTES))
        return f"{size}:{hashlib.sha256(head + file.read()).hexdigest()}"


def write_manifest(folder: Path, names: Iterable[str]) -> None:
    files = {name: _digest(folder / name) for name in sorted(names)}
    manifest = {"format_version": FORMAT_VERSION, "files": files}
    write_text(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")


def read_manifest(folder: Path) -> dict[str, str] | None:
    """The digests by name; None if the folder has no manifest that can be read."""
    manifest = json_object(folder / MANIFEST)
    if isinstance(version := manifest.get("format_version"), int) and version > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer wrom-hpc; upgrade to run in it")
    return files if isinstance(files := manifest.get("files"), dict) else None


def _is_plain_file(folder: Path, name: str) -> bool:
    """Inside the folder, and reached by no link: a run makes none."""
    path = folder.resolve() / name
    return path.is_file() and path.resolve() == path and path.is_relative_to(folder.resolve())


def written_results(folder: Path) -> list[str]:
    """The results that are as a run wrote them. summary.json comes first, and the models last."""
    signed, manifest = signed_results(folder), read_manifest(folder)
    if manifest is None:
        others = unsigned_results(folder) if signed else []
    else:
        others = [
            name
            for name, digest in manifest.items()
            if _is_plain_file(folder, name) and _digest(folder / name) == digest
        ]
    names = [name for name in dict.fromkeys([*others, *signed]) if _is_plain_file(folder, name)]
    return sorted(names, key=lambda name: (name != "summary.json", name.endswith("rom.h5")))


def lacks_results(folder: Path) -> bool:
    """Whether some listed results are gone, while the others may all be written again."""
    others = (read_manifest(folder) or {}).keys() - written_results(folder)
    return bool(others) and not any(os.path.lexists(folder / name) for name in others)


def in_the_way(folder: Path, name: str) -> InputError:
    what = " of an unknown run or program, or it was changed since"
    if (path := folder / name).is_symlink():
        what = f", a link to {path.readlink()}" + ", which is missing" * (not path.exists())
    return InputError(
        f"{folder} holds {name}{what}. A run needs that name, and keeps such a file even with "
        "--force; move it, or choose another folder"
    )


def require_room(folder: Path, names: Iterable[str]) -> None:
    """Refuse to write results of these names if that would replace anything but a run's own."""
    with writing(folder):
        written = set(written_results(folder))
    for name in names:
        parent = (folder / name).parent
        if parent != folder and (parent.is_symlink() or parent.is_file()):
            raise in_the_way(folder, parent.name)
        if os.path.lexists(folder / name) and name not in written:
            raise in_the_way(folder, name)


def remove_results(folder: Path, but: Iterable[str] = ()) -> None:
    """Remove what a run wrote, and a subfolder that this leaves empty."""
    kept = set(but)
    with writing(folder):
        for path in (folder / name for name in written_results(folder) if name not in kept):
            path.unlink()
            if path.parent != folder:
                with suppress(OSError):
                    path.parent.rmdir()
