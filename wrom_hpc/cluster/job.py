"""SLURM job files, all from one template. `python -m wrom_hpc.cluster.job jobs` renews jobs/."""

import os
import re
import shlex
import shutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from wrom_hpc.errors import InputError
from wrom_hpc.files import write_text

_WARNING_SECONDS = 120


@dataclass(frozen=True)
class Job:
    """What a job file says. With `array_size`, `study` is a folder of that many studies."""

    name: str
    minutes: int
    tasks_per_node: int
    nodes: int = 1
    study: str = "study.toml"
    output: str = "study-out"
    ranks_per_group: int | None = None
    array_size: int | None = None
    requeue: bool = False
    partition: str | None = None
    account: str | None = None
    search_paths: Mapping[str, str] | None = None


READY_JOBS = {
    "one-node.sbatch": Job("wrom", minutes=60, tasks_per_node=32),
    "many-nodes.sbatch": Job("wrom", minutes=240, tasks_per_node=64, nodes=16, ranks_per_group=256),
    "array.sbatch": Job(
        "wrom", minutes=60, tasks_per_node=8, study="studies", output="studies-out", array_size=10
    ),
    "preemptible.sbatch": Job("wrom", minutes=240, tasks_per_node=32, requeue=True),
}


def parse_minutes(text: str) -> int:
    """A time limit in any of sbatch's six forms, rounded up to minutes as SLURM does."""
    match = re.fullmatch(r"(?:([0-9]{1,4})-)?([0-9]{1,7}(?::[0-9]{1,7}){0,2})", text)
    seconds = 0
    if match:
        fields = [int(field) for field in match[2].split(":")]
        units = (3600, 60, 1) if match[1] or len(fields) == 3 else (60, 1)
        seconds = 86400 * int(match[1] or 0)
        seconds += sum(field * unit for field, unit in zip(fields, units, strict=False))
    if not seconds:
        raise InputError(
            f"--time: {text!r} is not a positive time limit; write minutes, "
            "hours:minutes:seconds or days-hours, such as 90, 01:30:00 or 2-12"
        )
    return -(-seconds // 60)


def search_paths() -> dict[str, str]:
    """What a shell with no environment needs, by variable, to find this `wrom` and `mpiexec`."""
    programs = [shutil.which("wrom"), sys.executable, shutil.which("mpiexec")]
    folders = dict.fromkeys(os.path.dirname(os.path.abspath(each)) for each in programs if each)
    kept = {
        name: os.environ[name] for name in ("PYTHONPATH", "LD_LIBRARY_PATH") if os.environ.get(name)
    }
    return {"PATH": os.pathsep.join(folders), **kept}


def job_name(study: Path) -> str:
    """A name made of characters that mean nothing to sbatch, which also names the log by it."""
    return "wrom-" + re.sub(r"[^A-Za-z0-9._-]+", "_", study.stem)[:40]


def _quote(path: str) -> str:
    if re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", path):
        raise InputError(
            f"{path!r}: a job file cannot hold a path with a line break, another control "
            "character or bytes that are not UTF-8; rename it"
        )
    return shlex.quote(path)


def render(job: Job) -> str:
    """The text of the job file."""
    import jinja2

    for option, value in (("--partition", job.partition), ("--account", job.account)):
        if value is not None and not re.fullmatch(r"[A-Za-z0-9_.,@:+/-]+", value):
            raise InputError(f"{option}: {value!r} is not a name; use letters, digits and _.,@:+/-")
    environment = jinja2.Environment(
        trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["quote"] = _quote
    template = Path(__file__).with_name("job.sbatch.j2").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        job=job,
        time=f"{job.minutes // 60:02}:{job.minutes % 60:02}:00",
        warning_seconds=min(_WARNING_SECONDS, job.minutes * 30),
    )


if __name__ == "__main__":
    for file_name, ready_job in READY_JOBS.items():
        write_text(Path(sys.argv[1]) / file_name, render(ready_job))
