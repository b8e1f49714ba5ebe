"""A real SLURM of several nodes on this machine.

Each machine has its own network, host name, processes, /tmp and /dev/shm. The bridge between them
is inside the login machine's network, so no packet reaches the real one. A machine lives as long
as its first process, and that as long as its standard input: nothing can outlast the tests.
"""

import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.cluster.slurm import PATH, Slurm, configure, missing_program, wait_for
from tests.support import ROOT

NODES = ("n1", "n2", "n3")
ADDRESSES = {name: f"10.77.0.{10 + number}" for number, name in enumerate(("login", *NODES))}
_APART = ("unshare", "--net", "--uts", "--mount", "--pid", "--fork", "--mount-proc")
_BOOT = """
hostname "$1"
mount --bind "$2/hosts" /etc/hosts
mount -t tmpfs none /dev/shm
own=$2/tmp-$1
shift 2
mkdir -m 1777 "$own"
for kept in "$@"; do
    mkdir -p "$own/${kept#/tmp/}"
    mount --bind "$kept" "$own/${kept#/tmp/}"
done
mount --rbind "$own" /tmp
ip link set lo up
echo up
cat
exit
"""


def obstacle():
    """Why this machine cannot hold several nodes, or None."""
    if not shutil.which("ip", path=PATH):
        return "no ip: install Debian's iproute2"
    trial = "ip link add type bridge && ip link add type veth && mount -t tmpfs none /tmp"
    ended = subprocess.run([*_APART, "sh", "-c", trial], env={"PATH": PATH}, capture_output=True)
    if ended.returncode:
        return f"several nodes need namespaces, a bridge and veth: {ended.stderr.decode().strip()}"
    return missing_program()


class Cluster(Slurm):
    def __init__(self, folder):
        super().__init__(folder)
        self._machines = {}
        self.environment.pop("TMPDIR", None)
        # No rank is bound to a core here, and there may be more ranks than cores.
        self.environment["OMPI_MCA_mpi_yield_when_idle"] = "1"
        self.environment["OMPI_MCA_hwloc_base_binding_policy"] = "none"

    def _first_process(self, machine):
        outer = self._machines[machine].pid
        return Path(f"/proc/{outer}/task/{outer}/children").read_text().split()[0]

    def inside(self, machine, cwd=None):
        target = f"--target={self._first_process(machine)}"
        enter = "nsenter", target, "--net", "--uts", "--mount", "--pid"
        return *enter, "env", f"--chdir={cwd or self.folder}"

    def call(self, *command, cwd=None, machine="login", **options):
        return super().call(*self.inside(machine, cwd), *command, **options)

    def _ip(self, machine, *commands):
        enter = "nsenter", f"--target={self._first_process(machine)}", "--net"
        for command in commands:
            super().call(*enter, "ip", *shlex.split(command))

    def boot(self, machine):
        needed = (ROOT, Path(sys.prefix), Path(sys.base_prefix), Path.home())
        kept = [path for path in needed if Path("/tmp") in path.parents]
        process = self._machines[machine] = subprocess.Popen(
            [*_APART, "bash", "-ec", _BOOT, "boot", machine, self.folder, *kept],
            env=self.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert process.stdout.readline() == b"up\n"
        device = "switch" if machine == "login" else "eth0"
        if machine == "login":
            self._ip("login", "link add name switch type bridge")
        else:
            cable = f"link add name {machine} type veth peer name eth0"
            cable += f" netns {self._first_process(machine)}"
            self._ip("login", cable, f"link set {machine} master switch up")
        self._ip(
            machine, f"address add {ADDRESSES[machine]}/24 dev {device}", f"link set {device} up"
        )

    def power_off(self, machine):
        process = self._machines.pop(machine)
        process.stdin.close()
        process.stdout.close()
        with suppress(subprocess.TimeoutExpired):
            process.wait(20)

    def lose(self, node):
        """The node falls silent, as in a power cut, and the controller learns of it."""
        self._ip("login", f"link set {node} nomaster")
        self.power_off(node)
        self.call("scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=lost")

    def bytes_sent(self, node):
        table = Path(f"/proc/{self._first_process(node)}/net/dev").read_text()
        return int(table.partition("eth0:")[2].split()[8])

    def power_off_all(self):
        for machine in list(self._machines):
            self.power_off(machine)


@contextmanager
def several_nodes():
    # Not in /tmp, which each machine has for itself.
    with (
        tempfile.TemporaryDirectory(
            prefix="cluster", dir="/var/tmp", ignore_cleanup_errors=True
        ) as name,
        ExitStack() as daemons,
    ):
        cluster = Cluster(folder := Path(name))
        hosts = [f"{address} {machine}" for machine, address in ADDRESSES.items()]
        (folder / "hosts").write_text("\n".join(["127.0.0.1 localhost", *hosts, ""]))
        munged = configure(folder, "login", "NodeName=n[1-3] CPUs=2", (6817, 6818))
        try:
            for machine in ADDRESSES:
                cluster.boot(machine)
            daemons.enter_context(cluster.daemon(*munged, prefix=cluster.inside("login")))
            wait_for((folder / "munge.socket").exists, cluster.logs)
            daemons.enter_context(cluster.daemon("slurmctld", "-D", prefix=cluster.inside("login")))
            wait_for(lambda: "UP" in cluster.call("scontrol", "ping", check=False), cluster.logs)
            for node in NODES:
                daemons.enter_context(
                    cluster.daemon("slurmd", "-D", prefix=cluster.inside(node), name=node)
                )
            wait_for(
                lambda: cluster.call("sinfo", "-ho", "%t %D", check=False) == "idle 3", cluster.logs
            )
            yield cluster
        finally:
            cluster.power_off_all()
