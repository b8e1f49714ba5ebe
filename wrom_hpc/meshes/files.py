"""A distributed Firedrake mesh from a Gmsh file or a Firedrake checkpoint."""

from functools import partial
from pathlib import Path
from typing import Any

import firedrake
import h5py
import numpy as np
from petsc4py import PETSc

from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import CELL_LABEL, FACET_LABEL, UNTAGGED, Domain
from wrom_hpc.meshes.gmsh_cells import Cells, read_cells, stray_facets
from wrom_hpc.meshes.partition import bisect_cells
from wrom_hpc.runtime.collective import collectively, on_root, total

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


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
        raise InputError(f"{where}: {path.name}: {error}") from None


def _is_hdf5(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None


def _from_gmsh(path: Path, comm: Any) -> tuple[Any, dict[tuple[int, int], str]]:
    """Rank 0 reads the file. PETSc's own reader would keep only one group of each element."""
    with collectively(comm):
        cells = read_cells(path) if comm.rank == 0 else None
        if cells and len(cells.corners) < comm.size:
            raise InputError(
                f"its {len(cells.corners)} cells are too few for {comm.size} ranks; "
                "use fewer ranks, or a finer mesh"
            )
    dimension, width, names = comm.bcast(
        cells and (cells.points.shape[1], cells.corners.shape[1], cells.names)
    )
    plex = PETSc.DMPlex().createFromCellList(
        dimension,
        _integers(cells.corners if cells else np.zeros((0, width))),
        cells.points if cells else np.zeros((0, dimension)),
        comm=comm,
    )
    plex.setName("mesh_topology")
    for label in (CELL_LABEL, FACET_LABEL):
        plex.createLabel(label)
    plex.markBoundaryFaces("outer")
    with collectively(comm):
        if cells:
            _label(plex, cells)
    plex.removeLabel("outer")
    centres = cells.points[cells.corners].mean(axis=1) if cells else np.zeros((0, dimension))
    options = _distribution(centres, comm)
    return firedrake.Mesh(plex, name="mesh", distribution_parameters=options, comm=comm), names


def _distribution(centres: np.ndarray, comm: Any) -> dict[str, Any]:
    """Firedrake's parameters for sending off this rank's cells, given in the order of its plex."""
    ranks = bisect_cells(centres, comm.size, partial(total, comm))
    sizes = np.bincount(ranks, minlength=comm.size)
    return {"partition": (_integers(sizes), _integers(np.argsort(ranks, kind="stable")))}


def _integers(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=PETSc.IntType)


def _label(plex: Any, cells: Cells) -> None:
    """Put the groups into the labels of a plex that is all on this rank."""

    def mark(label: str, tag: int, points: Any) -> None:
        members = PETSc.IS().createGeneral(_integers(np.unique(points)), comm=PETSc.COMM_SELF)
        plex.getLabel(label).setStratumIS(tag, members)

    outer = plex.getStratumIS("outer", 1).indices if plex.getStratumSize("outer", 1) else []
    first_facet, end = plex.getHeightStratum(1)
    if len(cells.corners) * plex.getConeSize(0) != 2 * (end - first_facet) - len(outer):
        raise InputError(
            "some cells overlap, as more than two share a side; cut the parts out of each other "
            "with BooleanFragments, and mesh again"
        )
    for tag, members in cells.cell_groups.items():
        mark(CELL_LABEL, tag, members)
    first_vertex = plex.getDepthStratum(0)[0]
    untagged = set(outer)
    for tag, corners in cells.facet_groups.items():
        joins = [plex.getFullJoin(each) for each in _integers(corners + first_vertex)]
        if not all(len(join) == 1 and first_facet <= join[0] < end for join in joins):
            raise InputError(stray_facets(tag, plex.getDimension()))
        facets = [join[0] for join in joins]
        mark(FACET_LABEL, tag, facets)
        untagged.difference_update(facets)
    if untagged:
        mark(FACET_LABEL, UNTAGGED, list(untagged))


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
