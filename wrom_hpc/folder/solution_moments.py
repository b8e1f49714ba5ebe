"""The mean and the deviation of the solution, as fields and as a picture for the report."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from wrom_hpc.folder.basis_file import as_function
from wrom_hpc.folder.paraview import Drawing, write_paraview
from wrom_hpc.report import FieldPicture
from wrom_hpc.runtime.collective import bounding_box

_PIXELS = 240


def moment_fields(
    vectors: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """E[u] and Std[u] at each dof, for u = c @ vectors and the moments of c."""
    variance = np.einsum("in,in->n", covariance @ vectors, vectors)
    return mean @ vectors, np.sqrt(np.maximum(variance, 0.0))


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


def _picture(drawing: Drawing, mean: Any, std: Any) -> FieldPicture | None:
    """Both fields on a fixed grid; in 3-D on the cut across the shortest side. Collective."""
    mesh, comm = drawing.space.mesh(), drawing.space.comm
    dimension = mesh.geometric_dimension
    if not (mesh.ufl_cell().is_simplex and mesh.topological_dimension == dimension > 1):
        return None
    is_vector = drawing.space.block_size > 1
    values = [drawing.values(field) for field in (mean, std)]
    values = [np.linalg.norm(v, axis=1) if is_vector else v[:, 0] for v in values]
    lower, upper = bounding_box(comm, drawing.points)
    sides = upper - lower
    pixels = np.maximum(np.rint(_PIXELS * sides / sides.max()).astype(int), 2)
    caption = "magnitudes" if is_vector else ""
    shown = [0, 1]
    if dimension == 3:
        cut = 2 - int(np.argmin(sides[::-1]))
        pixels[cut], shown = 1, [k for k in range(3) if k != cut]
        plane = f"on the plane {'xyz'[cut]} = {lower[cut] + sides[cut] / 2:.4g}"
        caption = f"{caption} {plane}".strip()
    axes = [lower[k] + sides[k] * (np.arange(n) + 0.5) / n for k, n in enumerate(pixels)]
    vertices = drawing.cells[:, : dimension + 1]
    where, found = _rasterised(drawing.points[vertices], np.column_stack(values)[vertices], axes)
    images = np.full((*pixels, 2), -np.inf)
    images[where] = found
    comm.Allreduce(MPI.IN_PLACE, images, op=MPI.MAX)
    images = np.where(np.isinf(images), np.nan, images).reshape(*pixels[shown], 2).T
    x, y = shown
    return FieldPicture((lower[x], upper[x], lower[y], upper[y]), images[0], images[1], caption)


def write_moments(
    path: Path,
    space: Any,
    lifting: np.ndarray,
    basis: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray],
) -> FieldPicture | None:
    """Write the mean, the deviation and the modes to `path`, a .pvtu file. Collective."""
    drawing = Drawing(space)
    parts = [drawing.convert(as_function(space, g, "lifting")) for g in lifting]
    modes = [drawing.convert(as_function(space, v, f"mode_{n + 1}")) for n, v in enumerate(basis)]
    vectors = np.zeros(
        (len(parts) + len(modes), drawing.space.dof_dset.size * drawing.space.block_size)
    )
    for row, function in zip(vectors, parts + modes, strict=True):
        row[:] = function.dat.data_ro.ravel()
    mean, std = (
        as_function(drawing.space, values, name)
        for name, values in zip(("mean", "std"), moment_fields(vectors, *moments), strict=True)
    )
    write_paraview(path, drawing, [mean, std, *modes])
    return _picture(drawing, mean, std)
