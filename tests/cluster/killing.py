"""Kill a 2-rank run with SIGKILL at seeded moments, and resume it on 1, 2 or 3 ranks.

Each resumed run must give the uninterrupted run's eigenvalues and errors, without repeating a
checkpointed solve. Moments 1 to 10 recycle snapshots; 11 to 20 solve every node, so that their
count of solves must come out exactly.
"""

import argparse
import json
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tests.support import block_study

MOMENTS = range(1, 21)
TIMEOUT = 200
STUDY = f"""{block_study(3, 24)}
[training]
rule = "gauss-jacobi"
level = 2
[reduction]
size = 9
[solver]
tolerance = 1e-10
[validation]
samples = 40
mesh_samples = 0
[statistics]
samples = 0
[checkpoint]
seconds = 0
"""
# Which nodes a recycling run solves depends on round-off, and so on the partition.
RECYCLING_SLACK = 8


@dataclass(frozen=True)
class Moment:
    """The kill comes `delay` seconds after `trigger`, a pattern in the run's folder, matches."""

    trigger: str
    delay: float
    recycle: bool
    ranks: int


def moment(number):
    draw = random.Random(number)
    snapshots, validation = f"snapshots-{draw.randint(3, 9):06}", "validation-000001"
    triggers = {
        1: (f"checkpoint/.partial-{snapshots}", 0),
        2: (f"checkpoint/{validation}", 0.01),
        3: (f"checkpoint/.partial-{snapshots}/part-*", 0),
        4: (f"checkpoint/{snapshots}", 0.05),
        5: ("checkpoint/.partial-certificate-000001", 0),
        6: ("checkpoint/snapshots-*", 0.3),
        7: (f"checkpoint/.partial-{validation}", 0),
        8: (".partial-results", 0.02),
        9: (".lock", 2.0),
        0: ("checkpoint/run.json", 0.2),
    }
    trigger, longest_delay = triggers[number % 10]
    return Moment(trigger, draw.uniform(0, longest_delay), number <= 10, (number + 1) % 3 + 1)


def descendants(parent):
    parents = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            parents[int(path.parent.name)] = int(path.read_text().rpartition(")")[2].split()[1])
    family = [parent]
    for member in family:
        family += [child for child in parents if parents[child] == member]
    return family[1:]


def is_alive(process_id):
    with suppress(OSError):
        return Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()[0] != "Z"


def kill(process_ids):
    for process_id in process_ids:
        with suppress(ProcessLookupError):
            os.kill(process_id, signal.SIGKILL)


class Trials:
    """Runs in `folder`, which keeps the uninterrupted ones for all moments."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "study.toml").write_text(STUDY)

    @contextmanager
    def _running(self, output, ranks, recycle):
        command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "wrom_hpc", "run"]
        command += ["study.toml", "-o", output, f"--set=solver.recycle={json.dumps(recycle)}"]
        # A killed Open MPI cannot remove its shared memory files, so they go in our folder.
        scratch = ("TMPDIR", "OMPI_MCA_btl_vader_backing_directory")
        environment = os.environ | dict.fromkeys(scratch, str(self.folder))
        with output.with_suffix(".log").open("a") as log:
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            yield process
        finally:
            if process.poll() is None:
                kill([process.pid, *descendants(process.pid)])
            process.wait()

    def _finish(self, output, ranks, recycle):
        if not (output / "summary.json").exists():
            with self._running(output, ranks, recycle) as process:
                assert process.wait(TIMEOUT) == 0, output.with_suffix(".log").read_text()
        errors = np.loadtxt(output / "errors.csv", delimiter=",", skiprows=1, usecols=(1, 2))
        return json.loads((output / "summary.json").read_text()), errors

    def _interrupt(self, output, when):
        with self._running(output, 2, when.recycle) as process:
            deadline = time.monotonic() + TIMEOUT

            def wait_for(pattern):
                while not _has_come(output, pattern):
                    ended = process.poll() is not None or time.monotonic() > deadline
                    assert not ended, f"no {pattern}\n{output.with_suffix('.log').read_text()}"
                    time.sleep(0.0005 if (output / "checkpoint").exists() else 0.02)

            wait_for(".lock")
            ranks = descendants(process.pid)  # now, since a write is over in milliseconds
            wait_for(when.trigger)
            time.sleep(when.delay)
            kill([*ranks, process.pid])
            while any(map(is_alive, ranks)):
                time.sleep(0.01)

    def check(self, number):
        """Kill and resume at one moment. Returns what happened, or raises AssertionError."""
        when, output = moment(number), self.folder / f"moment-{number}"
        whole, whole_errors = self._finish(self.folder / f"whole-{when.recycle}", 2, when.recycle)
        self._interrupt(output, when)
        assert not (output / "summary.json").exists(), "the kill came after the run's end"
        torn = ", ".join(path.name for path in output.glob("**/.partial-*")) or "no torn file"
        stored = {stage: _solves(output, stage) for stage in ("snapshots", "validation")}
        resumed, errors = self._finish(output, when.ranks, when.recycle)

        np.testing.assert_allclose(resumed["eigenvalues"], whole["eigenvalues"], rtol=1e-6)
        # Between the two modes of a double eigenvalue the basis is free to turn.
        np.testing.assert_allclose(errors[[0, -1]], whole_errors[[0, -1]], rtol=1e-5)
        solves = stored["snapshots"] + resumed["truth_solves"]
        slack = RECYCLING_SLACK if when.recycle else 0
        assert abs(solves - whole["truth_solves"]) <= slack, f"{solves} solves in all"
        assert stored["validation"] + resumed["validation_solves"] == whole["validation_solves"]
        assert not any(output.glob("**/.partial-*")), "a half-written file is left"
        assert "damaged" not in output.with_suffix(".log").read_text()
        return (
            f"killed {when.delay:.3f} s after {when.trigger}, leaving {torn}; "
            f"resumed on {when.ranks} rank(s): {stored['snapshots']} + {resumed['truth_solves']} "
            f"solves against {whole['truth_solves']}, validation {stored['validation']} + "
            f"{resumed['validation_solves']}"
        )


def _has_come(output, trigger):
    """Whether `trigger` matches, or a later checkpoint shows that it came between two looks."""
    with suppress(FileNotFoundError):
        if any(output.glob(trigger)):
            return True
        stage = re.search(r"([a-z]+)-(\d{6})", trigger)
        paths = output.glob(f"checkpoint/{stage[1]}-*") if stage else ()
        return any(path.name >= stage[0] for path in paths)


def _solves(output, stage):
    states = sorted(output.glob(f"checkpoint/{stage}-*/state.json"))
    return json.loads(states[-1].read_text())["solves"] if states else 0


def main():
    parser = argparse.ArgumentParser(prog="scripts/kill-test", description=__doc__)
    parser.add_argument("moments", nargs="*", type=int, metavar="MOMENT", help="default: 1 to 20")
    numbers = list(dict.fromkeys(parser.parse_args().moments)) or MOMENTS
    if not set(numbers) <= set(MOMENTS):
        parser.error("the moments are 1 to 20")
    failures = 0
    with tempfile.TemporaryDirectory(prefix="kill") as folder:
        trials = Trials(Path(folder))
        for number in numbers:
            try:
                print(f"{number:2} ok: {trials.check(number)}", flush=True)
            except (AssertionError, subprocess.TimeoutExpired) as error:
                print(f"{number:2} FAILED: {error}", flush=True)
                failures += 1
    print(f"{len(numbers) - failures} of {len(numbers)} moments passed")
    return failures > 0


if __name__ == "__main__":
    sys.exit(main())
