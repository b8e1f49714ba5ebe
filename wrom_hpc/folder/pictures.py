"""Fields on a fixed grid of pixels, for the report. Each rank draws its own cells."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI

from wrom_hpc.folder.paraview import Drawing
from wrom_hpc.meshfiles.geometry import Plane
from wrom_hpc.meshfiles.shapes import TETRAHEDRON
from wrom_hpc.reading.text import show_point
from wrom_hpc.report.picture import BodyPicture, FieldPicture
from wrom_hpc.runtime.collective import bounding_box, largest
from wrom_hpc.scrambling import set_keys

_PIXELS, _LEAST_PIXELS, _BODY_PIXELS = 240, 24, 420
# The simplices of each kind of cell, by its corners in VTK's order.
_SIMPLICES = {
    "triangle": [(0, 1, 2)],
    "quadrilateral": [(0, 1, 2), (0, 2, 3)],
    "tetrahedron": [(0, 1, 2, 3)],
    "hexahedron": [(0, a, b, 6) for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
}
# The eye's direction, up to its signs. No two faces of a box get the same light from it.
_EYE = np.array([0.45, 0.72, 0.53])


def _rasterised(
    corners: np.ndarray, values: np.ndarray, axes: list[np.ndarray]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The grid points in simplices with `corners` (cells, d + 1, d), and linear `values` there."""
    first = [np.searchsorted(axis, corners[..., k].min(axis=1)) for k, axis in enumerate(axes)]
    last = [
        np.searchsorted(axis, corners[..., k].max(axis=1), "right") for k, axis in enumerate(axes)
    ]
    extents = np.subtract(last, first)
    counts = extents.prod(axis=0)
    cells = np.repeat(np.arange(len(corners)), counts)
    remainder = np.arange(len(cells)) - np.repeat(np.cumsum(counts) - counts, counts)
    indices = []
    for start, extent in zip(first, extents, strict=True):
        remainder, step = np.divmod(remainder, extent[cells])
        indices.append(start[cells] + step)
    points = np.column_stack([axis[index] for axis, index in zip(axes, indices, strict=True)])
    edges = (corners[cells, 1:] - corners[cells, :1]).transpose(0, 2, 1)
    shares = np.linalg.solve(edges, (points - corners[cells, 0])[..., None])[..., 0]
    shares = np.column_stack([1 - shares.sum(axis=1), shares])
    inside = (shares > -1e-9).all(axis=1)
    interpolated = np.einsum("pc,pcf->pf", shares[inside], values[cells[inside]])
    return tuple(index[inside] for index in indices), interpolated


def picture_of(drawing: Drawing, mean: Any, std: Any, plane: Plane | None) -> FieldPicture | None:
    """Both fields; in 3-D on the outside, and on a cut through the mean's peak. Collective."""
    mesh, comm, points = drawing.space.mesh(), drawing.space.comm, drawing.points
    dimension = mesh.geometric_dimension
    if not mesh.topological_dimension == dimension > 1:
        return None
    is_vector = drawing.space.block_size > 1
    fields = [drawing.values(field) for field in (mean, std)]
    values = np.column_stack([np.linalg.norm(v, axis=1) if is_vector else v[:, 0] for v in fields])
    cells = drawing.cells[:, _SIMPLICES[mesh.ufl_cell().cellname]].reshape(-1, dimension + 1)
    lower, upper = bounding_box(comm, points)
    sides = upper - lower
    pixels = np.maximum(np.rint(_PIXELS * sides / sides.max()).astype(int), _LEAST_PIXELS)
    axes = [lower[k] + sides[k] * (np.arange(n) + 0.5) / n for k, n in enumerate(pixels)]
    caption = "The fields are vectors; these are their magnitudes. " * is_vector
    shown, names, peak, body = [0, 1], (plane or Plane()).axes, None, None
    if dimension == 3:
        height, place = _peak(comm, points, values[:, 0], (lower + upper) / 2)
        # The cut on which the peak is most central goes through the depth of the body.
        cut = 2 - int(np.argmin(np.round(np.abs(2 * (place - lower) / sides - 1), 2)[::-1]))
        axes[cut] = place[cut, None]
        shown = names = [k for k in range(3) if k != cut]
        peak = place[shown[0]], place[shown[1]]
        body = _outside(comm, points - place, cells, values, place - (lower + upper) / 2, sides)
        heights = points[cells, cut]
        cells = cells[(heights.min(axis=1) <= place[cut]) & (place[cut] <= heights.max(axis=1))]
        caption += (
            f"The mean is largest, {height:.6g}, at {show_point(place)}, marked by the ring. "
            f"Above: the body from outside. Below: the cut {'xyz'[cut]} = {place[cut]:.6g}."
        )
    where, found = _rasterised(points[cells], values[cells], axes)
    images = np.full((*map(len, axes), 2), -np.inf)
    images[where] = found
    images = _whole(comm, images).reshape(*pixels[shown], 2).T
    (x, y), labels = shown, ("xyz"[names[0]], "xyz"[names[1]])
    extent = lower[x], upper[x], lower[y], upper[y]
    return FieldPicture(extent, images[0], images[1], caption.strip(), labels, peak, body)


