"""Formats whose groups are integer arrays on the elements: VTK, VTU and Medit; and for XDMF."""

import io
import re
from collections.abc import Mapping, Sequence
from contextlib import redirect_stderr
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.reading.text import listing, show

_NO_TAGS = re.compile(r"gmsh:(?!physical)|vtk|(global|pedigree)\w*ids?$", re.I)
_MEDIT = {
    "edges": shapes.LINE,
    "triangles": shapes.TRIANGLE,
    "quadrilaterals": shapes.QUADRILATERAL,
    "tetrahedra": shapes.TETRAHEDRON,
    "pyramids": shapes.PYRAMID,
    "prisms": shapes.PRISM,
    "hexahedra": shapes.HEXAHEDRON,
    "hexaedra": shapes.HEXAHEDRON,
}


@dataclass(frozen=True)
class Block:
    """Elements of one shape, and arrays with a row for each."""

    shape: shapes.Shape
    nodes: np.ndarray
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)


def add_blocks(mesh: Contents, blocks: Sequence[Block], source: MeshSource) -> None:
    """Add the cells and the facets, each tagged by the array that is chosen or is the only one."""
    top, chosen = max((block.shape.dimension for block in blocks), default=0), None
    for dimension, key in (top, "cell_tags"), (top - 1, "facet_tags"):
        own = [block for block in blocks if block.shape.dimension == dimension]
        candidates = _whole_arrays(own)
        if (wanted := getattr(source, key)) is not None and wanted not in candidates:
            raise InputError(
                f"problem.{key}: it has no array {show(wanted)} of whole numbers on its "
                f"{key.partition('_')[0]}s; it has {_choices(candidates) or 'none'}"
            )
        likely = [name for name, values in candidates.items() if _may_be_tags(name, values)]
        likely = [name for name in likely if candidates[name].dtype.kind in "iu"] or likely
        likely = [name for name in likely if name in (chosen, "gmsh:physical")][:1] or likely
        chosen = wanted or (likely[0] if len(likely) == 1 else None)
        if chosen is None and likely:
            mesh.undecided[dimension] = (
                f"several of its arrays could be the {key.replace('_', ' ')}: "
                f"{_choices({name: candidates[name] for name in likely})}; choose one, as in "
                f"problem.{key} = {show(likely[0])}"
            )
        for block in own:
            values = block.arrays.get(chosen or "", np.zeros(len(block.nodes))).ravel()
            mesh.add(block.shape, block.nodes, mesh.tags_of(dimension, values))


def _whole_arrays(blocks: Sequence[Block]) -> dict[str, np.ndarray]:
    """The values that each array of whole numbers takes."""
    found = {}
    for name in dict.fromkeys(name for block in blocks for name in block.arrays):
        pairs = [(each.arrays[name], each.nodes) for each in blocks if name in each.arrays]
        if all(array.size == len(nodes) and array.dtype.kind in "iuf" for array, nodes in pairs):
            values = np.unique(np.concatenate([array.ravel() for array, _ in pairs]))
            if np.isfinite(values).all() and (values == np.rint(values)).all():
                found[name] = values
    return found


def _may_be_tags(name: str, values: np.ndarray) -> bool:
    return not _NO_TAGS.match(name) and not np.isin(values, (0, -1)).all()


def _choices(arrays: Mapping[str, np.ndarray]) -> str:
    return ", ".join(
        f"{show(name)} (with {listing([int(each) for each in values[:7]], 6)})"
        for name, values in arrays.items()
    )


def _through_meshio(source: MeshSource, module: str) -> Contents:
    import meshio

    try:
        with redirect_stderr(said := io.StringIO()):
            read = getattr(meshio, module).read(str(source.path))
    except (meshio.ReadError, KeyError) as error:
        raise InputError(
            f"meshio cannot read it ({str(error) or 'it gives no reason'}): it is truncated or "
            "damaged, or has voxels, or prisms or pyramids of the second order; write it again"
        ) from None
    if "cannot handle" in " ".join(said.getvalue().split()):  # it would drop those cells
        raise shapes.unsupported("cells of a type that meshio does not know")
    mesh = Contents()
    mesh.add_nodes(read.points)
    blocks = [
        _block(cells, {name: each[index] for name, each in read.cell_data.items()})
        for index, cells in enumerate(read.cells)
    ]
    add_blocks(mesh, blocks, source)
    for name, pair in read.field_data.items():  # as meshio keeps Gmsh's names
        if np.shape(pair) == (2,) and pair.dtype.kind in "iu":
            mesh.names[int(pair[1]), int(pair[0])] = name
    return mesh


def _block(cells: Any, arrays: dict[str, np.ndarray]) -> Block:
    if cells.type == "pixel":
        return Block(shapes.QUADRILATERAL, cells.data[:, shapes.BIT_ORDER[:4]], arrays)
    if cells.type == "polygon" and cells.data.shape[1] <= 4:
        return Block(shapes.shape_of(2, cells.data.shape[1]), cells.data, arrays)
    return Block(shapes.shape_called(cells.type.removeprefix("VTK_LAGRANGE_")), cells.data, arrays)


def read_vtu(source: MeshSource) -> Contents:
    head = source.path.read_bytes().partition(b"<AppendedData")[0]
    if b'"UnstructuredGrid"' not in head[:4096].replace(b"'", b'"') or head.count(b"<Piece") > 1:
        raise InputError(
            "it is not an unstructured grid in one piece; in ParaView apply Merge Blocks or "
            "Clean to Grid, and save a .vtu file"
        )
    del head
    return _through_meshio(source, "vtu")


def read_vtk(source: MeshSource) -> Contents:
    return _through_meshio(source, "vtk")


def read_medit(source: MeshSource) -> Contents:
    """meshio would round the text of version 1 to single precision, so it reads only binary."""
    if source.path.suffix == ".meshb":
        return _through_meshio(source, "medit")
    text = re.sub(r"#[^\n]*", "", source.path.read_text(encoding="utf-8-sig", errors="replace"))
    parts = re.split(r"(?<!\S)([A-Za-z]{3}\w*)", text)
    sections = {key.lower(): body for key, body in zip(parts[1::2], parts[2::2], strict=True)}

    def table(key: str, kind: type, width: int) -> np.ndarray:
        values: np.ndarray = np.fromstring(sections[key], kind, sep=" ")
        return values[1:].reshape(int(values[0]), width + 1)

    mesh = Contents()
    mesh.add_nodes(table("vertices", float, int(sections["dimension"]))[:, :-1])
    blocks = []
    for key in sections:
        stem, order = re.fullmatch(r"(.*?)([pq]\d)?", key).groups()  # type: ignore[union-attr]
        if shape := _MEDIT.get(stem):
            nodes = shape.second_order[key[-2] == "q" and -1] if order else shape.corners
            rows = table(key, int, nodes)
            blocks.append(Block(shape, rows[:, :-1] - 1, {"medit:ref": rows[:, -1]}))
    if "end" not in sections and not text.endswith("\n"):
        raise ValueError("it ends within a line")
    add_blocks(mesh, blocks, source)
    return mesh
