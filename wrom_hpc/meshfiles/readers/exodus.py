"""Exodus II files, in netCDF's classic or HDF5 form: blocks, side sets and node sets."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.access import opened
from wrom_hpc.meshfiles.contents import UNTAGGED, Contents, MeshSource
from wrom_hpc.meshfiles.legend import decoded
from wrom_hpc.meshfiles.sides import rows_by_value

# By tag, some elements' nodes and the numbers of their sides.
SideSets = dict[int, tuple[np.ndarray, np.ndarray]]
# Our number for each side, in the order in which Exodus counts them.
_SIDES = {
    shapes.TETRAHEDRON: (1, 2, 3, 0),
    shapes.PYRAMID: (1, 2, 3, 4, 0),
    shapes.PRISM: (2, 3, 4, 0, 1),
    shapes.HEXAHEDRON: (2, 3, 4, 5, 0, 1),
}


@dataclass(frozen=True)
class _Block:
    """An element block. `kind` is the file's word for its elements."""

    number: int
    name: str
    kind: str
    shape: shapes.Shape
    nodes: np.ndarray
    side_sets: SideSets = field(default_factory=dict)


@contextmanager
def _variables(path: Path) -> Iterator[Mapping[str, Any]]:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r", locking=False) as file:
            yield file
        return
    from scipy.io import netcdf_file

    with opened(path) as stream:
        if stream.read(4) == b"CDF\x05":
            raise InputError("it is in netCDF's form CDF-5; convert it with `nccopy -k nc4`")
        stream.seek(0)
        yield netcdf_file(stream, mmap=False).variables


def _text(letters: Any) -> str:
    content = letters.encode() if isinstance(letters, str) else np.asarray(letters).tobytes()
    return decoded(content.partition(b"\0")[0]).strip()


