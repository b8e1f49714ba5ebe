"""What the coordinates say about a mesh: its plane, its volumes, and whether it is curved."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.shapes import BIT_ORDER, Shape
from wrom_hpc.reading.text import show_point

_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
# An edge is curved if its middle node is off the chord by this share of its length.
_CURVED = 1e-3
# A mesh is flat within this share of its extent, which covers a turn in single precision.
_FLAT = 1e-6


@dataclass(frozen=True)
class Plane:
    """Where a 2-D mesh lies in its file: the `normal` coordinate has the value `level`."""

    normal: int = 2
    level: float = 0.0

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]

    def embedded(self, points: np.ndarray) -> np.ndarray:
        """(n, 2) -> (n, 3)."""
        return np.insert(points, self.normal, self.level, axis=1)


def flattened(points: np.ndarray) -> tuple[np.ndarray, Plane | None]:
    """The two coordinates that vary over a 2-D mesh, and its plane unless that is z = 0."""
    extent = np.ptp(points, axis=0)
    normal = 2 - int(extent[::-1].argmin())
    if extent[normal] > _FLAT * extent.max() + 4 * np.spacing(np.abs(points[:, normal]).max()):
        raise InputError(
            f"it is a surface in 3-D (even {'xyz'[normal]} spans {extent[normal]:.3g}), which is "
            "not supported. For a solid, mesh its volume: in Gmsh with a Physical Volume and "
            "`gmsh -3`. For a flat part, turn it into a coordinate plane"
        )
    level = float(np.median(points[:, normal]))
    plane = Plane(normal, level if abs(level) > max(1e-9 * extent.max(), extent[normal]) else 0.0)
    return np.ascontiguousarray(points[:, plane.axes]), None if plane == Plane() else plane


def search_tree(points: np.ndarray) -> Any:
    """A k-d tree of points, split at midpoints.

    Compiled forms make the process flush tiny numbers to zero. SciPy's split at a median of
    exactly 0 then recurses until the stack overflows.
    """
    from scipy.spatial import cKDTree

    return cKDTree(points, balanced_tree=False)


def _slopes(shape: Shape) -> list[np.ndarray]:
    """The gradients of the corners' shape functions, (dimension, corners), at Gauss's points."""
    if shape.is_simplex:
        return [np.c_[-np.ones(shape.dimension), np.eye(shape.dimension)]]
    bits = np.array(BIT_ORDER[: shape.corners]) >> np.arange(shape.dimension)[:, None] & 1
    factors = (
        np.where(bits, np.c_[list(point)], 1 - np.c_[list(point)])
        for point in itertools.product(_GAUSS_POINTS, repeat=shape.dimension)
    )
    return [(2 * bits - 1) * each.prod(axis=0) / each for each in factors]


def _tangents(points: np.ndarray, corners: np.ndarray, shape: Shape) -> list[np.ndarray]:
    """At each of those points, the tangents of every element: (dimension, coordinates, m)."""
    axes = np.ascontiguousarray(points.T)
    origin = axes.take(corners[:, 0], axis=1)
    edges = np.array([axes.take(column, axis=1) - origin for column in corners.T[1:]])
    if shape.is_simplex:
        return [edges]
    return [np.tensordot(slopes[:, 1:], edges, 1) for slopes in _slopes(shape)]


def _determinants(tangents: np.ndarray) -> np.ndarray:
    a, b, *c = tangents
    if c:
        return np.einsum("kn,kn->n", a, np.cross(b, c[0], axis=0))
    return a[0] * b[1] - a[1] * b[0]


def signed_volumes(points: np.ndarray, corners: np.ndarray, shape: Shape) -> np.ndarray:
    """Those of simplices, each times the factorial of the dimension."""
    return _determinants(_tangents(points, corners, shape)[0])


def measures(points: np.ndarray, corners: np.ndarray, shape: Shape) -> np.ndarray:
    """The length, area or volume of each simplex, quadrilateral or hexahedron."""
    grams = [np.einsum("ikn,jkn->nij", each, each) for each in _tangents(points, corners, shape)]
    sizes = np.mean([np.sqrt(np.abs(np.linalg.det(gram))) for gram in grams], axis=0)
    return sizes / (math.factorial(shape.dimension) if shape.is_simplex else 1)


def check_volumes(points: np.ndarray, corners: np.ndarray, shape: Shape) -> None:
    """Refuse cells that are flat, or partly inside out."""
    signs = []
    for tangents in _tangents(points, corners, shape):
        volumes = _determinants(tangents)
        lengths = np.sqrt(np.einsum("ikn,ikn->in", tangents, tangents)).prod(axis=0)
        signs.append(np.sign(volumes) * (np.abs(volumes) > 1e-13 * lengths))
    refuse_cells(points, corners, np.abs(np.sum(signs, axis=0)) < len(signs), shape)


def refuse_cells(points: np.ndarray, corners: np.ndarray, bad: np.ndarray, shape: Shape) -> None:
    if bad.any():
        trouble = "have no volume" + ("" if shape.is_simplex else " or are twisted")
        raise InputError(
            f"{bad.sum()} of its {shape.plural} {trouble}, one of them at "
            f"{show_point(points[corners[bad.argmax(), 0]])}; mend them, or mesh again"
        )


def bulge(places: np.ndarray, shape: Shape) -> float:
    """How far an edge is curved, as a share of its length; 0 if none is. `places`: (m, nodes, 3).

    Programs order the edges differently, so each node is given the edge that it usually halves.
    """
    ends, sample = np.array(shape.edges), places[:: len(places) // 200 + 1]
    middles, worst = sample[:, ends].mean(axis=2), 0.0
    for node in range(shape.corners, shape.corners + len(ends)):
        distances = np.linalg.norm(middles - sample[:, node, None], axis=2)
        a, b = ends[(distances / (distances.max(axis=1, keepdims=True) + 1e-300)).sum(0).argmin()]
        chords = places[:, b] - places[:, a]
        areas = np.linalg.norm(np.cross(places[:, node] - places[:, a], chords), axis=1)
        worst = max(worst, (areas / (np.square(chords).sum(axis=1) + 1e-300)).max())
    return worst if worst > _CURVED else 0.0
