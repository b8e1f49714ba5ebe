"""`wrom init`: write an example study."""

import argparse
import os
import shlex
from pathlib import Path

from wrom_hpc.errors import InputError
from wrom_hpc.files import all_or_none, atomic, writing
from wrom_hpc.reading.text import listing, show, suggestion

_FOLDER = Path(__file__).parent.parent / "examples"
_DEFAULT = "thermal-block"
EXAMPLES = {
    _DEFAULT: "the paper's problem, with nine random conductivities",
    "heat-sink": "a 3-D Gmsh mesh with three materials and convection",
    "lognormal": "a lognormal random field of 20 terms",
    "radiator": "a nonlinear problem: radiation, and a conductivity that rises with temperature",
    "channel": "advection: a coolant of random speed, and a sharp bound of one output",
    "elasticity": "your own Firedrake forms: a beam with random moduli",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "examples:\n" + "\n".join(
        f"  {name:15}{purpose}" for name, purpose in EXAMPLES.items()
    )
    parser.add_argument(
        "example", nargs="?", default=_DEFAULT, metavar="EXAMPLE", help=f"default: {_DEFAULT}"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="the folder to write study.toml and its files into (default: the current one)",
    )


def execute(arguments: argparse.Namespace) -> None:
    name, folder = arguments.example, arguments.output
    if name not in EXAMPLES:
        raise InputError(
            f"no example {show(name)}; there are {listing(EXAMPLES)}{suggestion(name, EXAMPLES)}"
        )
    for parent in (folder, *folder.parents):
        if os.path.lexists(parent) and not os.path.isdir(parent):
            raise InputError(f"-o {folder}: {parent} is not a folder; name another")
    sources = sorted(path for path in (_FOLDER / name).iterdir() if path.is_file())
    if taken := [source.name for source in sources if os.path.lexists(folder / source.name)]:
        raise InputError(
            f"{folder / taken[0]} exists, and nothing was written; choose another folder with -o"
        )
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with all_or_none([folder / source.name for source in sources]):
        for source in sources:
            with atomic(folder / source.name) as partial:
                partial.write_bytes(source.read_bytes())
    for source in sources:
        print(f"wrote {folder / source.name}")
    study, output = (shlex.quote(str(folder / each)) for each in ("study.toml", "out"))
    print(f"run it with: wrom run {study} -o {output}")
    if name == _DEFAULT:
        print(f"other examples: {', '.join(each for each in EXAMPLES if each != name)}")
