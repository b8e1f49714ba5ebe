"""Where the tests keep their files, and how they are timed."""

import os
import tempfile
from contextlib import suppress

import pytest


def pytest_configure():
    """Work in memory if there is room: parallel HDF5 waits for the disk at every dataset."""
    with suppress(OSError):
        memory = os.statvfs("/dev/shm")
        if memory.f_bavail * memory.f_frsize > 2e9 and not memory.f_flag & os.ST_NOEXEC:
            tempfile.tempdir = os.environ.setdefault("TMPDIR", "/dev/shm")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Let --durations show a parallel test's own time, not that of the launch that it shares."""
    report = yield
    if call.when == "call":
        report.duration = dict(item.user_properties).get("seconds", report.duration)
    return report
