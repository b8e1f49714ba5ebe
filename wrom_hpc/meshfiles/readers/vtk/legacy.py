"""VTK's legacy files, of any version, as text and in binary."""

import re
from collections.abc import Callable
from urllib.parse import unquote

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.access import content_of
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.meshfiles.readers.vtk.cursor import Cursor
from wrom_hpc.meshfiles.readers.vtk.pieces import (
    GHOSTS,
    POLYGONAL,
    CellList,
    Piece,
    contents_of,
    grid_cells,
    grid_points,
)
from wrom_hpc.reading.text import show

_GRIDS = ("STRUCTURED_POINTS", "STRUCTURED_GRID", "RECTILINEAR_GRID")
_POLYGONAL = ("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS")
# The attributes whose header is a name and a type, with their numbers of components.
_PLAIN = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_PLAIN |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
# These end every file with a line end, so without one its last number may have lost a digit.
_TIDY_WRITERS = re.compile(rb"vtk output|Created by Gmsh|written by meshio")


class _Reader:
    """Takes in one section after the other."""

    def __init__(self, cursor: Cursor) -> None:
        self.cursor, self.piece = cursor, Piece(np.zeros((0, 3)))
        self.cells: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self.given: dict[str, np.ndarray] = {}
        self.field_data: dict[str, np.ndarray] = {}
        self.point_data: dict[str, np.ndarray] = {}
        # Where arrays go at present, and how many rows they have.
        self.arrays, self.rows = self.field_data, 0
        self.sections: dict[str, Callable[[str], None]] = {
            "POINTS": self._points,
            "CELL_TYPES": self._cell_types,
            "FIELD": self._field,
            "SCALARS": self._scalars,
            "TEXTURE_COORDINATES": self._texture,
            **dict.fromkeys(("CELLS", *_POLYGONAL), self._cells),
            **dict.fromkeys(("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"), self._triple),
            **dict.fromkeys((f"{axis}_COORDINATES" for axis in "XYZ"), self._axis),
            **dict.fromkeys(("CELL_DATA", "POINT_DATA"), self._data),
            **dict.fromkeys(("COLOR_SCALARS", "LOOKUP_TABLE"), self._colours),
            **dict.fromkeys(_PLAIN, self._plain),
        }

    def _points(self, _: str) -> None:
        self.piece.points = self._coordinates(3).reshape(-1, 3)

    def _coordinates(self, axes: int) -> np.ndarray:
        count, kind = self.cursor.count(), self.cursor.word().lower()
        self.piece.is_single_text = kind == "float" and not self.cursor.is_binary
        return self.cursor.numbers(kind, count, axes)

    def _cells(self, key: str) -> None:
        """From version 5.1, offsets and nodes; before, each cell's nodes after their count."""
        cursor = self.cursor
        count, size = cursor.count(), cursor.count()
        if cursor.peek() == "OFFSETS":
            cursor.word()
            ends = cursor.numbers(cursor.word(), count)[1:]
            cursor.word()
            self.cells[key] = ends, cursor.numbers(cursor.word(), size)
        else:
            self.cells[key] = _uncounted(cursor.numbers("int", size), count)

    def _cell_types(self, key: str) -> None:
        self.given[key] = self.cursor.numbers("int", self.cursor.count())

    def _triple(self, key: str) -> None:
        values = np.array([float(self.cursor.word()) for _ in range(3)])
        self.given[key.replace("ASPECT_RATIO", "SPACING")] = values

    def _axis(self, key: str) -> None:
        self.given[key] = self._coordinates(1)

    def _data(self, key: str) -> None:
        self.rows = self.cursor.count()
        self.arrays = self.piece.arrays if key == "CELL_DATA" else self.point_data
        if key == "CELL_DATA" and not self.cursor.peek():
            raise ValueError("it ends before its cell data")

    def _keep(self, name: str, kind: str, rows: int, components: int) -> None:
        values = self.cursor.array(kind, rows, components)
        if values is not None and (components == 1 or self.arrays is self.field_data):
            self.arrays[unquote(name)] = values

    def _field(self, _: str) -> None:
        self.cursor.word()
        for _array in range(self.cursor.count()):
            if (name := self.cursor.word()) != "NULL_ARRAY":
                components, rows = self.cursor.count(), self.cursor.count()
                self._keep(name, self.cursor.word(), rows, components)

    def _scalars(self, _: str) -> None:
        cursor = self.cursor
        name, kind, after = cursor.word(), cursor.word(), cursor.position
        components = int(cursor.line() or 1) if cursor.peek() != "LOOKUP_TABLE" else 1
        if cursor.peek() == "LOOKUP_TABLE":
            cursor.word()
            cursor.word()
        else:  # which VTK requires, but not every program writes
            cursor.position = max(after, cursor.position - 1)
        self._keep(name, kind, self.rows, components)

    def _plain(self, key: str) -> None:
        self.cursor.word()
        self.cursor.array(self.cursor.word(), self.rows, _PLAIN[key])

    def _texture(self, _: str) -> None:
        self.cursor.word()
        components = self.cursor.count()
        self.cursor.array(self.cursor.word(), self.rows, components)

    def _colours(self, key: str) -> None:
        self.cursor.word()
        count = self.cursor.count()
        rows, components = (count, 4) if key == "LOOKUP_TABLE" else (self.rows, count)
        self.cursor.array("unsigned_char" if self.cursor.is_binary else "float", rows, components)

    def finish(self, dataset: str) -> Piece:
        piece, given = self.piece, self.given
        if dataset in _GRIDS:
            sizes = given["DIMENSIONS"].astype(int).tolist()
            if dataset == "RECTILINEAR_GRID":
                piece.points = grid_points([given[f"{axis}_COORDINATES"] for axis in "XYZ"])
            elif dataset == "STRUCTURED_POINTS":
                axes = zip(given["ORIGIN"], given["SPACING"], sizes, strict=True)
                piece.points = grid_points([np.linspace(a, a + (n - 1) * h, n) for a, h, n in axes])
            if len(piece.points) != np.prod(sizes):
                raise ValueError("its points are not as many as its dimensions announce")
            piece.lists = [grid_cells(sizes, self.point_data.get(GHOSTS))]
        elif dataset == "POLYDATA":
            for key, kind in zip(_POLYGONAL, POLYGONAL, strict=True):
                if key in self.cells:
                    ends, nodes = self.cells[key]
                    piece.lists.append(CellList(np.full(len(ends), kind), ends, nodes))
        elif self.cells:
            piece.lists = [CellList(given["CELL_TYPES"], *self.cells["CELLS"])]
        return piece


