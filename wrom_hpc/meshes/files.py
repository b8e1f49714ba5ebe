"""A distributed Firedrake mesh from a file of any kind."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

from wrom_hpc.errors import InputError
from wrom_hpc.findings import doubt
from wrom_hpc.meshes.checkpoints import checkpoint_mesh
from wrom_hpc.meshes.domain import Domain
from wrom_hpc.meshes.plex import check_mesh_size, mesh_from_share
from wrom_hpc.meshes.refinement import finer_share, refined
from wrom_hpc.meshes.shares import shares_of
from wrom_hpc.meshes.slices import read_share
from wrom_hpc.meshfiles.cells import Cells, read_cells
from wrom_hpc.meshfiles.checkpoint import cells_of
from wrom_hpc.meshfiles.contents import UNTAGGED, MeshSource
from wrom_hpc.meshfiles.converted import converted
from wrom_hpc.meshfiles.formats import CHECKPOINT, CONVERTED, checked_format
from wrom_hpc.meshfiles.legend import Legend
from wrom_hpc.meshfiles.shapes import Shape
from wrom_hpc.runtime.collective import collectively, on_root

# A text file of triangles has half of this, and one of tetrahedra more.
_BYTES_PER_VERTEX = 200
# A mesh that is to be refined is first given this many cells a rank, so that the parts are even.
_CELLS_PER_RANK = 32


@dataclass(frozen=True)
class _File(ABC):
    source: MeshSource
    is_counted_cheaply = True

    @abstractmethod
    def count(self) -> tuple[Shape, int]:
        """Its cells. Not collective."""

    @abstractmethod
    def load(self, comm: Any, refine: int) -> tuple[Any, Legend, int]:
        """Its mesh, and how often that is still to be refined. Collective."""


class _Checkpoint(_File):
    def count(self) -> tuple[Shape, int]:
        return cells_of(self.source.path)

    def load(self, comm: Any, refine: int) -> tuple[Any, Legend, int]:
        return checkpoint_mesh(self.source.path, comm), Legend(), refine


class _Whole(_File):
    """Rank 0 reads all of it."""

    is_counted_cheaply = False

    def count(self) -> tuple[Shape, int]:
        cells = read_cells(self.source)
        return cells.shape, len(cells.corners)

    def load(self, comm: Any, refine: int) -> tuple[Any, Legend, int]:
        shares = legend = None
        with collectively(comm):
            if comm.rank == 0:
                cells = read_cells(self.source)
                check_mesh_size(len(cells.corners), cells.shape.dimension, "it is too large")
                while refine and comm.size > 1 and len(cells.corners) < _CELLS_PER_RANK * comm.size:
                    cells, refine = _refined_alone(cells), refine - 1
                shares, legend = list(shares_of(cells, comm.size)), cells.legend
                del cells
        share = pkl5.Intracomm(comm).scatter(shares)  # unlike `comm`, this sends over 2 GB
        del shares
        return mesh_from_share(share, comm), *comm.bcast((legend, refine))


class _Converted(_Whole):
    is_counted_cheaply = True

    def count(self) -> tuple[Shape, int]:
        with converted(self.source.path) as (listing, _):
            return listing.shape, len(listing.corners)

    def load(self, comm: Any, refine: int) -> tuple[Any, Legend, int]:
        shape, count = on_root(comm, self.count)
        if count < _CELLS_PER_RANK * comm.size:
            return super().load(comm, refine)
        check_mesh_size(count, shape.dimension, "it is too large")
        share, legend = read_share(self.source.path, comm)
        return mesh_from_share(share, comm), legend, refine


def _file_of(source: MeshSource) -> _File:
    kinds: dict[Any, type[_File]] = {CHECKPOINT: _Checkpoint, CONVERTED: _Converted}
    return kinds.get(checked_format(source), _Whole)(source)


def load_domain(source: MeshSource, comm: Any, where: str, refine: int = 0) -> Domain:
    """A file's mesh with its groups, refined so many times. Collective.

    For one file and one number of ranks the partition is always the same. `where` starts the
    error messages.
    """
    label = source.path.name
    try:
        mesh, legend, refine = on_root(comm, lambda: _file_of(source)).load(comm, refine)
    except InputError as error:
        raise type(error)(f"{where}: {label}: {error}") from None
    for sentence in legend.doubts:
        doubt(f"{label}: {sentence}")
    domain = Domain(mesh, label, legend)
    for _ in range(refine):
        domain = refined(domain)
    return domain


def _refined_alone(cells: Cells) -> Cells:
    mesh = mesh_from_share(next(shares_of(cells, 1)), MPI.COMM_SELF)
    share = finer_share(Domain(mesh, "", cells.legend))
    facets = {tag: each for tag, each in share.facet_groups.items() if tag != UNTAGGED}
    return Cells(share.coordinates, share.corners, share.cell_groups, facets, cells.legend)


def rough_size(source: MeshSource, refine: int) -> tuple[float, int]:
    """About how many vertices the mesh will have, and its dimension. Not collective.

    Unless it is to be refined, a file is not read whole for that, and its length gives a guess.
    """
    outline = None
    with suppress(InputError):  # loading it will say why
        if (file := _file_of(source)).is_counted_cheaply or refine:
            outline = file.count()
    if outline is None:
        return source.path.stat().st_size / _BYTES_PER_VERTEX, 3
    shape, count = outline[0], outline[1] * 2.0 ** (outline[0].dimension * refine)
    check_mesh_size(
        count, shape.dimension, f"problem.refine: {refine}" if refine else "problem.mesh"
    )
    return count / (math.factorial(shape.dimension) if shape.is_simplex else 1), shape.dimension