def _whole(comm: Any, images: np.ndarray) -> np.ndarray:
    """All ranks' pixels, with NaN for the -inf of those that none has drawn."""
    comm.Allreduce(MPI.IN_PLACE, images, op=MPI.MAX)
    return np.where(np.isinf(images), np.nan, images)


def _peak(
    comm: Any, points: np.ndarray, values: np.ndarray, centre: np.ndarray
) -> tuple[float, np.ndarray]:
    """The largest value and its place; of a plateau, such as a held face, the most central."""
    (low,), (high,) = bounding_box(comm, values[:, None])
    places = points[values >= high - 1e-9 * (high - low)]
    distances = np.linalg.norm(places - centre, axis=1)
    own = [(distances.min(), places[distances.argmin()].tolist())] if len(places) else []
    return high, np.array(min(each for part in comm.allgather(own) for each in part)[1])


def _outside(
    comm: Any,
    points: np.ndarray,
    cells: np.ndarray,
    values: np.ndarray,
    offset: np.ndarray,
    sides: np.ndarray,
) -> BodyPicture:
    """A view from the side of the peak, which is the origin and `offset` from the centre."""
    eye = _EYE * np.where(np.abs(offset) > 0.05 * sides, np.sign(offset), [1, -1, 1])
    right = np.cross([0, 0, 1], eye)
    frame = np.array([right, np.cross(eye, right), eye])
    frame /= np.linalg.norm(frame, axis=1, keepdims=True)
    faces = cells[:, TETRAHEDRON.sides].reshape(-1, 3)
    _, first, counts = np.unique(set_keys(faces), return_index=True, return_counts=True)
    faces, seen = faces[first[counts == 1]], points @ frame.T  # those between ranks stay hidden
    normals = np.cross(*(seen[faces[:, k]] - seen[faces[:, 0]] for k in (1, 2)))
    facing = np.abs(normals[:, 2]) / np.linalg.norm(normals, axis=1)
    faces, facing = faces[facing > 1e-6], facing[facing > 1e-6]

    lower, upper = bounding_box(comm, seen[:, :2])
    step = (upper - lower).max() / _BODY_PIXELS
    axes = [np.arange(low, high + step, step) for low, high in zip(lower, upper, strict=True)]
    light = np.broadcast_to(facing[:, None, None], (*faces.shape, 1))
    layers = np.concatenate([seen[faces, 2:], values[faces], light], axis=2)
    where, found = _rasterised(seen[faces, :2], layers, axes)
    depths = np.full([*map(len, axes)], -np.inf)
    np.maximum.at(depths, where, found[:, 0])
    front = found[:, 0] == largest(comm, depths)[where]
    images = np.full((*depths.shape, 3), -np.inf)
    images[tuple(index[front] for index in where)] = found[front, 1:]
    mean, std, light = _whole(comm, images).T
    return BodyPicture(mean, std, light, tuple(-lower / step), frame[:2].T)
