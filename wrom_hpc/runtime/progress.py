"""Progress on standard error, and the time and PETSc log stage of each phase."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from petsc4py import PETSc

_LOG_INTERVAL_SECONDS = 15.0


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

    def __init__(self, speaking: bool) -> None:
        self.speaking = speaking
        self.seconds: dict[str, float] = {}
        self._open: list[str] = []
        self._since = time.perf_counter()

    def say(self, message: str) -> None:
        if self.speaking:
            print(f"wrom: {message}", file=sys.stderr, flush=True)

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
        try:
            with PETSc.Log.Stage(f"wrom {name}"):
                yield
        finally:
            self._charge()
            self._open.pop()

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
                yield lambda done: bar.update(task, completed=done)
            return
        last = time.monotonic()

        def log(done: int) -> None:
            nonlocal last
            if time.monotonic() - last >= _LOG_INTERVAL_SECONDS:
                last = time.monotonic()
                self.say(f"{label}: {done} of {total}")

        yield log
