"""From the cells that each rank holds to a Firedrake mesh with its groups."""

from collections.abc import Mapping
from typing import Any

import firedrake
import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import check_indices
from wrom_hpc.meshes.domain import CELL_LABEL, FACET_LABEL
from wrom_hpc.meshes.shares import Share
from wrom_hpc.runtime.internals import plex_from_shares, quick_mesh_setup


def check_mesh_size(cells: int, dimension: int, where: str) -> None:
    """Refuse a mesh that could be solved on but not saved.

    Saving numbers the sides of all cells in one list, and in 3-D the edges of all faces too.
    """
    check_indices(cells * (6.1 if dimension == 3 else 4.0), f"{where}: the mesh has")


def integers(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=PETSc.IntType)


def mark(plex: Any, name: str, groups: Mapping[int, np.ndarray]) -> None:
    """Make a label from this rank's points of each group, each in rising order."""
    plex.createLabel(name)
    for tag, points in groups.items():
        if len(points):
            members = PETSc.IS().createGeneral(integers(points), comm=PETSc.COMM_SELF)
            plex.getLabel(name).setStratumIS(tag, members)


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
    plex = plex_from_shares(share.corners, share.coordinates, comm)
    mark(plex, CELL_LABEL, share.cell_groups)
    present = np.zeros(share.corners.max() - (least := share.corners.min()) + 1, dtype=bool)
    present[share.corners - least] = True
    vertices = np.cumsum(present) - 1 + plex.getDepthStratum(0)[0]
    facets = {
        tag: np.unique([plex.getFullJoin(each)[0] for each in integers(vertices[corners - least])])
        for tag, corners in share.facet_groups.items()
    }
    mark(plex, FACET_LABEL, facets)
    return mesh_of(plex, comm, share.has_inner_facets)
