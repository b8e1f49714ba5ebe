"""The syntax of Gmsh's MSH files, versions 2.2 and 4.0 to 4.2, as text and in binary."""

import re
from dataclasses import dataclass, field

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.access import content_of, numbers_in
from wrom_hpc.meshfiles.contents import UNTAGGED, Contents, MeshSource
from wrom_hpc.meshfiles.legend import decoded
from wrom_hpc.reading.text import show

# By Gmsh's element type: the shape, and the number of nodes.
_TYPES = {
    15: (shapes.POINT, 1),
    1: (shapes.LINE, 2),
    8: (shapes.LINE, 3),
    2: (shapes.TRIANGLE, 3),
    9: (shapes.TRIANGLE, 6),
    **{key: (shapes.QUADRILATERAL, nodes) for key, nodes in ((3, 4), (16, 8), (10, 9))},
    4: (shapes.TETRAHEDRON, 4),
    11: (shapes.TETRAHEDRON, 10),
    **{key: (shapes.HEXAHEDRON, nodes) for key, nodes in ((5, 8), (17, 20), (12, 27))},
    **{key: (shapes.PRISM, nodes) for key, nodes in ((6, 6), (18, 15), (13, 18))},
    **{key: (shapes.PYRAMID, nodes) for key, nodes in ((7, 5), (19, 13), (14, 14))},
}
_ENTITIES = {2: "Surface", 3: "Volume"}
_HIGHEST_TYPE = 140
# As for Gmsh, lines between the sections are comments.
_SECTION = re.compile(rb"(?:[^$]*\n)?[ \t]*\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'^[ \t]*(?:(\d+)[ \t]+)?(\d+)[ \t]+"(.*)"\s*$', re.MULTILINE)
_PARAMETRIC = "it has parametric nodes; write it without -save_parametric"
_JOINING = "in Gmsh with BooleanFragments, and mesh again"
_WRITE_AGAIN = "copy it again, or write it anew with `gmsh -3 -format msh41 MODEL.geo` (-2 in 2-D)"


@dataclass
class GmshFile(Contents):
    """With the physical tags of each geometric entity, and those that have elements; from 4.0."""

    entities: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    meshed: set[tuple[int, int]] = field(default_factory=set)


class _Numbers:
    """A cursor over the numbers of a section. A kind is "int", "size" or "real"."""

    def __init__(self, content: bytes, types: dict[str, np.dtype] | None, whole: bool) -> None:
        """`whole`: the section holds only integers, which are quicker to read."""
        self.types = types
        self.content = content
        self.values = np.zeros(0) if types else numbers_in(content, int if whole else float)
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


def read_gmsh(source: MeshSource) -> Contents:
    content = content_of(source.path).removeprefix(b"\xef\xbb\xbf")
    if content.lstrip().startswith(b"$NOD"):
        raise InputError(_other_version("1"))
    mesh, position = GmshFile(joining=_JOINING), content.index(b"$MeshFormat")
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
    if (dimension := mesh.dimension) < 2:
        raise shapes.only_lower_cells(
            max(mesh.elements, key=lambda shape: shape.dimension).plural,
            "Gmsh saves only what is in a physical group: add a Physical Surface or Volume, and "
            "mesh with `gmsh -2` or -3",
        )
    _keep_group_zero(mesh)
    lost = [tag for d, tag in mesh.entities if d == dimension and (d, tag) not in mesh.meshed]
    if lost and any(mesh.entities.values()) and (kind := _ENTITIES.get(dimension)):
        mesh.doubts.append(
            f"{kind} {', '.join(map(str, lost[:10]))} has no cells and is left out, as Gmsh "
            f"saves only what is in a physical group; to keep it, add a Physical {kind}"
        )
    return mesh


def _keep_group_zero(mesh: GmshFile) -> None:
    """Converters may name facets with the tag 0. They are not the boundary that is in no group."""
    dimension = mesh.dimension - 1
    if name := mesh.names.pop((dimension, UNTAGGED), ""):
        for shape, blocks in mesh.elements.items():
            for nodes, tags in list(blocks) if shape.dimension == dimension else ():
                mesh.add(shape, nodes[tags == UNTAGGED], mesh.numbered(dimension, 0, name))


def _other_version(version: str) -> str:
    return (
        f"Gmsh format {show(version)} is not supported, only 2.2 and 4.0 to 4.2; convert it with "
        "`gmsh FILE -save -format msh41 -o NEW.msh`"
    )


def _format(body: bytes) -> tuple[str, dict[str, np.dtype] | None]:
    """The version, and the binary types; None for a text file."""
    line, _, one = body.partition(b"\n")
    version, binary, size = line.decode("ascii").split()
    version = f"{float(version):g}"  # Netgen writes 2.000000
    if version not in ("2", "2.1", "2.2", "4", "4.1", "4.2"):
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
        for dimension, tag, text in _NAME.findall(decoded(body)):
            for own in [int(dimension)] if dimension else range(4):  # version 2.0 gives none
                mesh.names[own, int(tag)] = text
    elif name == "PartitionedEntities":
        raise InputError(
            "the mesh is partitioned; write it without -part, as it is partitioned on loading"
        )
    elif name == "Polytopes":
        raise shapes.unsupported("polygons or polyhedra")
    elif name == "Periodic" and body.strip() != b"0":
        mesh.doubts.append("its periodic links are ignored; those sides are ordinary boundaries")
    elif version.startswith("4") and name in ("Entities", "Nodes", "Elements"):
        numbers = _Numbers(body, types, name == "Elements")
        read = {"Entities": _entities, "Nodes": _nodes_4, "Elements": _elements_4}[name]
        read(mesh, numbers, version)
        numbers.finish()
    elif name in ("Nodes", "Elements"):
        count, _, rest = body.partition(b"\n")
        numbers = _Numbers(rest, types, name == "Elements")
        (_nodes_2 if name == "Nodes" else _elements_2)(mesh, numbers, int(count))
        numbers.finish()
    elif name == "ParametricNodes":
        raise InputError(_PARAMETRIC)


def _shape(element_type: int) -> tuple[shapes.Shape, int]:
    if element_type in _TYPES:
        return _TYPES[element_type]
    if not 0 < element_type <= _HIGHEST_TYPE:
        raise ValueError(f"there is no element type {element_type}")
    raise InputError(
        f"it has elements of the third or a higher order (Gmsh type {element_type}); mesh with "
        "`gmsh -order 1` (Mesh.ElementOrder = 1), and set problem.degree = 2 for a quadratic "
        "solution"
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
        shape, nodes = _shape(element_type)
        if rows < 1 or tags < 0:
            raise ValueError("a count is negative")
        width = bool(numbers.types) + tags + nodes
        length = 3 + rows * width
        most = max(1, min(window, count // rows, numbers.left("int") // length))
        heads = numbers.peek("int", most * length).reshape(most, length)[:, :3]
        differs = (heads != head)[:, 0 if numbers.types else 1 :].any(axis=1)
        run = int(differs.argmax()) if differs.any() else most
        block = numbers.take("int", run * length).reshape(run, length)[:, 3:].reshape(-1, width)
        physical = block[:, -nodes - tags] if tags else np.zeros(len(block), dtype=int)
        mesh.add(shape, block[:, -nodes:], np.abs(physical))
        count -= len(block)
        window = 2 * run + 16


def _entities(mesh: GmshFile, numbers: _Numbers, version: str) -> None:
    """In version 4.0 points have boxes too."""
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag = numbers.one("int")
            numbers.take("real", 6 if dimension or version == "4" else 3)
            # The sign of a physical tag gives an orientation.
            mesh.entities[dimension, tag] = abs(numbers.take("int", numbers.one("size"))).tolist()
            if dimension:
                numbers.take("int", numbers.one("size"))
            if dimension and version == "4.2":  # the dimension and tag of each embedded entity
                numbers.take("int", 2 * numbers.one("size"))


def _nodes_4(mesh: GmshFile, numbers: _Numbers, version: str) -> None:
    is_old = version == "4"
    for _ in range(numbers.take("size", 2 if is_old else 4)[0]):
        head, count = numbers.take("int", 3).tolist(), numbers.one("size")
        if is_old and head[2]:
            raise InputError(_PARAMETRIC)
        if is_old:
            _nodes_2(mesh, numbers, count)
            continue
        width = 3 + (abs(head[0]) if head[2] else 0)
        mesh.node_numbers.append(numbers.take("size", count))
        mesh.points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])


def _elements_4(mesh: GmshFile, numbers: _Numbers, version: str) -> None:
    is_old = version == "4"
    for _ in range(numbers.take("size", 2 if is_old else 4)[0]):
        dimension, entity, element_type = numbers.take("int", 3).tolist()
        if is_old:
            dimension, entity = entity, dimension
        (shape, nodes), count = _shape(element_type), numbers.one("size")
        rows = numbers.take("int" if is_old else "size", count * (1 + nodes))
        if count:
            mesh.meshed.add((dimension, entity))
            for tag in mesh.entities.get((dimension, entity)) or [UNTAGGED]:
                mesh.add(shape, rows.reshape(count, -1)[:, 1:], tag)
