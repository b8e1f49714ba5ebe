"""Random meshes of the unit square or cube, and their placement in the world."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import skfem
from scipy.spatial import Delaunay

from scripts.trials.writers import ABAQUS_SIDES, Drawing, corner_lists

# Boundary groups: two opposite ends, and the rest of the boundary.
LEFT, RIGHT, SKIN = 11, 12, 13
# A box's corners by bits, in the order of mesh files; and the cells that may fill it.
_BOX = [0, 1, 3, 2, 4, 5, 7, 6]
SKFEM_HEXAHEDRON = [0, 3, 1, 4, 2, 7, 5, 6]
_FILLINGS = {
    2: [[_BOX[:4]], [[0, 1, 3], [0, 3, 2]]],
    3: [
        [_BOX],
        [[0, 1, 3, 4, 5, 7], [0, 3, 2, 4, 7, 6]],
        [[1, 3, 7, 5, 0], [2, 6, 7, 3, 0], [4, 5, 7, 6, 0]],
    ],
}


def skfem_mesh(points, cells):
    shape = points.shape[1], cells.shape[1]
    kinds = {(2, 3): "MeshTri", (2, 4): "MeshQuad", (3, 4): "MeshTet", (3, 8): "MeshHex"}
    ordered = cells[:, SKFEM_HEXAHEDRON] if shape == (3, 8) else cells
    return getattr(skfem, kinds[shape])(points.T.copy(), ordered.T.copy())


@dataclass(frozen=True)
class Body:
    """`points` in the unit box, `cells` by their corners, and a region from 1 for each cell.

    `written` holds the blocks (region, corners) of a file whose cells split into `cells`.
    """

    points: np.ndarray
    cells: np.ndarray
    regions: np.ndarray
    written: list | None = None

    @property
    def dimension(self):
        return self.points.shape[1]

    def _blocks(self):
        return self.written or [
            (tag, self.cells[self.regions == tag]) for tag in sorted(set(self.regions.tolist()))
        ]

    def _outer(self, blocks):
        """Blocks (group, corners) of the outer facets."""
        by_width = {}
        for _, rows in blocks:
            for side in corner_lists(ABAQUS_SIDES[self.dimension, rows.shape[1]]):
                by_width.setdefault(len(side), []).append(rows[:, side])
        for sides in map(np.concatenate, by_width.values()):
            _, first, counts = np.unique(np.sort(sides), True, False, True, axis=0)
            outer = sides[first[counts == 1]]
            if blocks is self.written:  # where a square meets two triangles, neither is outer
                known = {tuple(row) for rows in self.boundary().values() for row in rows.tolist()}
                ends = np.sort(outer)[:, [*range(self.dimension - 1), -1]].tolist()
                outer = outer[[tuple(row) in known for row in ends]]
            along = self.points[outer, 0]
            left, right = (along == 0).all(axis=1), (along == 1).all(axis=1)
            groups = {LEFT: left, RIGHT: right, SKIN: ~left & ~right}
            yield from ((tag, outer[own]) for tag, own in groups.items() if own.any())

    def boundary(self):
        """The corners of the outer facets, in rising order, by group."""
        return {tag: np.sort(rows) for tag, rows in self._outer([(0, self.cells)])}

    def drawing(self, frame, normal=2, level=0.0, without=()):
        """The body in the world, `without` some facet groups. A flat one has `normal` = `level`."""
        points = frame.place(self.points)
        points = np.insert(points, normal, level, axis=1) if self.dimension == 2 else points
        facets = [each for each in self._outer(self._blocks()) if each[0] not in without]
        return Drawing(self.dimension, points, self._blocks(), facets)

    def refined(self):
        """With every edge halved, by scikit-fem. For any cells but tetrahedra."""
        mesh = skfem_mesh(self.points, self.cells).refined()
        cells = mesh.t.T[:, np.argsort(SKFEM_HEXAHEDRON)] if self.dimension == 3 else mesh.t.T
        return Body(mesh.p.T, cells, np.tile(self.regions, 2**self.dimension))


@dataclass(frozen=True)
class Frame:
    """world = origin + rotation (sides * unit)."""

    sides: np.ndarray
    rotation: np.ndarray
    origin: np.ndarray

    def place(self, points):
        return self.origin + (points * self.sides) @ self.rotation.T

    def coordinate(self, axis):
        """A formula for a coordinate of the unit box."""
        slopes = (self.rotation[:, axis] / self.sides[axis]).tolist()
        terms = zip(slopes, "xyz", self.origin.tolist(), strict=False)
        return "(" + " + ".join(f"{a!r} * ({name} - {at!r})" for a, name, at in terms if a) + ")"


def rotation(random, dimension):
    turned = np.linalg.qr(random.standard_normal((dimension, dimension)))[0]
    return turned * np.r_[np.sign(np.linalg.det(turned)), np.ones(dimension - 1)]


def draw_body(random, dimension, count, kind):
    """About `count` cells of a kind.

    Simplices are "regular", "jittered" or, in 2-D, "delaunay". "boxes" are quadrilaterals or
    hexahedra, and "mixed" has every shape.
    """
    per_box = 1 if kind == "boxes" else math.factorial(dimension)
    side = max(3, round((count / per_box) ** (1 / dimension)))
    index = np.indices((side + 1,) * dimension).reshape(dimension, -1).T
    points = index / side
    if kind != "regular" and (kind, dimension) != ("mixed", 2):
        inner = (index > 0) & (index < side)
        points += (
            inner
            * random.uniform(-1, 1, index.shape)
            * (0.3 if kind == "delaunay" else 0.13)
            / side
        )
    strides = (side + 1) ** np.arange(dimension)[::-1]
    firsts = index[(index < side).all(axis=1)] @ strides
    box = (np.arange(2**dimension)[:, None] >> np.arange(dimension) & 1) @ strides
    if kind == "delaunay":
        cells = Delaunay(points).simplices
    elif kind == "boxes":
        cells = firsts[:, None] + box[_BOX[: len(box)]]
    else:
        paths = [np.r_[0, np.cumsum(order)] for order in itertools.permutations(strides)]
        cells = (firsts[:, None, None] + np.array(paths)).reshape(-1, dimension + 1)
    if kind != "delaunay" and side > 4 and random.random() < 0.3:  # a notch
        low = index[cells].min(axis=1) / side
        cells = cells[~((abs(low[:, 0] - 0.5) < 0.15) & (low[:, 1] > 0.6))]
    if kind == "mixed":
        return _mixed(random, points, cells, cells[::per_box, :1] + box)
    body = Body(points, cells, _regions(random, points[cells].mean(axis=1)))
    return _shuffled(random, body)


def _mixed(random, points, simplices, boxes):
    """The nodes keep their order, by which every filling of a box splits into its `simplices`."""
    dimension, blocks, used = points.shape[1], {}, np.unique(boxes)
    points, simplices, boxes = points[used], used.searchsorted(simplices), used.searchsorted(boxes)
    regions = _regions(random, points[boxes].mean(axis=1))
    fillings = random.integers(len(_FILLINGS[dimension]), size=len(boxes))
    for tag, filling in sorted({*zip(regions.tolist(), fillings.tolist(), strict=True)}):
        rows = boxes[(regions == tag) & (fillings == filling)][:, _FILLINGS[dimension][filling]]
        blocks[tag, filling] = tag, rows.reshape(-1, rows.shape[2])
    return Body(
        points, simplices, np.repeat(regions, math.factorial(dimension)), [*blocks.values()]
    )


def _regions(random, centres):
    layout = random.choice(["one", "layers", "series", "blocks", "inclusions"])
    tags = {
        "one": 0 * centres[:, 0],
        "layers": centres[:, 1] * 3,
        "series": centres[:, 0] * 3,
        "blocks": (centres[:, 0] > 0.45) + 2 * (centres[:, 1] > 0.45),
        "inclusions": sum(
            tag * (np.linalg.norm(centres - [at, 0.4, 0.5][: centres.shape[1]], axis=1) < 0.19)
            for tag, at in ((1, 0.3), (2, 0.72))
        ),
    }[layout]
    return np.unique(tags.astype(int), return_inverse=True)[1] + 1


def _shuffled(random, body):
    used = random.permutation(np.unique(body.cells))
    numbers = np.zeros(len(body.points), dtype=int)
    numbers[used] = np.arange(len(used))
    order = random.permutation(len(body.cells))
    return Body(body.points[used], numbers[body.cells[order]], body.regions[order])


def unjoined(body):
    """The body with its far half on nodes of its own."""
    far = body.points[body.cells, 0].mean(axis=1) > 0.5
    cells = body.cells + len(body.points) * far[:, None]
    used, cells = np.unique(cells, return_inverse=True)
    return replace(
        body, points=np.tile(body.points, (2, 1))[used], cells=cells.reshape(body.cells.shape)
    )
