"""From VTK's points, cells and arrays, in whichever syntax they came, to a file's contents."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.meshfiles.readers.arrays import Block, add_blocks
from wrom_hpc.meshfiles.sides import rows_by_value

# VTK's numbers for the types of cells.
_EMPTY, _VERTICES, _POLYLINE, _STRIP, _POLYGON, _PIXEL, _VOXEL = 0, 2, 4, 6, 7, 8, 11
# The types of the four lists of cells in polygonal data, in the order of their cell data.
POLYGONAL = (_VERTICES, _POLYLINE, _POLYGON, _STRIP)
# The types of each shape with their numbers of nodes, which Lagrange and Bezier cells leave open.
_BY_SHAPE: dict[shapes.Shape, dict[int, int | None]] = {
    shapes.POINT: {1: 1},
    shapes.LINE: {3: 2, 21: 3, 35: 4, 68: None, 75: None},
    shapes.TRIANGLE: {5: 3, 22: 6, 34: 7, 69: None, 76: None},
    shapes.QUADRILATERAL: {8: 4, 9: 4, 23: 8, 28: 9, 30: 6, 70: None, 77: None},
    shapes.TETRAHEDRON: {10: 4, 24: 10, 71: None, 78: None},
    shapes.HEXAHEDRON: {11: 8, 12: 8, 25: 20, 29: 27, 33: 24, 72: None, 79: None},
    shapes.PRISM: {13: 6, 26: 15, 31: 12, 32: 18, 73: None, 80: None},
    shapes.PYRAMID: {14: 5, 27: 13, 37: 19, 74: None, 81: None},
}
_TYPES = {kind: (shape, nodes) for shape, own in _BY_SHAPE.items() for kind, nodes in own.items()}
_UNSUPPORTED = {15: "pentagonal prisms", 16: "hexagonal prisms", 41: "polyhedra", 42: "polyhedra"}
# The bits of this array that mark a cell as another piece's or as blanked, and a point as blanked.
GHOSTS = "vtkGhostType"
_DUPLICATE, _HIDDEN, _HIDDEN_POINT = 1, 32, 2
# Rounding coordinates is harmless below this share of the mesh's extent.
_ROUNDING = 1e-5
_JOINING = "in ParaView with Clean to Grid, or in your mesher, so that they share their nodes"


@dataclass(frozen=True)
class CellList:
    """Cells of some `types` (m,). The nodes of each are in `nodes`, up to its place in `ends`."""

    types: np.ndarray
    ends: np.ndarray
    nodes: np.ndarray


@dataclass
class Piece:
    """`points` (n, 3), and lists of cells. `arrays` have a row for each cell of all the lists.

    `is_single_text`: the points have all the digits of a text that declares single precision.
    """

    points: np.ndarray
    is_single_text: bool = False
    lists: list[CellList] = field(default_factory=list)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


def _as_single(points: np.ndarray) -> np.ndarray:
    """Coordinates that a text declares as single precision, rounded as VTK does.

    Scripts say "float" of map coordinates too, which that would move by half a metre. Digits that
    matter, and that no number in single precision prints as, are therefore kept.
    """
    single = points.astype(np.float32)
    moved = np.abs(single - points) > _ROUNDING * np.ptp(points, axis=0).max()
    return single if (single[moved].astype(str).astype(float) == points[moved]).all() else points


def contents_of(
    pieces: Sequence[Piece], field_data: Mapping[str, np.ndarray], source: MeshSource
) -> Contents:
    mesh, blocks = Contents(joining=_JOINING), []
    if not (pieces := [each for each in pieces if len(each.points)]):
        return mesh
    points = np.concatenate([each.points for each in pieces])
    mesh.add_nodes(_as_single(points) if all(each.is_single_text for each in pieces) else points)
    left_out = _HIDDEN | _DUPLICATE * (len(pieces) > 1)
    for piece, numbers in zip(pieces, _joined_numbers(pieces), strict=True):
        for shape, rows, nodes in _elements(piece, left_out):
            arrays = {name: array[rows] for name, array in piece.arrays.items()}
            blocks.append(Block(shape, numbers[nodes], arrays))
    add_blocks(mesh, blocks, source)
    for name, pair in field_data.items():  # as meshio keeps Gmsh's names
        if pair.size == 2 and pair.dtype.kind in "iu":
            mesh.names[int(pair.flat[1]), int(pair.flat[0])] = name
    return mesh


def _joined_numbers(pieces: Sequence[Piece]) -> list[np.ndarray]:
    """A number for each piece's points. Pieces repeat the points that they share, bit for bit.

    Points that coincide within a piece stay apart, as they do along a crack.
    """
    if len(pieces) == 1:
        return [np.arange(len(pieces[0].points))]
    keys = []
    for piece in pieces:
        points = piece.points.astype(float) + 0.0
        places = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        order, repeat = np.argsort(places, kind="stable"), np.empty(len(points))
        repeat[order] = np.arange(len(points)) - np.searchsorted(places[order], places[order])
        keys.append(np.c_[points, repeat])
    _, first, places = np.unique(
        np.concatenate(keys), axis=0, return_index=True, return_inverse=True
    )
    return np.split(first[places.ravel()], np.cumsum([len(each) for each in keys])[:-1])


def _elements(piece: Piece, left_out: int) -> Iterator[tuple[shapes.Shape, np.ndarray, np.ndarray]]:
    """Blocks of a shape, the rows of the cell data, and the nodes. `left_out`: bits of GHOSTS."""
    first, count = 0, sum(len(each.types) for each in piece.lists)
    for name, array in piece.arrays.items():
        if len(array) != count:
            raise ValueError(f"its array {name} has {len(array)} values for {count} cells")
    hidden = piece.arrays.get(GHOSTS, np.zeros(count)).ravel().astype(int) & left_out
    for cells in piece.lists:
        ends, nodes = cells.ends.astype(int), cells.nodes.astype(int, copy=False)
        sizes = np.diff(ends, prepend=0)
        if len(ends) != len(cells.types) or (sizes < 0).any() or sizes.sum() > len(nodes):
            raise ValueError("its cells, their offsets and their types do not fit each other")
        if len(nodes) and not 0 <= nodes.min() <= nodes.max() < len(piece.points):
            raise ValueError("a cell refers to a point that it lacks")
        for kind, alike in rows_by_value(np.where(hidden[first:][: len(ends)], 0, cells.types)):
            for size, places in rows_by_value(sizes[alike]) if kind != _EMPTY else ():
                rows = alike[places]
                shape, own = _as_shape(kind, nodes[np.add.outer(ends[rows], range(-size, 0))])
                yield shape, np.repeat(first + rows, len(own) // len(rows)), own
        first += len(ends)


def _as_shape(kind: int, nodes: np.ndarray) -> tuple[shapes.Shape, np.ndarray]:
    """The elements that cells (m, nodes) of one type are made of, cell by cell."""
    size = nodes.shape[1]
    chains = {_VERTICES: shapes.POINT, _POLYLINE: shapes.LINE, _STRIP: shapes.TRIANGLE}
    if shape := chains.get(kind):
        links = np.add.outer(np.arange(size - shape.corners + 1), range(shape.corners))
        return shape, nodes[:, links].reshape(-1, shape.corners)
    if kind == _POLYGON:
        return shapes.polygon(size), nodes
    if kind not in _TYPES:
        raise shapes.unsupported(_UNSUPPORTED.get(kind, f"cells of the VTK type {kind}"))
    shape, expected = _TYPES[kind]
    # Gmsh gives some second-order cells the type of the first order.
    if size != (expected or size) and not (
        expected == shape.corners and size in shape.second_order
    ):
        raise ValueError(f"a cell of the type {kind} has {size} points, and not {expected}")
    return shape, nodes[:, shapes.BIT_ORDER[:size]] if kind in (_PIXEL, _VOXEL) else nodes


def grid_cells(sizes: Sequence[int], point_ghosts: np.ndarray | None) -> CellList:
    """Those of a structured grid with so many points along each axis. x runs fastest.

    A cell is blanked with any of its points.
    """
    numbers = np.arange(np.prod(sizes)).reshape(sizes[::-1]).squeeze()
    steps = [stride // numbers.itemsize for stride in numbers.strides[::-1]]
    offsets = [np.dot(bits[::-1], steps) for bits in np.ndindex((2,) * numbers.ndim)]
    firsts = numbers[(slice(-1),) * numbers.ndim].ravel()
    types = np.full(len(firsts), (1, _POLYLINE, _PIXEL, _VOXEL)[numbers.ndim])
    ends = len(offsets) * np.arange(1, len(firsts) + 1)
    nodes = np.add.outer(firsts, offsets)
    if point_ghosts is not None:
        types[(point_ghosts.astype(int) & _HIDDEN_POINT)[nodes].any(axis=1)] = _EMPTY
    return CellList(types, ends, nodes.ravel())


def grid_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Those of a rectilinear grid. x runs fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
