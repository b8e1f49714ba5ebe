import json
import os
import signal
import subprocess
import sys
import time

import pytest

from tests.support import ROOT
from wrom_hpc.cli.main import main
from wrom_hpc.cluster.job import READY_JOBS, parse_minutes, render
from wrom_hpc.errors import InputError

STUDY = """
[problem]
kind = "thermal-block"
blocks = [2, 2]
cells = 4
[parameters.default]
distribution = "uniform"
bounds = [1, 3]
[training]
rule = "monte-carlo"
samples = 5
[reduction]
size = 2
"""
AWKWARD = """a b 'c' "d" $HOME $(touch hit) `touch hit` %j;*\\ {{ é }} #"""


@pytest.fixture
def study(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(STUDY)
    return path


@pytest.fixture
def job(capsys, tmp_path):
    def write(*arguments):
        assert main(["job", *map(str, arguments)]) == 0
        path = tmp_path / "job.sbatch"
        path.write_text(capsys.readouterr().out)
        return path

    return write


def launched(job_file, folder, *arguments, **variables):
    """The command that the file hands to the launcher that WROM_LAUNCHER names."""
    printer = folder / "printer.py"
    printer.write_text("import json, sys; print(json.dumps(sys.argv[1:]))")
    environment = os.environ | {"WROM_LAUNCHER": f"{sys.executable} {printer}"} | variables
    ended = subprocess.run(
        ["bash", job_file, *arguments], cwd=folder, env=environment, capture_output=True, check=True
    )
    return json.loads(ended.stdout or "null")


def test_the_ready_files_are_in_step_with_the_template():
    files = {path.name: path.read_text() for path in (ROOT / "jobs").iterdir()}
    wanted = {name: render(ready) for name, ready in READY_JOBS.items()}
    assert files == wanted, "run `python -m wrom_hpc.cluster.job jobs`"


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        ("90", 90),
        ("2:01", 3),
        ("01:30:00", 90),
        ("2-12", 3600),
        ("1-0:30", 1470),
        ("1-1:1:1", 1502),
    ],
)
def test_every_form_of_a_time_limit(text, minutes):
    assert parse_minutes(text) == minutes


@pytest.mark.parametrize("text", ["", "0", "2h", "-5", "1:2:3:4", "5\n#SBATCH --exclusive"])
def test_a_bad_time_limit_is_refused(text):
    with pytest.raises(InputError, match="--time"):
        parse_minutes(text)


def test_the_request_reaches_the_header(job, study):
    lines = job(study, "--nodes=4", "--time=1-2", "--partition=long", "--requeue").read_text()
    for option in ("nodes=4", "time=26:00:00", "partition=long", "requeue", "signal=B:USR1@120"):
        assert f"\n#SBATCH --{option}\n" in lines
    assert "USR1@30\n" in job(study, "--time=1").read_text()


def test_awkward_paths_stay_paths(job, tmp_path):
    study = tmp_path / f"{AWKWARD}.toml"
    study.write_text(STUDY)
    job_file = job(study)
    expected = ["wrom", "run", str(study), "-o", str(tmp_path / f"{AWKWARD}-out")]
    assert launched(job_file, tmp_path)[2:] == expected
    assert launched(job_file, tmp_path, study)[2:] == expected
    assert not (tmp_path / "hit").exists()
    assert "#SBATCH --job-name=wrom-a_b_c_d_HOME_touch_hit_touch_hit_j_\n" in job_file.read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["-o", "two\nlines"], "line break"),
        (["--partition", "a b"], "--partition"),
        (["--groups", "5"], "does not divide the 32 ranks"),
    ],
)
def test_bad_requests_are_refused(study, capsys, options, words):
    assert main(["job", str(study), *options]) == 2
    printed = capsys.readouterr()
    assert words in printed.err
    assert not printed.out


def test_a_bad_study_is_refused_before_it_is_queued(study, capsys):
    study.write_text(STUDY.replace("cells", "cels"))
    assert main(["job", str(study)]) == 2
    assert "cels" in capsys.readouterr().err


@pytest.mark.parametrize(("ranks", "groups"), [(1024, 4), (2, 1), (256, 1), (1000, 2), (1021, 1)])
def test_groups_follow_the_allocation(tmp_path, ranks, groups):
    command = launched(ROOT / "jobs" / "many-nodes.sbatch", tmp_path, SLURM_NTASKS=str(ranks))
    assert command[:2] + command[-2:] == ["-n", str(ranks), "--groups", str(groups)]


def test_force_is_dropped_after_a_requeue(tmp_path):
    arguments = (ROOT / "jobs" / "preemptible.sbatch", tmp_path, "a.toml", "out", "--force")
    assert "--force" in launched(*arguments)
    assert "--force" not in launched(*arguments, SLURM_RESTART_COUNT="1")


def test_a_folder_becomes_an_array(job, tmp_path):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    for name in ("a b", "B"):
        (folder / f"{name}.toml").write_text(STUDY)
    job_file = job(folder, "-o", tmp_path / "all")
    assert "#SBATCH --array=0-1\n" in job_file.read_text()
    commands = [
        launched(job_file, tmp_path, SLURM_ARRAY_TASK_ID=task, SLURM_ARRAY_TASK_MAX="2")
        for task in "012"
    ]
    assert commands[0][4:] == [str(folder / "B.toml"), "-o", str(tmp_path / "all" / "B")]
    assert commands[1][4:] == [str(folder / "a b.toml"), "-o", str(tmp_path / "all" / "a b")]
    assert commands[2] is None


def test_ranks_are_counted_where_slurm_leaves_ntasks_unset(tmp_path):
    command = launched(
        ROOT / "jobs" / "one-node.sbatch", tmp_path, SLURM_TASKS_PER_NODE="64(x3),32"
    )
    assert command[:2] == ["-n", "224"]


@pytest.mark.parametrize("cpus", ["", "4"])
def test_what_srun_is_told(tmp_path, cpus):
    (tmp_path / "show").write_text('echo "$SLURM_EXPORT_ENV ${SRUN_CPUS_PER_TASK-unset}"')
    environment = os.environ | {"WROM_LAUNCHER": "sh show", "SLURM_CPUS_PER_TASK": cpus}
    command = ["bash", ROOT / "jobs" / "one-node.sbatch"]
    shown = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert shown.split() == ["ALL", cpus or "unset"]


def test_a_written_job_finds_wrom_with_no_environment(job, study, tmp_path):
    (tmp_path / "show").write_text("wrom --version")
    environment = {"WROM_LAUNCHER": "sh show", "PATH": os.defpath}
    shown = subprocess.check_output(["bash", job(study)], cwd=tmp_path, env=environment, text=True)
    assert shown.startswith("wrom-hpc ")


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_warning_that_kills_the_launcher_still_gives_status_75(tmp_path, number):
    launcher = tmp_path / "slow.sh"
    launcher.write_text("touch started; exec sleep 60")
    environment = os.environ | {"WROM_LAUNCHER": f"sh {launcher}"}
    command = ["bash", ROOT / "jobs" / "one-node.sbatch"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment) as process:
        while not (tmp_path / "started").exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(number)
        assert process.wait(30) == 75
