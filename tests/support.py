"""Launching the product as its users do, on any number of ranks and under a time-out."""

import faulthandler
import gc
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
import traceback
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
_INSIDE = "WROM_TEST_RESULTS"
_PARALLEL_SECONDS = 200
_RESULTS = defaultdict(dict)


def block_study(side, cells):
    """The first tables of a study of the paper's thermal block."""
    return (
        f'[problem]\nkind = "thermal-block"\nblocks = [{side}, {side}]\ncells = {cells}\n'
        '[parameters.default]\ndistribution = "beta"\nalpha = 10\nbeta = 10\nbounds = [1, 3]\n'
    )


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

    Starting Firedrake takes seconds, so all selected tests share one launch per count.
    """

    def decorate(function):
        if _INSIDE in os.environ:
            return function
        module = Path(function.__code__.co_filename).resolve().relative_to(ROOT).with_suffix("")
        name = f"{'.'.join(module.parts)}:{function.__name__}"

        @pytest.mark.timeout(0)  # the launch has its own
        @pytest.mark.parametrize("ranks", rank_counts)
        def test(ranks, request):
            while name not in _RESULTS[ranks]:
                _launch_waiting(request.session.items, ranks)
            outcome, seconds = _RESULTS[ranks][name]
            request.node.user_properties.append(("seconds", seconds))
            if outcome != "passed":
                pytest.fail(outcome, pytrace=False)

        test.__name__, test.parallel_name = function.__name__, name
        return test

    return decorate


def _launch_waiting(items, ranks):
    """Run the tests that have no result yet. One that hangs or aborts fails and ends the launch."""
    names = [
        item.function.parallel_name
        for item in items
        if hasattr(item.function, "parallel_name") and item.callspec.params["ranks"] == ranks
    ]
    waiting = [name for name in names if name not in _RESULTS[ranks]]
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder) / "results.json"
        record.write_text("{}")
        options = {"ranks": ranks, "cwd": ROOT, "env": {_INSIDE: str(record)}, "status": None}
        ended = launch("-m", "tests.support", *waiting, timeout=1800, **options)
        _RESULTS[ranks] |= json.loads(record.read_text())
    for name in [name for name in waiting if name not in _RESULTS[ranks]][:1]:
        _RESULTS[ranks][name] = "it did not end\n" + (ended.stdout + ended.stderr)[-4000:], 0.0


def _run_inside(names):
    from wrom_hpc.runtime.startup import start

    start()
    from mpi4py import MPI

    from wrom_hpc.runtime.collective import abort_if_alone

    comm = MPI.COMM_WORLD
    results = {}
    for name in names:
        faulthandler.dump_traceback_later(_PARALLEL_SECONDS, exit=True)
        (module, function), started = name.split(":"), time.perf_counter()
        try:
            with abort_if_alone(comm):
                getattr(importlib.import_module(module), function)()
                comm.Barrier()
            outcome = "passed"
        except BaseException:
            outcome = traceback.format_exc()
        gc.collect()
        gc.freeze()  # Firedrake's caches grow, and every later collection would walk them
        results[name] = outcome, time.perf_counter() - started
        if comm.rank == 0:
            Path(os.environ[_INSIDE]).write_text(json.dumps(results))


if __name__ == "__main__":
    _run_inside(sys.argv[1:])
