"""`wrom reproduce`: the paper's experiments."""

import argparse
from pathlib import Path

from wrom_hpc.errors import InputError
from wrom_hpc.runtime.startup import on_all_ranks, start


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for the figures"
    )
    parser.add_argument(
        "--cells", type=int, default=36, help="squares per side, a multiple of 6 (default: 36)"
    )
    parser.add_argument(
        "--samples", type=int, default=2000, metavar="M", help="validation draws (default: 2000)"
    )


def execute(arguments: argparse.Namespace) -> None:
    if arguments.cells < 6 or arguments.cells % 6:
        raise InputError(f"--cells {arguments.cells}: both grids of blocks need a multiple of 6")
    if arguments.samples < 1:
        raise InputError(f"--samples {arguments.samples}: at least one draw is needed")
    with on_all_ranks() as world:
        start(arguments.petsc_arguments)
        from wrom_hpc.paper.reproduce import reproduce

        verdicts = reproduce(arguments.output, arguments.cells, arguments.samples, world)
        if world.rank == 0:
            print(f"{verdicts}\nplots and CSV files: {arguments.output}")
