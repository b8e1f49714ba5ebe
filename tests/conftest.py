"""Where the tests keep their files, how workers share them, and how they are timed."""

import os
import tempfile
from contextlib import suppress

import pytest


def pytest_configure():
    _work_in_memory()
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        _keep_to_own_cores(int(worker[2:]), int(os.environ["PYTEST_XDIST_WORKER_COUNT"]))


def _work_in_memory():
    """If there is room. Parallel HDF5 waits for the disk at every dataset."""
    with suppress(OSError):
        memory = os.statvfs("/dev/shm")
        if memory.f_bavail * memory.f_frsize > 2e9 and not memory.f_flag & os.ST_NOEXEC:
            tempfile.tempdir = os.environ.setdefault("TMPDIR", "/dev/shm")


def _keep_to_own_cores(worker, workers):
    """A waiting rank then yields to its own job's ranks, not to another worker's long task."""
    if hasattr(os, "sched_getaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[worker % workers :: workers] or cores)
    os.environ.update(
        OMPI_MCA_mpi_yield_when_idle="1",
        OMPI_MCA_hwloc_base_binding_policy="none",
        PRTE_MCA_hwloc_default_binding_policy="none",
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep tests that share a launch, or a file's fixtures, with one worker."""
    for item in items:
        is_parallel = hasattr(item.function, "parallel_name")
        group = item.callspec.params["ranks"] if is_parallel else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(str(group)))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Let --durations show a parallel test's own time, not that of the launch that it shares."""
    report = yield
    if call.when == "call":
        report.duration = dict(item.user_properties).get("seconds", report.duration)
    return report
