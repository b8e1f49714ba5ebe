"""Launching the product as its users do, on any number of ranks and under a time-out."""

import functools
import importlib
import json
import os
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
_INSIDE = "WROM_TEST_RESULTS"


def command(*python_arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, python_arguments)]


def launch(*python_arguments, ranks=1, cwd=None, env=None, timeout=120, status=0):
    """Run Python, under mpiexec for several ranks, and assert its exit status unless None."""
    with subprocess.Popen(
        command(*python_arguments, ranks=ranks),
        cwd=cwd,
        # os.environ, unlike the process's own environment, is free of what MPI_Init adds.
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # mpiexec passes this on and then kills its ranks
            try:
                stderr = process.communicate(timeout=10)[1]
            except subprocess.TimeoutExpired:
                process.kill()
                stderr = process.communicate()[1]
            pytest.fail(f"no end after {timeout} s: {process.args}\n{stderr}")
    if status is not None:
        assert process.returncode == status, f"status {process.returncode}\n{stdout}\n{stderr}"
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def wrom(*arguments, **options):
    return launch("-m", "wrom_hpc", *arguments, **options)


def parallel(*rank_counts):
    """Run a test without arguments under mpiexec, once for each number of ranks.

    Starting Firedrake takes seconds, so all such tests of a file share one launch per count.
    """

    def decorate(function):
        if _INSIDE in os.environ:
            function.rank_counts = rank_counts
            return function

        @pytest.mark.parametrize("ranks", rank_counts)
        def test(ranks):
            results, log = _results(Path(function.__code__.co_filename), ranks)
            if results.get(function.__name__) != "passed":
                pytest.fail(results.get(function.__name__, "it did not end") + "\n" + log, False)

        test.__name__ = function.__name__
        return test

    return decorate


@functools.cache
def _results(path, ranks):
    module = ".".join(path.resolve().relative_to(ROOT).with_suffix("").parts)
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder) / "results.json"
        record.write_text("{}")
        environment = {_INSIDE: str(record)}
        options = {"ranks": ranks, "cwd": ROOT, "env": environment, "timeout": 280, "status": None}
        try:
            ended = launch("-m", "tests.support", module, **options)
            log = ended.stdout + ended.stderr
        except pytest.fail.Exception as time_out:  # cached too, so that one hang costs one wait
            log = str(time_out)
        return json.loads(record.read_text()), log[-3000:]


def _run_inside(module):
    from wrom_hpc.runtime.collective import abort_if_alone
    from wrom_hpc.runtime.startup import start

    start()
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    results = {}
    for name, function in list(vars(importlib.import_module(module)).items()):
        if name.startswith("test") and comm.size in getattr(function, "rank_counts", ()):
            try:
                with abort_if_alone(comm):
                    function()
                    comm.Barrier()
                results[name] = "passed"
            except BaseException:
                results[name] = traceback.format_exc()
            if comm.rank == 0:
                Path(os.environ[_INSIDE]).write_text(json.dumps(results))


if __name__ == "__main__":
    _run_inside(sys.argv[1])
