"""Medit's files, as text and in binary. An element's reference is its tag."""

import re

import numpy as np
from numpy.typing import DTypeLike

from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.access import content_of, numbers_in
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.meshfiles.readers.arrays import Block, add_blocks

# By keyword: its code in a binary file, the shape, and the number of nodes.
_ELEMENTS = {
    "edges": (5, shapes.LINE, 2),
    "triangles": (6, shapes.TRIANGLE, 3),
    "quadrilaterals": (7, shapes.QUADRILATERAL, 4),
    "tetrahedra": (8, shapes.TETRAHEDRON, 4),
    "pyramids": (49, shapes.PYRAMID, 5),
    "prisms": (9, shapes.PRISM, 6),
    "pentahedra": (9, shapes.PRISM, 6),
    "hexahedra": (10, shapes.HEXAHEDRON, 8),
    "hexaedra": (10, shapes.HEXAHEDRON, 8),
    "edgesp2": (25, shapes.LINE, 3),
    "trianglesp2": (24, shapes.TRIANGLE, 6),
    "quadrilateralsq2": (27, shapes.QUADRILATERAL, 9),
    "tetrahedrap2": (30, shapes.TETRAHEDRON, 10),
    "pyramidsp2": (87, shapes.PYRAMID, 14),
    "prismsp2": (86, shapes.PRISM, 18),
    "hexahedraq2": (33, shapes.HEXAHEDRON, 27),
}
_BY_CODE = {code: (shape, nodes) for code, shape, nodes in _ELEMENTS.values()}
_DIMENSION, _VERTICES, _END = 3, 4, 54
_HIGHER_ORDERS = (*range(88, 94), *range(96, 104))


def _block(shape: shapes.Shape, rows: np.ndarray) -> Block:
    return Block(shape, rows[:, :-1] - 1, {"medit:ref": rows[:, -1]})


def _higher_order() -> Exception:
    return shapes.unsupported("elements of the third or a higher order")


def read_medit(source: MeshSource) -> Contents:
    text = content_of(source.path).decode("utf-8-sig", "replace")
    text = re.sub(r'#[^\r\n]*|"[^"\n]*"', "", text)  # comments, and the names that FreeFEM writes
    parts = re.split(r"(?<!\S)([A-Za-z]{3}\w*)", text)
    sections = [(key.lower(), body) for key, body in zip(parts[1::2], parts[2::2], strict=True)]
    single = dict(sections)

    def table(key: str, body: str, kind: type, *widths: int) -> np.ndarray:
        """Rows of one of the widths, and a reference."""
        values = numbers_in(body, kind)
        for width in widths:
            if len(values) == 1 + values[:1].sum() * (width + 1):
                return values[1:].reshape(-1, width + 1)
        raise ValueError(f"its {key} are not as many as it announces")

    mesh, blocks = Contents(), []
    points = table("vertices", single["vertices"], float, int(single["dimension"]))[:, :-1]
    mesh.add_nodes(points)
    for key, body in sections:
        if key in _ELEMENTS:
            _, shape, nodes = _ELEMENTS[key]
            # Gmsh lists second-order quadrilaterals and hexahedra under the plain keyword.
            blocks.append(_block(shape, table(key, body, int, nodes, *shape.second_order)))
        elif re.fullmatch(r"[a-z]+[pq][3-9]", key) and key[:-2] in _ELEMENTS:
            raise _higher_order()
    add_blocks(mesh, blocks, source)
    if "end" not in single:  # which some programs leave out
        if not text.endswith("\n"):
            raise ValueError("it ends within a line")
        used = [each.nodes.ravel() for each in blocks if each.shape.dimension == mesh.dimension]
        if mesh.dimension < 2 or len(np.unique(np.concatenate(used))) < len(points):
            raise ValueError("it has no End, and has vertices that are in no cell")
    return mesh


def read_binary_medit(source: MeshSource) -> Contents:
    """Each keyword is a code, the position of the next keyword, and its data."""
    content, position = content_of(source.path), 4
    order = "<" if content[0] else ">"

    def take(kind: DTypeLike, count: int = 1) -> np.ndarray:
        nonlocal position
        if not 0 <= count * np.dtype(kind).itemsize <= len(content) - position:
            raise ValueError("it ends before its last keyword")
        values = np.frombuffer(content, kind, count, position)
        position += values.nbytes
        return values

    version = int(take(word := f"{order}i4")[0])
    real = f"{order}f{4 if version == 1 else 8}"
    address, whole = (f"{order}i{8 if version >= first else 4}" for first in (3, 4))
    mesh, blocks, dimension = Contents(), [], 3
    while (code := int(take(word)[0])) != _END:
        following = int(take(address)[0])
        if code == _DIMENSION:
            dimension = int(take(word)[0])
        elif code == _VERTICES:
            record = np.dtype([("point", real, dimension), ("reference", whole)])
            mesh.add_nodes(take(record, int(take(whole)[0]))["point"])
        elif code in _BY_CODE:
            shape, nodes = _BY_CODE[code]
            rows = take(whole, int(take(whole)[0]) * (nodes + 1))
            blocks.append(_block(shape, rows.reshape(-1, nodes + 1)))
        elif code in _HIGHER_ORDERS:
            raise _higher_order()
        elif following < position:
            raise ValueError("a keyword points backwards")
        else:
            position = following
    add_blocks(mesh, blocks, source)
    return mesh
