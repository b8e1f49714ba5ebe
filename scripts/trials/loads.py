"""Loads that a mesh's own rule does not integrate, and a cubature that does.

Shapes are in the coordinates of the unit box.
"""

import itertools
from dataclasses import dataclass

import numpy as np

_REACH = 5.5  # widths of a Gaussian, beyond which it has a millionth of its integral
_HALVINGS = {1: 12, 2: 6, 3: 2}  # of a piece that a box's side crosses, by its dimension
_GAUSS = np.polynomial.legendre.leggauss(4)
# A cell's corners by the bits of a cube's. A simplex is a cube that has collapsed (Duffy).
_AS_CUBE = {(1, 2): [0, 1], (2, 3): [0, 1, 2, 2], (3, 4): [0, 1, 2, 2, 3, 3, 3, 3]}


@dataclass(frozen=True)
class Spot:
    """A Gaussian of height 1. Its `centre` and `width` have numbers, or names of parameters."""

    centre: tuple
    width: float | str

    def formula(self, frame):
        squares = (f"({frame.coordinate(k)} - {at})^2" for k, at in enumerate(self.centre))
        return f"exp(-({' + '.join(squares)}) / (2 * {self.width}^2))"

    def at(self, values):
        *centre, width = (values.get(each, each) for each in (*self.centre, self.width))
        return Spot(tuple(centre), width)

    def density(self, points):
        return np.exp(-np.square(points - self.centre).sum(axis=-1) / (2 * self.width**2))

    def sort(self, low, high, dimension, depth):
        """Which pieces between these corners it meets, and which of them are too coarse."""
        distances = np.linalg.norm(np.clip(self.centre, low, high) - self.centre, axis=1)
        return distances < _REACH * self.width, (high - low).max(axis=1) > 2.5 * self.width


@dataclass(frozen=True)
class Box:
    """1 between its corners, and 0 outside. It may be flat."""

    low: tuple
    high: tuple

    def at(self, values):
        return self

    def density(self, points):
        return np.all(abs(np.clip(points, self.low, self.high) - points) < 1e-12, axis=-1)

    def sort(self, low, high, dimension, depth):
        meets = ((high > np.subtract(self.low, 1e-12)) & (low < np.add(self.high, 1e-12))).all(1)
        return meets, ~(self.density(low) & self.density(high)) & (depth < _HALVINGS[dimension])


@dataclass(frozen=True)
class Load:
    """`amount`, a formula, times a `shape`: a source; or a flux through the `side` with x = 1."""

    amount: str
    shape: Spot | Box
    side: int | None = None


def _blend(grid):
    """The weights (P, 2^m) of a cube's corners at points (P, m)."""
    bits = np.arange(2 ** grid.shape[1])[:, None] >> np.arange(grid.shape[1]) & 1
    return np.where(bits, grid[:, None], 1 - grid[:, None]).prod(axis=2)


def _grid(values, dimension):
    return np.array([*itertools.product(values, repeat=dimension)])[:, ::-1]


class Pieces:
    """The cells of a basis, or the `facets` with x = 1, to be cut as a shape needs.

    `unit` holds the mesh's vertices in the unit box, and `sides` that box's lengths.
    """

    def __init__(self, basis, unit, sides, facets=None):
        mesh, self._basis = basis.mesh, basis
        self._space, self._dimension = len(sides), len(sides) - (facets is not None)
        self._cells = np.arange(mesh.nelements) if facets is None else mesh.f2t[0, facets]
        self._scale = np.prod(sides[self._space - self._dimension :])
        vertices, local = mesh.t.T[self._cells], mesh.refdom.p.T
        corners = np.concatenate([np.tile(local, (len(vertices), 1, 1)), unit[vertices]], axis=2)
        if facets is not None:
            corners = corners[unit[vertices, 0] == 1].reshape(len(facets), -1, 2 * self._space)
        own = corners[..., self._space :]
        self._deciding = own.mean(axis=1, keepdims=True) if facets is None else own
        if order := _AS_CUBE.get((self._dimension, corners.shape[1])):
            self._corners = corners[:, order]
        else:
            order = np.argsort(corners[..., : self._space] @ 2 ** np.arange(self._space))
            self._corners = np.take_along_axis(corners, order[..., None], axis=1)

    def _leaves(self, shape):
        corners, cells, m = self._corners, self._cells, self._dimension
        halves = np.array([_blend((_grid([0, 1], m) + at) / 2) for at in _grid([0, 1], m)])
        for depth in itertools.count():
            unit = corners[..., self._space :]
            meets, coarse = shape.sort(unit.min(axis=1), unit.max(axis=1), m, depth)
            yield corners[meets & ~coarse], cells[meets & ~coarse]
            if not (cut := meets & coarse).any():
                return
            corners = (halves @ corners[cut, None]).reshape(-1, *corners.shape[1:])
            cells = np.repeat(cells[cut], len(halves))

    def _load(self, corners, cells, density):
        m, grid = self._dimension, _grid((_GAUSS[0] + 1) / 2, self._dimension)
        local, unit = np.split(_blend(grid) @ corners, 2, axis=2)
        # The map is linear along each axis, so a whole step gives its derivative.
        tangents = [(_blend(grid + step) - _blend(grid)) @ corners[..., -m:] for step in np.eye(m)]
        weights = _grid(_GAUSS[1] / 2, m).prod(axis=1) * abs(np.linalg.det(np.stack(tangents, -1)))
        weights, local = self._scale * weights * density(unit), np.moveaxis(local, -1, 0)
        basis = self._basis
        return sum(
            np.bincount(dofs, (weights * basis.elem.lbasis(local, k)[0]).sum(axis=1), basis.N)
            for k, dofs in enumerate(basis.element_dofs[:, cells])
        )

    def exact(self, shape):
        """The shape's integral against each basis function."""
        corners, cells = map(np.concatenate, zip(*self._leaves(shape), strict=True))
        return self._load(corners, cells, shape.density)

    def as_meshed(self, box):
        """The like for the facets that lie wholly in a box, or the cells whose centres do."""
        chosen = box.density(self._deciding).all(axis=1)
        return self._load(self._corners[chosen], self._cells[chosen], lambda unit: 1.0)
