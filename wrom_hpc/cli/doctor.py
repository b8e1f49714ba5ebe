"""`wrom doctor`: check the installation and say how to mend it."""

import argparse
import sys

from wrom_hpc.cluster.doctor import examine
from wrom_hpc.cluster.launcher import job_launcher
from wrom_hpc.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it alone: it starts 2 ranks itself, in an allocation as a job would."
    parser.add_argument(
        "--launcher", action="store_true", help="only print the command that starts a job's ranks"
    )
    parser.add_argument(
        "--timeout",
        type=float,
        default=120,
        metavar="SECONDS",
        help="how long the trial solve may take (default: 120)",
    )


def execute(arguments: argparse.Namespace) -> int:
    if not 0 < arguments.timeout < 1e6:
        raise InputError(f"--timeout: {arguments.timeout} is not a sensible number of seconds")
    if arguments.launcher:
        print(" ".join(job_launcher()))
        return 0
    failed = False
    for finding in examine([sys.executable, "-m", "wrom_hpc.cluster.probe"], arguments.timeout):
        print(f"{finding.verdict:6}{finding.topic:16}{finding.facts}", flush=True)
        if finding.mend:
            print(f"{'':22}-> {finding.mend}", flush=True)
        failed |= finding.verdict == "FAIL"
    return int(failed)
