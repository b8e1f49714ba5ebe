"""The format that `wrom convert` writes, of which each rank reads a slice. See docs/formats.md."""

import json
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wrom_hpc.errors import refuse_newer
from wrom_hpc.meshfiles.formats import CONVERTED, refusing
from wrom_hpc.meshfiles.geometry import Plane
from wrom_hpc.meshfiles.legend import Legend, OtherGroup
from wrom_hpc.meshfiles.shapes import Shape, shape_of
from wrom_hpc.meshfiles.sides import rows_by_value

FORMAT_VERSION = 1
WHOLE_CELL = -1  # in place of a side
_ARRAYS = ("points", "corners", "members")
_CHUNK = 8192  # rows under one checksum


@dataclass(frozen=True)
class Listing:
    """A checked mesh, or a part of it, as tables that can be cut anywhere. They may be on disk.

    Attributes:
        points: (n, dimension). A part has its slice of them, not those of its cells.
        corners: (m, corners), by the numbers that vertices have in the whole mesh.
        members: (k, 3): a row of `corners`, one of its sides or `WHOLE_CELL`, and the tag of a
            group that holds this. Sorted by the first column.
        cell_tags, facet_tags: those of the whole mesh.
        has_inner_facets: whether a group of the whole mesh has facets between two cells.
    """

    points: Any
    corners: Any
    members: Any
    cell_tags: list[int]
    facet_tags: list[int]
    has_inner_facets: bool

    @property
    def shape(self) -> Shape:
        return shape_of(self.points.shape[1], self.corners.shape[1])

    def part(self, index: int, count: int) -> "Listing":
        """One of so many equal parts, in memory."""
        cells, points = (
            [len(table) * k // count for k in (index, index + 1)]
            for table in (self.corners, self.points)
        )
        members = (bisect_left(self.members, end, key=itemgetter(0)) for end in cells)
        return replace(
            self,
            points=self.points[slice(*points)],
            corners=self.corners[slice(*cells)].astype(int, copy=False),
            members=self.members[slice(*members)] - np.array([cells[0], 0, 0]),
        )

    def groups(self) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        """By tag, the rows of the cells in each group, and the corners of the facets in each."""
        cell, side, tag = self.members.T
        sides, is_cell = np.array(self.shape.sides), side == WHOLE_CELL
        corners = self.corners[cell[~is_cell, None], sides[side[~is_cell]]]
        cells = _by_tag(self.cell_tags, tag[is_cell], cell[is_cell])
        return cells, _by_tag(self.facet_tags, tag[~is_cell], corners)


def _by_tag(known: list[int], tags: np.ndarray, rows: np.ndarray) -> dict[int, np.ndarray]:
    return dict.fromkeys(known, rows[:0]) | {tag: rows[own] for tag, own in rows_by_value(tags)}


def _legend_to_data(legend: Legend) -> dict[str, Any]:
    tables = {key: getattr(legend, key) for key in ("names", "aliases", "undecided")}
    return asdict(legend) | {key: [*t.items()] for key, t in tables.items() if t is not None}


def _legend_from_data(data: dict[str, Any]) -> Legend:
    return Legend(
        None if data["names"] is None else {tuple(group): name for group, name in data["names"]},
        data["plane"] and Plane(**data["plane"]),
        dict(data["undecided"]),
        tuple(data["doubts"]),
        {tuple(group): names for group, names in data["aliases"]},
        tuple(OtherGroup(**each | {"keys": tuple(each["keys"])}) for each in data["others"]),
        data["joining"],
        tuple(data["named_gaps"]),
    )


def write_converted(path: Path, listing: Listing, legend: Legend) -> None:
    header = {key: value for key, value in vars(listing).items() if key not in _ARRAYS}
    text = json.dumps(header | {"legend": _legend_to_data(legend)})
    with h5py.File(path, "w", locking=False) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.create_dataset(CONVERTED.sign, data=bytearray(text, "ascii"), fletcher32=True)
        for name in _ARRAYS:
            table = getattr(listing, name)
            if table.dtype.kind == "i" and table.max() < 2**31:
                table = table.astype(np.int32)
            chunks = min(_CHUNK, len(table)), table.shape[1]
            file.create_dataset(name, data=table, chunks=chunks, fletcher32=True)


@contextmanager
def converted(path: Path) -> Iterator[tuple[Listing, Legend]]:
    """The file's tables, which are read as they are sliced."""
    with refusing(CONVERTED.name), h5py.File(path, "r", locking=False) as file:
        refuse_newer("it", file.attrs["format_version"], FORMAT_VERSION)
        header = json.loads(file[CONVERTED.sign][()].tobytes())
        legend = _legend_from_data(header.pop("legend"))
        yield Listing(**{name: file[name] for name in _ARRAYS}, **header), legend
