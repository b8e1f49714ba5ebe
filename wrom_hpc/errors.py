"""The errors and warnings meant for users; each error carries its exit status."""

import os
import traceback
from collections.abc import Sequence

from wrom_hpc.version import __version__


class WromError(Exception):
    """The work failed for the reason in the message."""

    exit_status = 1


class InputError(WromError, ValueError):
    """A study, file or argument is wrong. The message names it and the way out."""

    exit_status = 2


class TooFewCells(InputError):
    """Some rank would have no cell of the mesh, which Firedrake cannot work with."""


class NoSolution(InputError):
    """A model has no stable solution at the points with the indices `failed` in their batch."""

    def __init__(self, message: str, failed: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.failed = list(failed)


class Interrupted(WromError):
    """A signal stopped the run. Its work is checkpointed, and the same call resumes it."""

    exit_status = 75


class WromWarning(UserWarning):
    """The work goes on, but its result may not be what was wanted."""


def refuse_newer(subject: object, version: int, latest: int) -> None:
    """Refuse a file whose format `version` this release does not know."""
    if version > latest:
        raise InputError(
            f"{subject} was written by a newer release, in format version {version}; wrom-hpc "
            f"{__version__} reads up to version {latest}, so upgrade wrom-hpc"
        )


def describe(error: BaseException) -> str:
    """One readable message: ours as it is, any other with its type and where it arose.

    With WROM_DEBUG set, the whole traceback.
    """
    if os.environ.get("WROM_DEBUG"):
        return "".join(traceback.format_exception(error))
    if isinstance(error, WromError):
        return str(error)
    if isinstance(error, MemoryError):
        return (
            f"out of memory ({str(error) or 'no details'}); use more nodes, fewer groups, "
            "or a coarser mesh"
        )
    frames = traceback.extract_tb(error.__traceback__)
    place = f" (at {frames[-1].filename}:{frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
