"""What plain HDF5 can tell of the mesh in a Firedrake checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles import shapes
from wrom_hpc.meshfiles.formats import refusing

# By PETSc's DMPolytopeType.
_TYPES = {
    1: shapes.LINE,
    3: shapes.TRIANGLE,
    4: shapes.QUADRILATERAL,
    6: shapes.TETRAHEDRON,
    7: shapes.HEXAHEDRON,
}


@dataclass(frozen=True)
class Outline:
    """A mesh's vertices (n, dimension), its cells, and its groups' sizes by (dimension, tag)."""

    points: np.ndarray
    shape: shapes.Shape
    cells: int
    groups: dict[tuple[int, int], int]


def stored_mesh(path: Path) -> tuple[str, list[int]]:
    """The name of the file's mesh, and the numbers of ranks that it has a partition for."""
    with refusing("HDF5"), h5py.File(path, "r", locking=False) as file:
        topologies = list(file["topologies"].values())
        names = [name for each in topologies for name in each.get("firedrake_meshes", {})]
        ranks = [
            int(np.ravel(distribution.attrs["comm_size"])[0])
            for each in topologies
            for distribution in each.get("distributions", {}).values()
        ]
    if len(names) != 1:
        found = f"{len(names)} Firedrake meshes" if names else "no Firedrake mesh"
        raise InputError(
            f"this HDF5 file holds {found}; write one mesh, not extruded, to a new file with "
            "CheckpointFile.save_mesh"
        )
    return names[0], ranks


@contextmanager
def _topology(path: Path) -> Iterator[tuple[Any, dict[shapes.Shape, Any]]]:
    """The mesh's group, and the datasets of its edges, faces and cells by their shapes."""
    stored_mesh(path)
    with refusing("HDF5"), h5py.File(path, "r", locking=False) as file:
        topology = next(each for each in file["topologies"].values() if "firedrake_meshes" in each)
        types = topology["labels/celltype"].items()
        yield topology, {_TYPES[int(key)]: each["indices"] for key, each in types if int(key)}


def _cells(entities: dict[shapes.Shape, Any]) -> tuple[shapes.Shape, int]:
    return (shape := max(entities, key=lambda each: each.dimension)), len(entities[shape])


def cells_of(path: Path) -> tuple[shapes.Shape, int]:
    """Their shape and number, without reading them."""
    with _topology(path) as (_, entities):
        return _cells(entities)


def outline_of(path: Path) -> Outline:
    with _topology(path) as (topology, entities):
        shape, count = _cells(entities)
        vectors, labels = topology["dms/coordinateDM/vecs/coordinates"], topology["labels"]
        points = vectors["coordinates"][()].reshape(-1, int(vectors.attrs["blockSize"]))
        groups = {}
        for own, members in entities.items():
            label = {0: "Cell Sets", 1: "Face Sets"}.get(shape.dimension - own.dimension, "none")
            for tag, stratum in labels.get(label, {}).items():
                groups[own.dimension, int(tag)] = int(np.isin(stratum["indices"], members).sum())
        return Outline(points, shape, count, groups)
