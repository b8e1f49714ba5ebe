"""The unit square or cube, of which every rank builds only its own part."""

from __future__ import annotations

import ctypes
import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import firedrake
import numpy as np
from firedrake.cython import dmcommon
from petsc4py import PETSc

from wrom_hpc.errors import InputError, WromError

# The simplices of one square or cube, by corner (bit k: the far side along axis k), all with the
# same orientation. They are those of Firedrake's UnitSquareMesh and UnitCubeMesh.
_SIMPLICES = {
    2: [(0, 1, 2), (1, 3, 2)],
    3: [(0, 3, 1, 7), (0, 7, 1, 5), (0, 7, 5, 4), (0, 2, 3, 7), (0, 4, 6, 7), (0, 6, 2, 7)],
}


def _own_box(cells: int, dimension: int, rank: int, ranks: int) -> list[range]:
    """This rank's squares or cubes, found by cutting the longest side again and again."""
    box = [range(cells)] * dimension
    while ranks > 1:
        axis = max(range(dimension), key=lambda k: (len(box[k]), k))
        lower = ranks // 2
        cut = (len(box[axis]) * lower + ranks // 2) // ranks
        if rank < lower:
            box[axis], ranks = box[axis][:cut], lower
        else:
            box[axis], rank, ranks = box[axis][cut:], rank - lower, ranks - lower
    return box


def _distributed_plex(simplices: np.ndarray, coordinates: np.ndarray, count: int, comm: Any) -> Any:
    """A DMPlex from each rank's cells and its slice of the `count` vertices.

    petsc4py wraps only the builder that wants all cells on rank 0, so this calls PETSc itself.
    """
    library = ctypes.CDLL(PETSc.__file__)
    integer, pointer = np.ctypeslib.as_ctypes_type(PETSc.IntType), ctypes.c_void_p
    simplices = np.ascontiguousarray(simplices, dtype=PETSc.IntType)
    coordinates = np.ascontiguousarray(coordinates, dtype=PETSc.RealType)
    dimension = coordinates.shape[1]
    plex = PETSc.DMPlex().create(comm=comm)
    plex.setDimension(dimension)
    handle, vertices = pointer(plex.handle), pointer()

    def call(name: str, *arguments: object) -> None:
        if code := getattr(library, name)(*arguments):
            raise WromError(f"building the mesh failed in {name} with PETSc error {code}")

    sizes = (len(simplices), len(coordinates), count, dimension + 1)
    call(
        "DMPlexBuildFromCellListParallel",
        handle,
        *map(integer, sizes),
        pointer(simplices.ctypes.data),
        ctypes.byref(vertices),
        None,
    )
    plex.interpolate()
    call(
        "DMPlexBuildCoordinatesFromCellListParallel",
        pointer(plex.handle),
        integer(dimension),
        vertices,
        pointer(coordinates.ctypes.data),
    )
    call("PetscSFDestroy", ctypes.byref(vertices))
    return plex


def _entity_classes(plex: Any) -> np.ndarray:
    """Running counts of the core, owned and ghost points of each dimension, (d + 1, 3)."""
    strata = [plex.getDepthStratum(depth) for depth in range(plex.getDimension() + 1)]
    counts = np.zeros((len(strata), 3), dtype=PETSc.IntType)
    for column, name in zip(counts.T, ("pyop2_core", "pyop2_owned", "pyop2_ghost"), strict=True):
        if plex.getStratumSize(name, 1):
            points = plex.getStratumIS(name, 1).indices
            column[:] = [
                np.count_nonzero((start <= points) & (points < end)) for start, end in strata
            ]
    return counts.cumsum(axis=1, dtype=PETSc.IntType)


@contextmanager
def _quick_entity_classes() -> Iterator[None]:
    """Firedrake 2026.10 counts these point by point, which is a quarter of a mesh's set-up."""
    original = dmcommon.get_entity_classes
    with suppress(PackageNotFoundError):
        if version("firedrake").startswith("2026.10."):
            dmcommon.get_entity_classes = _entity_classes
    try:
        yield
    finally:
        dmcommon.get_entity_classes = original


def box_mesh(cells: int, blocks: tuple[int, ...], comm: Any) -> Any:
    """`cells` squares or cubes per side, tagged by block from 1 with x fastest. Collective."""
    dimension = len(blocks)
    side = cells + 1
    count = side**dimension
    if count * (6 if dimension == 2 else 26) > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"problem.cells: {cells} gives more mesh entities than this PETSc can number; "
            "use a PETSc configured --with-64-bit-indices"
        )
    box = _own_box(cells, dimension, comm.rank, comm.size)
    if not all(comm.allgather(all(box))):  # Firedrake cannot work with a rank that has no cells
        raise InputError(
            f"problem.cells: {cells} are too few to give each of {comm.size} ranks a part; "
            "use fewer ranks, more groups, or a finer mesh"
        )
    index = np.stack(np.meshgrid(*box[::-1], indexing="ij")[::-1], axis=-1)
    index = index.reshape(-1, dimension).astype(np.int64)
    tags = index // (cells // np.array(blocks)) @ np.cumprod([1, *blocks[:-1]]) + 1
    # Block by block, so that the dofs of each affine term lie together in memory.
    order = np.argsort(tags, kind="stable")
    strides = side ** np.arange(dimension)
    corners = np.array([c[::-1] for c in itertools.product((0, 1), repeat=dimension)]) @ strides
    pattern = corners[_SIMPLICES[dimension]]
    simplices = ((index[order] @ strides)[:, None, None] + pattern).reshape(-1, dimension + 1)
    vertices = np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
    plex = _distributed_plex(simplices, vertices[:, None] // strides % side / cells, count, comm)

    plex.createLabel("Cell Sets")
    label = plex.getLabel("Cell Sets")
    present, starts, sizes = np.unique(tags[order], return_index=True, return_counts=True)
    for tag, start, size in zip(present, starts * len(pattern), sizes * len(pattern), strict=True):
        members = np.arange(start, start + size, dtype=PETSc.IntType)
        label.setStratumIS(tag, PETSc.IS().createGeneral(members, comm=PETSc.COMM_SELF))
    plex.setName("mesh_topology")
    no_overlap = (firedrake.DistributedMeshOverlapType.NONE, 0)  # only facet integrals need one
    parameters = {"partition": False, "overlap_type": no_overlap}
    with _quick_entity_classes():
        return firedrake.Mesh(
            plex, name="mesh", reorder=False, distribution_parameters=parameters, comm=comm
        )
