"""Writing files so that they appear whole or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from wrom_hpc.errors import InputError, WromError

PARTIAL_PREFIX = ".partial-"
# Of a trial reservation. Where the file system cannot reserve, the C library writes to each block.
_MOST_RESERVED_BYTES = 2**28


def partial_path(path: Path) -> Path:
    """Where `path` is written until it is whole. The suffix stays, as writers go by it."""
    return path.with_name(PARTIAL_PREFIX + path.name)


def sync(path: Path) -> None:
    """Make a file's content, or a folder's entries, survive a crash of the machine."""
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into an error that names `path` and the cause."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise WromError(f"cannot write {path}: {cause}") from error


def writable_folder(path: Path, where: str = "") -> None:
    """Make the folder if need be, and refuse it unless a file can be created in it."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path, prefix=PARTIAL_PREFIX):
            pass
    except OSError as error:
        cause = "it is not a folder" if error.errno == errno.EEXIST else error.strerror
        raise InputError(f"{where}cannot write to {path}: {cause}") from None


def require_new(path: Path, suffix: str, beside: Sequence[str] = ()) -> None:
    """Refuse a file that a user has named, unless it and those `beside` it can be created."""
    if path.suffix != suffix:
        raise InputError(f"{path}: the name must end in {suffix}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")
    for each in path, *map(path.with_name, beside):
        if os.path.lexists(each):
            raise InputError(f"{each} exists; remove it, or choose another name")
    writable_folder(path.parent)


def require_space(path: Path, size: int) -> None:
    """Fail now if a file of `size` bytes would not fit the disk or the limit on a file's size.

    A quota shows only in a write, so it is met here only if little of it is left.
    """
    try:
        if shutil.disk_usage(path.parent).free < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with tempfile.TemporaryFile(dir=path.parent, prefix=PARTIAL_PREFIX) as trial:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(trial.fileno(), 0, min(size, _MOST_RESERVED_BYTES))
            trial.truncate(size)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message = f"cannot write {path}: {error.strerror} for {size / 1e6:.1f} MB"
            raise WromError(message) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` only if the block succeeds."""
    partial = partial_path(path)
    with writing(path):
        try:
            yield partial
            sync(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def all_or_none(paths: Sequence[Path]) -> Iterator[None]:
    """For a block that writes these new files: if it fails, none stays to block the next try."""
    new = [path for path in paths if not os.path.lexists(path)]
    try:
        yield
    except BaseException:
        for path in new:
            with suppress(OSError):
                path.unlink()
        raise


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")
