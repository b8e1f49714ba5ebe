"""XDMF files as DOLFIN, DOLFINx and meshio write them, with tags in further grids or files."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.meshfiles.geometry import search_tree
from wrom_hpc.meshfiles.readers.arrays import Block, add_blocks
from wrom_hpc.reading.text import listing, show, show_point

# By the number that begins an element of a mixed topology. Below 4, its count of nodes follows.
_MIXED = {
    1: "vertex_0",
    2: "line_0",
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
_HINTS = r"facets?|boundar(y|ies)|faces?|lines?|edges?|surfaces?|mf|mt|ft"
_LARGEST_NEIGHBOUR = 200e6


class _File:
    """The grids that have a topology of their own, and their data."""

    def __init__(self, path: Path) -> None:
        self.path, self.root = path, ElementTree.parse(path).getroot()
        self.grids = [grid for grid in self.root.iter("Grid") if grid.find("Topology") is not None]

    def item(self, owner: Element | None) -> Element:
        item = None if owner is None else owner.find("DataItem")
        if item is not None and (reference := item.get("Reference")):
            target = (item.text or "").strip() if reference == "XML" else reference
            item = self.root.find("." + target.removeprefix("/Xdmf"))
        if item is None or len(item):
            raise ValueError("a DataItem is missing, or made of others")
        return item

    def data_file(self, item: Element) -> Path | None:
        if item.get("Format", "XML") == "XML":
            return None
        name = (item.text or "").strip()
        return self.path.parent / (name.rpartition(":")[0] if item.get("Format") == "HDF" else name)

    def values(self, owner: Element | None) -> np.ndarray:
        item = self.item(owner)
        text, path = (item.text or "").strip(), self.data_file(item)
        kind = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}.get(
            item.get("DataType") or item.get("NumberType", ""), "f"
        )
        if path is None:
            values = np.fromstring(text, sep=" ")
            values = values if kind == "f" else np.where(values < 2**62, values, 0).astype(int)
        elif not path.is_file():
            raise InputError(f"its data is in {show(path.name)}, which is missing; copy that too")
        elif item.get("Format") == "HDF":
            with h5py.File(path, "r", locking=False) as file:
                values = file[text.rpartition(":")[2]][()]
        else:
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            dtype = f"{order}{kind}{item.get('Precision', '4')}"
            values = np.fromfile(path, dtype, offset=int(item.get("Seek", "0")))
        return values.reshape([int(size) for size in item.attrib["Dimensions"].split()])

    def geometry(self, grid: Element) -> Element | None:
        """A grid's own points, or else the file's first."""
        candidates = [*grid.findall("Geometry"), *self.root.iter("Geometry")]
        return next((each for each in candidates if each.find("DataItem") is not None), None)

    def points(self, geometry: Element) -> np.ndarray:
        kind = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
        if kind not in ("XY", "XYZ"):
            raise InputError(f"its geometry is of the type {show(kind)}; write it as XY or XYZ")
        return np.pad(self.values(geometry).reshape(-1, len(kind)), [(0, 0), (0, 3 - len(kind))])

    def blocks(self, grid: Element) -> Iterator[Block]:
        topology = grid.findall("Topology")[0]
        nodes = self.values(topology).astype(int) - int(topology.get("BaseOffset", "0"))
        arrays = {
            each.get("Name", ""): self.values(each)
            for each in grid.findall("Attribute")
            if each.get("Center") == "Cell"
        }
        if _kind(grid).lower() == "mixed":
            for shape, rows, own in _unmixed(nodes.ravel()):
                yield Block(shape, own, {name: array[rows] for name, array in arrays.items()})
            return
        shape = shapes.shape_called(_kind(grid))
        if nodes.ndim == 1:
            count = re.search(r"\d+$", _kind(grid)) or [topology.get("NodesPerElement")]
            nodes = nodes.reshape(-1, int(count[0] or shape.corners))
        yield Block(shape, nodes, arrays)

    @property
    def dimensions(self) -> set[int]:
        """Those of its elements; none if a mixed topology hides them."""
        if any(_kind(grid).lower() == "mixed" for grid in self.grids):
            return set()
        return {shapes.shape_called(_kind(grid)).dimension for grid in self.grids}

    @property
    def node_count(self) -> int | None:
        geometry = self.geometry(self.grids[0])
        if geometry is None:
            return None
        return int(self.item(geometry).attrib["Dimensions"].split()[0])


def _kind(grid: Element) -> str:
    topology = grid.findall("Topology")[0]
    return topology.get("TopologyType") or topology.attrib["Type"]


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
        yield shapes.shape_called(name), list(rows), stream[np.add.outer(starts, range(count))]


def _facet_files(source: MeshSource, main: _File) -> list[Path]:
    """The neighbours that may hold this mesh's facets: by their name, or else by their nodes."""
    if source.facet_file is not None:
        return [source.facet_file]
    if len(main.dimensions) > 1:
        return []
    stem = re.escape(re.sub(r"[_-](mesh|domains?|cells|volumes?)$", "", source.path.stem))
    pattern = rf"{stem}(_mesh)?[_.-]?({_HINTS})(_regions?|_mesh|_tags)?|({_HINTS})[_-]{stem}"
    by_name, by_nodes = [], []
    for path in sorted(source.path.parent.glob("*.x*mf")):
        if path == source.path or path.stat().st_size > _LARGEST_NEIGHBOUR:
            continue
        with suppress(OSError, ValueError, KeyError, ElementTree.ParseError, InputError):
            other = _File(path)
            is_named = bool(re.fullmatch(pattern, path.stem, re.I))
            if main.dimensions and {each + 1 for each in other.dimensions} == main.dimensions:
                by_name += [path] * is_named
                by_nodes += [path] * (other.node_count in (main.node_count, None))
            elif not (main.dimensions and other.dimensions):
                by_name += [path] * is_named
    return by_name or by_nodes


