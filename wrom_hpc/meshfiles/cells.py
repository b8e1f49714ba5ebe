"""From the contents of a mesh file to checked cells of one shape, with their groups."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import geometry
from wrom_hpc.meshfiles.contents import FIRST_HIDDEN_TAG, UNTAGGED, Contents, MeshSource
from wrom_hpc.meshfiles.formats import read_contents
from wrom_hpc.meshfiles.shapes import PRISM, PYRAMID, Shape, shape_of
from wrom_hpc.meshfiles.splitting import has_repeats, split_cells, split_faces
from wrom_hpc.reading.text import show
from wrom_hpc.scrambling import set_keys


@dataclass(frozen=True)
class Legend:
    """What a file says about its mesh beyond the numbers.

    Attributes:
        names: of the groups, by (dimension, tag); None if the format has none.
        plane: that of a 2-D mesh, unless it is z = 0.
        undecided, doubts: as in `Contents`.
    """

    names: dict[tuple[int, int], str] | None = None
    plane: geometry.Plane | None = None
    undecided: dict[int, str] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()

    def describe(self, dimension: int, tag: int) -> str:
        """A group, for a message."""
        if (name := (self.names or {}).get((dimension, tag))) is not None:
            return show(name) + f" ({tag})" * (tag < FIRST_HIDDEN_TAG)
        return f"{tag} (those in no group)" if tag == UNTAGGED else str(tag)


@dataclass(frozen=True)
class Cells:
    """A mesh of triangles, quadrilaterals, tetrahedra or hexahedra.

    Attributes:
        points: (n, dimension), each a corner of some cell.
        corners: (m, corners), rows of `points`.
        cell_groups: rows of `corners`, by tag.
        facet_groups: the corners (k, corners of a facet) of the facets, by tag.
        counts: how many cells of each shape the file has.
    """

    points: np.ndarray
    corners: np.ndarray
    cell_groups: dict[int, np.ndarray]
    facet_groups: dict[int, np.ndarray]
    legend: Legend
    counts: dict[Shape, int] = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return shape_of(self.points.shape[1], self.corners.shape[1])


@dataclass(frozen=True)
class _Kind:
    """The distinct cells of one shape, and the rows of them in each group."""

    shape: Shape
    corners: np.ndarray
    groups: dict[int, np.ndarray]


def read_cells(source: MeshSource) -> Cells:
    """Read any format. An InputError, without the file's name, gives the cause and the mend."""
    mesh = read_contents(source)
    if (dimension := mesh.dimension) < 2:
        found = max(mesh.elements, key=lambda shape: shape.dimension).plural
        raise InputError(
            f"it has only {found}, and no 2-D or 3-D cells. Gmsh saves only what is in a "
            "physical group: add a Physical Surface or Volume, and mesh with `gmsh -2` or -3"
        )
    kinds = [_kind(mesh, shape) for shape in mesh.elements if shape.dimension == dimension]
    used, renumbered = _renumbering(np.concatenate([kind.corners.ravel() for kind in kinds]))
    locate = _locator(mesh)
    points, plane = geometry.flattened(locate(used)) if dimension == 2 else (locate(used), None)
    bulges = [
        geometry.bulge(locate(n), s) for s, n in mesh.second_order if s.dimension == dimension
    ]
    if worst := max(bulges, default=0.0):
        mesh.doubts.append(
            f"its second-order cells are curved, by up to {worst:.1%} of an edge, but only their "
            "corners count; no estimate covers that, so give a finer problem.mesh where it curves"
        )
    legend = Legend(mesh.names, plane, mesh.undecided, tuple(dict.fromkeys(mesh.doubts)))

    first = kinds[0]
    split = len(kinds) > 1 or first.shape in (PRISM, PYRAMID)
    split = split or (not first.shape.is_simplex and bool(has_repeats(first.corners).any()))
    facets = defaultdict(list)
    for tag, corners in _facets(mesh, kinds):
        if not np.isin(corners, used).all():
            raise InputError(stray_facets(legend.describe(dimension - 1, tag), dimension))
        corners = renumbered(corners)
        if split:
            corners = split_faces(corners) if dimension == 3 else corners[~has_repeats(corners)]
        elif corners.shape[1] != len(first.shape.sides[0]):
            raise InputError(stray_facets(legend.describe(dimension - 1, tag), dimension))
        facets[tag].append(corners)
    kinds = [_Kind(kind.shape, renumbered(kind.corners), kind.groups) for kind in kinds]
    whole = _simplices(points, kinds) if split else kinds[0]
    geometry.check_volumes(points, whole.corners, whole.shape)
    joined = {tag: np.concatenate(parts) for tag, parts in facets.items()}
    return Cells(
        points,
        whole.corners,
        whole.groups,
        {tag: corners[_distinct(corners)[0]] for tag, corners in joined.items() if len(corners)},
        legend,
        {kind.shape: len(kind.corners) for kind in kinds},
    )


