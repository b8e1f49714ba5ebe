"""Getting at a mesh file's bytes and numbers, and at the files that belong to it."""

import bz2
import gzip
import lzma
import re
import warnings
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from wrom_hpc.reading.text import show

PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_WHOLE, _REAL = r"\d+", r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan(?:\(\w*\))?|inf(?:inity)?"


def packer_of(path: Path) -> Any:
    """The module that unpacks a file; None if it is not compressed."""
    with path.open("rb") as stream:
        head = stream.read(6)
    return next((module for sign, module in _PACKERS.items() if head.startswith(sign)), None)


def opened(path: Path) -> Any:
    """A binary stream of the file's unpacked content."""
    packer = packer_of(path)
    return packer.open(path, "rb") if packer else path.open("rb")


def content_of(path: Path) -> bytes:
    with opened(path) as stream:
        return stream.read()


def unpacked_name(path: Path) -> Path:
    """The path without a suffix such as ".gz"."""
    return path.with_suffix("") if path.suffix.lower() in PACKED_SUFFIXES else path


def in_any_case(path: Path) -> Path | None:
    """The file, or the only one whose path differs in case alone, as after a copy from Windows."""
    if path.exists():
        return path
    if path == path.parent or (folder := in_any_case(path.parent)) is None or not folder.is_dir():
        return None
    alike = [each for each in folder.iterdir() if each.name.lower() == path.name.lower()]
    return alike[0] if len(alike) == 1 else None


def referred_file(text: str, *folders: Path) -> Path | None:
    """The file that another one names, seen from the first of the folders that has it.

    An absolute path that leads nowhere is from another machine: the file was then copied along.
    """
    written = PureWindowsPath(text)
    tails = [Path(*written.parts[k:]) for k in range(1, len(written.parts))] * bool(written.anchor)
    names = [Path(text), Path(text.replace("\\", "/")), *tails]
    paths = [folder / name for name in names for folder in folders]
    for find in Path, in_any_case:
        for path in paths:
            try:
                if (found := find(path)) and found.is_file():
                    return found
            except OSError:  # such as somebody else's home
                continue
    return None


def numbers_in(text: str | bytes, kind: Any = float) -> np.ndarray:
    """All the numbers of a text, which blanks separate. A ValueError if it holds anything else."""
    if not text or text.isspace():
        return np.zeros(0, kind)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # before 2.3, NumPy only warns
            return np.fromstring(text, kind, sep=" ")
    except (ValueError, DeprecationWarning):
        text = text.decode(errors="replace") if isinstance(text, bytes) else text
        word = re.search(
            rf"(?i)(?<!\S)(?![-+]?(?:{_WHOLE if kind is int else _REAL})(?!\S))\S+", text
        )
        shown = show(word[0][:20]) if word else "a word"
        raise ValueError(
            f"it has {shown} where a {'whole ' * (kind is int)}number belongs"
        ) from None
