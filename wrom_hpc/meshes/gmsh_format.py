"""The syntax of Gmsh's MSH files, versions 2.2 and 4.1, as text and in binary."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.reading.text import show


@dataclass(frozen=True)
class Shape:
    """A kind of first-order element."""

    plural: str
    dimension: int
    corners: int


# By Gmsh's element type.
SHAPES = {
    15: Shape("points", 0, 1),
    1: Shape("lines", 1, 2),
    2: Shape("triangles", 2, 3),
    3: Shape("quadrilaterals", 2, 4),
    4: Shape("tetrahedra", 3, 4),
    5: Shape("hexahedra", 3, 8),
    6: Shape("prisms", 3, 6),
    7: Shape("pyramids", 3, 5),
}
_HIGHEST_TYPE = 140
_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'^\s*(\d+)\s+(\d+)\s+"(.*)"\s*$', re.MULTILINE)
_WRITE_AGAIN = "copy it again, or write it anew with `gmsh -3 -format msh41 MODEL.geo` (-2 in 2-D)"


@dataclass
class GmshFile:
    """What a file holds, in the blocks in which it came.

    Attributes:
        node_numbers, points: blocks (n,) and (n, 3).
        elements: blocks of node numbers (m, corners) with physical tags (m,), 0 for none. An
            element of several groups comes once for each.
        names: of the physical groups, by (dimension, tag).
        entities: the physical tags of each geometric entity, by (dimension, tag); 4.1 only.
        meshed: the entities that have elements; 4.1 only.
        periodic: whether the file links periodic nodes.
    """

    node_numbers: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    elements: dict[Shape, list[tuple[np.ndarray, np.ndarray]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    entities: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    meshed: set[tuple[int, int]] = field(default_factory=set)
    periodic: bool = False


class _Numbers:
    """A cursor over the numbers of a section. A kind is "int", "size" or "real"."""

    def __init__(self, content: bytes, types: dict[str, np.dtype] | None, whole: bool) -> None:
        """`whole`: the section holds only integers, which are quicker to read."""
        self.types = types
        self.content = content
        self.values = (
            np.zeros(0) if types else np.fromstring(content, int if whole else float, sep=" ")
        )
        self.position = 0

    def left(self, kind: str) -> int:
        if self.types:
            return (len(self.content) - self.position) // self.types[kind].itemsize
        return len(self.values) - self.position

    def peek(self, kind: str, count: int) -> np.ndarray:
        if not 0 <= count <= self.left(kind):
            raise ValueError("it holds fewer numbers than it announces")
        if self.types:
            values = np.frombuffer(self.content, self.types[kind], count, self.position)
        else:
            values = self.values[self.position : self.position + count]
        with np.errstate(invalid="ignore"):
            return (
                values
                if kind == "record"
                else values.astype(float if kind == "real" else int, copy=False)
            )

    def take(self, kind: str, count: int) -> np.ndarray:
        values = self.peek(kind, count)
        self.position += int(count) * (self.types[kind].itemsize if self.types else 1)
        return values

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def finish(self) -> None:
        if self.content[self.position :].strip() if self.types else self.left("real"):
            raise ValueError("it holds more numbers than it announces")


def parse_gmsh(path: Path) -> GmshFile:
    """Read a file. An InputError, without the file's name, says what is wrong with it."""
    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    if b"$MeshFormat" not in content[:4096]:
        raise InputError(_not_gmsh(path, content))
    mesh, position = GmshFile(), content.index(b"$MeshFormat")
    version, types = "", None
    while header := _SECTION.match(content, position):
        name = header.group(1).decode()
        marker = b"$End" + header.group(1)
        end = content.find(marker, header.end())
        if end < 0:
            raise InputError(f"the file is truncated: ${name} has no end; {_WRITE_AGAIN}")
        body, position = content[header.end() : end], end + len(marker)
        try:
            if name == "MeshFormat":
                version, types = _format(body)
            else:
                _read_section(mesh, name, body, version, types)
        except InputError:
            raise
        except (ValueError, OverflowError) as error:
            raise InputError(f"${name} is damaged: {error}; {_WRITE_AGAIN}") from None
    if content[position:].strip() and not mesh.elements:
        raise InputError(f"the file is truncated or damaged after byte {position}; {_WRITE_AGAIN}")
    if not mesh.points or not mesh.elements:
        lacking = "elements" if mesh.points else "nodes"
        raise InputError(
            f"it has no {lacking}: it is truncated, or was saved before meshing; {_WRITE_AGAIN}"
        )
    return mesh


def _not_gmsh(path: Path, content: bytes) -> str:
    if content.lstrip().startswith(b"$NOD"):
        return _other_version("1")
    if path.suffix.lower() in (".geo", ".step", ".stp", ".brep", ".iges", ".igs"):
        return "this is a geometry, not a mesh; mesh it with `gmsh -3 FILE` (-2 in 2-D)"
    if not content.strip():
        return f"the file is empty; {_WRITE_AGAIN}"
    return (
        "this is neither a Gmsh mesh nor a Firedrake checkpoint; if Gmsh reads it, convert it "
        "with `gmsh FILE -save -format msh41 -o NEW.msh`"
    )


def _other_version(version: str) -> str:
    return (
        f"Gmsh format {show(version)} is not supported, only 2.2 and 4.1; convert it with "
        "`gmsh FILE -save -format msh41 -o NEW.msh`"
    )


