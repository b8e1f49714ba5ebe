"""From the contents of a mesh file to checked cells of one shape, with their groups."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import geometry
from wrom_hpc.meshfiles.contents import UNTAGGED, Contents, MeshSource
from wrom_hpc.meshfiles.converted import converted
from wrom_hpc.meshfiles.formats import CONVERTED, checked_format
from wrom_hpc.meshfiles.legend import Legend, OtherGroup, spelled
from wrom_hpc.meshfiles.nodes import Nodes
from wrom_hpc.meshfiles.shapes import POINT, PRISM, PYRAMID, Shape, only_lower_cells, shape_of
from wrom_hpc.meshfiles.sides import Sides, among, rows_by_value, spans
from wrom_hpc.meshfiles.splitting import has_repeats, split_cells, split_faces
from wrom_hpc.reading.text import show_point
from wrom_hpc.scrambling import set_keys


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
    found = checked_format(source)
    return _stored(source) if found is CONVERTED else _checked(found.contents(source))


def _stored(source: MeshSource) -> Cells:
    with converted(source.path) as (listing, legend):
        whole = listing.part(0, 1)
        cell_groups, sides = whole.groups()
    facets = {tag: each[_distinct(each)[0]] for tag, each in sides.items() if tag != UNTAGGED}
    counts = {whole.shape: len(whole.corners)}
    return Cells(whole.points, whole.corners, cell_groups, facets, legend, counts)


def _checked(mesh: Contents) -> Cells:
    if (dimension := mesh.dimension) < 2:
        found = max(mesh.elements, key=lambda shape: shape.dimension).plural
        raise only_lower_cells(found, "a mesh must be of a surface or of a solid")
    kinds = [_kind(mesh, shape) for shape in mesh.elements if shape.dimension == dimension]
    used, renumbered = _renumbering(np.concatenate([kind.corners.ravel() for kind in kinds]))
    nodes = Nodes(mesh)
    points = nodes.at(used)
    points, plane = geometry.flattened(points) if dimension == 2 else (points, None)
    if worst := _bulge(mesh, nodes):
        mesh.doubts.append(
            f"its second-order cells are curved, by up to {worst:.1%} of an edge, but only their "
            "corners count; no estimate covers that, so give a finer problem.mesh where it curves"
        )
    names, aliases = spelled(mesh.names, mesh.aliases)
    doubts, gaps = tuple(dict.fromkeys(mesh.doubts)), tuple(mesh.named_gaps)
    legend = Legend(names, plane, mesh.undecided, doubts, aliases, (), mesh.joining, gaps)

    first = kinds[0]
    split = len(kinds) > 1 or first.shape in (PRISM, PYRAMID)
    split = split or (not first.shape.is_simplex and bool(has_repeats(first.corners).any()))
    facets = defaultdict(list)
    for tag, corners in _facets(mesh, kinds):
        if not among(corners, used).all():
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
        replace(legend, others=tuple(_other_groups(mesh, legend, nodes, set(joined)))),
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
    groups = {tag: _members(rows[own], len(first)) for tag, own in _tagged(tags)}
    return _Kind(shape, listed[first], groups)


def _simplices(points: np.ndarray, kinds: list[_Kind]) -> _Kind:
    parts, groups, start = [], defaultdict(list), 0
    for kind in kinds:
        simplices, parents = split_cells(points, kind.corners, kind.shape)
        order = np.argsort(parents, kind="stable")
        firsts = np.searchsorted(parents[order], np.arange(len(kind.corners) + 1))
        for tag, rows in kind.groups.items():
            groups[tag].append(start + np.sort(order[spans(firsts[rows], firsts[rows + 1])]))
        parts.append(simplices)
        start += len(simplices)
    shape = shape_of(points.shape[1], points.shape[1] + 1)
    return _Kind(shape, np.concatenate(parts), {t: np.concatenate(r) for t, r in groups.items()})


def _facets(mesh: Contents, kinds: list[_Kind]) -> Iterator[tuple[int, np.ndarray]]:
    """Parts of the facet groups, by node number."""
    for shape in mesh.elements:
        if shape.dimension == mesh.dimension - 1:
            facets, tags = _joined(mesh, shape)
            yield from ((tag, facets[rows]) for tag, rows in _tagged(tags))
    sides = Sides((kind.shape, kind.corners) for kind in kinds)
    for tag, nodes in mesh.node_sets.items():
        yield from ((tag, facets) for facets in sides.covered_by(nodes))


def _other_groups(
    mesh: Contents, legend: Legend, nodes: Nodes, facet_tags: set[int]
) -> Iterator[OtherGroup]:
    """Groups of points, of lines in a solid, and whatever else the reader has found no use for."""
    found = [
        ((shape.dimension, tag), shape, elements[rows])
        for shape in mesh.elements
        if shape.dimension < mesh.dimension - 1
        for elements, tags in [_joined(mesh, shape)]
        for tag, rows in _tagged(tags)
    ] + [
        ((mesh.dimension - 1, tag), POINT, members[:, None])
        for tag, members in mesh.node_sets.items()
        if tag not in facet_tags
    ]
    for group, shape, elements in found:
        elements = elements[among(elements, nodes.numbers).all(axis=1)]
        if count := len(_distinct(elements)[0]):
            size = f"{count:,} {shape.plural if count > 1 else shape.plural[:-1]}"
            if shape == POINT and count == 1:
                size += f" at {show_point(nodes.at(elements[0])[0])}"
            kind = f"a group of {shape.plural}"
            yield OtherGroup(legend.describe(*group), legend.keys(*group), kind, size)
    for group, kind in mesh.unusable.items():
        yield OtherGroup(legend.describe(*group), legend.keys(*group), kind)


def _bulge(mesh: Contents, nodes: Nodes) -> float:
    """The most that an edge of a second-order cell is curved."""
    alike = defaultdict(list)
    for shape, block in mesh.second_order:
        if shape.dimension == mesh.dimension:
            alike[shape, block.shape[1]].append(block)
    bulges = (geometry.bulge(nodes.at(np.concatenate(own)), s) for (s, _), own in alike.items())
    return max(bulges, default=0.0)


def _tagged(tags: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The positive tags, each with its places."""
    return [(tag, rows) for tag, rows in rows_by_value(tags) if tag > 0]


def _members(rows: np.ndarray, count: int) -> np.ndarray:
    """The distinct rows among `count`. A table is quicker than sorting, unless they are few."""
    if 16 * len(rows) < count:
        return np.unique(rows)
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
