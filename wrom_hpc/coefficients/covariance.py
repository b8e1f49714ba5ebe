"""A stationary covariance as an operator on scattered points, by way of a regular grid.

With P the multilinear interpolation from the grid to the points, and T the covariance between
grid nodes, C ~ P T P^T. T is Toeplitz, so an FFT applies it. The grid's size is bounded, whatever
the mesh, and the work for the points is linear in their number.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft, sparse, special

from wrom_hpc.study.diffusion import RandomField

_MOST_NODES = 2**17
# A grid much finer than the mesh would add only time.
_NODES_PER_VERTEX = 32
_CELLS_PER_LENGTH = 64
_FEWEST_CELLS = 128


def correlation(field: RandomField, offsets: list[np.ndarray]) -> np.ndarray:
    """The correlation at offsets along each axis, measured in correlation lengths."""
    if field.covariance == "separable-exponential":
        return np.exp(-sum(np.abs(offset) for offset in offsets))
    distance = np.sqrt(sum(offset**2 for offset in offsets))
    if field.covariance == "exponential":
        return np.exp(-distance)
    if field.smoothness is None:
        return np.exp(-(distance**2) / 2)
    nu = field.smoothness
    scaled = np.sqrt(2 * nu) * distance
    with np.errstate(all="ignore"):
        values = 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)
    # Near zero the Bessel function overflows, where the correlation is 1.
    return np.where(np.isfinite(values), values, scaled < 1)


@dataclass(frozen=True)
class Grid:
    """A regular grid with `shape` nodes, and the spectrum of the covariance on a padded copy."""

    origin: np.ndarray
    spacing: np.ndarray
    shape: tuple[int, ...]
    padded: tuple[int, ...]
    spectrum: np.ndarray

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def interpolation(self, points: np.ndarray) -> sparse.csr_array:
        """P (n, size) for points (n, dimension)."""
        position = (points - self.origin) / self.spacing
        cell = np.clip(position.astype(int), 0, np.array(self.shape) - 2)
        fraction = position - cell
        corners = list(product((0, 1), repeat=len(self.shape)))
        columns = [np.ravel_multi_index(tuple((cell + corner).T), self.shape) for corner in corners]
        weights = [np.where(corner, fraction, 1 - fraction).prod(axis=1) for corner in corners]
        starts = len(corners) * np.arange(len(points) + 1)
        return sparse.csr_array(
            (np.ravel(weights, order="F"), np.ravel(columns, order="F"), starts),
            shape=(len(points), self.size),
        )

    def convolve(self, values: np.ndarray) -> np.ndarray:
        """T values, (size,) -> (size,)."""
        transform = fft.rfftn(values.reshape(self.shape), self.padded)
        result = fft.irfftn(transform * self.spectrum, self.padded)
        return result[tuple(slice(count) for count in self.shape)].ravel()


def covariance_grid(
    field: RandomField, lower: np.ndarray, upper: np.ndarray, vertices: int
) -> Grid:
    """The grid for `field` around a mesh of that many vertices, from corner to corner."""
    lengths = np.broadcast_to(field.length, lower.shape)
    extent = upper - lower
    cells = np.maximum(_CELLS_PER_LENGTH * extent / lengths, _FEWEST_CELLS * extent / extent.max())
    while np.prod(np.ceil(cells) + 1) > min(_MOST_NODES, _NODES_PER_VERTEX * vertices):
        cells *= 0.98
    shape = tuple(int(count) + 1 for count in np.ceil(cells))
    spacing = extent / (np.array(shape) - 1)
    padded = tuple(fft.next_fast_len(2 * count - 2, real=True) for count in shape)
    steps = [np.minimum(np.arange(count), count - np.arange(count)) for count in padded]
    distinct = [np.arange(s.max() + 1) * h for s, h in zip(steps, spacing / lengths, strict=True)]
    kernel = field.std**2 * correlation(field, list(np.ix_(*distinct)))[np.ix_(*steps)]
    return Grid(lower, spacing, shape, padded, fft.rfftn(kernel).real)
