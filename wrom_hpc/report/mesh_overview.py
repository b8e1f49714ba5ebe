"""A mesh file's size, extent and groups, as plain text."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.cells import Cells, read_cells
from wrom_hpc.meshfiles.checkpoint import outline_of
from wrom_hpc.meshfiles.contents import UNTAGGED, MeshSource
from wrom_hpc.meshfiles.formats import CHECKPOINT, SUFFIXES, companions, format_of
from wrom_hpc.meshfiles.geometry import measures
from wrom_hpc.meshfiles.shapes import Shape, shape_of
from wrom_hpc.report import words

_MEASURES = {1: "length", 2: "area", 3: "volume"}
_NO_GROUPS = "It has no {0} groups; [problem.{1}] makes some by position."


def is_mesh(path: Path) -> bool:
    """Whether a file is meant as a mesh, sound or not."""
    try:
        return path.is_file() and bool(path.suffix.lower() in SUFFIXES or format_of(path))
    except InputError:
        return False


def mesh_overview(path: Path) -> str:
    try:
        found = format_of(path)
        parts = _of_checkpoint(path) if found is CHECKPOINT else _of_file(path, found.name)
        return "\n\n".join(filter(None, parts))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _extent(points: np.ndarray) -> str:
    sides = zip("xyz", points.min(axis=0), points.max(axis=0), strict=False)
    return ", ".join(
        f"{name} = {low:z.9g}" if low == high else f"{name} from {low:z.9g} to {high:z.9g}"
        for name, low, high in sides
    )


def _of_checkpoint(path: Path) -> Iterator[str]:
    outline = outline_of(path)
    facts = [
        ["Format", CHECKPOINT.name],
        ["Cells", f"{outline.cells:,} {outline.shape.plural}"],
        ["Vertices", f"{len(outline.points):,}"],
        ["Extent", _extent(outline.points)],
    ]
    yield words.aligned(facts, text_columns=2)
    for step, (kind, unit) in enumerate([("cell", "cells"), ("boundary", "facets")]):
        dimension = outline.shape.dimension - step
        rows = [
            [str(t), f"{n:,}"] for (d, t), n in sorted(outline.groups.items()) if d == dimension
        ]
        yield words.aligned([[f"{kind} group", unit], *rows], text_columns=1) if rows else ""


def _of_file(path: Path, name: str) -> Iterator[str]:
    cells = read_cells(source := MeshSource(path))
    legend, shape = cells.legend, cells.shape
    counts = ", ".join(f"{count:,} {each.plural}" for each, count in cells.counts.items())
    if list(cells.counts) != [shape]:
        counts += f"; split into {len(cells.corners):,} {shape.plural}"
    sizes = measures(cells.points, cells.corners, shape)
    others = ", ".join(each.name for each in companions(source))
    facts = [
        ["Format", name + f", with {others}" * bool(others)],
        ["Cells", counts],
        ["Vertices", f"{len(cells.points):,}"],
        ["Extent", _extent(legend.plane.embedded(cells.points) if legend.plane else cells.points)],
        [_MEASURES[shape.dimension].capitalize(), f"{sizes.sum():.9g}"],
    ]
    yield words.warning_lines(legend.doubts)
    yield words.aligned(facts, text_columns=2)

    regions = dict(cells.cell_groups)
    if regions or (shape.dimension, UNTAGGED) in (legend.names or {}):
        rest = np.setdiff1d(np.arange(len(sizes)), np.concatenate([[], *regions.values()]))
        regions |= {UNTAGGED: rest} if len(rest) else {}
    yield _table(cells, shape.dimension, {tag: sizes[rows] for tag, rows in regions.items()})
    side = shape_of(shape.dimension - 1, len(shape.sides[0]))
    yield _table(cells, side.dimension, _facet_sizes(cells, side))
    if rows := [[each.label, each.size or each.kind] for each in legend.others]:
        yield words.aligned([["other group", "cannot carry a condition"], *rows], text_columns=2)


def _facet_sizes(cells: Cells, side: Shape) -> dict[int, np.ndarray]:
    if not (groups := cells.facet_groups):
        return {}
    sizes = measures(cells.points, np.concatenate([*groups.values()]), side)
    ends = np.cumsum([len(each) for each in groups.values()])
    return dict(zip(groups, np.split(sizes, ends[:-1]), strict=True))


def _table(cells: Cells, dimension: int, groups: dict[int, np.ndarray]) -> str:
    """`groups` holds the size of each of their elements."""
    kind, unit, key = ("cell", "cells", "regions")
    if dimension < cells.shape.dimension:
        kind, unit, key = "boundary", "facets", "boundaries"
    if reason := cells.legend.undecided.get(dimension):
        return words.printable(f"Its {kind} groups are open: {reason}.")
    if not groups:
        return _NO_GROUPS.format(kind, key)
    rows = [
        [cells.legend.describe(dimension, tag), f"{len(sizes):,}", f"{sizes.sum():.9g}"]
        for tag, sizes in sorted(groups.items())
    ]
    return words.aligned([[f"{kind} group", unit, _MEASURES[dimension]], *rows], text_columns=1)
