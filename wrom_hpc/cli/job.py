"""`wrom job`: print a SLURM job file for a study, or a job array for a folder of studies."""

import argparse
import sys
from pathlib import Path

from wrom_hpc.cluster.job import Job, job_name, parse_minutes, render, search_paths
from wrom_hpc.errors import InputError


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: wrom job study.toml --nodes 4 --time 02:00:00 > study.sbatch"
    add = parser.add_argument
    add("study", type=Path, metavar="STUDY", help="a study file, or a folder of them for an array")
    add("-o", "--output", type=Path, metavar="DIR", help="the run's folder (default: STUDY-out)")
    add("--nodes", type=_positive, default=1, metavar="N", help="default: 1")
    add("--ntasks-per-node", type=_positive, default=32, metavar="N", help="default: 32")
    add("--time", default="01:00:00", help="the time limit, as sbatch takes it (default: 01:00:00)")
    add("--groups", type=_positive, default=1, metavar="G", help="as for `wrom run` (default: 1)")
    add("--requeue", action="store_true", help="requeue the job when it stops early")
    add("--partition", metavar="NAME", help="as for sbatch")
    add("--account", metavar="NAME", help="as for sbatch")


def execute(arguments: argparse.Namespace) -> None:
    from wrom_hpc.study import load_study

    study = arguments.study.absolute()
    studies = sorted(study.glob("[!.]*.toml")) if study.is_dir() else [arguments.study]
    if not studies:
        raise InputError(f"{arguments.study}: this folder holds no *.toml; name a study file")
    ranks = arguments.nodes * arguments.ntasks_per_node
    if ranks % arguments.groups:
        raise InputError(
            f"--groups {arguments.groups} does not divide the {ranks} ranks of --nodes "
            f"{arguments.nodes} with --ntasks-per-node {arguments.ntasks_per_node}"
        )
    output = arguments.output or Path(str(study).removesuffix(".toml") + "-out")
    text = render(
        Job(
            name=job_name(study),
            minutes=parse_minutes(arguments.time),
            tasks_per_node=arguments.ntasks_per_node,
            nodes=arguments.nodes,
            study=str(study),
            output=str(output.absolute()),
            ranks_per_group=ranks // arguments.groups if arguments.groups > 1 else None,
            array_size=len(studies) if study.is_dir() else None,
            requeue=arguments.requeue,
            partition=arguments.partition,
            account=arguments.account,
            search_paths=search_paths(),
        )
    )
    for path in studies:  # a mistake should show now, not after hours in the queue
        load_study(path)
    sys.stdout.write(text)
