"""A body as a file of each format, by meshio where that can write its groups."""

import io
from contextlib import redirect_stderr
from dataclasses import dataclass

import meshio
import numpy as np
from scipy.io import netcdf_file

# By (dimension, corners): meshio's name, Gmsh's type, and Abaqus's.
_KINDS = {
    (1, 2): ("line", 1, "DC1D2"),
    (2, 3): ("triangle", 2, "DC2D3"),
    (2, 4): ("quad", 3, "DC2D4"),
    (3, 4): ("tetra", 4, "DC3D4"),
    (3, 5): ("pyramid", 7, "DC3D5"),
    (3, 6): ("wedge", 6, "DC3D6"),
    (3, 8): ("hexahedron", 5, "DC3D8"),
}
# Each side's corners, counted from 1 as in the manuals of Abaqus and of Exodus.
_PLANE = {(2, 3): "12 23 31", (2, 4): "12 23 34 41"}
ABAQUS_SIDES = _PLANE | {
    (3, 4): "123 142 243 341",
    (3, 5): "1234 152 253 354 451",
    (3, 6): "123 465 1452 2563 3641",
    (3, 8): "1234 5876 1562 2673 3784 4851",
}
EXODUS_SIDES = _PLANE | {
    (3, 4): "124 234 143 132",
    (3, 5): "125 235 345 415 1432",
    (3, 6): "1254 2365 1463 132 456",
    (3, 8): "1265 2376 3487 1584 1432 5678",
}
_VTK_EDGES = {2: "12", 3: "12 23 31", 4: "12 23 31 14 24 34"}


def corner_lists(text):
    return [[int(digit) - 1 for digit in word] for word in text.split()]


@dataclass(frozen=True)
class Drawing:
    """`points` (n, 3); blocks (tag, corners) of cells of `dimension`, and of facets."""

    dimension: int
    points: np.ndarray
    cells: list
    facets: list

    def blocks(self):
        """(dimension, tag, corners), the facets first."""
        return [(self.dimension - 1, *each) for each in self.facets] + [
            (self.dimension, *each) for each in self.cells
        ]

    def sides(self, table):
        """By facet tag: each facet's cell, counted from 1 over all blocks, and its side from 1."""
        owners, first = {}, 1
        for _, rows in self.cells:
            for number, side in enumerate(corner_lists(table[self.dimension, rows.shape[1]]), 1):
                keys = map(frozenset, rows[:, side].tolist())
                owners |= {key: (cell, number) for cell, key in enumerate(keys, first)}
            first += len(rows)
        found = {}
        for tag, rows in self.facets:
            found.setdefault(tag, []).extend(owners[frozenset(row)] for row in rows.tolist())
        return found

    def for_meshio(self, name, blocks=None, second_order=False):
        """With one block for each kind of element, and the tags in the array `name`."""
        points, kinds = self.points, {}
        for dimension, tag, rows in blocks or self.blocks():
            kind = _KINDS[dimension, rows.shape[1]][0]
            if second_order:  # each element gets its own middle nodes, which no reader minds
                middles = self.points[rows[:, corner_lists(_VTK_EDGES[rows.shape[1]])]].mean(axis=2)
                numbers = len(points) + np.arange(middles[..., 0].size).reshape(len(rows), -1)
                points, rows = np.vstack([points, middles.reshape(-1, 3)]), np.c_[rows, numbers]
                kind += str(rows.shape[1])
            kinds.setdefault(kind, []).append(np.c_[rows, np.full(len(rows), tag)])
        tables = {kind: np.concatenate(parts) for kind, parts in kinds.items()}
        return meshio.Mesh(
            points,
            [(kind, table[:, :-1]) for kind, table in tables.items()],
            cell_data={name: [table[:, -1] for table in tables.values()]},
        )


def _lines(rows, separator=" ", first=1):
    return [separator.join(map(str, [n, *row])) for n, row in enumerate(rows, first)]


