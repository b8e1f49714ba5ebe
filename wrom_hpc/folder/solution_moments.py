"""The mean and the deviation of the solution, as fields and as a picture for the report."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from wrom_hpc.folder.basis_file import as_function
from wrom_hpc.folder.paraview import Drawing, write_paraview
from wrom_hpc.folder.pictures import picture_of
from wrom_hpc.meshfiles.geometry import Plane
from wrom_hpc.report import FieldPicture


def moment_fields(
    vectors: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """E[u] and Std[u] at each dof, for u = c @ vectors and the moments of c."""
    variance = np.einsum("in,in->n", covariance @ vectors, vectors)
    return mean @ vectors, np.sqrt(np.maximum(variance, 0.0))


def write_moments(
    path: Path,
    space: Any,
    lifting: np.ndarray,
    basis: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray],
    plane: Plane | None = None,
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
    write_paraview(path, drawing, [mean, std, *modes], plane)
    return picture_of(drawing, mean, std, plane)
