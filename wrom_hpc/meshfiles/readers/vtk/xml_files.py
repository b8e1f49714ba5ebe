"""VTK's XML files of unstructured grids and of polygonal data, whole or in pieces."""

import base64
import re
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.access import content_of, numbers_in, opened, referred_file
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.meshfiles.readers.vtk.compression import UNPACKERS
from wrom_hpc.meshfiles.readers.vtk.pieces import POLYGONAL, CellList, Piece, contents_of
from wrom_hpc.reading.text import show

_KINDS = ("UnstructuredGrid", "PolyData")
_POLYGONAL = ("Verts", "Lines", "Polys", "Strips")
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_APPENDED = re.compile(rb"(<AppendedData\b[^>]*)>\s*_")

# Gives so many further bytes of an array's binary data.
Stream = Callable[[int], bytes]


def _raw_stream(content: bytes, position: int) -> Stream:
    def take(count: int) -> bytes:
        nonlocal position
        position += count
        if position > len(content):
            raise ValueError("an array ends early")
        return content[position - count : position]

    return take


def _base64_stream(content: bytes, position: int) -> Stream:
    """A header may be encoded with its data or by itself, so padding can come anywhere."""
    letters, rest = _raw_stream(content, position), b""

    def take(count: int) -> bytes:
        nonlocal rest
        while len(rest) < count:
            text = letters(4 * -((len(rest) - count) // 3))
            runs = re.findall(rb"[^=]+=*", text) if b"=" in text[:-2] else [text]
            rest += b"".join(base64.b64decode(run, validate=True) for run in runs)
        wanted, rest = rest[:count], rest[count:]
        return wanted

    return take


class _File:
    """An XML file. Raw appended data are no XML, so they are left out of its tree."""

    def __init__(self, path: Path) -> None:
        self.path, self.content = path, content_of(path)
        text = self.content
        if appended := _APPENDED.search(text):
            if b"</AppendedData>" not in text[-1024:]:
                raise ValueError("its appended data have no end")
            self.start, text = appended.end(), text[: appended.end(1)] + b"/></VTKFile>"
        if not text.isascii() and not re.match(rb"[^>]*encoding", text):
            text = text.decode("utf-8-sig", "replace").encode()  # names in a code page
        self.root = ElementTree.fromstring(text.lstrip())
        self.kind = self.root.attrib["type"]
        if self.kind == "Collection" and (first := self.root.find("*/DataSet[@file]")) is not None:
            raise InputError(
                f"it only lists other files; name one of those, such as {show(first.get('file'))}"
            )
        if self.kind not in _KINDS and self.kind[1:] not in _KINDS:
            raise InputError(
                f"it holds a {show(self.kind)}, and no unstructured grid; in ParaView apply Merge "
                "Blocks or Clean to Grid, and save a .vtu file"
            )
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self.order)  # type: ignore[arg-type]

    def _unpacked(self, stream: Stream) -> bytes:
        """Plain data follow their size. Compressed blocks follow their count, the sizes of a
        whole one and of the last one, and the size of each in the file."""
        size = self._dtype(self.root.get("header_type", "UInt32"))

        def sizes(count: int) -> list[int]:
            return np.frombuffer(stream(count * size.itemsize), size).tolist()

        if not (compressor := self.root.get("compressor")):
            return stream(sizes(1)[0])
        if compressor not in UNPACKERS:
            raise InputError(f"it is compressed by {show(compressor)}; save it with ZLib")
        count, _, _ = sizes(3)
        return b"".join([UNPACKERS[compressor](stream(each)) for each in sizes(count)])

    def values(self, array: Element) -> np.ndarray:
        dtype, layout = self._dtype(array.attrib["type"]), array.get("format", "ascii")
        text = " ".join(filter(None, [array.text, *(child.tail for child in array)]))
        if layout == "ascii":
            return numbers_in(text, float if dtype.kind == "f" else int)
        if layout == "appended":
            is_raw = self.root.findall("AppendedData")[0].get("encoding") == "raw"
            position = self.start + int(array.attrib["offset"])
            stream = (_raw_stream if is_raw else _base64_stream)(self.content, position)
        elif text.strip():
            stream = _base64_stream("".join(text.split()).encode(), 0)
        else:
            return np.zeros(0, dtype.name)
        return np.frombuffer(self._unpacked(stream), dtype).astype(dtype.name)

    def scalars(self, owner: Element | None) -> dict[str, np.ndarray]:
        """The arrays of one number a row, by name. Strings, bits and vectors make no groups."""
        return {
            each.get("Name", ""): self.values(each)
            for each in ([] if owner is None else owner)
            if _NUMERIC.fullmatch(each.get("type", ""))
            and int(each.get("NumberOfComponents") or 1) == 1
        }

    def _cells(self, owner: Element, count: int, kind: int | None = None) -> CellList:
        arrays = {each.get("Name"): each for each in owner}
        types = self.values(arrays["types"]) if kind is None else np.full(count, kind)
        ends = self.values(arrays["offsets"])
        if len(types) != count:
            raise ValueError(f"it has {len(types)} cells, but announces {count}")
        return CellList(types, ends[len(ends) > count :], self.values(arrays["connectivity"]))

    def _piece(self, element: Element) -> Piece:
        if not (count := int(element.attrib["NumberOfPoints"])):
            return Piece(np.zeros((0, 3)))
        array = element.findall("Points/*")[0]
        points = self.values(array).reshape(count, int(array.get("NumberOfComponents", 3)))
        is_single_text = (array.get("type"), array.get("format", "ascii")) == ("Float32", "ascii")
        piece = Piece(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), is_single_text)
        for tag, kind in ("Cells", None), *zip(_POLYGONAL, POLYGONAL, strict=True):
            if count := int(element.get(f"NumberOf{tag}", 0)):
                piece.lists.append(self._cells(element.findall(tag)[0], count, kind))
        piece.arrays = self.scalars(element.find("CellData")) if piece.lists else {}
        return piece

    def sources(self) -> list[Path]:
        """The files that hold the pieces of a parallel file."""
        paths = []
        for name in filter(None, (each.get("Source") for each in self.root.findall("*/Piece"))):
            if (path := referred_file(name, self.path.parent)) is None:
                raise InputError(f"its piece {show(name)} is missing; copy that too")
            paths.append(path)
        return paths

    def pieces(self) -> list[Piece]:
        return [self._piece(each) for each in self.root.findall("*/Piece[@NumberOfPoints]")]


def piece_files(source: MeshSource) -> list[Path]:
    with opened(source.path) as stream:
        is_parallel = re.search(rb"<P(UnstructuredGrid|PolyData)\b", stream.read(4096))
    return _File(source.path).sources() if is_parallel else []


def read_xml_vtk(source: MeshSource) -> Contents:
    file = _File(source.path)
    pieces = file.pieces()
    for path in file.sources():
        try:
            pieces += _File(path).pieces()
        except InputError:
            raise
        except (ValueError, ElementTree.ParseError) as error:
            raise ValueError(f"in its piece {path.name}: {error}") from None
    return contents_of(pieces, file.scalars(file.root.find("*/FieldData")), source)