def xdmf_companions(source: MeshSource) -> list[Path]:
    """The other files that the mesh is read from."""
    main = _File(source.path)
    facets = _facet_files(source, main)
    files = [main, *map(_File, facets if len(facets) == 1 else ())]
    items = [(file, item) for file in files for item in file.root.iter("DataItem")]
    data = (file.data_file(item) for file, item in items if not item.get("Reference"))
    return list(dict.fromkeys([*(file.path for file in files[1:]), *filter(None, data)]))


def _renumbered(block: Block, own: np.ndarray, points: np.ndarray, name: str) -> Block:
    """A block on the points `own`, by the numbers of the same places among `points`."""
    if np.array_equal(own, points):
        return block
    used, places = np.unique(block.nodes, return_inverse=True)
    distances, nearest = search_tree(points).query(own[used], 2)
    if (astray := distances[:, 0] > 0.01 * distances[:, 1]).any():
        raise InputError(
            f"{name} has a node at {show_point(own[used[astray.argmax()]])} that the mesh lacks; "
            "write one mesh, and give the file of its own facets as problem.facet_file"
        )
    return Block(block.shape, nearest[places.reshape(block.nodes.shape), 0], block.arrays)


def read_xdmf(source: MeshSource) -> Contents:
    mesh, main = Contents(), _File(source.path)
    first = main.geometry(main.grids[0]) if main.grids else None
    if first is None:
        raise InputError("it holds no grid with points and cells; write the mesh itself to it")
    mesh.add_nodes(points := main.points(first))
    facets, blocks = _facet_files(source, main), []
    for file in (main, *map(_File, facets if len(facets) == 1 else ())):
        for grid in file.grids:
            geometry, own = file.geometry(grid), list(file.blocks(grid))
            if geometry is not None and geometry is not first:
                places = file.points(geometry)
                own = [_renumbered(each, places, points, file.path.name) for each in own]
            blocks += own
    add_blocks(mesh, blocks, source)
    if len(facets) > 1:
        mesh.undecided[mesh.dimension - 1] = (
            f"its facets could be in {listing([path.name for path in facets])}; choose one, as "
            f"in problem.facet_file = {show(facets[0].name)}"
        )
    return mesh
