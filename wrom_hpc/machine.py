"""How much memory this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path


def node_bytes(ranks: int) -> float:
    """The least of the machine's memory, its control group's, and that allowed to `ranks`."""
    if os.name != "posix":  # a model may be sampled on Windows, which has none of these
        return math.inf
    import resource

    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(float(ranks * address_space))
    with suppress(ValueError):
        limits.append(2.0**20 * int(os.environ.get("SLURM_MEM_PER_NODE", "")) or math.inf)
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            folder = Path("/sys/fs/cgroup", controllers, group.lstrip("/"))
            for each in (folder, *folder.parents):
                with suppress(OSError, ValueError):
                    limits.append(float((each / name).read_text()))
    return min(limits)
