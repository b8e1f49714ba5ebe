"""Progress on standard error, and the time and PETSc log stage of each phase."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from wrom_hpc.runtime.signals import StopRequest

# A count of the work done comes first; the watchdog names the phase where there is none.
_LOG_INTERVAL_SECONDS, _SILENCE_SECONDS = 10.0, 12.0


def _on_terminal() -> bool:
    """Whether standard error is a terminal, or a pipe to an mpiexec whose own is one."""
    if sys.stderr.isatty():
        return True
    try:
        parent = Path(f"/proc/{os.getppid()}")
        return (
            (parent / "comm").read_text().strip() in ("mpiexec", "mpirun", "orterun", "prterun")
            and Path("/proc/self/fd/2").is_fifo()
            and os.readlink(parent / "fd" / "2").startswith(("/dev/pts/", "/dev/tty"))
        )
    except OSError:
        return False


class Progress:
    """Speaks from one rank: a bar on a terminal, occasional lines in a log."""

    def __init__(self, speaking: bool, stop: StopRequest | None = None) -> None:
        self.speaking, self._stop = speaking, stop
        self.seconds: dict[str, float] = {}
        self._open: list[str] = []
        self._since = self._spoken = time.perf_counter()
        self._has_bar = False

    def say(self, message: str) -> None:
        if self.speaking:
            print(f"wrom: {message}", file=sys.stderr, flush=True)
        self._spoken = time.perf_counter()
        self._announce()

    def _announce(self) -> None:
        if self._stop is not None and self._open:
            name, now = self._open[-1], time.perf_counter()
            age = self.seconds.get(name, 0.0) + now - self._since
            interval = _SILENCE_SECONDS * (self.speaking and not self._has_bar)
            self._stop.announce(name, age, now - self._spoken, interval)

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._open:
            name = self._open[-1]
            self.seconds[name] = self.seconds.get(name, 0.0) + now - self._since
        self._since = now

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time a block, less the phases inside it, and show it as a stage in `-log_view`."""
        self._charge()
        self._open.append(name)
        self._announce()
        petsc = sys.modules.get("petsc4py.PETSc")  # not there in the phase that starts it
        try:
            with petsc.Log.Stage(f"wrom {name}") if petsc else nullcontext():
                yield
        finally:
            self._charge()
            self._open.pop()
            self._announce()

    @contextmanager
    def counter(self, label: str, total: int) -> Iterator[Callable[[int], None]]:
        """Yield a function that takes how many of `total` are done."""
        if self.speaking and _on_terminal():
            from rich.console import Console
            from rich.progress import MofNCompleteColumn
            from rich.progress import Progress as Bar

            columns = (*Bar.get_default_columns(), MofNCompleteColumn())
            console = Console(stderr=True, force_terminal=True)
            with Bar(*columns, console=console, redirect_stdout=False) as bar:
                task = bar.add_task(label, total=total)
                self._has_bar = True
                self._announce()
                try:
                    yield lambda done: bar.update(task, completed=done)
                finally:
                    self._has_bar, self._spoken = False, time.perf_counter()
            return

        def log(done: int) -> None:
            if time.perf_counter() - self._spoken >= _LOG_INTERVAL_SECONDS:
                self.say(f"{label}: {done} of {total}")

        yield log
