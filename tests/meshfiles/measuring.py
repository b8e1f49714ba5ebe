"""Sizes of simplices, without the product's own geometry."""

import numpy as np

from scripts.trials.bodies import Frame
from scripts.trials.writers import write_mesh
from tests.studies import square
from wrom_hpc.meshfiles import cells
from wrom_hpc.meshfiles.contents import MeshSource


def written(folder, suffix, body=None, **options):
    write_mesh(path := folder / f"part{suffix}", drawn(body or square(4), **options))
    return path


def read_cells(path, **keys):
    return cells.read_cells(MeshSource(path, **keys))


def measure(points, corners):
    edges = points[corners[:, 1:]] - points[corners[:, :1]]
    volumes = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    return volumes.sum() / [1, 2, 6][edges.shape[1] - 1]


def groups(mesh):
    """The corners of the cell groups and of the facet groups, each by its name or else its tag."""
    names, dimension = mesh.legend.names or {}, mesh.points.shape[1]
    return (
        {names.get((dimension, t), str(t)): mesh.corners[r] for t, r in mesh.cell_groups.items()},
        {names.get((dimension - 1, t), str(t)): rows for t, rows in mesh.facet_groups.items()},
    )


def sizes(mesh):
    """The measure of every group of a mesh of simplices."""
    return {k: measure(mesh.points, rows) for kind in groups(mesh) for k, rows in kind.items()}


def outline(mesh):
    """All that a study sees of a mesh, whatever its numbering: its cells, and its groups."""
    cells, facets = (
        {name: places(mesh.points, rows) for name, rows in kind.items()} for kind in groups(mesh)
    )
    return places(mesh.points, mesh.corners), cells, facets


def drawn(body, **options):
    ones = np.ones(body.dimension)
    return body.drawing(Frame(ones, np.diag(ones), 0 * ones), **options)


def places(points, corners):
    """Elements as a set that no numbering changes."""
    return {frozenset(map(tuple, each)) for each in points[corners].round(9).tolist()}
