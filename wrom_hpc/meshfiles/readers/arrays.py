"""Groups that are arrays of whole numbers on the elements, as in VTK, XDMF and Medit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from urllib.parse import unquote

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.reading.text import listing, show

_NO_TAGS = re.compile(r"gmsh:(?!physical)|vtk|(global|pedigree)\w*ids?$", re.I)


@dataclass(frozen=True)
class Block:
    """Elements of one shape, and arrays with a row for each."""

    shape: shapes.Shape
    nodes: np.ndarray
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)


def add_blocks(mesh: Contents, blocks: Sequence[Block], source: MeshSource) -> None:
    """Add the cells and the facets, each tagged by the array that is chosen or is the only one."""
    top, chosen = max((block.shape.dimension for block in blocks), default=0), None
    known: list[str | None] = []
    for dimension, key in (top, "cell_tags"), (top - 1, "facet_tags"):
        own = [block for block in blocks if block.shape.dimension == dimension]
        candidates = _whole_arrays(own)
        if (wanted := getattr(source, key)) is not None and wanted not in candidates:
            wanted = unquote(wanted)  # a legacy VTK file spells a blank as %20
        if wanted is not None and wanted not in candidates:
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
        known.append(chosen)
    for block in blocks:
        if block.shape.dimension < top - 1:
            _add_lower(mesh, block, known)


def _add_lower(mesh: Contents, block: Block, known: list[str | None]) -> None:
    """Points, or lines in a solid, by an array that is `known` to hold tags, or their only one."""
    names = list(_whole_arrays([block]))
    if names := [name for name in names if name in known] or names * (len(block.arrays) == 1):
        tags = mesh.tags_of(block.shape.dimension, block.arrays[names[0]].ravel().clip(0))
        mesh.add(block.shape, block.nodes[:, : block.shape.corners], tags)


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
