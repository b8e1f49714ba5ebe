"""Salome's MED files. Each element or node has one family, which lists its groups."""

from collections import defaultdict
from typing import Any

import h5py
import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.reading.text import listing

_TYPES = {
    name: shape
    for shape, names in (
        (shapes.POINT, "PO1 BAL"),
        (shapes.LINE, "SE2 SE3"),
        (shapes.TRIANGLE, "TR3 TR6 TR7"),
        (shapes.QUADRILATERAL, "QU4 QU8 QU9"),
        (shapes.TETRAHEDRON, "TE4 T10"),
        (shapes.PYRAMID, "PY5 P13"),
        (shapes.PRISM, "PE6 P15 P18"),
        (shapes.HEXAHEDRON, "HE8 H20 H27"),
    )
    for name in names.split()
}


def _table(dataset: Any) -> np.ndarray:
    return dataset[()].reshape(-1, int(dataset.attrs["NBR"])).T


def _groups(families: Any) -> dict[str, list[int]]:
    """The families that are in each group."""
    groups = defaultdict(list)
    for family in families.values():
        for letters in family["GRO/NOM"][()] if "GRO" in family else ():
            name = np.asarray(letters).tobytes().partition(b"\0")[0].decode(errors="replace")
            groups[name.strip()].append(int(family.attrs["NUM"]))
    return groups


def read_med(source: MeshSource) -> Contents:
    mesh = Contents()
    with h5py.File(source.path, "r", locking=False) as file:
        if len(names := list(file["ENS_MAA"])) != 1:
            raise InputError(
                f"it holds {len(names)} meshes ({listing(names)}); export one to a file of its own"
            )
        stored = file["ENS_MAA"][names[0]]
        families = stored["FAS"] if "FAS" in stored else file.get(f"FAS/{names[0]}", {})
        if "NOE" not in stored:
            stored = stored[min(stored)]  # the first time step
        mesh.add_nodes(_table(stored["NOE/COO"]))
        groups = _groups(families.get("ELEME", {}))
        for kind, block in stored["MAI"].items():
            if kind not in _TYPES:
                raise shapes.unsupported(f"elements of the type {kind}")
            shape, nodes = _TYPES[kind], _table(block["NOD"]) - 1
            mesh.add(shape, nodes)
            numbers = block["FAM"][()] if "FAM" in block else np.zeros(len(nodes))
            for name, members in groups.items():
                if len(rows := nodes[np.isin(numbers, members), : shape.corners]):
                    mesh.add(shape, rows, mesh.named(shape.dimension, name))
            # A family that is in no group is known by its number.
            lone = ~np.isin(numbers, [0, *(each for own in groups.values() for each in own)])
            mesh.add(shape, nodes[lone], mesh.tags_of(shape.dimension, numbers[lone]))
        if "FAM" in stored["NOE"]:
            numbers = stored["NOE/FAM"][()]
            for name, members in _groups(families.get("NOEUD", {})).items():
                mesh.add_node_set(name, np.flatnonzero(np.isin(numbers, members)))
    return mesh
