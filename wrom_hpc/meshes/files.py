"""A distributed Firedrake mesh from a mesh file or a Firedrake checkpoint."""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from petsc4py import PETSc

from wrom_hpc.errors import InputError
from wrom_hpc.findings import doubt
from wrom_hpc.meshes.domain import Domain
from wrom_hpc.meshes.partition import bisect_cells
from wrom_hpc.meshes.plex import check_mesh_size, integers, mesh_from_share
from wrom_hpc.meshes.refinement import finer_share, refined
from wrom_hpc.meshes.shares import shares_of
from wrom_hpc.meshfiles.cells import Cells, read_cells
from wrom_hpc.meshfiles.checkpoint import outline_of, stored_mesh
from wrom_hpc.meshfiles.contents import UNTAGGED, MeshSource
from wrom_hpc.meshfiles.formats import CHECKPOINT, checked_format
from wrom_hpc.meshfiles.legend import Legend
from wrom_hpc.runtime.collective import collectively, on_root, total

_CELL_NAMES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
# A text file of triangles has half of this, and one of tetrahedra more.
_BYTES_PER_VERTEX = 200
# A mesh that is to be refined is first given this many cells a rank, so that the parts are even.
_CELLS_PER_RANK = 32


def load_domain(source: MeshSource, comm: Any, where: str, refine: int = 0) -> Domain:
    """A file's mesh with its groups, refined so many times. Collective.

    For one file and one number of ranks the partition is always the same. `where` starts the
    error messages.
    """
    label = source.path.name
    try:
        if on_root(comm, lambda: checked_format(source) is CHECKPOINT):
            domain = Domain(_from_checkpoint(source.path, comm), label, Legend())
        else:
            domain, refine = _from_file(source, comm, refine)
    except InputError as error:
        raise type(error)(f"{where}: {label}: {error}") from None
    for sentence in domain.legend.doubts:
        doubt(f"{label}: {sentence}")
    for _ in range(refine):
        domain = refined(domain)
    return domain


def _from_file(source: MeshSource, comm: Any, refine: int) -> tuple[Domain, int]:
    """Rank 0 reads the file. Returns its mesh, and how often that is still to be refined."""
    shares = legend = None
    with collectively(comm):
        if comm.rank == 0:
            cells = read_cells(source)
            check_mesh_size(len(cells.corners), cells.shape.dimension, "it is too large")
            while refine and comm.size > 1 and len(cells.corners) < _CELLS_PER_RANK * comm.size:
                cells, refine = _refined_alone(cells), refine - 1
            shares, legend = list(shares_of(cells, comm.size)), cells.legend
            del cells
    share = pkl5.Intracomm(comm).scatter(shares)  # unlike `comm`, this sends over 2 GB
    del shares
    legend, refine = comm.bcast((legend, refine))
    return Domain(mesh_from_share(share, comm), source.path.name, legend), refine


def _refined_alone(cells: Cells) -> Cells:
    mesh = mesh_from_share(next(shares_of(cells, 1)), MPI.COMM_SELF)
    share = finer_share(Domain(mesh, "", cells.legend))
    facets = {tag: each for tag, each in share.facet_groups.items() if tag != UNTAGGED}
    return Cells(share.coordinates, share.corners, share.cell_groups, facets, cells.legend)


def rough_size(source: MeshSource, refine: int) -> tuple[float, int]:
    """About how many vertices the mesh will have, and its dimension. Not collective.

    Unless it is to be refined, the file is not read, and its length gives a guess.
    """
    outline = None
    with suppress(InputError):  # loading it will say why
        if refine and checked_format(source) is CHECKPOINT:
            stored = outline_of(source.path)
            outline = stored.shape, stored.cells
        elif refine:
            cells = read_cells(source)
            outline = cells.shape, len(cells.corners)
    if outline is None:
        return source.path.stat().st_size / _BYTES_PER_VERTEX, 3
    shape, count = outline[0], outline[1] * 2.0 ** (outline[0].dimension * refine)
    check_mesh_size(count, shape.dimension, f"problem.refine: {refine}")
    return count / (math.factorial(shape.dimension) if shape.is_simplex else 1), shape.dimension


def _distribution(centres: np.ndarray, comm: Any) -> dict[str, Any]:
    """Firedrake's parameters for sending off this rank's cells, given in the order of its plex."""
    ranks = bisect_cells(centres, comm.size, partial(total, comm))
    sizes = np.bincount(ranks, minlength=comm.size)
    return {"partition": (integers(sizes), integers(np.argsort(ranks, kind="stable")))}


def _from_checkpoint(path: Path, comm: Any) -> Any:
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
