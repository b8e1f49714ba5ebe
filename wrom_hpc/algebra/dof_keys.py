"""Names for the dofs that do not depend on how the mesh is split among ranks.

Stored vectors are matched to a new partition by these keys, and random vectors drawn from them
are the same on any number of ranks.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from wrom_hpc.scrambling import mix

_LAGRANGE = {"Lagrange", "Q"}
_NODAL = {None, "spectral", "equispaced"}


def probes(keys: np.ndarray, count: int) -> np.ndarray:
    """`count` fixed pseudo-random vectors, (count, n), with entries in [-1, 1)."""
    rows = np.empty((count, len(keys)))
    for row, salt in zip(rows, mix(np.arange(count)), strict=True):
        np.divide(mix(keys ^ salt).view(np.int64), 2.0**63, out=row)
    return rows


def is_portable(space: Any) -> bool:
    """Whether the keys of this space hold on another partition."""
    elements = (space.ufl_element(), space.mesh().coordinates.ufl_element())
    # FIAT cannot tell where the nodes of a higher degree lie in a hexahedron.
    unplaced = space.mesh().ufl_cell().cellname == "hexahedron" and elements[0].degree() != 1
    return not (space.extruded or unplaced) and all(
        element.family() in _LAGRANGE and element.variant() in _NODAL for element in elements
    )


def _vertex_weights(space: Any) -> np.ndarray:
    """The position of each node of a cell among its vertices, (vertices, nodes)."""
    element, geometry = (
        getattr(each.finat_element, "base_element", each.finat_element)
        for each in (space, space.mesh().coordinates.function_space())
    )
    if element.degree == geometry.degree:
        return np.eye(element.space_dimension())
    nodes = [next(iter(node.get_point_dict())) for node in element.fiat_equivalent.dual_basis()]
    (weights,) = geometry.fiat_equivalent.tabulate(0, nodes).values()
    return weights


def dof_keys(space: Any) -> np.ndarray:
    """A 64-bit key for each dof that this rank owns.

    A Lagrange node is named by the cell's vertices, weighted with its position among them.
    Vertex coordinates are copied bit for bit between ranks, whereas computed coordinates of
    nodes would differ by round-off. Other elements get keys that hold for this partition only.
    """
    owned, components = space.node_set.size, space.block_size
    coordinates = space.mesh().coordinates
    positions = coordinates.dat.data_ro_with_halos.reshape(-1, space.mesh().geometric_dimension)
    vertices = np.zeros(len(positions), dtype=np.uint64)
    for axis in positions.T:
        vertices = mix(vertices ^ (axis + 0.0).view(np.uint64))  # adding 0.0 turns -0.0 into 0.0
    if not is_portable(space):
        layout = vertices.sum() + mix(space.comm.rank)
        return mix(np.arange(owned * components, dtype=np.uint64) + layout)

    shares = np.rint(_vertex_weights(space) * 2**20).astype(np.int64).view(np.uint64)
    keys = np.zeros(space.node_set.total_size, dtype=np.uint64)
    cell_vertices = vertices[coordinates.cell_node_map().values_with_halo]
    keys[space.cell_node_map().values_with_halo] = cell_vertices @ shares
    return mix(keys[:owned, None] + np.arange(components, dtype=np.uint64)).ravel()
