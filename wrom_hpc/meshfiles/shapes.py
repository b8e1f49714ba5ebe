"""The kinds of element, with their corners in the order that Gmsh, VTK and Abaqus share."""

from dataclasses import dataclass
from functools import cached_property

from wrom_hpc.errors import InputError


@dataclass(frozen=True)
class Shape:
    """A kind of element.

    Attributes:
        sides: the corners around each side, in the order in which Abaqus numbers the sides.
        second_order: the numbers of nodes that it may have beyond the first order. The corners
            come first, and then a node for each edge.
    """

    plural: str
    dimension: int
    corners: int
    sides: tuple[tuple[int, ...], ...] = ()
    second_order: tuple[int, ...] = ()

    @property
    def is_simplex(self) -> bool:
        return self.corners == self.dimension + 1

    @cached_property
    def edges(self) -> list[tuple[int, int]]:
        pairs = ((a, side[k - 1]) for side in self.sides for k, a in enumerate(side))
        return sorted({(min(pair), max(pair)) for pair in pairs})


POINT = Shape("points", 0, 1)
LINE = Shape("lines", 1, 2, (), (3,))
TRIANGLE = Shape("triangles", 2, 3, ((0, 1), (1, 2), (2, 0)), (6, 7))
QUADRILATERAL = Shape("quadrilaterals", 2, 4, ((0, 1), (1, 2), (2, 3), (3, 0)), (8, 9))
TETRAHEDRON = Shape(
    "tetrahedra", 3, 4, ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)), (10, 11, 14, 15)
)
PYRAMID = Shape(
    "pyramids", 3, 5, ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)), (13, 14, 19)
)
PRISM = Shape(
    "prisms", 3, 6, ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)), (15, 18, 21)
)
HEXAHEDRON = Shape(
    "hexahedra",
    3,
    8,
    ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
    (20, 24, 27),
)
SHAPES = (POINT, LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, PYRAMID, PRISM, HEXAHEDRON)
# The corners of a quadrilateral or a hexahedron, numbered with a bit for each direction.
BIT_ORDER = (0, 1, 3, 2, 4, 5, 7, 6)

_BEGINNINGS = {
    POINT: ("vertex", "polyvertex", "sphere", "circle"),
    LINE: ("line", "curve", "edge", "polyline", "interval", "bar", "beam", "truss"),
    TRIANGLE: ("tri",),
    QUADRILATERAL: ("quad", "shell"),
    TETRAHEDRON: ("tet",),
    PYRAMID: ("pyr",),
    PRISM: ("wedge", "prism"),
    HEXAHEDRON: ("hex",),
}


def shape_of(dimension: int, corners: int) -> Shape:
    return next(each for each in SHAPES if (each.dimension, each.corners) == (dimension, corners))


def shape_called(name: str) -> Shape:
    """The shape that a program's word for an element begins with, such as "TETRA10"."""
    for shape, beginnings in _BEGINNINGS.items():
        if name.lower().startswith(beginnings):
            return shape
    raise unsupported(f"elements of the type {name}")


def polygon(corners: int) -> Shape:
    if corners not in (3, 4):
        raise unsupported(f"polygons of {corners} corners")
    return shape_of(2, corners)


def unsupported(what: str) -> InputError:
    return InputError(
        f"it has {what}, which are not supported; mesh with triangles, quadrilaterals, "
        "tetrahedra, hexahedra, prisms or pyramids, of the first or second order"
    )


def only_lower_cells(plural: str, mend: str) -> InputError:
    return InputError(f"it has only {plural}, and no 2-D or 3-D cells; {mend}")
