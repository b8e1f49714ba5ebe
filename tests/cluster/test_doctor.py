import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, wrom
from wrom_hpc.cluster.doctor import examine


def test_a_sound_stack_passes(tmp_path):
    report = wrom("doctor", cwd=tmp_path).stdout
    assert "FAIL" not in report
    for words in ("firedrake 20", "SLEPc 3.", "h5py is built with MPI", "JIT cache", "2 rank(s)"):
        assert words in report
    assert not list(tmp_path.iterdir())


def test_a_missing_launcher_is_told_from_a_broken_stack(tmp_path):
    report = wrom("doctor", cwd=tmp_path, env={"WROM_LAUNCHER": "absent"}, status=1).stdout
    failures = [line.split(None, 2)[1:] for line in report.splitlines() if line.startswith("FAIL")]
    assert failures == [["launcher", "cannot start absent: No such file or directory"]]
    assert "1 rank(s)" in report


def test_an_unusable_cache_is_named(tmp_path):
    (tmp_path / "file").touch()
    report = wrom("doctor", env={"WROM_JIT_CACHE": f"{tmp_path}/file/jit"}, status=1).stdout
    assert f"cannot write to {tmp_path}/file/jit" in report
    assert "-> set WROM_JIT_CACHE" in report


def test_a_probe_that_hangs_is_ended(monkeypatch):
    monkeypatch.setenv("WROM_LAUNCHER", "absent")
    findings = examine([sys.executable, "-c", "import time; time.sleep(999)"], timeout=0.2)
    assert [found.facts for found in findings if found.verdict == "FAIL"] == ["no end after 0.2 s"]


@pytest.fixture
def bare_python(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"], check=True)

    def run(*arguments):
        command = [Path(tmp_path, "bare", "bin", "python"), "-m", "wrom_hpc", *arguments]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    return run


def test_without_the_stack_it_names_the_installer(bare_python):
    ended = bare_python("doctor")
    assert (ended.returncode, ended.stderr) == (1, "")
    assert "missing: firedrake, petsc4py" in ended.stdout
    assert "`wrom install-stack`" in ended.stdout


def test_the_installer_asks_for_pip_before_it_builds(bare_python):
    ended = bare_python("install-stack")
    assert ended.returncode == 1
    assert "ensurepip" in ended.stderr


def test_the_installer_leaves_an_existing_firedrake_alone():
    assert "already has Firedrake" in wrom("install-stack").stdout
