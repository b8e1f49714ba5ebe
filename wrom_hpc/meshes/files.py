"""A distributed Firedrake mesh from a Gmsh file or a Firedrake checkpoint."""

from functools import partial
from pathlib import Path
from typing import Any

import firedrake
import h5py
import numpy as np
from mpi4py.util import pkl5
from petsc4py import PETSc

from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import Domain
from wrom_hpc.meshes.gmsh_cells import read_cells
from wrom_hpc.meshes.partition import bisect_cells
from wrom_hpc.meshes.plex import check_mesh_size, integers, mesh_from_share
from wrom_hpc.meshes.shares import shares_of
from wrom_hpc.runtime.collective import collectively, on_root, total

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A text file of triangles has half of this, and one of tetrahedra more.
_BYTES_PER_VERTEX = 200


def load_domain(path: Path, comm: Any, where: str) -> Domain:
    """The mesh in `path`, known by its content, with its groups. Collective.

    For one file and one number of ranks the partition is always the same. `where` starts the
    error messages.
    """
    try:
        if on_root(comm, partial(_is_hdf5, path)):
            return Domain(_from_checkpoint(path, comm), path.name, None)
        mesh, names = _from_gmsh(path, comm)
        return Domain(mesh, path.name, names)
    except InputError as error:
        raise type(error)(f"{where}: {path.name}: {error}") from None


def _is_hdf5(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None


def _from_gmsh(path: Path, comm: Any) -> tuple[Any, dict[tuple[int, int], str]]:
    """Rank 0 reads the file. PETSc's own reader would keep only one group of each element."""
    shares = names = None
    with collectively(comm):
        if comm.rank == 0:
            cells = read_cells(path)
            check_mesh_size(len(cells.corners), cells.points.shape[1], "it is too large")
            shares, names = list(shares_of(cells, comm.size)), cells.names
            del cells
    share = pkl5.Intracomm(comm).scatter(shares)  # unlike `comm`, this sends over 2 GB
    del shares
    return mesh_from_share(share, comm), comm.bcast(names)


def rough_size(path: Path) -> float:
    """About how many vertices a mesh file has, from its length and without reading it."""
    return path.stat().st_size / _BYTES_PER_VERTEX


def _distribution(centres: np.ndarray, comm: Any) -> dict[str, Any]:
    """Firedrake's parameters for sending off this rank's cells, given in the order of its plex."""
    ranks = bisect_cells(centres, comm.size, partial(total, comm))
    sizes = np.bincount(ranks, minlength=comm.size)
    return {"partition": (integers(sizes), integers(np.argsort(ranks, kind="stable")))}


def _stored_mesh(path: Path) -> tuple[str, list[int]]:
    """The name of the file's mesh, and the numbers of ranks that it has a partition for."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            topologies = list(file.get("topologies", {}).values())
            names = [name for each in topologies for name in each.get("firedrake_meshes", {})]
            ranks = [
                int(np.ravel(distribution.attrs["comm_size"])[0])
                for each in topologies
                for distribution in each.get("distributions", {}).values()
            ]
    except (OSError, KeyError, AttributeError) as error:
        raise InputError(
            f"this HDF5 file is truncated or damaged ({error}); copy or write it again"
        ) from None
    if len(names) != 1:
        found = f"{len(names)} Firedrake meshes" if names else "no Firedrake mesh"
        raise InputError(
            f"this HDF5 file holds {found}; write one mesh, not extruded, to a new file with "
            "CheckpointFile.save_mesh"
        )
    return names[0], ranks


def _from_checkpoint(path: Path, comm: Any) -> Any:
    name, ranks = on_root(comm, partial(_stored_mesh, path))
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
    if mesh.ufl_cell().cellname not in ("triangle", "quadrilateral", "tetrahedron"):
        raise InputError("its cells must be triangles, quadrilaterals or tetrahedra")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError(
            'it is a surface in 3-D; that needs forms of your own, with kind = "python"'
        )
    if element.family() not in ("Lagrange", "Q") or element.degree() != 1:
        raise InputError(
            'it is curved or periodic; that needs forms of your own, with kind = "python"'
        )
    return mesh
