"""Output that cannot be written gives one message and a failure, however Python buffers it."""

import os
import subprocess

import pytest

from tests.support import ROOT, block_study, command

MODEL = ROOT / "tests" / "samples" / "rom-1-thermal-block.h5"
needs_full = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
# The file size limit is in blocks of 512 bytes.
LIMITED = 'ulimit -f 4; exec "$@" '


@pytest.fixture
def shell(tmp_path):
    from wrom_hpc import load

    model = load(MODEL)
    rows = [model.parameter_names, *model.sample(200).tolist()]
    (tmp_path / "points.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    (tmp_path / "study.toml").write_text(block_study(2, 4))

    def run(script, *arguments, unbuffered=""):
        return subprocess.run(
            ["sh", "-c", script, "sh", *command("-B", "-m", "wrom_hpc", *arguments)],
            cwd=tmp_path,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            capture_output=True,
            text=True,
            timeout=120,
        )

    return run


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("arguments", [("nodes",), ("evaluate", MODEL, "points.csv")])
def test_a_table_that_does_not_fit_leaves_the_file_as_it_was(
    shell, tmp_path, arguments, unbuffered
):
    (tmp_path / "table.csv").write_text("earlier\n")
    ended = shell(LIMITED + ">>table.csv", *arguments, unbuffered=unbuffered)
    assert ended.stderr == "wrom: cannot write to standard output: File too large\n"
    assert (ended.returncode, (tmp_path / "table.csv").read_text()) == (1, "earlier\n")


@needs_full
@pytest.mark.parametrize(
    "arguments",
    [
        ("--version",),
        ("run", "--help"),
        ("init", "-o", "new"),
        ("doctor",),
        ("job", "study.toml"),
        ("info", MODEL),
        ("stats", MODEL, "--samples=64"),
    ],
    ids=lambda arguments: arguments[0],
)
def test_each_command_names_a_full_disk(shell, arguments):
    ended = shell('exec "$@" >/dev/full', *arguments)
    assert ended.stderr == "wrom: cannot write to standard output: No space left on device\n"
    assert ended.returncode == 1


def test_closed_output_is_a_failure_and_a_reader_that_left_a_quiet_one(shell):
    ended = shell('exec "$@" >&-', "job", "study.toml")
    assert ended.stderr == "wrom: cannot write to standard output: it is closed\n"
    assert ended.returncode == 1
    many = "--set=training.rule=monte-carlo", "--set=training.samples=20000"
    ended = shell('("$@"; echo "status $?" >&2) | head -n 1', "nodes", *many)
    assert (ended.stdout[:6], ended.stderr) == ("y1,y2,", "status 1\n")


@needs_full
def test_a_lost_warning_is_a_failure_and_never_lands_in_the_table(shell):
    for redirection, status in ("2>/dev/full", 1), ("2>&-", 0):
        ended = shell(f'exec "$@" {redirection}', "nodes", "--set=training.rule=gauss-legendre")
        assert (ended.returncode, len(ended.stdout.splitlines())) == (status, 182)


def test_an_example_that_does_not_fit_leaves_nothing_in_the_way(shell, tmp_path):
    ended = shell(LIMITED, "init", "heat-sink", "-o", "sink")
    assert ended.stderr == "wrom: cannot write sink/heat-sink.msh: File too large\n"
    assert (ended.returncode, ended.stdout, os.listdir(tmp_path / "sink")) == (1, "", [])
