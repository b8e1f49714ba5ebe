"""Exodus II files, in netCDF's classic or HDF5 form: blocks, side sets and node sets."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.contents import Contents, MeshSource

# Our number for each side, in the order in which Exodus counts them.
# By tag, some elements' nodes and the numbers of their sides.
SideSets = dict[int, tuple[np.ndarray, np.ndarray]]
_SIDES = {
    shapes.TETRAHEDRON: (1, 2, 3, 0),
    shapes.PYRAMID: (1, 2, 3, 4, 0),
    shapes.PRISM: (2, 3, 4, 0, 1),
    shapes.HEXAHEDRON: (2, 3, 4, 5, 0, 1),
}


@contextmanager
def _variables(path: Path) -> Iterator[Mapping[str, Any]]:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r", locking=False) as file:
            yield file
        return
    from scipy.io import netcdf_file

    with path.open("rb") as stream:
        if stream.read(4) == b"CDF\x05":
            raise InputError("it is in netCDF's form CDF-5; convert it with `nccopy -k nc4`")
        stream.seek(0)
        yield netcdf_file(stream, mmap=False).variables


def _text(letters: Any) -> str:
    content = letters.encode() if isinstance(letters, str) else np.asarray(letters).tobytes()
    return content.partition(b"\0")[0].decode(errors="replace").strip()


def _listed(file: Mapping[str, Any], kind: str, data: str) -> Iterator[tuple[int, int, str]]:
    """The place from 1, the id and the name of each block or set that is not empty."""
    ids = file[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in file else []
    names = list(map(_text, file[f"{kind}_names"][:])) if f"{kind}_names" in file else []
    for place in sorted(int(key[len(data) :]) for key in file if _is_numbered(key, data)):
        yield place, ids[place - 1] if ids else place, names[place - 1] if names else ""


def _is_numbered(key: str, stem: str) -> bool:
    return key.startswith(stem) and key[len(stem) :].isdigit()


def read_exodus(source: MeshSource) -> Contents:
    mesh = Contents()

    def tag_of(dimension: int, number: int, name: str) -> int:
        tag = int(mesh.tags_of(dimension, np.array([number]))[0])
        if name:
            mesh.names[dimension, tag] = name
        return tag

    with _variables(source.path) as file:
        axes = [file[key][:] for key in ("coordx", "coordy", "coordz") if key in file]
        points = np.transpose(axes or file["coord"][:])
        mesh.add_nodes(points)
        blocks = []
        for place, number, name in _listed(file, "eb", "connect"):
            variable = file[f"connect{place}"]
            kind = _text(getattr(variable, "attrs", vars(variable))["elem_type"])
            nodes, shape = variable[:] - 1, shapes.shape_called(kind)
            if shape == shapes.QUADRILATERAL and nodes.shape[1] in (3, 6):
                shape = shapes.TRIANGLE  # a "SHELL3"
            mesh.add(shape, nodes, tag_of(shape.dimension, number, name))
            blocks.append((shape, nodes, kind.upper()))

        side_sets = {
            tag_of(mesh.dimension - 1, number, name): (
                file[f"elem_ss{place}"][:] - 1,
                file[f"side_ss{place}"][:] - 1,
            )
            for place, number, name in _listed(file, "ss", "elem_ss")
        }
        first, by_block = 0, []
        for _, nodes, _ in blocks:
            own = {}
            for tag, (elements, sides) in side_sets.items():
                inside = (first <= elements) & (elements < first + len(nodes))
                own[tag] = nodes[elements[inside] - first], sides[inside]
            by_block.append(own)
            first += len(nodes)
        triangles = points.shape[1] == 3 and _triangles_are_shells(blocks, by_block)
        for (shape, _, kind), own in zip(blocks, by_block, strict=True):
            is_shell = "SHELL" in kind or (shape == shapes.TRIANGLE and triangles)
            _add_side_sets(mesh, shape, own, is_shell)

        for place, number, name in _listed(file, "ns", "node_ns"):
            key, members = (mesh.dimension - 1, number), file[f"node_ns{place}"][:] - 1
            if number > 0 and number not in side_sets and name not in mesh.names.values():
                mesh.node_sets[tag_of(*key, name)] = members
            else:
                mesh.add_node_set(name or f"nodeset_{number}", members)
    return mesh


def _triangles_are_shells(
    blocks: list[tuple[shapes.Shape, np.ndarray, str]], by_block: list[SideSets]
) -> bool:
    """Programs differ on whether triangles in space are. The numbers of their sides mostly tell.

    If all are 3, which is a first edge or a last one, it is the edge that lies more often outside.
    """
    pairs = [
        pair
        for (shape, _, kind), sets in zip(blocks, by_block, strict=True)
        if shape == shapes.TRIANGLE and "SHELL" not in kind
        for pair in sets.values()
    ]
    used = {side for _, sides in pairs for side in np.unique(sides).tolist()}
    if used != {2}:
        return max(used, default=0) > 2

    def edges(corners: np.ndarray) -> np.ndarray:
        ends = np.sort([corners, np.roll(corners, -1, axis=1)], axis=0).astype(np.int64)
        return ends[0] << 32 | ends[1]

    flat = {shapes.TRIANGLE: 3, shapes.QUADRILATERAL: 4}
    every = [edges(nodes[:, : flat[shape]]).ravel() for shape, nodes, _ in blocks if shape in flat]
    names, counts = np.unique(np.concatenate(every), return_counts=True)
    named = edges(np.concatenate([nodes[:, :3] for nodes, _ in pairs]))
    first, _, last = np.isin(named, names[counts == 1]).sum(axis=0)
    return bool(first >= last)


def _add_side_sets(mesh: Contents, shape: shapes.Shape, sets: SideSets, is_shell: bool) -> None:
    """A shell's first two sides are its faces."""
    for tag, (nodes, sides) in sets.items():
        if shape.dimension < mesh.dimension:
            mesh.add(shape, nodes, tag)
            continue
        for side in np.unique(sides[sides >= 2 * is_shell]).tolist():
            ours = _SIDES[shape][side] if shape in _SIDES else side - 2 * is_shell
            mesh.add_sides(shape, nodes[sides == side], [ours], tag)
