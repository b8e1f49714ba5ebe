"""A stationary covariance as an operator on scattered points, by way of a regular grid.

With P the multilinear interpolation from the grid to the points, and T the covariance between
grid nodes, C ~ P T P^T. T is Toeplitz, so an FFT applies it. The grid's size is bounded, whatever
the mesh, and the work for the points is linear in their number.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import fft, sparse, special

from wrom_hpc.runtime.collective import bounding_box, total
from wrom_hpc.study.diffusion import RandomField

_MOST_NODES = 2**17
# A grid much finer than the mesh would add only time.
_NODES_PER_VERTEX = 32
_CELLS_PER_LENGTH = 64
_FEWEST_CELLS = 128
_TIGHTER = 0.7


def correlation(field: RandomField, offsets: list[Any]) -> np.ndarray:
    """The correlation at offsets along each axis, measured in correlation lengths."""
    if field.covariance == "separable-exponential":
        return np.exp(-sum(np.abs(offset) for offset in offsets))
    distance = np.sqrt(sum(offset**2 for offset in offsets))
    if field.covariance == "exponential":
        return np.exp(-distance)
    if field.smoothness is None:
        return np.exp(-(distance**2) / 2)
    nu = field.smoothness
    scaled, places = np.unique(np.sqrt(2 * nu) * distance, return_inverse=True)  # kv is slow
    with np.errstate(all="ignore"):
        values = 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)
    # Near zero the Bessel function overflows, where the correlation is 1.
    return np.where(np.isfinite(values), values, scaled < 1)[places].reshape(distance.shape)


@dataclass(frozen=True)
class Grid:
    """A regular grid with `shape` nodes, and the spectrum of the covariance on a padded copy.

    The columns of `axes` are its directions, in which `origin` is measured.
    """

    axes: np.ndarray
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
        position = (points @ self.axes - self.origin) / self.spacing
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

    def blur(self, values: np.ndarray) -> float:
        """The share of a smooth function's variance that P and its transpose lose.

        A wave of k h radians a cell loses (k h)^2 / 6.
        """
        values = values.reshape(self.shape)
        steps = sum(np.mean(np.diff(values, axis=k) ** 2) for k in range(values.ndim))
        return float(steps / np.mean(values**2) / 6)

    def convolve(self, values: np.ndarray) -> np.ndarray:
        """T values, (size,) -> (size,)."""
        transform = fft.rfftn(values.reshape(self.shape), self.padded)
        result = fft.irfftn(transform * self.spectrum, self.padded)
        return result[tuple(slice(count) for count in self.shape)].ravel()


def grid_axes(points: np.ndarray, masses: np.ndarray, comm: Any) -> np.ndarray:
    """The body's principal axes if they box it much better, else the coordinates'. Collective."""
    offsets = points - total(comm, masses @ points) / total(comm, masses.sum())
    turned = comm.bcast(np.linalg.eigh(total(comm, offsets.T * masses @ offsets))[1])
    turned *= np.sign(turned[np.argmax(np.abs(turned) > 0.3, axis=0), range(len(turned))])
    plain, tight = (
        np.prod(np.ptp(bounding_box(comm, each), axis=0)) for each in (offsets, offsets @ turned)
    )
    return turned if tight < _TIGHTER * plain else np.eye(len(turned))


def covariance_grid(
    field: RandomField, axes: np.ndarray, lower: np.ndarray, upper: np.ndarray, vertices: int
) -> Grid:
    """The grid for `field` around a mesh of that many vertices, from corner to corner."""
    # Row k is a step along the grid's axis k, in correlation lengths along the coordinates.
    directions = axes.T / np.broadcast_to(field.length, lower.shape)
    lengths = 1 / np.linalg.norm(directions, axis=1)
    extent = upper - lower
    cells = np.maximum(_CELLS_PER_LENGTH * extent / lengths, _FEWEST_CELLS * extent / extent.max())
    while np.prod(np.ceil(cells) + 1) > min(_MOST_NODES, _NODES_PER_VERTEX * vertices):
        cells *= 0.98
    shape = tuple(int(count) + 1 for count in np.ceil(cells))
    spacing = extent / (np.array(shape) - 1)
    padded = tuple(fft.next_fast_len(2 * count - 1, real=True) for count in shape)
    steps = np.ix_(
        *(fft.fftfreq(count, 1 / count) * h for count, h in zip(padded, spacing, strict=True))
    )
    offsets = [sum(map(np.multiply, steps, column)) for column in directions.T]
    kernel = field.std**2 * correlation(field, offsets)
    return Grid(axes, lower, spacing, shape, padded, fft.rfftn(kernel).real)