def _gmsh(path, drawing):
    elements = [
        [_KINDS[dimension, len(nodes)][1], 2, tag, tag, *nodes]
        for dimension, tag, rows in drawing.blocks()
        for nodes in (rows + 1).tolist()
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in ("Nodes", drawing.points.tolist()), ("Elements", elements):
        lines += [f"${name}", str(len(rows)), *_lines(rows), f"$End{name}"]
    path.write_text("\n".join(lines) + "\n")


def _abaqus(path, drawing):
    lines, first = ["*Heading", "** a body", "*Node", *_lines(drawing.points.tolist(), ", ")], 1
    for tag, rows in drawing.cells:
        kind = _KINDS[drawing.dimension, rows.shape[1]][2]
        lines += [f"*Element, type={kind}, elset={tag}", *_lines((rows + 1).tolist(), ", ", first)]
        first += len(rows)
    for tag, pairs in drawing.sides(ABAQUS_SIDES).items():
        lines += [f"*Surface, type=ELEMENT, name={tag}", *(f"{c}, S{s}" for c, s in pairs)]
    path.write_text("\n".join(lines) + "\n")


def _exodus(path, drawing):
    with netcdf_file(path, "w", version=2) as file:

        def put(name, values, *dimensions):
            values = np.asarray(values)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            kind = "d" if values.dtype.kind == "f" else "i"
            (variable := file.createVariable(name, kind, dimensions))[:] = values
            return variable

        file.createDimension("time_step", None)
        sizes = {"len_string": 33, "len_name": 33, "len_line": 81, "four": 4}
        for name, size in (sizes | {"num_elem": sum(len(r) for _, r in drawing.cells)}).items():
            file.createDimension(name, size)
        file.version = file.api_version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = np.int32(8), np.int32(0), "body"
        flat = drawing.dimension == 2 and not drawing.points[:, 2].any()
        put("coord", drawing.points.T[: 3 - flat], "num_dim", "num_nodes")
        file.createVariable("coor_names", "c", ("num_dim", "len_name")).data.fill(b"")
        file.createVariable("time_whole", "d", ("time_step",))
        sides = drawing.sides(EXODUS_SIDES)
        for kind, count, tags in (
            ("eb", "num_el_blk", [tag for tag, _ in drawing.cells]),
            ("ss", "num_side_sets", list(sides)),
        ):
            put(f"{kind}_prop1", tags, count).name = "ID"
            file.createVariable(f"{kind}_names", "c", (count, "len_name")).data.fill(b"")
            put(f"{kind}_status", [1] * len(tags), count)
        for k, (_, rows) in enumerate(drawing.cells, 1):
            connect = put(f"connect{k}", rows + 1, f"num_el_in_blk{k}", f"num_nod_per_el{k}")
            connect.elem_type = _KINDS[drawing.dimension, rows.shape[1]][0].upper()
        for k, pairs in enumerate(sides.values(), 1):
            for name, column in zip(("elem", "side"), zip(*pairs, strict=True), strict=True):
                put(f"{name}_ss{k}", column, f"num_side_ss{k}")


def _dolfin(path, drawing):
    def write(target, rows):
        target.write_text("\n".join(['<?xml version="1.0"?>', "<dolfin>", *rows, "</dolfin>"]))

    def item(name, keys, values):
        return (
            f"<{name} " + " ".join(f'{k}="{v}"' for k, v in zip(keys, values, strict=False)) + "/>"
        )

    dimension, cells = drawing.dimension, np.concatenate([rows for _, rows in drawing.cells])
    kind = {2: "triangle", 3: "tetrahedron"}[dimension]
    points, corners = drawing.points.tolist(), ["index", "v0", "v1", "v2", "v3"]
    write(
        path,
        [
            f'<mesh celltype="{kind}" dim="3"><vertices size="{len(points)}">',
            *(item("vertex", ["index", *"xyz"], [n, *row]) for n, row in enumerate(points)),
            f'</vertices><cells size="{len(cells)}">',
            *(item(kind, corners, [n, *row]) for n, row in enumerate(cells)),
            "</cells></mesh>",
        ],
    )
    tags = {tuple(sorted(row)): tag for tag, rows in drawing.facets for row in rows.tolist()}
    sides = [np.delete(np.sort(cells), k, axis=1).tolist() for k in range(dimension + 1)]
    facets = sorted({tuple(row) for rows in sides for row in rows})
    for name, own, values in (
        ("physical", dimension, [tag for tag, rows in drawing.cells for _ in rows]),
        ("facet", dimension - 1, [tags.get(facet, 0) for facet in facets]),
    ):
        head = f'<mesh_function type="uint" dim="{own}" size="{len(values)}">'
        rows = [item("entity", ["index", "value"], pair) for pair in enumerate(values)]
        write(path.with_name(f"{path.stem}_{name}_region.xml"), [head, *rows, "</mesh_function>"])


def _med(path, drawing):
    mesh = drawing.for_meshio("cell_tags")
    mesh.cell_data["cell_tags"] = [-tags for tags in mesh.cell_data["cell_tags"]]
    mesh.cell_tags = {-tag: [str(tag)] for _, tag, _ in drawing.blocks()}
    mesh.write(path)


def _xdmf(path, drawing, second_order):
    blocks, count = drawing.blocks(), len(drawing.facets)
    for stem, own in (path.stem, blocks[count:]), (f"{path.stem}_facets", blocks[:count]):
        drawing.for_meshio("name_to_read", own, second_order).write(path.with_stem(stem))


def write_mesh(path, drawing, second_order=False):
    """In the format of the path's suffix. `second_order` is for simplices in XDMF, VTU and VTK."""
    own = {".msh": _gmsh, ".inp": _abaqus, ".exo": _exodus, ".xml": _dolfin, ".med": _med}
    with redirect_stderr(io.StringIO()):
        if path.suffix in own:
            own[path.suffix](path, drawing)
        elif path.suffix == ".xdmf":
            _xdmf(path, drawing, second_order)
        else:
            name = "medit:ref" if path.suffix.startswith(".mesh") else "material"
            drawing.for_meshio(name, None, second_order).write(path)
