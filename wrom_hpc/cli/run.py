"""`wrom run`: the main job."""

import argparse
from pathlib import Path

from wrom_hpc.cli.options import add_study_arguments, repeat_warnings
from wrom_hpc.findings import collecting
from wrom_hpc.offline.api import execute as run
from wrom_hpc.offline.session import Request
from wrom_hpc.runtime.launch import is_first_task


def configure(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR",
        help="the folder for results and checkpoints; a run that stopped there is resumed",
    )  # fmt: skip
    parser.add_argument(
        "--groups", type=int, default=1, metavar="G",
        help="split the ranks into G groups that each hold the mesh and share the solves",
    )  # fmt: skip
    parser.add_argument(
        "--force", action="store_true",
        help="replace an earlier run in DIR; a finished one stays until this one is finished",
    )  # fmt: skip
    parser.epilog = "PETSc and SLEPc options, such as -log_view or -ksp_monitor, are passed on."


def execute(arguments: argparse.Namespace) -> None:
    request = Request(
        arguments.study,
        arguments.output,
        groups=arguments.groups,
        force=arguments.force,
        overrides=arguments.overrides,
        petsc_arguments=arguments.petsc_arguments,
    )
    with collecting() as doubts:
        model = run(request, doubts)
    if is_first_task():
        from wrom_hpc.report import error_table

        if table := error_table(model):
            print(table.rstrip() + "\n")
        print(f"model:  {arguments.output / 'rom.h5'} ({model.size} modes)")
        print(f"report: {arguments.output / 'report.html'}")
        repeat_warnings(model.warnings)