def _uncounted(stream: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ends and the nodes of cells that are each listed as a count and so many nodes."""
    width = int(stream[0]) + 1 if count and len(stream) else 1
    if len(stream) == count * width and (stream[::width] == width - 1).all():
        heads = np.arange(count) * width
    else:
        places, position, numbers = [], 0, stream.data
        while position < len(stream) and numbers[position] >= 0:
            places.append(position)
            position += 1 + numbers[position]
        if len(places) != count or position != len(stream):
            raise ValueError("its cells are not as many as it announces")
        heads = np.array(places)
    return np.cumsum(stream[heads]), np.delete(stream, heads)


def read_legacy_vtk(source: MeshSource) -> Contents:
    cursor = Cursor(content_of(source.path).removeprefix(b"\xef\xbb\xbf").lstrip())
    cursor.line()
    title, encoding = cursor.line(), cursor.word().upper()
    if encoding not in ("ASCII", "BINARY"):
        raise ValueError("its third line is neither ASCII nor BINARY")
    cursor.is_binary = encoding == "BINARY"
    if _TIDY_WRITERS.search(title) and not (cursor.is_binary or cursor.content[-1:].isspace()):
        raise ValueError("it ends within a line")
    is_dataset, dataset = cursor.word().upper() == "DATASET", cursor.word().upper()
    if not cursor.peek():
        raise ValueError("it ends early")
    if not is_dataset or dataset not in ("UNSTRUCTURED_GRID", "POLYDATA", *_GRIDS):
        raise InputError(
            f"it holds a {show(dataset)}, and no grid; in ParaView apply Merge Blocks or Clean to "
            "Grid, and save a .vtu file"
        )
    reader = _Reader(cursor)
    while cursor.peek():
        if (key := cursor.word().upper()) not in reader.sections:
            raise ValueError(f"it has {show(key[:20])} where a keyword belongs")
        reader.sections[key](key)
    return contents_of([reader.finish(dataset)], reader.field_data, source)
