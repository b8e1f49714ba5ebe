"""Splitting cells into simplices that conform.

A face is split by the diagonal through its lowest node, which both of its cells see alike. A solid
is split into the cones from its own lowest node over the faces that do not hold that node.
"""

import numpy as np

from wrom_hpc.meshfiles.geometry import refuse_cells, signed_volumes
from wrom_hpc.meshfiles.shapes import TETRAHEDRON, TRIANGLE, Shape


def has_repeats(corners: np.ndarray) -> np.ndarray:
    """Which elements name a node twice, as a prism does that is written as a hexahedron."""
    return (np.diff(np.sort(corners, axis=1), axis=1) == 0).any(axis=1)


def _fans(faces: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The triangles of each face that meet in its corner `first`, and the row of each."""
    width, rows = faces.shape[1], np.arange(len(faces))
    turned = np.take_along_axis(faces, (first[:, None] + np.arange(width)) % width, axis=1)
    triangles = np.concatenate([turned[:, [0, k, k + 1]] for k in range(1, width - 1)])
    whole = ~has_repeats(triangles)
    return triangles[whole], np.tile(rows, width - 2)[whole]


def split_faces(faces: np.ndarray) -> np.ndarray:
    """The triangles that `split_cells` makes of these faces of solids."""
    return _fans(faces, faces.argmin(axis=1))[0]


def split_cells(
    points: np.ndarray, corners: np.ndarray, shape: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """The simplices, and the row of `corners` that each came from."""
    if shape.is_simplex:
        return corners, np.arange(len(corners))
    if shape.dimension == 2:
        simplices, rows = _fans(corners, _better_diagonal(points, corners))
    else:
        apex, parts = corners.min(axis=1), []
        for side in shape.sides:
            opposite = np.flatnonzero((corners[:, side] != apex[:, None]).all(axis=1))
            faces = corners[opposite][:, side]
            triangles, own = _fans(faces, faces.argmin(axis=1))
            parts.append((np.c_[apex[opposite[own]], triangles], opposite[own]))
        simplices, rows = map(np.concatenate, zip(*parts, strict=True))
    simplex = TRIANGLE if shape.dimension == 2 else TETRAHEDRON
    signs = np.bincount(rows, np.sign(signed_volumes(points, simplices, simplex)), len(corners))
    counts = np.maximum(np.bincount(rows, minlength=len(corners)), 1)
    refuse_cells(points, corners, np.abs(signs) < counts, shape)
    return simplices, rows


def _better_diagonal(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """0 or 1: the corner whose diagonal leaves the larger of the smaller halves; 0 at a tie."""
    areas = np.array(
        [signed_volumes(points, np.roll(corners, -k, axis=1)[:, :3], TRIANGLE) for k in range(4)]
    )
    areas *= np.sign(areas.sum(axis=0))
    first, second = np.minimum(areas[:2], areas[2:])
    return (second > first + 0.01 * np.abs(first)).astype(int)
