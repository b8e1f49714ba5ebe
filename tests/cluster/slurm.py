"""A real SLURM of one node, private to a scratch folder and listening on loopback only."""

import getpass
import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={controller}
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MpiDefault=none
MailProg=/bin/true
ReturnToService=2
KillWait=2
{nodes}
PartitionName=test Nodes=ALL Default=YES State=UP
"""
PATH = os.environ["PATH"] + ":/usr/sbin"
_PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun", "scontrol", "squeue", "scancel")
_AS_LOCALHOST = ("unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$@"', "sh")


def _named_on_loopback():
    """SLURM listens on the address of the machine's name."""
    with suppress(OSError):
        return socket.gethostbyname(socket.gethostname()) == "127.0.0.1"


def missing_program():
    if missing := [name for name in _PROGRAMS if not shutil.which(name, path=PATH)]:
        return f"no {missing[0]}: install Debian's slurmctld slurmd slurm-client munge"
    return None


def require(reason):
    """CI must run what a user's machine may skip."""
    if reason:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def obstacle():
    """Why no private SLURM can run here, or None."""
    if reason := missing_program():
        return reason
    if not _named_on_loopback() and subprocess.run([*_AS_LOCALHOST, "true"]).returncode:
        return "the host name is not 127.0.0.1, and only root can give SLURM a name that is"
    return None


def wait_for(condition, explain=str, seconds=200):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain\n{explain()}"
        time.sleep(0.3)  # asking SLURM takes processor time from the job
    return value


class Slurm:
    def __init__(self, folder):
        self.folder = folder
        self.daemons = []
        # Inside someone's allocation, its variables must not reach the private cluster.
        inherited = re.compile("(SLURM|SBATCH|SRUN|SQUEUE|SCANCEL)_")
        self.environment = {k: v for k, v in os.environ.items() if not inherited.match(k)}
        self.environment |= {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": PATH}

    def call(self, *command, cwd=None, env=None, check=True):
        environment = self.environment | (env or {})
        ended = subprocess.run(
            command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=60
        )
        assert not (check and ended.returncode), ended.stderr
        return ended.stdout.strip()

    def submit(self, *arguments, cwd, env=None):
        return self.call("sbatch", "--parsable", *arguments, cwd=cwd, env=env)

    def field(self, job, name):
        """One value for each task of the job."""
        return re.findall(rf"\b{name}=(\S*)", self.call("scontrol", "show", "job", job))

    def finish(self, job):
        """Wait until the job has left the queue, and return the exit status of each task."""
        wait_for(lambda: not self.call("squeue", "--noheader", "--jobs", job), self.logs)
        return self.field(job, "ExitCode")

    def logs(self):
        return "\n".join(path.read_text()[-2000:] for path in self.folder.glob("*.log"))

    @contextmanager
    def daemon(self, *command, prefix=(), name=""):
        with (self.folder / f"{command[0]}{name}.log").open("w") as log:
            process = subprocess.Popen(
                [*prefix, *command], env=self.environment, cwd=self.folder, stdout=log, stderr=log
            )
        self.daemons.append(process)
        try:
            yield
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _free_ports():
    with socket.socket() as first, socket.socket() as second:
        for listener in (first, second):
            listener.bind(("127.0.0.1", 0))
        return first.getsockname()[1], second.getsockname()[1]


def configure(folder, controller, nodes, ports):
    """Write the files of a cluster, and return the command of its munge daemon."""
    text = CONFIGURATION.format(
        controller=controller, nodes=nodes, ports=ports, user=getpass.getuser(), folder=folder
    )
    (folder / "slurm.conf").write_text(text)
    (folder / "state").mkdir()
    (folder / "munge.key-file").touch(0o600)
    (folder / "munge.key-file").write_bytes(os.urandom(128))
    files = ("socket", "key-file", "pid-file", "seed-file")
    # --force: munged wants all users to reach its socket, and this folder is private.
    return "munged", "--foreground", "--force", *(f"--{n}={folder}/munge.{n}" for n in files)


@contextmanager
def private_slurm(folder):
    slurm = Slurm(folder)
    host, prefix = socket.gethostname().partition(".")[0], ()
    if not _named_on_loopback():
        host, prefix = "localhost", _AS_LOCALHOST
    nodes = "CommunicationParameters=NoCtldInAddrAny,NoInAddrAny\n"
    nodes += f"NodeName={host} NodeAddr=127.0.0.1 CPUs=2"
    munged = configure(folder, f"{host}(127.0.0.1)", nodes, _free_ports())
    with ExitStack() as stack:
        stack.enter_context(slurm.daemon(*munged))
        wait_for((folder / "munge.socket").exists, slurm.logs, 30)
        stack.enter_context(slurm.daemon("slurmctld", "-D", prefix=prefix))
        stack.enter_context(slurm.daemon("slurmd", "-D", "-N", host, prefix=prefix))
        wait_for(lambda: slurm.call("sinfo", "-ho", "%t", check=False) == "idle", slurm.logs, 60)
        try:
            yield slurm
        finally:
            if jobs := slurm.call("squeue", "--noheader", "--format=%F").split():
                slurm.call("scancel", *jobs)
                wait_for(lambda: not slurm.call("squeue", "--noheader"), slurm.logs, 30)
