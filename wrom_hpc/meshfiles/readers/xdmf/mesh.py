"""The grids of an XDMF file, and those of its file of facets, as one mesh."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.meshfiles.geometry import search_tree
from wrom_hpc.meshfiles.readers.arrays import Block, add_blocks
from wrom_hpc.meshfiles.readers.xdmf.grids import XdmfFile
from wrom_hpc.meshfiles.readers.xdmf.neighbours import UNREADABLE, Choice, facet_file
from wrom_hpc.meshfiles.sides import Sides
from wrom_hpc.reading.text import show_point

_MEND = "write one mesh, and give the file of its own facets as problem.facet_file"


def _choice(source: MeshSource, main: XdmfFile) -> Choice:
    return Choice(source.facet_file) if source.facet_file else facet_file(main)


def xdmf_companions(source: MeshSource) -> list[Path]:
    """The other files that the mesh is read from."""
    files = [XdmfFile(source.path)]
    if path := _choice(source, files[0]).path:
        with suppress(*UNREADABLE):
            files.append(XdmfFile(path))
    items = [(file, item) for file in files for item in file.root.iter("DataItem")]
    data = (file.data_file(item) for file, item in items if not item.get("Reference"))
    return list(dict.fromkeys([*(file.path for file in files[1:]), *filter(None, data)]))


def _renumbered(block: Block, own: np.ndarray, points: np.ndarray) -> Block:
    """A block on the points `own`, by the numbers of the same places among `points`."""
    used, places = np.unique(block.nodes, return_inverse=True)
    distances, nearest = search_tree(points).query(own[used], 2)
    if (astray := distances[:, 0] > 0.01 * distances[:, 1]).any():
        raise InputError(
            f"one of its grids has a node at {show_point(own[used[astray.argmax()]])} that the "
            f"mesh lacks; {_MEND}"
        )
    return Block(block.shape, nearest[places.reshape(block.nodes.shape), 0], block.arrays)


def _blocks(
    file: XdmfFile, main: XdmfFile, points: np.ndarray, cell_tags: str | None = None
) -> list[Block]:
    """The elements of all the grids of a file, on the `points` of the main one."""
    blocks, first = [], main.first_geometry
    for grid in file.grids:
        geometry, own = file.geometry(grid), list(file.blocks(grid, cell_tags))
        if geometry is not None and geometry is not first:
            places = file.points(geometry)
            if not np.array_equal(places, points):
                own = [_renumbered(each, places, points) for each in own]
        blocks += own
    return blocks


def _facets(path: Path, main: XdmfFile, points: np.ndarray, cells: list[Block]) -> list[Block]:
    """The elements of a further file, whose facets must be sides of the cells."""
    top = max(block.shape.dimension for block in cells)
    solids = [each for each in cells if each.shape.dimension == top]
    sides = Sides((each.shape, each.nodes[:, : each.shape.corners]) for each in solids)
    try:
        blocks = _blocks(XdmfFile(path), main, points)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"cannot read {path.name}: {error.strerror}") from None
    except (*UNREADABLE, IndexError) as error:
        raise InputError(
            f"{path.name} is truncated or damaged ({error}); copy or write it again"
        ) from None
    for block in blocks:
        corners = block.nodes[:, : block.shape.corners]
        if block.shape.dimension == top - 1 and not sides.include(corners).all():
            raise InputError(f"the facets in {path.name} are not all sides of its cells; {_MEND}")
    return blocks


def read_xdmf(source: MeshSource) -> Contents:
    mesh, main = Contents(), XdmfFile(source.path)
    if (first := main.first_geometry) is None:
        raise InputError("it holds no grid with points and cells; write the mesh itself to it")
    mesh.add_nodes(points := main.points(first))
    blocks = _blocks(main, main, points, source.cell_tags)
    top = max((block.shape.dimension for block in blocks), default=0)
    choice = _choice(source, main) if top > 1 else Choice()
    if choice.path:
        try:
            further = _facets(choice.path, main, points, blocks)
            blocks += [each for each in further if each.shape.dimension < top or source.facet_file]
        except InputError as error:
            if source.facet_file or source.facet_tags:
                raise
            choice = Choice(doubt=str(error))  # a study that names no facets can do without
    add_blocks(mesh, blocks, source)
    if choice.doubt:
        mesh.undecided[top - 1] = choice.doubt
    return mesh