def _format(body: bytes) -> tuple[str, dict[str, np.dtype] | None]:
    """The version, and the binary types; None for a text file."""
    line, _, one = body.partition(b"\n")
    version, binary, size = line.decode("ascii").split()
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(_other_version(version))
    if binary == "0":
        return version, None
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(one[:4])
    if order is None or size not in ("4", "8"):
        raise ValueError("its binary header is not valid")
    codes = {"int": "i4", "size": f"u{size}", "real": "f8"}
    types = {kind: np.dtype(order + code) for kind, code in codes.items()}
    types["record"] = np.dtype([("number", types["int"]), ("point", types["real"], 3)])
    return version, types


def _read_section(
    mesh: GmshFile, name: str, body: bytes, version: str, types: dict[str, np.dtype] | None
) -> None:
    if name == "PhysicalNames":
        for dimension, tag, text in _NAME.findall(body.decode("utf-8", "replace")):
            mesh.names[int(dimension), int(tag)] = text
    elif name == "PartitionedEntities":
        raise InputError(
            "the mesh is partitioned; write it without -part, as it is partitioned on loading"
        )
    elif name == "Periodic":
        mesh.periodic = True
    elif version == "4.1" and name in ("Entities", "Nodes", "Elements"):
        numbers = _Numbers(body, types, name == "Elements")
        {"Entities": _entities, "Nodes": _nodes_4, "Elements": _elements_4}[name](mesh, numbers)
        numbers.finish()
    elif name in ("Nodes", "Elements"):
        count, _, rest = body.partition(b"\n")
        numbers = _Numbers(rest, types, name == "Elements")
        (_nodes_2 if name == "Nodes" else _elements_2)(mesh, numbers, int(count))
        numbers.finish()
    elif name == "ParametricNodes":
        raise InputError("it has parametric nodes; write it without -save_parametric")


def _shape(element_type: int) -> Shape:
    if element_type in SHAPES:
        return SHAPES[element_type]
    if not 0 < element_type <= _HIGHEST_TYPE:
        raise ValueError(f"there is no element type {element_type}")
    raise InputError(
        f"it has second-order or higher elements (Gmsh type {element_type}), and only first-order "
        "meshes are supported; mesh with `gmsh -order 1` (Mesh.ElementOrder = 1), and set "
        "problem.degree = 2 for a quadratic solution"
    )


def _nodes_2(mesh: GmshFile, numbers: _Numbers, count: int) -> None:
    if numbers.types:
        records = numbers.take("record", count)
        tags, points = records["number"], records["point"]
    else:
        rows = numbers.take("real", 4 * count).reshape(-1, 4)
        tags, points = np.nan_to_num(rows[:, 0]), rows[:, 1:]
    mesh.node_numbers.append(tags.astype(int))
    mesh.points.append(points.astype(float))


def _elements_2(mesh: GmshFile, numbers: _Numbers, count: int) -> None:
    """Text rows are (number, type, tag count, tags, nodes). Binary rows are (number, tags, nodes),
    in batches under a header (type, rows, tag count). Runs of like records are read at once."""
    window = 16
    while count > 0:
        head = numbers.peek("int", 3).tolist()
        element_type, rows, tags = head if numbers.types else (head[1], 1, head[2])
        shape = _shape(element_type)
        if rows < 1 or tags < 0:
            raise ValueError("a count is negative")
        width = bool(numbers.types) + tags + shape.corners
        length = 3 + rows * width
        most = max(1, min(window, count // rows, numbers.left("int") // length))
        heads = numbers.peek("int", most * length).reshape(most, length)[:, :3]
        differs = (heads != head)[:, 0 if numbers.types else 1 :].any(axis=1)
        run = int(differs.argmax()) if differs.any() else most
        block = numbers.take("int", run * length).reshape(run, length)[:, 3:].reshape(-1, width)
        physical = block[:, -shape.corners - tags] if tags else np.zeros(len(block), dtype=int)
        mesh.elements[shape].append((block[:, -shape.corners :], np.abs(physical)))
        count -= len(block)
        window = 2 * run + 16


def _entities(mesh: GmshFile, numbers: _Numbers) -> None:
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag = numbers.one("int")
            numbers.take("real", 6 if dimension else 3)
            # The sign of a physical tag gives an orientation.
            mesh.entities[dimension, tag] = abs(numbers.take("int", numbers.one("size"))).tolist()
            if dimension:
                numbers.take("int", numbers.one("size"))


def _nodes_4(mesh: GmshFile, numbers: _Numbers) -> None:
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, parametric = numbers.take("int", 3).tolist()
        count, width = numbers.one("size"), 3 + (abs(dimension) if parametric else 0)
        mesh.node_numbers.append(numbers.take("size", count))
        mesh.points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])


def _elements_4(mesh: GmshFile, numbers: _Numbers) -> None:
    for _ in range(numbers.take("size", 4)[0]):
        dimension, entity, element_type = numbers.take("int", 3).tolist()
        shape, count = _shape(element_type), numbers.one("size")
        rows = numbers.take("size", count * (1 + shape.corners)).reshape(count, 1 + shape.corners)
        if count:
            mesh.meshed.add((dimension, entity))
            for tag in mesh.entities.get((dimension, entity)) or [0]:
                mesh.elements[shape].append((rows[:, 1:], np.full(count, tag)))
