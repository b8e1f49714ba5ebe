"""Finding where parts of a mesh touch or overlap without sharing their nodes.

Each outer facet sends out two probes, one just outside it and one inside its cell. Another cell
that holds the first touches the facet; one that holds the second overlaps its cell.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom_hpc.meshfiles.geometry import search_tree
from wrom_hpc.runtime.collective import total

# The probes' distances from the facet, as shares of that to its cell's centre.
_OUTSIDE, _INSIDE = 0.01, 0.9
_NEAREST = 8
_CHUNK = 20_000
# Those of a quadrilateral and of a hexahedron, whose corners Firedrake numbers by bits.
_SIMPLICES = {
    dimension: [np.cumsum([0, *steps]) for steps in itertools.permutations([1, 2, 4][:dimension])]
    for dimension in (2, 3)
}


@dataclass(frozen=True)
class Contacts:
    """A point where cells overlap, and one where outer facets touch; None if there is none."""

    overlap: np.ndarray | None
    touch: np.ndarray | None


def find_contacts(mesh: Any, exempt: np.ndarray) -> Contacts:
    """Search a mesh. A facet with only `exempt` vertices (a mask) may touch. Collective."""
    comm, coordinates = mesh.comm, mesh.coordinates
    vertices, cells = coordinates.dat.data_ro_with_halos, coordinates.cell_node_map().values
    facets = mesh.exterior_facets
    owners = facets.facet_cell[: facets.set.size, 0]
    sides = coordinates.function_space().finat_element.cell.topology[vertices.shape[1] - 1]
    local = np.array([sides[number] for number in range(len(sides))])
    all_cells = coordinates.cell_node_map().values_with_halo
    ends = all_cells[owners[:, None], local[facets.local_facet_dat.data_ro.ravel()]]

    origin, frame = _frame(comm, vertices, cells)
    points = (vertices - origin) @ frame
    # A hexahedron's face may be warped, so take a triangle of it that `_SIMPLICES` has too.
    middles = points[ends[:, [0, 1, 3]] if ends.shape[1] == 4 else ends].mean(axis=1)
    inward = points[all_cells[owners]].mean(axis=1) - middles
    probes = [middles + _INSIDE * inward, (middles - _OUTSIDE * inward)[~exempt[ends].all(axis=1)]]
    boxes = comm.allgather((points.min(axis=0), points.max(axis=0)))
    search = _Search(points, cells)

    def first(own: np.ndarray, homes: int) -> np.ndarray | None:
        """The least probe that lies in more cells than the `homes` that it has anyway."""
        sent = [own[((low <= own) & (own <= high)).all(axis=1)] for low, high in boxes]
        counts = search.count(arrived := comm.alltoall(sent))
        returned = comm.alltoall(np.split(counts, np.cumsum([len(each) for each in arrived])[:-1]))
        hits = np.zeros(len(own))
        for (low, high), count in zip(boxes, returned, strict=True):
            hits[((low <= own) & (own <= high)).all(axis=1)] += count
        found = (own[hits > homes] @ np.linalg.inv(frame) + origin).tolist()
        least = min(filter(None, comm.allgather(min(found, default=None))), default=None)
        return None if least is None else np.array(least)

    return Contacts(first(probes[0], 1), first(probes[1], 0))


def _frame(comm: Any, vertices: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An origin in the mesh, and a linear map under which its typical cell is round."""
    sample = vertices[cells[:: len(cells) // 1000 + 1]]
    offsets = (sample - sample.mean(axis=1, keepdims=True)).reshape(-1, vertices.shape[1])
    sizes, axes = np.linalg.eigh(total(comm, offsets.T @ offsets))
    return comm.bcast((vertices[0], axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))))


class _Search:
    """Which of this rank's cells hold some points."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        if cells.shape[1] > points.shape[1] + 1:
            cells = cells[:, _SIMPLICES[points.shape[1]]].reshape(-1, points.shape[1] + 1)
        self._points, self._cells = points, cells
        corners = [points.take(column, axis=0) for column in cells.T]
        self._centres = sum(corners[1:], corners[0]) / len(corners)
        squares = [np.einsum("nk,nk->n", *[each - self._centres] * 2) for each in corners]
        self._radii = np.sqrt(np.max(squares, axis=0))

    def _near(self, probes: np.ndarray) -> np.ndarray:
        """The cells that a coarse grid cannot rule out."""
        low, extent = self._points.min(axis=0), np.ptp(self._points, axis=0).max()
        step = max(2 * np.median(self._radii[::16]), extent / 2 ** (22 // len(low)))
        marked = np.zeros((int(extent / step) + 4,) * len(low), dtype=bool)
        for shift in np.ndindex((3,) * len(low)):
            marked[tuple((((probes - low) / step).astype(int) + shift).T)] = True
        close = marked[tuple(((self._centres - low) / step + 1).astype(int).T)]
        return np.flatnonzero(close | (self._radii > step))

    def count(self, parts: list[np.ndarray]) -> np.ndarray:
        """For each probe of the `parts`, joined, the number of cells that it lies inside."""
        probes = np.concatenate(parts)
        counts = np.zeros(len(probes))
        if not len(probes):
            return counts
        tree, near = search_tree(probes), self._near(probes)
        for chunk in np.array_split(near, len(near) // _CHUNK + 1):
            reach = self._radii[chunk].max(initial=0.0)
            distances, indices = tree.query(
                self._centres[chunk], _NEAREST, distance_upper_bound=reach
            )
            cell, rank = np.nonzero(distances <= self._radii[chunk, None])
            corners, index = self._points[self._cells[chunk[cell]]], indices[cell, rank]
            edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
            shares = np.linalg.solve(edges, (probes[index] - corners[:, 0])[..., None])[..., 0]
            inside = (shares > 1e-6).all(axis=1) & (shares.sum(axis=1) < 1 - 1e-6)
            counts += np.bincount(index[inside], minlength=len(probes))
        return counts
