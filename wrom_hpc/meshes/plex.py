"""From the cells that each rank holds to a Firedrake mesh with its groups."""

from collections.abc import Mapping
from typing import Any

import firedrake
import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import check_indices
from wrom_hpc.meshes.shares import Share
from wrom_hpc.runtime.internals import announce_facet_tags, plex_from_shares, quick_mesh_setup

CELL_LABEL, FACET_LABEL = "Cell Sets", "Face Sets"
_SCRATCH = "wrom scratch"
# Our corners in the order of PETSc's DMPlex, by (dimension, corners).
_PLEX_ORDER = {(3, 4): [1, 0, 2, 3], (3, 8): [0, 3, 2, 1, 4, 5, 6, 7]}


def check_mesh_size(cells: float, dimension: int, where: str) -> None:
    """Refuse a mesh that could be solved on but not saved.

    Saving numbers the sides of all cells in one list, and in 3-D the edges of all faces too.
    """
    check_indices(cells * (6.1 if dimension == 3 else 4.0), f"{where}: the mesh has")


def integers(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=PETSc.IntType)


def stratum(plex: Any, name: str, tag: int) -> np.ndarray:
    """This rank's points that have `tag` in a label."""
    if not plex.hasLabel(name) or not plex.getStratumSize(name, tag):
        return np.zeros(0, dtype=int)
    return plex.getStratumIS(name, tag).indices


def mark(plex: Any, name: str, groups: Mapping[int, np.ndarray]) -> None:
    """Set a label to this rank's points of some groups, each in rising order."""
    plex.createLabel(name)
    for tag, points in groups.items():
        if len(points) or plex.getStratumSize(name, tag):
            members = PETSc.IS().createGeneral(integers(points), comm=PETSc.COMM_SELF)
            plex.getLabel(name).setStratumIS(tag, members)


def mark_facets(mesh: Any, groups: Mapping[int, np.ndarray]) -> None:
    """Set facet groups on a finished mesh. Collective."""
    plex = mesh.topology_dm
    mark(plex, _SCRATCH, {tag: np.unique(points) for tag, points in groups.items()})
    plex.labelComplete(plex.getLabel(_SCRATCH))  # with their edges and vertices, on all ranks
    mark(plex, FACET_LABEL, {tag: stratum(plex, _SCRATCH, tag) for tag in groups})
    plex.removeLabel(_SCRATCH)
    announce_facet_tags(mesh, list(groups))


def mesh_of(plex: Any, comm: Any, overlap: bool = False) -> Any:
    """The mesh of a distributed plex. Only integrals over inner facets need `overlap`."""
    kinds = firedrake.DistributedMeshOverlapType
    parameters = {
        "partition": False,
        "overlap_type": (kinds.FACET, 1) if overlap else (kinds.NONE, 0),
    }
    with quick_mesh_setup():
        return firedrake.Mesh(
            plex, name="mesh", reorder=False, distribution_parameters=parameters, comm=comm
        )


def mesh_from_share(share: Share, comm: Any) -> Any:
    """The mesh of which every rank has a share. Collective."""
    order = _PLEX_ORDER.get((share.coordinates.shape[1], share.corners.shape[1]), slice(None))
    plex = plex_from_shares(share.corners[:, order], share.coordinates, comm)
    mark(plex, CELL_LABEL, share.cell_groups)
    numbers = np.sort(share.corners, axis=None)
    numbers, first = numbers[np.r_[True, numbers[1:] != numbers[:-1]]], plex.getDepthStratum(0)[0]
    facets = {
        tag: np.unique(
            [plex.getFullJoin(v)[0] for v in integers(first + numbers.searchsorted(own))]
        )
        for tag, own in share.facet_groups.items()
    }
    mark(plex, FACET_LABEL, facets)
    return mesh_of(plex, comm, share.has_inner_facets)
