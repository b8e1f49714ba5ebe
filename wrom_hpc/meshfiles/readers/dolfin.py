"""DOLFIN's XML meshes, with NAME_physical_region.xml and NAME_facet_region.xml beside them."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.access import PACKED_SUFFIXES, in_any_case, opened, unpacked_name
from wrom_hpc.meshfiles.contents import Contents, MeshSource

_CELLS = ("interval", "triangle", "tetrahedron")


@dataclass
class _Rows:
    """Vertices and cells, each after its index; and marks, by (dimension, XML tag)."""

    vertices: list[list[float]] = field(default_factory=list)
    cells: list[list[int]] = field(default_factory=list)
    marks: dict[tuple[int, str], list[list[int]]] = field(default_factory=lambda: defaultdict(list))
    sizes: dict[str, int] = field(default_factory=dict)
    dimension: int = -1

    def take(self, tag: str, given: dict[str, str]) -> None:
        if tag == "vertex":
            self.vertices.append([float(given.get(key, 0)) for key in ("index", *"xyz")])
        elif tag in _CELLS:
            corners = (f"v{k}" for k in range(_CELLS.index(tag) + 2))
            self.cells.append([int(given[key]) for key in ("index", *corners)])
        elif tag in ("entity", "value"):
            keys = ("index",) if tag == "entity" else ("cell_index", "local_entity")
            value = _mark(given["value"])
            row = [*(int(given[key]) for key in keys), value if abs(value) < 2**31 else 0]
            self.marks[self.dimension, tag].append(row)
        elif tag == "mesh" and given["celltype"] not in _CELLS:
            raise InputError(f"its cells are of the type {given['celltype']}; write it as XDMF")
        elif tag in ("mesh_function", "meshfunction", "mesh_value_collection"):
            self.dimension = int(given.get("dim", -1))
            self.sizes[f"{tag.replace('_', '')} {self.dimension}"] = int(given.get("size", 0))

    def read(self, path: Path) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self.take
        with opened(path) as stream:
            parser.ParseFile(stream)


def _mark(text: str) -> int:
    value = float({"true": "1", "false": "0"}.get(text, text))
    if not value.is_integer():
        raise InputError(f"a mesh function has the value {text}, where a tag is a whole number")
    return int(value)


def region_files(source: MeshSource) -> list[Path]:
    """Names may differ in case, unless the file then goes by the name of another mesh."""
    mesh = unpacked_name(source.path)
    stem, found = mesh.stem if mesh.suffix.lower() == ".xml" else mesh.name, {}
    for kind in "physical", "facet":
        for packed in (*PACKED_SUFFIXES, ""):
            path = in_any_case(mesh.with_name(f"{stem}_{kind}_region.xml{packed}"))
            if path and path.is_file() and not _is_of_another(path, stem, source.path):
                found[kind] = path
    return list((found | ({"facet": source.facet_file} if source.facet_file else {})).values())


def _is_of_another(region_file: Path, stem: str, mesh: Path) -> bool:
    own = region_file.name[: len(stem)]
    return own != stem and any(
        each != mesh and unpacked_name(each).stem == own for each in mesh.parent.iterdir()
    )


def read_dolfin(source: MeshSource) -> Contents:
    rows, mesh = _Rows(), Contents()
    rows.read(source.path)
    if not rows.cells:
        raise InputError("it has no cells; name the mesh, and keep its region files beside it")
    for path in region_files(source):
        try:
            rows.read(path)
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None
        except (expat.ExpatError, ValueError, KeyError, EOFError) as error:
            raise InputError(
                f"{path.name} is truncated or damaged ({error}); write it again"
            ) from None
    vertices, listed = np.array(rows.vertices), np.array(rows.cells)
    mesh.add_nodes(vertices[:, 1:], vertices[:, 0].astype(int))
    # DOLFIN sorts each cell's vertices, and facet k lies opposite to the k-th.
    cells = np.sort(listed[np.argsort(listed[:, 0]), 1:], axis=1)
    if (dimension := cells.shape[1] - 1) == 1:
        mesh.add(shapes.LINE, cells)
        return mesh
    facets = np.stack([np.delete(cells, k, axis=1) for k in range(dimension + 1)], axis=1)
    regions = np.zeros(len(cells), dtype=int)
    for (own, tag), marks in sorted(rows.marks.items(), reverse=True):
        table = np.array(marks)
        size = rows.sizes.get(f"meshfunction {own}", 0)
        if own == dimension:
            _require_fit(table[:, 0].max() < len(cells) and size in (0, len(cells)))
            regions[table[:, 0]] = table[:, -1]
        elif own == dimension - 1:
            table = table[table[:, -1] != 0]
            if tag == "value":
                _require_fit(table[:, 0].max(initial=0) < len(cells))
                corners = facets[table[:, 0], table[:, 1]]
            else:
                corners = _numbered(facets, regions, table[:, 0], size)
            mesh.add(shapes.shape_of(own, dimension), corners, mesh.tags_of(own, table[:, -1]))
    mesh.add(shapes.shape_of(dimension, dimension + 1), cells, mesh.tags_of(dimension, regions))
    return mesh


def _require_fit(fits: bool) -> None:
    if not fits:
        raise InputError(
            "a region file beside it does not fit it; write all three files with one program"
        )


def _numbered(facets: np.ndarray, regions: np.ndarray, marked: np.ndarray, size: int) -> np.ndarray:
    """The corners of the facets with DOLFIN's numbers `marked`, which the file does not define.

    Some versions count facets in the order of their vertices, others as the cells bring them. The
    order that counts is the one that puts the marks on the outside, or between regions.
    """
    distinct, first, places, counts = np.unique(
        facets.reshape(-1, facets.shape[2]),
        axis=0,
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    _require_fit(size == len(distinct))
    beside = np.repeat(regions, facets.shape[1])
    parting = (counts == 1) | (np.bincount(places.ravel(), beside) != counts * beside[first])
    best = max((marked, np.argsort(first)[marked]), key=lambda each: parting[each].sum())
    _require_fit(2 * parting[best].sum() >= len(marked) or len(marked) > parting.sum())
    return distinct[best]
