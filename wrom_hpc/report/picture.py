"""A solution's statistics sampled on a grid, which is all that the report sees of the mesh."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class FieldPicture:
    """`mean` and `std` (ny, nx) over `extent` (x0, x1, y0, y1); row 0 at y0, NaN outside."""

    extent: tuple[float, float, float, float]
    mean: np.ndarray
    std: np.ndarray
    caption: str
