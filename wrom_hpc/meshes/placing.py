"""Groups by position: the cells, and the outer facets, that lie in a box."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import WHOLE_BOUNDARY, Domain
from wrom_hpc.meshes.plex import CELL_LABEL, mark, mark_facets
from wrom_hpc.meshfiles.contents import FIRST_HIDDEN_TAG, UNTAGGED
from wrom_hpc.reading.text import show, show_point
from wrom_hpc.runtime.collective import bounding_box
from wrom_hpc.study.diffusion import Box

# How far outside a box a facet's corner may lie, as a share of its cell's shortest edge.
REACH = 1e-3


def with_boxes(
    domain: Domain, regions: Mapping[str, Box], boundaries: Mapping[str, Box], where: str
) -> Domain:
    """The domain with further groups, which are marked on its mesh. Collective."""
    if not regions and not boundaries:
        return domain
    mesh, dimension, names = domain.mesh, domain.dimension, dict(domain.legend.names or {})
    vertices = mesh.coordinates.dat.data_ro_with_halos
    corners = mesh.coordinates.cell_node_map().values_with_halo
    taken = [FIRST_HIDDEN_TAG, *domain.regions, *domain.facet_tags, *(tag for _, tag in names)]
    tags, placed = itertools.count(max(taken) + 1), set()

    def place(
        key: str, name: str, box: Box, places: np.ndarray, reach: np.ndarray
    ) -> tuple[int, np.ndarray]:
        """A new tag, and which of n candidates have all their `places` (n, k, dimension) inside."""
        own, at = dimension - (key == "boundaries"), f"{where}.{key}.{name}"
        if domain.matches(name, own) or name == WHOLE_BOUNDARY:
            raise InputError(f"{at}: {domain.label} has a group {show(name)}; choose another name")
        ends = np.sort([domain.own_axes(each, at, "coordinates") for each in box.box], axis=0)
        inside = ((ends[0] - reach <= places) & (places <= ends[1] + reach)).all(axis=(1, 2))
        if not mesh.comm.allreduce(int(inside.sum())):
            lower, upper = map(show_point, bounding_box(mesh.comm, domain.in_file(vertices)))
            what = "the centre of no cell" if own == dimension else "no whole outer facet"
            raise InputError(
                f"{at}: the box holds {what} of {domain.label}, which spans {lower} to {upper}; "
                "move or widen it"
            )
        placed.add(group := (own, next(tags)))
        names[group] = name
        return group[1], inside

    cells, outer = mesh.cell_closure[:, -1], domain.facets(WHOLE_BOUNDARY)
    cell, side = np.nonzero(np.isin(domain.cell_facets, outer))
    facets = domain.cell_facets[cell, side]
    if regions:
        centres = vertices[corners].mean(axis=1, keepdims=True)
        for name, box in regions.items():
            tag, inside = place("regions", name, box, centres, np.zeros(1))
            mark(mesh.topology_dm, CELL_LABEL, {tag: np.sort(cells[inside])})
    if boundaries:
        topology = mesh.coordinates.function_space().finat_element.cell.topology
        sides, edges = (
            np.array([topology[d][k] for k in sorted(topology[d])]) for d in (dimension - 1, 1)
        )
        steps = np.diff(vertices[corners[cell][:, edges]], axis=2)
        reach = REACH * np.linalg.norm(steps, axis=3).min(axis=1, keepdims=True)
        ends = vertices[corners[cell[:, None], sides[side]]]
        found = (place("boundaries", name, box, ends, reach) for name, box in boundaries.items())
        groups = {tag: facets[inside] for tag, inside in found}
        older = [domain.facets(tag) for tag in domain.facet_tags if tag != UNTAGGED]
        rest = np.setdiff1d(outer, np.concatenate([*groups.values(), *older]))
        mark_facets(mesh, groups | {UNTAGGED: rest})
    return Domain(mesh, domain.label, replace(domain.legend, names=names), frozenset(placed))
