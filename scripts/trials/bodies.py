"""Random meshes of the unit square or cube, and their placement in the world."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import Delaunay

# Boundary groups: two opposite ends, and the rest of the boundary.
LEFT, RIGHT, SKIN = 11, 12, 13
_GMSH_TYPES = {(1, 2): 1, (2, 3): 2, (2, 4): 3, (3, 4): 4}


@dataclass(frozen=True)
class Body:
    """`points` in the unit box, `cells` by their corners, and a region from 1 for each cell."""

    points: np.ndarray
    cells: np.ndarray
    regions: np.ndarray

    @property
    def dimension(self):
        return self.points.shape[1]

    def boundary(self):
        """The corners of the outer facets, by group."""
        width = self.cells.shape[1]
        local = list(itertools.combinations(range(width), self.dimension))
        if (self.dimension, width) == (2, 4):
            local = [(0, 1), (1, 2), (2, 3), (3, 0)]
        sides = np.sort(self.cells[:, local].reshape(-1, self.dimension), axis=1)
        sides, counts = np.unique(sides, axis=0, return_counts=True)
        outer = sides[counts == 1]
        along = self.points[outer, 0]
        left, right = (along == 0).all(axis=1), (along == 1).all(axis=1)
        return {LEFT: outer[left], RIGHT: outer[right], SKIN: outer[~left & ~right]}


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
    """About `count` cells: "regular", "jittered", "delaunay" (2-D) or "quadrilateral" (2-D)."""
    per_box = {2: 1 if kind == "quadrilateral" else 2, 3: 6}[dimension]
    side = max(3, round((count / per_box) ** (1 / dimension)))
    index = np.indices((side + 1,) * dimension).reshape(dimension, -1).T
    points = index / side
    if kind != "regular":
        inner = (index > 0) & (index < side)
        points += (
            inner
            * random.uniform(-1, 1, index.shape)
            * (0.3 if kind == "delaunay" else 0.13)
            / side
        )
    strides = (side + 1) ** np.arange(dimension)[::-1]
    firsts = index[(index < side).all(axis=1)] @ strides
    if kind == "delaunay":
        cells = Delaunay(points).simplices
    elif kind == "quadrilateral":
        cells = firsts[:, None] + np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ strides
    else:
        paths = [np.r_[0, np.cumsum(order)] for order in itertools.permutations(strides)]
        cells = (firsts[:, None, None] + np.array(paths)).reshape(-1, dimension + 1)
    if kind != "delaunay" and side > 4 and random.random() < 0.3:  # a notch
        low = index[cells].min(axis=1) / side
        cells = cells[~((abs(low[:, 0] - 0.5) < 0.15) & (low[:, 1] > 0.6))]
    body = Body(points, cells, _regions(random, points[cells].mean(axis=1)))
    return _shuffled(random, body)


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


def write_gmsh(path, body, frame):
    points = np.pad(frame.place(body.points), [(0, 0), (0, 3 - body.dimension)])
    blocks = [(body.dimension - 1, tag, each) for tag, each in body.boundary().items()]
    blocks += [(body.dimension, tag, body.cells[body.regions == tag]) for tag in set(body.regions)]
    elements = [
        f"{_GMSH_TYPES[dimension, len(nodes)]} 2 {tag} {tag} {' '.join(map(str, nodes))}"
        for dimension, tag, rows in blocks
        for nodes in (rows + 1).tolist()
    ]
    nodes = [" ".join(map(repr, point)) for point in points.tolist()]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in ("Nodes", nodes), ("Elements", elements):
        lines += [
            f"${name}",
            str(len(rows)),
            *(f"{n} {row}" for n, row in enumerate(rows, 1)),
            f"$End{name}",
        ]
    path.write_text("\n".join(lines) + "\n")
