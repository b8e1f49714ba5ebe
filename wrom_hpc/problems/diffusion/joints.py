"""How the parts of a mesh hang together: loose parts, and parts that touch but are not joined."""

from collections.abc import Iterable
from typing import Any

import firedrake
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from wrom_hpc.errors import InputError
from wrom_hpc.findings import doubt
from wrom_hpc.meshes.contacts import find_contacts
from wrom_hpc.meshes.domain import WHOLE_BOUNDARY, Boundary, Domain
from wrom_hpc.meshfiles.contents import UNTAGGED
from wrom_hpc.reading.text import show_point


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


def check_joints(domain: Domain, boundaries: Iterable[Boundary], where: str) -> None:
    """Refuse cells that overlap, and doubt parts that touch but share no nodes. Collective.

    Facets of a group that has a condition may touch: the study has said what happens there.
    """
    space = firedrake.FunctionSpace(domain.mesh, "CG", 1)
    exempt = np.zeros(space.node_set.total_size, dtype=bool)
    for boundary in (*boundaries, *domain.named_gaps()):
        if boundary.tag not in (WHOLE_BOUNDARY, UNTAGGED):
            exempt[boundary.nodes(space)] = True
    contacts = find_contacts(domain.mesh, exempt)

    def shown(point: np.ndarray) -> str:
        return show_point(domain.in_file(point[None])[0])

    mend = domain.legend.joining
    if contacts.overlap is not None:
        raise InputError(
            f"{where}.mesh: cells of {domain.label} overlap at {shown(contacts.overlap)}; "
            f"cut the parts out of each other {mend}"
        )
    if contacts.touch is not None:
        doubt(
            f"problem.mesh: parts of {domain.label} touch at {shown(contacts.touch)} but "
            f"share no nodes, so nothing flows between them; join them {mend}. If the gap is "
            "meant, put its sides into a group and give that 0 in problem.flux"
        )