def stray_facets(group: str, dimension: int) -> str:
    """The message for a boundary group that does not lie on the cells."""
    entity = "Surface" if dimension == 2 else "Volume"
    return (
        f"the elements of boundary group {group} are not all sides of cells. Gmsh saves only what "
        f"is in a physical group: put every {entity.lower()} into a Physical {entity}, embed "
        "inner boundaries in it, and mesh again"
    )


def _joined(mesh: Contents, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    nodes, tags = zip(*mesh.elements[shape], strict=True)
    return np.concatenate(nodes), np.concatenate(tags)


def _kind(mesh: Contents, shape: Shape) -> _Kind:
    listed, tags = _joined(mesh, shape)
    first, rows = _distinct(listed)
    groups = {tag: _members(rows[tags == tag], len(first)) for tag in _present(tags)}
    return _Kind(shape, listed[first], groups)


def _simplices(points: np.ndarray, kinds: list[_Kind]) -> _Kind:
    parts, groups, start = [], defaultdict(list), 0
    for kind in kinds:
        simplices, parents = split_cells(points, kind.corners, kind.shape)
        for tag, rows in kind.groups.items():
            groups[tag].append(start + np.flatnonzero(np.isin(parents, rows)))
        parts.append(simplices)
        start += len(simplices)
    shape = shape_of(points.shape[1], points.shape[1] + 1)
    return _Kind(shape, np.concatenate(parts), {t: np.concatenate(r) for t, r in groups.items()})


def _facets(mesh: Contents, kinds: list[_Kind]) -> Iterator[tuple[int, np.ndarray]]:
    """Parts of the facet groups, by node number."""
    outer = _outer_sides(kinds) if mesh.node_sets or mesh.outer_only else []
    for shape in mesh.elements:
        if shape.dimension == mesh.dimension - 1:
            facets, tags = _joined(mesh, shape)
            for tag in _present(tags):
                own = facets[tags == tag]
                if tag in mesh.outer_only:
                    own = own[np.isin(set_keys(own), np.concatenate([*map(set_keys, outer)]))]
                yield tag, own
    for tag, nodes in mesh.node_sets.items():
        yield from ((tag, sides[np.isin(sides, nodes).all(axis=1)]) for sides in outer)


def _outer_sides(kinds: list[_Kind]) -> list[np.ndarray]:
    """The sides that belong to one cell only, in a block for each number of corners."""
    by_width = defaultdict(list)
    for kind in kinds:
        for side in kind.shape.sides:
            sides = kind.corners[:, side]
            if len(side) == 4 and (collapsed := has_repeats(sides)).any():
                by_width[3].append(split_faces(sides[collapsed]))
                sides = sides[~collapsed]
            by_width[len(side)].append(sides)
    blocks = []
    for sides in map(np.concatenate, by_width.values()):
        _, first, counts = np.unique(set_keys(sides), return_index=True, return_counts=True)
        blocks.append(sides[first[counts == 1]])
    if len(blocks) > 1:  # a quadrilateral may meet the two triangles that it will be split into
        keys = [set_keys(split_faces(block)) for block in blocks]
        blocks = [
            each[~np.isin(keys[k][: len(each)], keys[1 - k])] for k, each in enumerate(blocks)
        ]
    return blocks


def _present(tags: np.ndarray) -> list[int]:
    """The positive tags. They often come in runs."""
    heads = np.r_[tags[0], tags[1:][tags[1:] != tags[:-1]]]
    return np.unique(heads[heads > 0]).tolist()


def _members(rows: np.ndarray, count: int) -> np.ndarray:
    member = np.zeros(count, dtype=bool)
    member[rows] = True
    return np.flatnonzero(member)


def _distinct(elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each set of nodes first occurs, and which of those each element has."""
    keys = set_keys(elements)
    ordered = np.sort(keys)
    if (ordered[1:] != ordered[:-1]).all():
        return np.arange(len(elements)), np.arange(len(elements))
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _renumbering(nodes: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The node numbers that occur, and what turns such numbers into places among them."""
    if nodes.min() < 0 or nodes.max() > 4 * nodes.size:
        used = np.unique(nodes)
        return used, used.searchsorted
    used = _members(nodes, nodes.max() + 1)
    places = np.empty(used[-1] + 1, dtype=int)
    places[used] = np.arange(len(used))
    return used, places.take


def _locator(mesh: Contents) -> Callable[[np.ndarray], np.ndarray]:
    """What gives the coordinates of nodes by their numbers."""
    numbers, points = np.concatenate(mesh.node_numbers), np.concatenate(mesh.points)
    order = np.argsort(numbers, kind="stable")

    def locate(wanted: np.ndarray) -> np.ndarray:
        if len(missing := wanted[~np.isin(wanted, numbers)]):
            raise InputError(
                f"an element refers to node {missing[0]}, which the file lacks; write it anew"
            )
        found = points[order[np.searchsorted(numbers[order], wanted)]]
        if not np.isfinite(found).all():
            raise InputError("the coordinates of a node are not finite; write the file anew")
        return found

    return locate
