"""How a command ends: with its output written, or with one message and an exit status."""

import sys
from collections.abc import Callable

from wrom_hpc.cli.streams import ReaderLeft
from wrom_hpc.errors import WromError, describe


def report_failure(command: Callable[[], int], speaking: bool = True) -> int:
    """The exit status of `command`, or that of its error, which is printed if `speaking`."""
    try:
        status = command()
        sys.stdout.flush()
        return status
    except Exception as error:
        if speaking and not isinstance(error, ReaderLeft):
            print(f"wrom: {describe(error)}", file=sys.stderr)
        return error.exit_status if isinstance(error, WromError) else 1
