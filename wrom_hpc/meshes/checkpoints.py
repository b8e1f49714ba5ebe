"""The mesh of a Firedrake checkpoint."""

from functools import partial
from pathlib import Path
from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import Domain
from wrom_hpc.meshes.partition import bisect_cells
from wrom_hpc.meshes.plex import integers
from wrom_hpc.meshfiles.cells import Cells
from wrom_hpc.meshfiles.checkpoint import stored_mesh
from wrom_hpc.meshfiles.legend import UNTAGGED, Legend
from wrom_hpc.meshfiles.shapes import BIT_ORDER
from wrom_hpc.runtime.collective import on_root, total

_CELL_NAMES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


def _distribution(centres: np.ndarray, comm: Any) -> dict[str, Any]:
    """Firedrake's parameters for sending off this rank's cells, given in the order of its plex."""
    ranks = bisect_cells(centres, comm.size, partial(total, comm))
    sizes = np.bincount(ranks, minlength=comm.size)
    return {"partition": (integers(sizes), integers(np.argsort(ranks, kind="stable")))}


def checkpoint_mesh(path: Path, comm: Any) -> Any:
    """Collective."""
    name, ranks = on_root(comm, partial(stored_mesh, path))
    if comm.size == 1 or comm.size in ranks:
        return _load(path, name, comm)
    # A first load leaves the cells where they are read, and tells where they lie.
    no_overlap = firedrake.DistributedMeshOverlapType.NONE, 0
    options = {"partition": False, "overlap_type": no_overlap}
    mesh = _load(path, name, comm, reorder=False, distribution_parameters=options)
    vertices, corners = mesh.coordinates.dat.data_ro_with_halos, mesh.coordinates.cell_node_map()
    centres = vertices[corners.values].mean(axis=1)[np.argsort(mesh.cell_closure[:, -1])]
    return _load(path, name, comm, distribution_parameters=_distribution(centres, comm))


def _load(path: Path, name: str, comm: Any, **options: Any) -> Any:
    try:
        with firedrake.CheckpointFile(str(path), "r", comm=comm) as file:
            mesh = file.load_mesh(name, **options)
    except (PETSc.Error, OSError, KeyError, ValueError, RuntimeError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(
            f"Firedrake cannot load this checkpoint ({cause}); write it again"
        ) from None
    element = mesh.coordinates.ufl_element()
    if mesh.ufl_cell().cellname not in _CELL_NAMES:
        raise InputError("its cells must be triangles, quadrilaterals, tetrahedra or hexahedra")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError(
            'it is a surface in 3-D; that needs forms of your own, with kind = "python"'
        )
    if element.family() not in ("Lagrange", "Q") or element.degree() != 1:
        raise InputError(
            'it is curved or periodic; that needs forms of your own, with kind = "python"'
        )
    return mesh


def checkpoint_cells(path: Path) -> Cells:
    """All of it, for this process alone."""
    mesh = checkpoint_mesh(path, MPI.COMM_SELF)
    domain, corners = Domain(mesh, path.name, Legend()), mesh.coordinates.cell_node_map().values
    topology = firedrake.FunctionSpace(mesh, "CG", 1).finat_element.cell.topology
    sides = np.array([each for _, each in sorted(topology[domain.dimension - 1].items())])
    facets = {}
    for tag in set(domain.facet_tags) - {UNTAGGED}:
        cell, side = np.nonzero(np.isin(domain.cell_facets, domain.facets(tag)))
        facets[tag] = corners[cell[:, None], sides[side]]
    if not mesh.ufl_cell().is_simplex:
        corners = corners[:, BIT_ORDER[: corners.shape[1]]]
    regions = {tag: rows for tag, rows in domain.regions.items() if tag != UNTAGGED}
    return Cells(mesh.coordinates.dat.data_ro, corners.astype(int), regions, facets, Legend())