def _listed(file: Mapping[str, Any], kind: str, data: str) -> Iterator[tuple[int, int, str]]:
    """The place from 1, the id and the name of each block or set that is not empty."""
    ids = file[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in file else []
    names = list(map(_text, file[f"{kind}_names"][:])) if f"{kind}_names" in file else []
    for place in sorted(int(key[len(data) :]) for key in file if _is_numbered(key, data)):
        yield place, ids[place - 1] if ids else place, names[place - 1] if names else ""


def _is_numbered(key: str, stem: str) -> bool:
    return key.startswith(stem) and key[len(stem) :].isdigit()


def _blocks(file: Mapping[str, Any]) -> Iterator[_Block]:
    for place, number, name in _listed(file, "eb", "connect"):
        variable = file[f"connect{place}"]
        kind = _text(getattr(variable, "attrs", vars(variable))["elem_type"])
        nodes, shape = variable[:] - 1, shapes.shape_called(kind)
        if shape == shapes.QUADRILATERAL and nodes.shape[1] in (3, 6):
            shape = shapes.TRIANGLE  # a "SHELL3"
        yield _Block(number, name, kind.upper(), shape, nodes)


def read_exodus(source: MeshSource) -> Contents:
    """Blocks, side sets and node sets each count for themselves, but a study has one key for all.

    So on the boundary a number is the side set's, else the block's, else the node set's.
    """
    mesh = Contents(joining="in Cubit with `imprint all` and `merge all`, and mesh again")
    with _variables(source.path) as file:
        axes = [file[key][:] for key in ("coordx", "coordy", "coordz") if key in file]
        points = np.transpose(axes or file["coord"][:])
        mesh.add_nodes(points)
        blocks = list(_blocks(file))
        side_sets = list(_listed(file, "ss", "elem_ss"))
        boundary = max((block.shape.dimension for block in blocks), default=0) - 1
        taken = {number for _, number, _ in side_sets}
        for block in blocks:
            mesh.add(block.shape, block.nodes, _block_tag(mesh, block, boundary, taken))
        if boundary < 1:
            return mesh
        taken |= {block.number for block in blocks if block.shape.dimension == boundary}

        firsts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        for place, number, name in side_sets:
            elements, sides = (file[f"{key}_ss{place}"][:] - 1 for key in ("elem", "side"))
            _deal(blocks, firsts, mesh.numbered(boundary, number, name), elements, sides)
        triangles = points.shape[1] == 3 and _triangles_are_shells(blocks)
        for block in blocks:
            is_shell = "SHELL" in block.kind or (block.shape == shapes.TRIANGLE and triangles)
            _add_side_sets(mesh, block, is_shell)
        _add_node_sets(mesh, file, taken)
    return mesh


def _add_node_sets(mesh: Contents, file: Mapping[str, Any], taken: set[int]) -> None:
    """Each keeps its number, unless that is `taken` or a group of facets has its name."""
    boundary, by_name = mesh.dimension - 1, []
    names = {name for (dimension, _), name in mesh.names.items() if dimension == boundary}
    for place, number, name in _listed(file, "ns", "node_ns"):
        members, spelled = file[f"node_ns{place}"][:] - 1, name or f"nodeset_{number}"
        if number in taken or name in names:
            by_name.append((spelled, members))
        else:
            mesh.node_sets[mesh.numbered(boundary, number, name if number > 0 else spelled)] = (
                members
            )
            names |= {name} - {""}
    mesh.add_node_sets(by_name)


def _block_tag(mesh: Contents, block: _Block, boundary: int, side_sets: set[int]) -> int:
    dimension = block.shape.dimension
    if dimension == boundary and block.number in side_sets:
        return mesh.named(dimension, block.name or f"block_{block.number}")
    if dimension > boundary and block.number == 0:  # every other cell is in another block
        mesh.names |= {(dimension, UNTAGGED): block.name} if block.name else {}
        return UNTAGGED
    return mesh.numbered(dimension, block.number, block.name)


def _deal(
    blocks: list[_Block], firsts: np.ndarray, tag: int, elements: np.ndarray, sides: np.ndarray
) -> None:
    """Give each block its part of a side set. `firsts` count the elements before each block."""
    if ((elements < 0) | (elements >= firsts[-1])).any():
        raise ValueError("a side set names an element that is in no block")
    for index, rows in rows_by_value(np.searchsorted(firsts, elements, "right") - 1):
        block = blocks[index]
        block.side_sets[tag] = block.nodes[elements[rows] - firsts[index]], sides[rows]


def _triangles_are_shells(blocks: list[_Block]) -> bool:
    """Programs differ on whether triangles in space are. The numbers of their sides mostly tell.

    If all are 3, which is a first edge or a last one, it is the edge that lies more often outside.
    """
    pairs = [
        pair
        for block in blocks
        if block.shape == shapes.TRIANGLE and "SHELL" not in block.kind
        for pair in block.side_sets.values()
    ]
    used = {side for _, sides in pairs for side in np.unique(sides).tolist()}
    if used != {2}:
        return max(used, default=0) > 2

    def edges(corners: np.ndarray) -> np.ndarray:
        ends = np.sort([corners, np.roll(corners, -1, axis=1)], axis=0).astype(np.int64)
        return ends[0] << 32 | ends[1]

    flat = {shapes.TRIANGLE: 3, shapes.QUADRILATERAL: 4}
    every = [edges(b.nodes[:, : flat[b.shape]]).ravel() for b in blocks if b.shape in flat]
    names, counts = np.unique(np.concatenate(every), return_counts=True)
    named = edges(np.concatenate([nodes[:, :3] for nodes, _ in pairs]))
    first, _, last = np.isin(named, names[counts == 1]).sum(axis=0)
    return bool(first >= last)


def _add_side_sets(mesh: Contents, block: _Block, is_shell: bool) -> None:
    """A shell's first two sides are its faces."""
    shape = block.shape
    for tag, (nodes, sides) in block.side_sets.items():
        if shape.dimension < mesh.dimension:
            mesh.add(shape, nodes[sides < 2] if "SHELL" in block.kind else nodes, tag)
            continue
        for side in np.unique(sides[sides >= 2 * is_shell]).tolist():
            ours = _SIDES[shape][side] if shape in _SIDES else side - 2 * is_shell
            mesh.add_sides(shape, nodes[sides == side], [ours], tag)
