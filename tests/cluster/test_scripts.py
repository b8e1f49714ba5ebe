"""scripts/env and the installer, on a system that has only POSIX tools, as macOS."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

TOOLS = ("bash", "sh", "cksum", "cut", "dirname", "id", "mkdir", "tail", "touch")


@pytest.fixture
def bare(tmp_path):
    """An environment whose PATH has those tools, and this Python with its Firedrake."""
    (folder := tmp_path / "bin").mkdir()
    for name in TOOLS:
        (folder / name).symlink_to(shutil.which(name))
    (folder / "python3").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    (folder / "python3").chmod(0o755)
    kept = {name: value for name, value in os.environ.items() if not name.startswith("WROM_")}
    return kept | {"PATH": str(folder), "WROM_CACHE": str(tmp_path / "cache"), "PIP_NO_INDEX": "1"}


@pytest.mark.slow
def test_two_shells_at_once_set_up_one_layer_over_a_firedrake(bare):
    code = (
        "import importlib.util, sys; print(sys.prefix, importlib.util.find_spec('firedrake').name)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    shells = [
        subprocess.Popen([ROOT / "scripts" / "env", "python", "-c", code], env=bare, **pipes)
        for _ in range(2)
    ]
    (first, said), (second, also_said) = (shell.communicate(timeout=200) for shell in shells)
    assert first == second and first.startswith(bare["WROM_CACHE"]), said + also_said
    assert first.endswith(" firedrake\n")
    (line,) = (said + also_said).splitlines()
    assert "installing Python packages" in line


def test_without_debians_packages_the_installer_says_so_at_once(bare):
    command = ["bash", ROOT / "wrom_hpc" / "cluster" / "install_stack.sh", sys.executable]
    ended = subprocess.run(command, env=bare, capture_output=True, text=True, timeout=60)
    assert ended.returncode == 1
    assert ended.stderr.startswith("wrom-hpc: this installer needs Debian's packages")
