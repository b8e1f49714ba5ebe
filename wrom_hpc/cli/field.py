"""`wrom field`: the full field at one parameter point, for ParaView."""

import argparse
from pathlib import Path

from wrom_hpc.files import all_or_none, require_new
from wrom_hpc.runtime.startup import on_all_ranks, start


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER") from None


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=Path, metavar="DIR", help="the folder of a finished run")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE.pvtu",
        help="the file to write, beside one .vtu piece per rank",
    )  # fmt: skip
    parser.add_argument(
        "--at", type=_assignment, action="extend", nargs="+", default=[], metavar="NAME=VALUE",
        help="parameter values; the others are at their means",
    )  # fmt: skip
    parser.add_argument("--size", type=int, metavar="N", help="use only the first N modes")


def execute(arguments: argparse.Namespace) -> None:
    output: Path = arguments.output
    with on_all_ranks() as world:
        start(arguments.petsc_arguments)
        from wrom_hpc.folder.basis_file import Basis
        from wrom_hpc.folder.paraview import Drawing, piece_names, write_paraview
        from wrom_hpc.meshfiles.geometry import Plane
        from wrom_hpc.online.model import data_of
        from wrom_hpc.runtime.collective import on_root

        pieces = piece_names(output, world.size)
        on_root(world, lambda: require_new(output, ".pvtu", pieces))
        basis = Basis(arguments.directory, world)
        field = basis.field(dict(arguments.at), arguments.size)
        plane = data_of(basis.model).metadata.get("plane")
        with all_or_none([output.with_name(pieces[world.rank])]):
            write_paraview(output, Drawing(basis.space), [field], Plane(**plane) if plane else None)
        if world.rank == 0:
            print(output)
