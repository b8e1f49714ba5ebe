"""The unit square or cube, of which every rank builds only its own part."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from wrom_hpc.errors import TooFewCells
from wrom_hpc.meshes.plex import CELL_LABEL, check_mesh_size, mark, mesh_of
from wrom_hpc.runtime.internals import plex_from_shares

# The simplices of one square or cube, by corner (bit k: the far side along axis k), all with the
# same orientation. They are those of Firedrake's UnitSquareMesh and UnitCubeMesh.
_SIMPLICES: dict[int, list[tuple[int, ...]]] = {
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


def box_mesh(cells: int, blocks: tuple[int, ...], comm: Any) -> Any:
    """`cells` squares or cubes per side, tagged by block from 1 with x fastest. Collective."""
    dimension = len(blocks)
    side = cells + 1
    count = side**dimension
    check_mesh_size(
        len(_SIMPLICES[dimension]) * cells**dimension, dimension, f"problem.cells: {cells}"
    )
    box = _own_box(cells, dimension, comm.rank, comm.size)
    if not all(comm.allgather(all(box))):
        raise TooFewCells(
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
    plex = plex_from_shares(simplices, vertices[:, None] // strides % side / cells, comm)
    present, starts, sizes = np.unique(tags[order], return_index=True, return_counts=True)
    blocks_of_cells = zip(present, starts * len(pattern), sizes * len(pattern), strict=True)
    mark(plex, CELL_LABEL, {tag: np.arange(at, at + size) for tag, at, size in blocks_of_cells})
    return mesh_of(plex, comm)
