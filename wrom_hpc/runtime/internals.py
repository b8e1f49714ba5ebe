"""Every use of what Firedrake and PETSc do not promise to keep.

A short cut applies only to the versions that it was read against. Others take the public way,
which gives the same results more slowly. The mend of a fault applies wherever the fault shows.
"""

from __future__ import annotations

import ctypes
import fcntl
import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wrom_hpc.errors import WromError
from wrom_hpc.runtime.caches import node_folder
from wrom_hpc.stack import firedrake_release


@cache
def is_known() -> bool:
    return firedrake_release() == (2026, 10) and PETSc.Sys.getVersion()[:2] == (3, 26)


def plex_from_shares(corners: np.ndarray, coordinates: np.ndarray, comm: Any) -> Any:
    """A DMPlex from each rank's cells and its slice of the vertices. Collective.

    A rank's cells keep their order, and its vertices come in the order of their numbers.
    """
    corners = np.ascontiguousarray(corners, dtype=PETSc.IntType)
    coordinates = np.ascontiguousarray(coordinates, dtype=PETSc.RealType)
    plex = (_built_in_place if is_known() else _built_on_root)(corners, coordinates, comm)
    plex.setName("mesh_topology")
    return plex


def _built_on_root(corners: np.ndarray, coordinates: np.ndarray, comm: Any) -> Any:
    sizes = np.array(comm.allgather(len(corners)), dtype=PETSc.IntType) * (comm.rank == 0)
    whole = [np.concatenate(comm.gather(part) or [part[:0]]) for part in (corners, coordinates)]
    plex = PETSc.DMPlex().createFromCellList(coordinates.shape[1], *whole, comm=comm)
    partitioner = plex.getPartitioner()
    partitioner.setType("shell")
    partitioner.setShellPartition(comm.size, sizes, np.arange(len(whole[0]), dtype=PETSc.IntType))
    plex.distribute(overlap=0)
    return plex


def _built_in_place(corners: np.ndarray, coordinates: np.ndarray, comm: Any) -> Any:
    """petsc4py wraps only the builder that wants all cells on rank 0, so this calls PETSc."""
    library = ctypes.CDLL(PETSc.__file__)
    integer, pointer = np.ctypeslib.as_ctypes_type(PETSc.IntType), ctypes.c_void_p
    dimension = coordinates.shape[1]
    plex = PETSc.DMPlex().create(comm=comm)
    plex.setDimension(dimension)
    handle, vertices = pointer(plex.handle), pointer()

    def call(name: str, *arguments: object) -> None:
        if code := getattr(library, name)(*arguments):
            raise WromError(f"building the mesh failed in {name} with PETSc error {code}")

    sizes = (len(corners), len(coordinates), comm.allreduce(len(coordinates)), corners.shape[1])
    call(
        "DMPlexBuildFromCellListParallel",
        handle,
        *map(integer, sizes),
        pointer(corners.ctypes.data),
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
def quick_mesh_setup() -> Iterator[None]:
    """Within the block, Firedrake labels and counts a mesh's entities by arrays, not one by one."""
    from firedrake.cython import dmcommon

    quick = {"get_entity_classes": _entity_classes} if is_known() else {}
    originals = {name: getattr(dmcommon, name) for name in quick}
    vars(dmcommon).update(quick)
    try:
        yield
    finally:
        vars(dmcommon).update(originals)


def agree_on_distribution(mesh: Any) -> None:
    """Give a mesh's partition one name on all ranks, before it is saved. Collective.

    Firedrake's name holds the text of a given partition's arrays. That differs between the ranks,
    and parallel HDF5 then waits for ever. There is no public way to rename it.
    """
    if len(set(mesh.comm.allgather(getattr(mesh.topology, "_distribution_name", None)))) > 1:
        mesh.topology._distribution_name = f"given_{mesh.comm.size}"


def announce_facet_tags(mesh: Any, tags: list[int]) -> None:
    """Let forms use facet tags that were added to a finished mesh. All versions allow this."""
    for kind in ("exterior_facets", "interior_facets"):
        if (facets := vars(mesh.topology).get(kind)) is not None:
            facets.unique_markers = np.union1d(facets.unique_markers, tags).astype(int)


class _OneMeshFile(firedrake.CheckpointFile):
    """Skips the three walks over the mesh by which Firedrake checks it for each function."""

    _has_topology = False

    def _save_mesh_topology(self, tmesh: Any) -> None:
        if not self._has_topology:
            super()._save_mesh_topology(tmesh)
            self._has_topology = True


def file_for_one_mesh(path: str, comm: Any) -> Any:
    """A new `CheckpointFile`, for functions that all have one mesh. Collective."""
    return (_OneMeshFile if is_known() else firedrake.CheckpointFile)(path, "w", comm=comm)


class _NodalCondition(firedrake.DirichletBC):
    nodes: Any = None


def condition_at(space: Any, values: Any, nodes: np.ndarray) -> Any:
    """A `DirichletBC` on the given nodes. There is no other way, and all versions allow this."""
    condition = _NodalCondition(space, values, "on_boundary")
    condition.nodes = nodes
    return condition


def tell_literals_apart() -> None:
    """Keep a formula's 4.0 from being taken for the integer 4 in an index.

    The form compiler merges equal literals whatever their types. Integrals over the facets of
    hexahedra have such indices, and then fail to compile.
    """
    with suppress(ImportError, AttributeError, TypeError):
        from gem import Literal

        if Literal(4.0) == Literal(4, dtype=np.uint32):
            same = Literal.is_equal
            Literal.is_equal = lambda one, other: same(one, other) and one.dtype == other.dtype


def coordinate_compilation() -> None:
    """Have PyOP2 compile a kernel once a node, and never on only some ranks of a mesh.

    Each rank looks into the disk cache by itself, and those that miss wait for the others for
    ever. They disagree when another job is just writing, or nodes have different processors.
    """
    if not is_known():
        return
    from pyop2 import caching, compilation

    look_up, make = caching.get_cache_entry, compilation.make_so

    def look_up_together(comm: Any, store: Any, key: Any) -> Any:
        value = look_up(comm, store, key)
        if isinstance(store, compilation.CompilerDiskAccess) and comm.allreduce(
            value is caching.CACHE_MISS, op=MPI.LOR
        ):
            return caching.CACHE_MISS
        return value

    def make_in_turn(compiler: Any, code: str, extension: str, comm: Any) -> Any:
        # Groups wait for the first of them. Each holds one lock at most, so none can deadlock.
        with ExitStack() as held:
            if comm.rank == 0 and (folder := node_folder()):
                name = f"kernel-{hashlib.sha256(code.encode()).hexdigest()[:2]}.lock"
                with suppress(OSError):
                    fcntl.lockf(held.enter_context((folder / name).open("w")), fcntl.LOCK_EX)
            comm.Barrier()
            library = make(compiler, code, extension, comm)
            comm.Barrier()
        return library

    caching.get_cache_entry, compilation.make_so = look_up_together, make_in_turn
