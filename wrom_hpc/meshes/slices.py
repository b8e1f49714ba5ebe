"""A converted mesh, of which each rank reads a slice and passes the cells on to their owners."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from wrom_hpc.algebra.halo import Forest
from wrom_hpc.meshes.partition import bisect_cells
from wrom_hpc.meshes.shares import Share
from wrom_hpc.meshfiles.converted import Listing, converted
from wrom_hpc.meshfiles.legend import Legend
from wrom_hpc.meshfiles.sides import rows_by_value
from wrom_hpc.runtime.collective import collectively, total


def read_share(path: Path, comm: Any) -> tuple[Share, Legend]:
    """Collective."""
    with collectively(comm), converted(path) as (listing, legend):
        part = listing.part(comm.rank, comm.size)
    if comm.size > 1:  # a slice of a curve through space may be ragged, or in several pieces
        owners = bisect_cells(_centres(part, comm), comm.size, partial(total, comm))
        part = _sent(part, owners, comm)
    return Share.of(part), legend


def _centres(part: Listing, comm: Any) -> np.ndarray:
    ranges = np.cumsum([0, *comm.allgather(len(part.points))])
    used, places = np.unique(part.corners, return_inverse=True)
    points = np.empty((len(used), part.points.shape[1]))
    Forest.of_rows(comm, ranges, used).fetch(part.points, points)
    return np.mean([points[column] for column in places.reshape(part.corners.shape).T], axis=0)


def _sent(part: Listing, owners: np.ndarray, comm: Any) -> Listing:
    """The cells that this rank owns, with their groups, in the file's order."""
    parcels: list[Any] = [None] * comm.size
    members = dict(rows_by_value(owners[part.members[:, 0]]))
    for rank, rows in rows_by_value(owners):
        own = part.members[members.get(rank, rows[:0])]
        own[:, 0] = rows.searchsorted(own[:, 0])
        parcels[rank] = part.corners[rows], own
    corners, tables = zip(*filter(None, comm.alltoall(parcels)), strict=True)
    starts = np.cumsum([0, *map(len, corners[:-1])])
    shifted = [table + np.array([start, 0, 0]) for table, start in zip(tables, starts, strict=True)]
    return replace(part, corners=np.concatenate(corners), members=np.concatenate(shifted))
