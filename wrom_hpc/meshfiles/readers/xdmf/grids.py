"""One XDMF file: its grids, and the data that they point to."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.access import content_of, numbers_in, referred_file
from wrom_hpc.meshfiles.geometry import search_tree
from wrom_hpc.meshfiles.readers.arrays import Block
from wrom_hpc.reading.text import show

# By the number that begins an element of a mixed topology. Below 4, its count of nodes follows.
_MIXED = {
    1: "vertex_0",
    2: "line_0",
    3: "polygon_0",
    4: "tri_3",
    5: "quad_4",
    6: "tet_4",
    7: "pyr_5",
    8: "wedge_6",
    9: "hex_8",
    34: "line_3",
    35: "quad_9",
    36: "tri_6",
    37: "quad_8",
    38: "tet_10",
    39: "pyr_13",
    40: "wedge_15",
    41: "wedge_18",
    48: "hex_20",
    49: "hex_24",
    50: "hex_27",
}


class XdmfFile:
    """The grids that have a topology of their own, and their data."""

    def __init__(self, path: Path) -> None:
        self.path, self.root = path, ElementTree.fromstring(content_of(path))
        self.grids = [grid for grid in self.root.iter("Grid") if grid.find("Topology") is not None]

    def _referred(self, element: Element) -> Element | None:
        """The element itself, or the one that it stands for."""
        if not (reference := element.get("Reference")):
            return element
        target = (element.text or "").strip() if reference == "XML" else reference
        return self.root.find("." + target.removeprefix("/Xdmf"))

    def _topology(self, grid: Element) -> tuple[Element, str]:
        """With its type, in small letters."""
        if (topology := self._referred(grid.findall("Topology")[0])) is None:
            raise ValueError("a Topology is missing")
        return topology, (topology.get("TopologyType") or topology.attrib["Type"]).lower()

    def item(self, owner: Element | None) -> Element:
        item = None if owner is None else owner.find("DataItem")
        if item is None or (item := self._referred(item)) is None:
            raise ValueError("a DataItem is missing")
        if len(item):
            raise InputError(
                "a DataItem of its mesh is made from others, which is not supported; in ParaView "
                "save it as a .vtu file"
            )
        return item

    def data_file(self, item: Element) -> Path | None:
        if item.get("Format", "XML") == "XML":
            return None
        name = (item.text or "").strip()
        name = name.rpartition(":")[0] if item.get("Format") == "HDF" else name
        folder = self.path.parent
        return referred_file(name, folder) or folder / PureWindowsPath(name).name

    def values(self, owner: Element | None) -> np.ndarray:
        item = self.item(owner)
        text, path = (item.text or "").strip(), self.data_file(item)
        kind = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}.get(
            item.get("DataType") or item.get("NumberType", ""), "f"
        )
        sizes = [*map(int, item.get("Dimensions", "").split())]
        if path is None:
            values = numbers_in(text)
            values = values if kind == "f" else np.where(values < 2**62, values, 0).astype(int)
        elif not path.is_file():
            raise InputError(f"its data is in {show(path.name)}, which is missing; copy that too")
        elif item.get("Format") == "HDF":
            with h5py.File(path, "r", locking=False) as file:
                values = file[text.rpartition(":")[2]][()]
        else:
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            dtype = f"{order}{kind}{item.get('Precision', '4')}"
            count = math.prod(sizes) if sizes else -1  # other arrays may follow
            values = np.fromfile(path, dtype, count, offset=int(item.get("Seek", "0")))
        return values.reshape(sizes or values.shape)

    def geometry(self, grid: Element) -> Element | None:
        """A grid's own points, or else the file's first."""
        candidates = chain(grid.findall("Geometry"), self.root.iter("Geometry"))
        return next((each for each in candidates if each.find("DataItem") is not None), None)

    def points(self, geometry: Element) -> np.ndarray:
        kind = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
        if kind not in ("XY", "XYZ"):
            raise InputError(f"its geometry is of the type {show(kind)}; write it as XY or XYZ")
        return np.pad(self.values(geometry).reshape(-1, len(kind)), [(0, 0), (0, 3 - len(kind))])

    def _attributes(self, grid: Element, named: str | None) -> list[Element]:
        """A grid's own. A time series on the file's only mesh holds results, unless `named`."""
        later = (each for each in self.root.iter("Attribute") if each.get("Name") == named)
        own = grid.findall("Attribute")
        return [*islice(later, 1), *own] if named and len(self.grids) == 1 else own

    def blocks(self, grid: Element, cell_tags: str | None = None) -> Iterator[Block]:
        topology, kind = self._topology(grid)
        if kind.endswith("mesh"):  # such as 3DSMesh
            raise InputError(
                "it holds a structured grid; in ParaView apply Clean to Grid, and save a .vtu file"
            )
        nodes = self.values(topology).astype(int) - int(topology.get("BaseOffset", "0"))
        arrays = {
            each.get("Name", ""): self.values(each)
            for each in self._attributes(grid, cell_tags)
            if each.get("Center") == "Cell" and each.find("DataItem/DataItem") is None
        }
        if kind == "mixed":
            for shape, rows, own in _unmixed(nodes.ravel()):
                yield Block(shape, own, {name: array[rows] for name, array in arrays.items()})
            return
        if nodes.ndim == 1:
            count = re.search(r"\d+$", kind) or [topology.get("NodesPerElement")]
            nodes = nodes.reshape(-1, int(count[0] or shapes.shape_called(kind).corners))
        yield Block(_shape(kind, nodes.shape[1]), nodes, arrays)

    @property
    def dimensions(self) -> set[int]:
        """Those of its elements; none if a mixed topology hides them."""
        kinds = {self._topology(grid)[1] for grid in self.grids}
        return set() if "mixed" in kinds else {_shape(kind).dimension for kind in kinds}

    @property
    def first_geometry(self) -> Element | None:
        return self.geometry(self.grids[0]) if self.grids else None

    @property
    def node_count(self) -> int | None:
        if (geometry := self.first_geometry) is None:
            return None
        return int(self.item(geometry).attrib["Dimensions"].split()[0])

    def has_points_of(self, other: "XdmfFile") -> bool:
        """Whether both have the same points, in any order, to within single precision."""
        first, second = self.first_geometry, other.first_geometry
        if first is None or second is None or self.node_count != other.node_count:
            return False
        own, theirs = self.points(first), other.points(second)
        reach = 1e-6 * np.abs(own).max()
        return np.array_equal(own, theirs) or search_tree(own).query(theirs)[0].max() <= reach


def _shape(kind: str, nodes: int = 3) -> shapes.Shape:
    return shapes.polygon(nodes) if kind == "polygon" else shapes.shape_called(kind)


def _unmixed(stream: np.ndarray) -> Iterator[tuple[shapes.Shape, list[int], np.ndarray]]:
    """Each kind of element, with its places among all, and its nodes."""
    found, position, row = defaultdict(list), 0, 0
    while position < len(stream):
        if (code := int(stream[position])) not in _MIXED:
            raise shapes.unsupported(f"elements of the XDMF type {code}")
        name, _, text = _MIXED[code].partition("_")
        start, count = position + 1 + (text == "0"), int(text) or abs(int(stream[position + 1]))
        found[name, count].append((row, start))
        position, row = start + count, row + 1
    for (name, count), pairs in found.items():
        rows, starts = zip(*pairs, strict=True)
        yield _shape(name, count), list(rows), stream[np.add.outer(starts, range(count))]
