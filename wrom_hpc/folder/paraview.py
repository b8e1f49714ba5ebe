"""Functions for ParaView: a .vtu piece per rank, and the .pvtu file that joins them.

Firedrake's own writer needs the VTK package, which its installations usually lack.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import firedrake
import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.files import atomic
from wrom_hpc.meshfiles.geometry import Plane
from wrom_hpc.runtime.collective import collectively, on_root

# By cell: VTK's linear and quadratic types, and the vertices and edges in its order.
_CELLS = {
    "interval": (3, 21, (0, 1), [(0, 1)]),
    "triangle": (5, 22, (0, 1, 2), [(0, 1), (1, 2), (0, 2)]),
    "tetrahedron": (10, 24, (0, 1, 2, 3), [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]),
    "quadrilateral": (9, 0, (0, 1, 3, 2), []),
    "hexahedron": (12, 0, (0, 1, 3, 2, 4, 5, 7, 6), []),
}
# By cell: the vertices that span it from its first, and the order that mirrors its vertices.
_MIRRORS = {
    "triangle": ((1, 2), (0, 2, 1)),
    "tetrahedron": ((1, 2, 3), (0, 2, 1, 3)),
    "quadrilateral": ((1, 3), (0, 3, 2, 1)),
    "hexahedron": ((1, 3, 4), (0, 3, 2, 1, 4, 7, 6, 5)),
}
_OPENING = '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
_TYPES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}


def can_draw(space: Any) -> bool:
    return not space.extruded and space.mesh().ufl_cell().cellname in _CELLS


class Drawing:
    """The linear or quadratic Lagrange space in which functions of `space` are drawn.

    Attributes:
        points: (nodes, dimension), of this rank with its halo.
        cells: (owned cells, nodes per cell) in VTK's order, vertices first.
    """

    def __init__(self, space: Any) -> None:
        if not can_draw(space):
            raise InputError("ParaView files cannot be written for extruded meshes")
        mesh, element = space.mesh(), space.ufl_element()
        linear, quadratic, vertices, edges = _CELLS[mesh.ufl_cell().cellname]
        degree = 2 if quadratic and element.embedded_superdegree > 1 else 1
        scalar = firedrake.FunctionSpace(mesh, "CG", degree)
        self.space = space
        if element.family() not in ("Lagrange", "Q") or element.degree() != degree:
            self.space = firedrake.TensorFunctionSpace(mesh, "CG", degree, shape=space.value_shape)
            self.space = self.space if space.value_shape else scalar
        positions = firedrake.VectorFunctionSpace(mesh, "CG", degree)
        coordinates = mesh.coordinates
        if coordinates.function_space() != positions:
            coordinates = firedrake.Function(positions).interpolate(coordinates)
        self.points = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        nodes, topology = scalar.finat_element.entity_dofs(), scalar.finat_element.cell.topology
        order = [nodes[0][vertex][0] for vertex in vertices]
        if degree == 2:
            numbers = {ends: number for number, ends in topology[1].items()}
            order += [nodes[1][numbers[edge]][0] for edge in edges]
        self.cells = scalar.cell_node_map().values[:, order]
        self.cell_type = quadratic if degree == 2 else linear
        if mesh.geometric_dimension == mesh.topological_dimension > 1:
            self._orient(*_MIRRORS[mesh.ufl_cell().cellname], edges if degree == 2 else [])

    def _orient(self, spanning: Sequence[int], mirror: Sequence[int], edges: list[Any]) -> None:
        """Mirror the cells that Firedrake holds inside out; VTK gives those a negative volume."""
        first = self.points[self.cells[:, 0]]
        a, b, *c = ((self.points[self.cells[:, k]] - first).T for k in spanning)
        volumes = (np.cross(a, b, axis=0) * c[0]).sum(axis=0) if c else a[0] * b[1] - a[1] * b[0]
        middles = [edges.index(tuple(sorted(mirror[end] for end in edge))) for edge in edges]
        order = [*mirror, *(len(mirror) + middle for middle in middles)]
        self.cells = np.where((volumes < 0)[:, None], self.cells[:, order], self.cells)

    def convert(self, function: Any) -> Any:
        """`function` in the drawing's space. Collective."""
        if function.function_space() == self.space:
            return function
        return firedrake.Function(self.space, name=function.name()).interpolate(function)

    def values(self, function: Any) -> np.ndarray:
        """The values at `points`, (nodes, components). Collective."""
        return self.convert(function).dat.data_ro_with_halos.reshape(-1, self.space.block_size)


def _padded(values: np.ndarray, width: int) -> np.ndarray:
    return np.pad(values, [(0, 0), (0, width - values.shape[1])])


def _write_piece(path: Path, sections: dict[str, dict[str, np.ndarray]], cells: int) -> None:
    points = len(sections["Points"]["points"])
    lines, offset = [], 0
    for section, arrays in sections.items():
        lines.append(f"<{section}>")
        for name, array in arrays.items():
            lines.append(f'<DataArray {_about(name, array)} format="appended" offset="{offset}"/>')
            offset += 8 + array.nbytes
        lines.append(f"</{section}>")
    with atomic(path) as partial, partial.open("wb") as file:
        file.write(
            (
                _OPENING.format("UnstructuredGrid")
                + f'<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'
                + "\n".join(lines)
                + '\n</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
            ).encode()
        )
        for arrays in sections.values():
            for array in arrays.values():
                file.write(array.nbytes.to_bytes(8, "little") + array.tobytes())
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _about(name: str, array: np.ndarray) -> str:
    width = array.shape[1] if array.ndim == 2 else 1
    return f'type="{_TYPES[array.dtype.str]}" Name={quoteattr(name)} NumberOfComponents="{width}"'


def _write_index(path: Path, sections: dict[str, dict[str, Any]], pieces: Sequence[str]) -> None:
    lines = ['<PUnstructuredGrid GhostLevel="0">']
    for section in ("Points", "PointData"):
        arrays = [f"<PDataArray {_about(*item)}/>" for item in sections[section].items()]
        lines += [f"<P{section}>", *arrays, f"</P{section}>"]
    lines += [f"<Piece Source={quoteattr(piece)}/>" for piece in pieces]
    lines += ["</PUnstructuredGrid>", "</VTKFile>", ""]
    with atomic(path) as partial:
        partial.write_text(_OPENING.format("PUnstructuredGrid") + "\n".join(lines), "utf-8")


def piece_names(path: Path, ranks: int) -> list[str]:
    return [f"{path.stem}-{rank}.vtu" for rank in range(ranks)]


def write_paraview(
    path: Path, drawing: Drawing, functions: Iterable[Any], plane: Plane | None = None
) -> None:
    """Write functions under their names to `path`, a .pvtu file, and its pieces. Collective."""
    comm, (cells, width) = drawing.space.comm, drawing.cells.shape
    data = {function.name(): drawing.values(function) for function in functions}
    sections = {
        "Points": {
            "points": plane.embedded(drawing.points) if plane else _padded(drawing.points, 3)
        },
        "Cells": {
            "connectivity": drawing.cells.astype("<i8").ravel(),
            "offsets": width * np.arange(1, cells + 1, dtype="<i8"),
            "types": np.full(cells, drawing.cell_type, dtype="u1"),
        },
        # ParaView takes only arrays of three components for vectors.
        "PointData": {n: _padded(v, 3) if v.shape[1] == 2 else v for n, v in data.items()},
    }
    pieces = piece_names(path, comm.size)
    with collectively(comm):
        _write_piece(path.with_name(pieces[comm.rank]), sections, cells)
    on_root(comm, lambda: _write_index(path, sections, pieces))
