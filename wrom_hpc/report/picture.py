"""A solution's statistics sampled on a grid, which is all that the report sees of the mesh."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class BodyPicture:
    """A solid from outside, on square pixels: its fields and its `light` from 0 to 1, (ny, nx).

    `peak` is in pixels, and `axes` (3, 2) holds the directions of x, y and z in the picture.
    """

    mean: np.ndarray
    std: np.ndarray
    light: np.ndarray
    peak: tuple[float, float]
    axes: np.ndarray


@dataclass(frozen=True, eq=False)
class FieldPicture:
    """`mean` and `std` (ny, nx) over `extent` (x0, x1, y0, y1); row 0 at y0, NaN outside.

    In 3-D these show a cut, and `body` the outside. `peak` is where the mean is largest.
    """

    extent: tuple[float, float, float, float]
    mean: np.ndarray
    std: np.ndarray
    caption: str
    axes: tuple[str, str] = ("x", "y")
    peak: tuple[float, float] | None = None
    body: BodyPicture | None = None
