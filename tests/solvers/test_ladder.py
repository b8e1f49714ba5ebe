"""The choice among solvers, and that it leaves nothing to the clock."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

import wrom_hpc
from tests.support import parallel, wrom


@parallel(1)
def test_the_ladder_takes_the_cheapest_rung_and_learns_from_counts_and_failures():
    from wrom_hpc.solvers.ladder import Ladder, Rung
    from wrom_hpc.solvers.systems import SolveFailed

    iterative, direct = Rung("iterative", 0.0, 1.0), Rung("direct", 100.0, 1.0)
    ladder, expected, tried = Ladder([direct, iterative]), {iterative: 20.0, direct: 1.0}, []

    def solve(needed):
        def attempt(rung, limit):
            tried.append(rung.name)
            steps = needed if rung is iterative else 1
            rung.iterations += min(steps, limit or steps)
            if steps > (limit or steps):
                raise SolveFailed("too slow")
            return rung.name

        return ladder.climb(1, expected, attempt)

    assert solve(20) == "iterative"
    assert solve(10**6) == "direct" and iterative.iterations == 20 + 4 * 101
    # One failure is forgiven soon, and repeated ones ever later.
    assert [solve(20) for _ in range(12)][::11] == ["direct", "iterative"]
    tried.clear()
    assert {solve(10**6) for _ in range(100)} == {"direct"} and 2 <= tried.count("iterative") <= 5
    while solve(400) != "iterative":
        pass
    assert solve(400) == "direct"  # it got there, but the factor is cheaper
    with pytest.raises(SolveFailed, match="too slow"):
        Ladder([iterative]).climb(
            1, expected, lambda *_: (_ for _ in ()).throw(SolveFailed("too slow"))
        )


EXAMPLES = Path(wrom_hpc.__file__).with_name("examples")
CONTRAST = 'parameters.default={distribution="log-uniform",bounds=[1e-4,1e4]}'


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "ranks", "settings"),
    [
        ("thermal-block", 3, [CONTRAST, "reduction.size=20", "problem.cells=60"]),
        ("channel", 2, []),
        ("lognormal", 2, ["training.samples=64", "reduction.size=12"]),
        ("radiator", 3, []),
        ("elasticity", 2, []),
    ],
)
def test_a_busy_machine_gives_the_same_model_bit_for_bit(tmp_path, example, ranks, settings):
    def checksum(name):
        options = [
            *settings,
            "validation.samples=8",
            f"validation.mesh_samples={2 * (example == 'elasticity')}",
            "statistics.samples=512",
        ]
        arguments = EXAMPLES / example / "study.toml", "-o", tmp_path / name
        env = {"PYTHONHASHSEED": str(len(name))}
        wrom(
            "run",
            *arguments,
            *(f"--set={each}" for each in options),
            ranks=ranks,
            env=env,
            timeout=250,
        )
        with h5py.File(tmp_path / name / "rom.h5") as file:
            return file.attrs["sha256"]

    quiet = checksum("quiet")
    fitful = "import time\nwhile True: sum(range(3_000_000)); time.sleep(0.02)"
    with subprocess.Popen([sys.executable, "-c", fitful], env=dict(os.environ)) as load:
        try:
            assert checksum("busy") == quiet
        finally:
            load.kill()
