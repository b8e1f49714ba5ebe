"""From the elements of a Gmsh file to checked cells, facets and groups. Not collective."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wrom_hpc.algebra.dof_keys import mix
from wrom_hpc.errors import InputError
from wrom_hpc.findings import doubt
from wrom_hpc.meshes.gmsh_format import GmshFile, Shape, parse_gmsh

_ENTITIES = {2: "Surface", 3: "Volume"}
# The corners that span a cell from its first corner, by (dimension, corners).
_EDGES = {(2, 3): [1, 2], (2, 4): [1, 3], (3, 4): [1, 2, 3]}
# Gmsh's corners in the order of PETSc's DMPlex.
_PLEX_ORDER = {(3, 4): [1, 0, 2, 3]}


@dataclass(frozen=True)
class Cells:
    """A mesh of one kind of cell.

    Attributes:
        points: (n, dimension), each a corner of some cell.
        corners: (m, corners), rows of `points`.
        cell_groups: rows of `corners`, by physical tag.
        facet_groups: the corners (k, corners of a facet) of the facets, by physical tag.
        names: of the physical groups, by (dimension, tag).
    """

    points: np.ndarray
    corners: np.ndarray
    cell_groups: dict[int, np.ndarray]
    facet_groups: dict[int, np.ndarray]
    names: dict[tuple[int, int], str]


def read_cells(path: Path) -> Cells:
    """Read a Gmsh file. An InputError, without the file's name, gives the cause and the mend."""
    mesh = parse_gmsh(path)
    shape = _cell_shape(mesh)
    dimension = shape.dimension
    listed, tags = _joined(mesh, shape)
    # An element of several groups is listed once for each.
    first, rows = _distinct(listed)
    used, corners = _renumbered(listed[first])
    points = _points(mesh, used, dimension)
    _check_volumes(points, corners, shape)

    facet_groups = {}
    for other in mesh.elements:
        if other.dimension == dimension - 1:
            facets, facet_tags = _joined(mesh, other)
            for tag in np.unique(facet_tags[facet_tags > 0]).tolist():
                members = facets[facet_tags == tag]
                if not np.isin(members, used).all():
                    raise InputError(stray_facets(tag, dimension))
                facet_groups[tag] = np.searchsorted(used, members)
    _warn_of_losses(path, mesh, dimension)
    return Cells(
        points,
        corners[:, _PLEX_ORDER.get((dimension, shape.corners), slice(None))],
        {tag: _members(rows[tags == tag], len(first)) for tag in _present(tags)},
        facet_groups,
        mesh.names,
    )


def stray_facets(tag: int, dimension: int) -> str:
    """The message for a boundary group that does not lie on the cells."""
    return (
        f"the elements of boundary group {tag} are not all sides of cells. Gmsh saves only what "
        f"is in a physical group: put every {_ENTITIES[dimension].lower()} into a Physical "
        f"{_ENTITIES[dimension]}, embed inner boundaries in it, and mesh again"
    )


def _cell_shape(mesh: GmshFile) -> Shape:
    dimension = max(shape.dimension for shape in mesh.elements)
    shapes = [shape for shape in mesh.elements if shape.dimension == dimension]
    if dimension < 2:
        raise InputError(
            f"it has only {shapes[0].plural}, and no 2-D or 3-D cells. Gmsh saves only what is in "
            "a physical group: add a Physical Surface or Volume, and mesh with `gmsh -2` or -3"
        )
    if len(shapes) > 1 or (dimension, shapes[0].corners) not in _EDGES:
        found = " and ".join(shape.plural for shape in shapes)
        raise InputError(
            f"it has {found}, but its cells must be all triangles, all quadrilaterals or "
            "all tetrahedra; mesh again without Recombine (Mesh.RecombineAll = 0)"
        )
    return shapes[0]


