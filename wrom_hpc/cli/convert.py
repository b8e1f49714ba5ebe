"""`wrom convert`: any mesh as a file that all ranks read together."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

from wrom_hpc.errors import InputError
from wrom_hpc.files import atomic, require_new, require_space
from wrom_hpc.runtime.launch import launched_tasks

if TYPE_CHECKING:
    from wrom_hpc.meshfiles.cells import Cells
    from wrom_hpc.meshfiles.contents import MeshSource

_STUDY_KEY = re.compile(r"problem\.(cell|facet)_(tags|file)( =)?")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("mesh", type=Path, metavar="MESH", help="a mesh in any format of a study")
    parser.add_argument("output", type=Path, metavar="OUT.h5", help="the file to write")
    for kind in "cell", "facet":
        words = f"the array that holds the {kind} groups, if there are several"
        parser.add_argument(f"--{kind}-tags", metavar="NAME", help=words)
    words = "the facets of an XDMF or DOLFIN mesh"
    parser.add_argument("--facet-file", type=Path, metavar="FILE", help=words)


def _cells(source: "MeshSource") -> "Cells":
    from wrom_hpc.meshfiles.cells import read_cells
    from wrom_hpc.meshfiles.formats import CHECKPOINT, checked_format

    if checked_format(source) is not CHECKPOINT:
        return read_cells(source)
    from wrom_hpc.runtime.startup import on_all_ranks, start

    with on_all_ranks():
        start()
        from wrom_hpc.meshes.checkpoints import checkpoint_cells

        return checkpoint_cells(source.path)


def execute(arguments: argparse.Namespace) -> None:
    from wrom_hpc.cli.options import repeat_warnings
    from wrom_hpc.meshes.shares import listing_of
    from wrom_hpc.meshfiles.contents import MeshSource
    from wrom_hpc.meshfiles.converted import write_converted

    output: Path = arguments.output
    if launched_tasks() > 1:
        raise InputError("wrom convert is one process; run it without mpiexec or srun -n")
    require_new(output, ".h5")
    keys = arguments.cell_tags, arguments.facet_tags, arguments.facet_file
    try:
        cells = _cells(MeshSource(arguments.mesh, *keys))
        for reason in cells.legend.undecided.values():
            raise InputError(reason)
        listing = listing_of(cells, 1)
    except InputError as error:
        cause = _STUDY_KEY.sub(r"--\1-\2", str(error))
        raise InputError(f"{arguments.mesh}: {cause}") from None
    require_space(output, listing.points.nbytes + 4 * (listing.corners.size + listing.members.size))
    with atomic(output) as partial:
        write_converted(partial, listing, cells.legend)
    print(output)
    repeat_warnings(f"{arguments.mesh.name}: {each}" for each in cells.legend.doubts)
