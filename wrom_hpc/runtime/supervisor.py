"""The loop that runs long work: it resumes, checkpoints on time, and stops on a signal."""

from __future__ import annotations

import copy
import signal
import time

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wrom_hpc.errors import Interrupted
from wrom_hpc.runtime.progress import Progress
from wrom_hpc.runtime.signals import StopRequest
from wrom_hpc.runtime.team import Team
from wrom_hpc.runtime.work import Resumable, Store, Work


class Supervisor:
    """Runs `Work` under a deadline for the next checkpoint. All methods are collective."""

    def __init__(
        self, store: Store, team: Team, progress: Progress, stop: StopRequest, seconds: float
    ) -> None:
        self._store, self._team, self.progress = store, team, progress
        self._stop, self._seconds = stop, seconds
        self._saved_at, self.prefix = time.monotonic(), ""
        self._own: set[str] = set()  # the stages that this launch has saved

    def within(self, prefix: str) -> Supervisor:
        """One whose checkpoints have names of their own."""
        other = copy.copy(self)
        other.prefix = prefix
        return other

    def _poll(self) -> tuple[int, bool]:
        """The signal that any rank has received, and whether a checkpoint is due."""
        flags = np.array([self._stop.received, time.monotonic() - self._saved_at >= self._seconds])
        self._team.world.Allreduce(MPI.IN_PLACE, flags, op=MPI.MAX)
        return int(flags[0]), bool(flags[1])

    def save(self, stage: str, work: Resumable) -> None:
        with self._stop.held(), self.progress.phase("checkpoint"):
            self._store.save(self.prefix + stage, work.state())
        self._saved_at = time.monotonic()
        self._own.add(self.prefix + stage)

    def stop_if_asked(self) -> None:
        """To be called where all work so far is checkpointed."""
        if received := self._poll()[0]:
            self._stop.hold(True)
            raise Interrupted(
                f"stopped by {signal.Signals(received).name} with the work so far checkpointed; "
                "the same command resumes it"
            )

    def restore(self, stage: str, work: Resumable) -> None:
        """Give `work` the stage's last checkpoint, if there is one."""
        self.stop_if_asked()
        with self.progress.phase("checkpoint"):
            state = self._store.load(self.prefix + stage)
        if state is not None and work.restore(state) and self.prefix + stage not in self._own:
            self.progress.say(f"{stage}: resuming from a checkpoint")

    def finish(self, stage: str, work: Work, phase: str = "") -> None:
        """Both `restore` and `complete`."""
        self.restore(stage, work)
        self.complete(stage, work, phase)

    def complete(self, stage: str, work: Work, phase: str = "") -> None:
        """Do what remains of `work`, and leave a checkpoint of its end."""
        unsaved, phase = False, phase or stage
        with self.progress.phase(phase), self.progress.counter(phase, work.total) as show:
            for done in work.steps():
                self._stop.hold(True)
                show(done)
                # PETSc frees parallel objects that Python has dropped only at a collective call.
                PETSc.garbage_cleanup(PETSc.Comm(self._team.comm))
                unsaved = not any(self._poll())
                if not unsaved:
                    self.save(stage, work)
                    self.stop_if_asked()
        if unsaved:
            self.save(stage, work)
