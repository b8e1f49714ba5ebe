"""What the commands that run under mpiexec share: PETSc's options, and one voice for all ranks."""

import argparse
import contextlib
import io
import re
import sys
import time
from collections.abc import Callable, Sequence

from wrom_hpc.cli.failures import report_failure
from wrom_hpc.runtime.launch import is_first_task

_PETSC_OPTION = re.compile(r"-[A-Za-z]\w{2,}")
_ANY_OPTION = re.compile(r"--?[A-Za-z].*|--")


def split_petsc_arguments(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our words and PETSc's: each option like `-ksp_type` with its value, and all after `--`."""
    ours: list[str] = []
    theirs: list[str] = []
    expecting = False
    for index, word in enumerate(argv):
        if word == "--":
            return ours, [*theirs, *argv[index + 1 :]]
        is_option = bool(_PETSC_OPTION.fullmatch(word))
        is_value = expecting and not _ANY_OPTION.fullmatch(word) and not word.endswith(".toml")
        (theirs if is_option or is_value else ours).append(word)
        expecting = is_option
    return ours, theirs


def speak_once(
    parse: Callable[[], argparse.Namespace], execute: Callable[[argparse.Namespace], int]
) -> int:
    """Parse and execute, with help and errors from the first rank alone.

    An error gets here only if all ranks have it: `abort_if_alone` reports the others.
    """
    speaking = is_first_task()

    def command() -> int:
        with contextlib.ExitStack() as muted:
            if not speaking:
                muted.enter_context(contextlib.redirect_stdout(io.StringIO()))
                muted.enter_context(contextlib.redirect_stderr(io.StringIO()))
            arguments = parse()
        return execute(arguments)

    try:
        status = report_failure(command, speaking)
    except SystemExit as request:
        status = request.code if isinstance(request.code, int) else 1
    if status and not speaking and "mpi4py.MPI" not in sys.modules:
        time.sleep(1.0)  # or the launcher would end the first rank before it has spoken
    return status
