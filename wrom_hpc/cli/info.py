"""`wrom info`: the short form of the report, for a terminal."""

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="ROM",
        type=Path,
        help="a rom.h5; or a run's folder, which adds its statistics and timings",
    )


def execute(arguments: argparse.Namespace) -> None:
    from wrom_hpc.report.overview import overview

    print(overview(arguments.model))
