"""Salome's MED files. Each element or node has one family, which lists its groups."""

from collections import defaultdict
from typing import Any, Literal

import h5py
import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.meshfiles.legend import decoded
from wrom_hpc.meshfiles.sides import rows_by_value
from wrom_hpc.reading.text import listing

_NEWEST = 6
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
    """A row for each entity. From version 6 on, ILC = 0 says that rows are stored whole."""
    order: Literal["C", "F"] = "F" if dataset.attrs.get("ILC", 1) else "C"
    return dataset[()].reshape(int(dataset.attrs["NBR"]), -1, order=order)


def _groups(families: Any) -> dict[int, list[str]]:
    """The groups that each family is in."""
    return {
        int(family.attrs["NUM"]): [
            decoded(np.asarray(letters).tobytes().partition(b"\0")[0]).strip()
            for letters in family["GRO/NOM"][()]
        ]
        for family in families.values()
        if "GRO" in family
    }


def read_med(source: MeshSource) -> Contents:
    mesh = Contents()
    with h5py.File(source.path, "r", locking=False) as file:
        if (version := file["INFOS_GENERALES"].attrs["MAJ"]) > _NEWEST:
            raise InputError(
                f"MED {version} is not supported, only up to {_NEWEST}; export an older version"
            )
        if len(names := list(file["ENS_MAA"])) != 1:
            raise InputError(
                f"it holds {len(names)} meshes ({listing(names)}); export one to a file of its own"
            )
        stored = file["ENS_MAA"][names[0]]
        families = stored["FAS"] if "FAS" in stored else file.get(f"FAS/{names[0]}", {})
        if stored.attrs.get("TYP", 0):
            raise InputError("it holds a structured grid; export it as an unstructured mesh")
        if "NOE" not in stored:
            stored = stored[min(stored)]  # the first time step
        mesh.add_nodes(_table(stored["NOE/COO"]))
        groups = _groups(families.get("ELEME", {}))
        for kind, block in stored.get("MAI", {}).items():
            if kind not in _TYPES:
                raise shapes.unsupported(f"elements of the type {kind}")
            shape, nodes = _TYPES[kind], _table(block["NOD"]) - 1
            mesh.add(shape, nodes)
            for family, rows in rows_by_value(block["FAM"][()]) if "FAM" in block else ():
                tags = [mesh.named(shape.dimension, name) for name in groups.get(family, ())]
                if family and not tags:  # a family that is in no group is known by its number
                    tags = [mesh.numbered(shape.dimension, family)]
                for tag in tags:
                    mesh.add(shape, nodes[rows, : shape.corners], tag)
        if "FAM" in stored["NOE"]:
            groups, members = _groups(families.get("NOEUD", {})), defaultdict(list)
            for family, rows in rows_by_value(stored["NOE/FAM"][()]):
                for name in groups.get(family, ()):
                    members[name].append(rows)
            mesh.add_node_sets((name, np.concatenate(rows)) for name, rows in members.items())
    return mesh
