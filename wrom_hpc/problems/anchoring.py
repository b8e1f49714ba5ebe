"""Finding a part of the mesh in which nothing fixes the level of the solution."""

from typing import Any

import firedrake
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def floating_nodes(space: Any, anchors: np.ndarray) -> np.ndarray:
    """This rank's nodes of a scalar `space` that no chain of cells links to an anchor.

    `anchors` are nodes of this rank or its halo. Collective.
    """
    cells, count = space.cell_node_map().values_with_halo, space.node_set.total_size
    links = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    graph = sparse.coo_array((np.ones(cells.size, dtype=bool), links), shape=(count, count))
    parts, part = connected_components(graph, directed=False)
    held = np.zeros(parts, dtype=bool)
    held[part[anchors]] = True
    # Each round passes the news one rank further, through the nodes that ranks share.
    votes, numbers, before = firedrake.Function(space), space.dof_dset.lgmap.indices, -1
    while (now := space.comm.allreduce(int(held.sum()))) != before:
        before, reached = now, numbers[held[part]]
        with votes.dat.vec as vector:
            vector.setValues(reached, np.ones(len(reached)), addv=True)
            vector.assemble()
        held[part[votes.dat.data_ro_with_halos > 0]] = True
    return np.flatnonzero(~held[part[: space.node_set.size]])
