"""`wrom field`: the full field at one parameter point, for ParaView."""

import argparse
import os
from pathlib import Path

from wrom_hpc.errors import InputError
from wrom_hpc.files import all_or_none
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

        def check_output() -> None:
            if output.suffix != ".pvtu":
                raise InputError(f"-o {output}: the name must end in .pvtu")
            if not output.parent.is_dir():
                raise InputError(f"-o {output}: there is no folder {output.parent}")
            for path in [output, *map(output.with_name, piece_names(output, world.size))]:
                if os.path.lexists(path):
                    raise InputError(f"{path} exists; remove it, or choose another name")

        on_root(world, check_output)
        basis = Basis(arguments.directory, world)
        field = basis.field(dict(arguments.at), arguments.size)
        plane = data_of(basis.model).metadata.get("plane")
        with all_or_none([output.with_name(piece_names(output, world.size)[world.rank])]):
            write_paraview(output, Drawing(basis.space), [field], Plane(**plane) if plane else None)
        if world.rank == 0:
            print(output)
