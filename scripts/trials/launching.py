"""Running `wrom run` on a case under a time-out: in new processes, or in ones that stay warm.

As a module it is such a warm process. It runs each command line that it reads, in JSON.
"""

import json
import os
import select
import subprocess
import sys
import time

_SECONDS = 300
# Several seeds may share the cores.
_SHARED = {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}
_WORKERS = {}


def _python(ranks):
    return ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable]


def _cold(ranks, arguments, log):
    command = ["timeout", "-k", "10", str(_SECONDS), *_python(ranks), "-m", "wrom_hpc", *arguments]
    with log.open("w") as stream:
        streams = {"stdin": subprocess.DEVNULL, "stdout": stream, "stderr": stream}
        return subprocess.run(command, env=os.environ | _SHARED, **streams).returncode


def _warm(ranks, arguments, log):
    if ranks not in _WORKERS:
        command, pipes = (
            [*_python(ranks), "-m", __name__],
            dict.fromkeys(("stdin", "stdout"), subprocess.PIPE),
        )
        _WORKERS[ranks] = subprocess.Popen(command, env=os.environ | _SHARED, text=True, **pipes)
    worker = _WORKERS[ranks]
    print(json.dumps([str(log), arguments]), file=worker.stdin, flush=True)
    answered = select.select([worker.stdout], [], [], _SECONDS)[0]
    status = int(worker.stdout.readline() or 1) if answered else 124
    if status:
        _WORKERS.pop(ranks).terminate()
    return status


def launch(case, folder, warm=False):
    """Run a case in a folder, and return the exit status with the last message."""
    if not folder.exists():
        folder.mkdir(parents=True)
        case.write_mesh(folder)
    (folder / "study.toml").write_text(case.toml())
    (log := folder / "log.txt").touch()
    arguments = [
        "run",
        str(folder / "study.toml"),
        "-o",
        str(folder / "out"),
        f"--groups={case.groups}",
    ]
    status = (_warm if warm else _cold)(case.ranks, arguments, log)
    said = [line for line in log.read_text().splitlines() if line.startswith("wrom")]
    return status, (said or ["no message"])[-1]


def _serve():
    from wrom_hpc.cli.main import main
    from wrom_hpc.runtime.startup import start

    start()
    from mpi4py import MPI

    world, answers = MPI.COMM_WORLD, os.fdopen(os.dup(1), "w")
    while True:
        line = sys.stdin.readline() if world.rank == 0 else None
        woken = world.Ibarrier()
        while not woken.Test():
            time.sleep(0.02)
        if not (line := world.bcast(line)):
            return
        log, arguments = json.loads(line)
        with open(log, "a") as stream:
            os.dup2(stream.fileno(), 1)
            os.dup2(stream.fileno(), 2)
        status = max(world.allgather(main(arguments)))
        sys.stdout.flush()
        if world.rank == 0:
            print(status, file=answers, flush=True)


if __name__ == "__main__":
    _serve()
