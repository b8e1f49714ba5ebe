"""Standard output and error that never lose text unnoticed, whatever Python's buffering."""

import fcntl
import io
import os
import select
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from wrom_hpc.errors import WromError


class ReaderLeft(WromError):
    """The reader of a pipe, such as `head`, has all that it wants. That needs no message."""


class _Stream(io.RawIOBase):
    """A descriptor that notes its first failure, and discards all that follows."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._written = descriptor, 0
        self.has_failed = False

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: Any) -> int:
        while not self.has_failed:
            try:
                count = os.write(self._descriptor, data)
            except BlockingIOError:  # another process made the pipe non-blocking
                select.select([], [self._descriptor], [])
            except OSError as error:
                self.has_failed = True
                self._report(error)
            else:
                self._written += count
                return count
        return len(data)

    def _report(self, error: OSError) -> None:
        """Standard error has nowhere to report to, and a run is not to end over its log."""


class _Output(_Stream):
    def __init__(self) -> None:
        super().__init__(1)
        self._size_before = os.fstat(1).st_size

    def _take_back(self) -> None:
        """A cut table looks like a whole one, so leave a file as it was, if it is ours alone."""
        status = os.fstat(1)
        if stat.S_ISREG(status.st_mode) and status.st_size == self._size_before + self._written:
            os.ftruncate(1, self._size_before)
            os.lseek(1, self._size_before, os.SEEK_SET)

    def _report(self, error: OSError) -> None:
        if isinstance(error, BrokenPipeError):
            raise ReaderLeft("the reader of standard output has left")
        with suppress(OSError):
            self._take_back()
        is_closed = fcntl.fcntl(1, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
        cause = "it is closed" if is_closed else error.strerror
        raise WromError(f"cannot write to standard output: {cause}")


def _occupy(descriptor: int, mode: int) -> None:
    """A closed one would go to the next file that is opened, and with it all that is printed."""
    try:
        os.fstat(descriptor)
    except OSError:
        if (opened := os.open(os.devnull, mode)) != descriptor:
            os.dup2(opened, descriptor)
            os.close(opened)
        os.set_inheritable(descriptor, True)


def _text(raw: _Stream, like: Any) -> TextIO:
    if like is None:
        return io.TextIOWrapper(io.BufferedWriter(raw), "utf-8", "backslashreplace", None, True)
    like.flush()
    by_line = like.line_buffering or like.write_through
    return io.TextIOWrapper(io.BufferedWriter(raw), like.encoding, like.errors, None, by_line)


@contextmanager
def checked_streams() -> Iterator[_Stream]:
    """In the block a failed write to standard output is a `WromError`. Yields standard error.

    Streams that a caller has redirected in Python are left alone.
    """
    _occupy(1, os.O_RDONLY)
    _occupy(2, os.O_WRONLY)
    before, errors = (sys.stdout, sys.stderr), _Stream(2)
    if sys.stdout is sys.__stdout__:
        sys.stdout = _text(_Output(), sys.stdout)
    if sys.stderr is sys.__stderr__:
        sys.stderr = _text(errors, sys.stderr)
    try:
        yield errors
    finally:
        for stream in sys.stdout, sys.stderr:
            with suppress(WromError):  # what is left here precedes a failure that is reported
                stream.flush()
        sys.stdout, sys.stderr = before
