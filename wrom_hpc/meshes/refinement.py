"""Halving every edge of a mesh. Each rank refines its own cells.

The new vertices are the nodes of the quadratic elements, which Firedrake has numbered across the
ranks. A node is named here by the set of the cell's corners whose mean it is.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import firedrake
import numpy as np

from wrom_hpc.meshes.domain import WHOLE_BOUNDARY, Domain
from wrom_hpc.meshes.plex import check_mesh_size, mesh_from_share
from wrom_hpc.meshes.shares import Share
from wrom_hpc.meshfiles.contents import UNTAGGED
from wrom_hpc.meshfiles.geometry import search_tree
from wrom_hpc.meshfiles.shapes import BIT_ORDER

Node = frozenset[int]

# The two edges of a tetrahedron whose middles each diagonal of its inner octahedron joins.
_DIAGONALS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))
# The shortest diagonal keeps the cells' shape. This direction settles ties on any partition.
_TILT = 0.01 * np.sqrt([2.0, 3.0, 5.0])


def _children(corners: Sequence[int], is_simplex: bool) -> list[list[Node]]:
    """The parts of a cell or of a facet, without a tetrahedron's inner four."""
    if is_simplex:
        parts = [[Node((a, b)) for b in corners] for a in corners]
        inner = [Node(pair) for pair in itertools.combinations(corners, 2)]
        return parts + [inner] * (len(corners) == 3)
    around = [corners[k] for k in BIT_ORDER[: len(corners)]]
    return [[Node(c for c in corners if not (c ^ a) & ~(a ^ b)) for b in around] for a in corners]


def _inner_tetrahedra(a: int, b: int, c: int, d: int) -> list[list[Node]]:
    ring = [Node(pair) for pair in ((a, c), (a, d), (b, d), (b, c))]
    return [[Node((a, b)), Node((c, d)), ring[k - 1], ring[k]] for k in range(4)]


def _shortest_diagonals(middle: Callable[[Node], np.ndarray]) -> np.ndarray:
    steps = (middle(Node(each[:2])) - middle(Node(each[2:])) for each in _DIAGONALS)
    return np.argmin([np.square(step).sum(axis=1) + (step @ _TILT) ** 2 for step in steps], axis=0)


def finer_share(domain: Domain) -> Share:
    """This rank's part of the refined mesh, without the groups by position. Collective."""
    mesh, dimension = domain.mesh, domain.dimension
    space, own = firedrake.FunctionSpace(mesh, "CG", 2), mesh.cell_set.size
    element, is_simplex = space.finat_element, mesh.ufl_cell().is_simplex
    topology, nodes = element.cell.topology, space.cell_node_map().values_with_halo
    columns = {
        Node(topology[d][entity]): dofs[0]
        for d, entities in element.entity_dofs().items()
        for entity, dofs in entities.items()
        if dofs
    }
    vertices = mesh.coordinates.dat.data_ro_with_halos
    corners = mesh.coordinates.cell_node_map().values_with_halo
    points = np.empty((space.node_set.total_size, dimension))
    for node, column in columns.items():
        # Sorted, so that the sum has the same last bit whichever cell or rank takes it.
        ends = vertices[corners[:, sorted(node)]]
        points[nodes[:, column]] = (np.sort(ends, axis=1) if len(node) > 2 else ends).mean(axis=1)
    numbers = space.dof_dset.lgmap.indices[nodes[:own]]

    def pattern(children: list[list[Node]]) -> np.ndarray:
        return np.array([[columns[node] for node in child] for child in children])

    children = numbers[:, pattern(_children(range(corners.shape[1]), is_simplex))]
    if is_simplex and dimension == 3:
        choices = _shortest_diagonals(lambda node: points[nodes[:own, columns[node]]])
        patterns = np.array([pattern(_inner_tetrahedra(*each)) for each in _DIAGONALS])
        inner = numbers[np.arange(own)[:, None, None], patterns[choices]]
        children = np.concatenate([children, inner], axis=1)

    count = children.shape[1]
    cell_groups = {
        tag: (count * np.sort(cells[cells < own])[:, None] + np.arange(count)).ravel()
        for tag, cells in domain.regions.items()
        if tag != UNTAGGED and (dimension, tag) not in domain.placed
    }
    sides = topology[dimension - 1]
    patterns = np.array([pattern(_children(sides[k], is_simplex)) for k in range(len(sides))])
    facet_groups, inner_facets = {}, 0
    for tag in domain.facet_tags:
        if (dimension - 1, tag) not in domain.placed:
            cell, side = np.nonzero(np.isin(domain.cell_facets[:own], facets := domain.facets(tag)))
            parts = numbers[cell[:, None, None], patterns[side]]
            facet_groups[tag] = parts.reshape(-1, patterns.shape[2])
            inner_facets += len(np.setdiff1d(facets, domain.facets(WHOLE_BOUNDARY)))
    return Share(
        children.reshape(-1, corners.shape[1]),
        points[: space.node_set.size],
        cell_groups,
        facet_groups,
        bool(mesh.comm.allreduce(inner_facets)),
    )


def refined(domain: Domain) -> Domain:
    """The mesh with cells of half the size, and without the groups by position. Collective."""
    comm = domain.mesh.comm
    count = comm.allreduce(domain.mesh.cell_set.size) * 2**domain.dimension
    check_mesh_size(count, domain.dimension, f"{domain.label}, refined")
    legend = domain.legend
    if domain.placed:
        names = {k: name for k, name in (legend.names or {}).items() if k not in domain.placed}
        legend = replace(legend, names=names)
    return Domain(mesh_from_share(finer_share(domain), comm), domain.label, legend)


def prolongation(coarse: Any, fine: Any) -> Callable[[np.ndarray], np.ndarray]:
    """From values at the own vertices of a mesh to those of its refinement. Collective."""
    linear = firedrake.Function(firedrake.FunctionSpace(coarse, "CG", 1))
    quadratic = firedrake.Function(firedrake.FunctionSpace(coarse, "CG", 2))

    def at_nodes(values: np.ndarray) -> np.ndarray:
        linear.dat.data_wo[:] = values
        return quadratic.interpolate(linear).dat.data_ro_with_halos.copy()

    places = np.column_stack([at_nodes(axis) for axis in coarse.coordinates.dat.data_ro.T])
    nearest = search_tree(places).query(fine.coordinates.dat.data_ro)[1]
    return lambda values: at_nodes(values)[nearest]