def _joined(mesh: GmshFile, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    nodes, tags = zip(*mesh.elements[shape], strict=True)
    return np.concatenate(nodes), np.concatenate(tags)


def _present(tags: np.ndarray) -> list[int]:
    """The positive tags. They come in runs."""
    heads = np.r_[tags[0], tags[1:][tags[1:] != tags[:-1]]]
    return np.unique(heads[heads > 0]).tolist()


def _members(rows: np.ndarray, count: int) -> np.ndarray:
    member = np.zeros(count, dtype=bool)
    member[rows] = True
    return np.flatnonzero(member)


def _distinct(elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each set of nodes first occurs, and which of those each element has."""
    keys = sum(mix(column) for column in elements.T)
    ordered = np.sort(keys)
    if (ordered[1:] != ordered[:-1]).all():
        return np.arange(len(elements)), np.arange(len(elements))
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _renumbered(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The node numbers that occur, and `nodes` as places among them."""
    if nodes.min() < 0 or nodes.max() > 4 * nodes.size:
        used, places = np.unique(nodes, return_inverse=True)
        return used, places.reshape(nodes.shape)
    used = _members(nodes, nodes.max() + 1)
    places = np.empty(used[-1] + 1, dtype=int)
    places[used] = np.arange(len(used))
    return used, places[nodes]


def _points(mesh: GmshFile, used: np.ndarray, dimension: int) -> np.ndarray:
    numbers = np.concatenate(mesh.node_numbers)
    if len(missing := used[~np.isin(used, numbers)]):
        raise InputError(
            f"an element refers to node {missing[0]}, which the file lacks; write it anew"
        )
    order = np.argsort(numbers, kind="stable")
    points = np.concatenate(mesh.points)[order[np.searchsorted(numbers[order], used)]]
    if not np.isfinite(points).all():
        raise InputError("the coordinates of a node are not finite; write the file anew")
    extent = np.ptp(points, axis=0)
    if dimension == 2 and extent[2] > 1e-9 * extent.max():
        raise InputError(
            f"it is a surface in 3-D (z spans {extent[2]:.3g}), which is not supported. For a "
            "solid, add a Physical Volume and mesh with `gmsh -3`; for a flat part, turn it into "
            "the x-y plane"
        )
    return np.ascontiguousarray(points[:, :dimension])


def _check_volumes(points: np.ndarray, corners: np.ndarray, shape: Shape) -> None:
    axes = np.ascontiguousarray(points.T)
    origin = axes.take(corners[:, 0], axis=1)
    edges = [
        axes.take(corners[:, k], axis=1) - origin for k in _EDGES[shape.dimension, shape.corners]
    ]
    if shape.dimension == 2:
        volumes = edges[0][0] * edges[1][1] - edges[0][1] * edges[1][0]
    else:
        volumes = np.einsum("kn,kn->n", edges[0], np.cross(edges[1], edges[2], axis=0))
    lengths = np.prod([np.sqrt(np.einsum("kn,kn->n", edge, edge)) for edge in edges], axis=0)
    flat = np.abs(volumes) <= 1e-13 * lengths
    if flat.any():
        raise InputError(
            f"{flat.sum()} of its {shape.plural} have no volume, one of them at "
            f"{show_point(points[corners[flat.argmax(), 0]])}; mesh again, with `gmsh -optimize`"
        )


def _warn_of_losses(path: Path, mesh: GmshFile, dimension: int) -> None:
    kind = _ENTITIES[dimension]
    lost = [tag for d, tag in mesh.entities if d == dimension and (d, tag) not in mesh.meshed]
    if lost and any(mesh.entities.values()):
        doubt(
            f"{path.name}: {kind} {', '.join(map(str, lost[:10]))} has no cells and is left out, "
            f"as Gmsh saves only what is in a physical group; to keep it, add a Physical {kind}"
        )
    if mesh.periodic:
        doubt(f"{path.name}: its periodic links are ignored; those sides are ordinary boundaries")


def show_point(point: np.ndarray) -> str:
    """Coordinates for a message."""
    return (
        "("
        + ", ".join(format(value, ".6g" if abs(value) < 1e4 else ".10g") for value in point)
        + ")"
    )
