"""Dealing the cells of a mesh file, with their groups, to the ranks. Not collective."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wrom_hpc.errors import InputError, TooFewCells
from wrom_hpc.meshes.partition import in_space_order
from wrom_hpc.meshfiles.cells import Cells, stray_facets
from wrom_hpc.meshfiles.contents import UNTAGGED
from wrom_hpc.meshfiles.converted import WHOLE_CELL, Listing
from wrom_hpc.scrambling import mix


@dataclass(frozen=True)
class Share:
    """One rank's part of a mesh.

    Attributes:
        corners: (m, corners), its cells by the numbers that vertices have in the whole mesh.
        coordinates: its slice of all the vertices, which need not be those of its cells.
        cell_groups: rows of `corners`, by tag.
        facet_groups: the corners of the sides of its cells that are in each group.
        has_inner_facets: whether a group has facets between two cells, on any rank.
    """

    corners: np.ndarray
    coordinates: np.ndarray
    cell_groups: dict[int, np.ndarray]
    facet_groups: dict[int, np.ndarray]
    has_inner_facets: bool

    @classmethod
    def of(cls, part: Listing) -> "Share":
        return cls(part.corners, part.points, *part.groups(), part.has_inner_facets)


def _grouped_sides(cells: Cells, sides: np.ndarray) -> tuple[dict[int, np.ndarray], bool]:
    """For each facet group, its places in the flat list of all cells' sides; and if any is inner.

    A side is known by the sum of its corners' scrambled numbers, which no order changes.
    """
    codes = mix(np.arange(len(cells.points)))
    at_corners = codes[cells.corners]
    keys = sum(at_corners[:, column] for column in sides.T).ravel()  # type: ignore[union-attr]
    ordered = np.sort(keys)
    if (ordered[2:] == ordered[:-2]).any():
        raise InputError(
            "some cells overlap, as more than two share a side; cut the parts out of each other "
            f"{cells.legend.joining}"
        )
    twin = np.r_[False, ordered[1:] == ordered[:-1], False]
    outer = ordered[~(twin[1:] | twin[:-1])]
    groups = {tag: np.unique(codes[each].sum(axis=1)) for tag, each in cells.facet_groups.items()}
    tagged = np.concatenate([outer[:0], *groups.values()])
    groups[UNTAGGED] = np.setdiff1d(outer, tagged)

    # A table of the keys' last bits rules out most sides at a glance.
    mask = np.uint64(2 ** (len(keys).bit_length()) - 1)
    table = np.zeros(int(mask) + 1, dtype=bool)
    table[np.r_[outer, tagged] & mask] = True
    candidates = np.flatnonzero(table[(keys & mask).view(np.int64)])
    places = {tag: candidates[np.isin(keys[candidates], own)] for tag, own in groups.items()}
    for tag, own in groups.items():
        if len(np.unique(keys[places[tag]])) < len(own):
            dimension = cells.shape.dimension
            raise InputError(stray_facets(cells.legend.describe(dimension - 1, tag), dimension))
    return places, not np.isin(tagged, outer).all()


def listing_of(cells: Cells, ranks: int) -> Listing:
    """In an order for so many ranks. What lies together gets numbers that lie together."""
    count, width = cells.corners.shape
    if count < ranks:
        raise TooFewCells(
            f"its {count} cells are too few for {ranks} ranks; use fewer ranks, more groups, "
            "or a finer mesh"
        )
    sides = np.array(cells.shape.sides)
    places, has_inner_facets = _grouped_sides(cells, sides)
    centres = sum(cells.points[column] for column in cells.corners.T) / width
    order = in_space_order(centres, ranks)
    position = np.empty(count, dtype=int)
    position[order] = np.arange(count)
    corners = cells.corners[order]
    last_cell = np.empty(len(cells.points), dtype=int)
    last_cell[corners.ravel()] = np.arange(corners.size)
    vertex_order = np.argsort(last_cell)
    numbers = np.empty(len(vertex_order), dtype=int)
    numbers[vertex_order] = np.arange(len(vertex_order))
    groups = [(position[rows], WHOLE_CELL, tag) for tag, rows in cells.cell_groups.items()]
    groups += [(position[at // len(sides)], at % len(sides), tag) for tag, at in places.items()]
    members = np.concatenate([np.column_stack(np.broadcast_arrays(*each)) for each in groups])
    members = members[np.argsort(members[:, 0], kind="stable")]
    tags = list(cells.cell_groups), list(places)
    return Listing(cells.points[vertex_order], numbers[corners], members, *tags, has_inner_facets)


def shares_of(cells: Cells, ranks: int) -> Iterator[Share]:
    listing = listing_of(cells, ranks)
    return (Share.of(listing.part(rank, ranks)) for rank in range(ranks))
