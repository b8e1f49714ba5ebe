"""A scheduler's warning: acted on between steps, or by a watchdog if there is no work to keep."""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, Self

from wrom_hpc.errors import Interrupted
from wrom_hpc.native import load_library

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
# How long the ranks have to stop in order. The first rank goes first, so that it alone speaks.
_GRACE_SECONDS, _LATER_SECONDS = 3.0, 2.0
# The watchdog has one state for the process, and a run may be started inside another's problem.
_WATCHING = threading.Lock()


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class StopRequest(ExitStack):
    """While entered, SIGTERM and SIGUSR1 set `received` instead of ending the process."""

    def __init__(self) -> None:
        super().__init__()
        self.received = 0
        self._watchdog: ctypes.CDLL | None = None

    def _note(self, number: int, _frame: FrameType | None) -> None:
        self.received = number

    def listen(self) -> None:
        """Take the signals. PETSc's start-up installs its own handlers, so repeat it then."""
        for number in _SIGNALS if _on_main_thread() else ():
            previous = signal.signal(number, self._note)
            self.callback(signal.signal, number, signal.SIG_DFL if previous is None else previous)

    def __enter__(self) -> Self:
        self.listen()
        return self

    def watch(self, world: Any) -> None:
        """Start the watchdog, if it can be compiled. Collective."""
        from wrom_hpc.runtime.collective import once_a_node

        library = once_a_node(world, lambda: load_library(Path(__file__).with_name("watchdog.c")))
        if library is None or not _on_main_thread() or not _WATCHING.acquire(blocking=False):
            return
        self.callback(_WATCHING.release)
        reading, writing = os.pipe()
        os.set_blocking(writing, False)
        self.callback(os.close, reading)
        grace = ctypes.c_double(_GRACE_SECONDS + _LATER_SECONDS * (world.rank > 0))
        if not library.watchdog_start(reading, Interrupted.exit_status, grace):
            self._watchdog = library
            self.callback(library.watchdog_join)
        self.callback(os.close, writing)
        self.callback(os.write, writing, b"\xff")  # a forked child may keep the pipe open
        self.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writing))
        os.write(writing, bytes([self.received]))

    def hold(self, holding: bool) -> None:
        """Say whether ending the process now would lose work."""
        if self._watchdog:
            self._watchdog.watchdog_hold(int(holding))

    @contextmanager
    def held(self) -> Iterator[None]:
        """A block that a signal must not cut short, and after which nothing is unsaved."""
        self.hold(True)
        yield
        self.hold(False)

    def announce(self, phase: str, age: float, silence: float, interval: float) -> None:
        """Tell the watchdog the phase, to be named after `interval` seconds without a line."""
        if self._watchdog:
            seconds = map(ctypes.c_double, (age, silence, interval))
            self._watchdog.watchdog_announce(phase.encode(), *seconds)
