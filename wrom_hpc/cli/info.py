"""`wrom info`: the short form of the report, or what a mesh file holds, for a terminal."""

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="FILE",
        type=Path,
        help="a rom.h5; a run's folder, which adds its statistics and timings; or a mesh",
    )


def execute(arguments: argparse.Namespace) -> None:
    from wrom_hpc.report.mesh_overview import is_mesh, mesh_overview
    from wrom_hpc.report.overview import overview

    print((mesh_overview if is_mesh(arguments.model) else overview)(arguments.model))
