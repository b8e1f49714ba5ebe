"""Two of the moments of scripts/kill-test."""

import tempfile
from pathlib import Path

import pytest

from tests.cluster.killing import Trials

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def trials():
    # Not pytest's folder: the paths of Open MPI's sockets must be short.
    with tempfile.TemporaryDirectory(prefix="kill") as folder:
        yield Trials(Path(folder))


@pytest.mark.parametrize(("number", "ranks"), [(1, 3), (2, 1)])
def test_a_killed_run_resumes_without_repeating_work(trials, number, ranks):
    outcome = trials.check(number)
    assert f"resumed on {ranks} rank(s)" in outcome
    assert ": 0 + " not in outcome, "nothing had been checkpointed"
