"""Cells or facets as plain arrays, the pieces that they are cut into, and rules on those."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import FIAT
import numpy as np

from wrom_hpc.coefficients.sites import Sites
from wrom_hpc.meshes.domain import WHOLE_BOUNDARY, Boundary, Domain

# So many pieces are evaluated at once, which keeps their arrays in the cache.
_BLOCK = 4096
# The children of a simplex, each corner as the two whose middle it is: Freudenthal's subdivision,
# whose descendants keep their shape (Bey, Computing 55, 1995).
_CHILDREN = {
    1: ["00 01", "01 11"],
    2: ["00 01 02", "01 11 12", "02 12 22", "01 02 12"],
    3: [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


@dataclass(frozen=True)
class Rule:
    """`points` (P, m) of a reference cell, and their `weights` (P,)."""

    points: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Shape:
    """The unit simplex or cube of m dimensions, with c corners in Firedrake's order."""

    dimension: int
    is_simplex: bool

    @cached_property
    def corners(self) -> np.ndarray:
        """(c, m)."""
        if self.is_simplex:
            return np.eye(self.dimension + 1)[:, 1:]
        return np.array([*itertools.product([0.0, 1.0], repeat=self.dimension)])

    @cached_property
    def children(self) -> np.ndarray:
        """(2^m, c, c): the corners of the pieces of half the size, as weights of its own."""
        if not self.is_simplex:
            return self.hats((self.corners[:, None] + self.corners) / 2)
        pairs = [[[*map(int, pair)] for pair in each.split()] for each in _CHILDREN[self.dimension]]
        return np.eye(self.dimension + 1)[np.array(pairs)].mean(axis=2)

    @cached_property
    def cuts(self) -> np.ndarray:
        """(K, 2, e): the ends of the e edges that each cut in two meets; a cube's are parallel."""
        if self.is_simplex:
            return np.array([*itertools.combinations(range(len(self.corners)), 2)])[:, :, None]
        return np.array(
            [[np.flatnonzero(axis == end) for end in (0, 1)] for axis in self.corners.T]
        )

    def hats(self, points: np.ndarray) -> np.ndarray:
        """The corners' basis functions (..., c), at points (..., m)."""
        if self.is_simplex:
            return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)
        values = np.ones((*points.shape[:-1], 1))
        for axis in np.moveaxis(points, -1, 0)[::-1, ..., None]:
            values = np.concatenate([values * (1 - axis), values * axis], axis=-1)
        return values

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Their derivatives (P, m, c), at points (P, m)."""
        return self.hats(points[:, None] + np.eye(self.dimension)) - self.hats(points[:, None])

    def powers(self, degree: int) -> np.ndarray:
        """(b, m): the exponents of the polynomials that a Lagrange element of that degree has."""
        powers = np.array([*itertools.product(range(degree + 1), repeat=self.dimension)])
        return powers[powers.sum(axis=1) <= degree] if self.is_simplex else powers

    def monomials(self, points: np.ndarray, degree: int) -> np.ndarray:
        """Those polynomials (..., b), at points (..., m)."""
        values = np.ones((len(powers := self.powers(degree)), *points.shape[:-1]))
        for row, exponents in zip(values, powers, strict=True):
            for axis in np.repeat(np.arange(self.dimension), exponents):
                row *= points[..., axis]
        return np.moveaxis(values, 0, -1)


@cache
def gauss_rule(shape: Shape, degree: int) -> Rule:
    """The rule that Firedrake takes for that degree."""
    if shape.is_simplex:
        rule = FIAT.create_quadrature(FIAT.ufc_simplex(shape.dimension), degree)
        return Rule(np.array(rule.get_points()), np.array(rule.get_weights()))
    points, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    index = np.array([*itertools.product(range(len(points)), repeat=shape.dimension)])
    return Rule((1 + points[index]) / 2, (weights[index] / 2).prod(axis=1))


@cache
def nodal_rule(shape: Shape, degree: int) -> Rule:
    """The integral of the Lagrange interpolant of that degree."""
    nodes, exact = shape.powers(degree) / degree, gauss_rule(shape, degree)
    integrals = exact.weights @ shape.monomials(exact.points, degree)
    return Rule(nodes, np.linalg.solve(shape.monomials(nodes, degree).T, integrals))


def measures(tangents: np.ndarray) -> np.ndarray:
    """The lengths, areas or volumes that m vectors (..., m, d) span."""
    first, *others = np.moveaxis(tangents, (-2, -1), (0, 1))
    if not others:
        return np.sqrt(np.square(first).sum(axis=0))
    if len(first) == 2:
        return np.abs(first[0] * others[0][1] - first[1] * others[0][0])
    normal = np.cross(first, others[0], axis=0)
    if len(others) == 1:
        return np.sqrt(np.square(normal).sum(axis=0))
    return np.abs((normal * others[1]).sum(axis=0))


@dataclass(frozen=True)
class Patches:
    """E cells or facets of this rank.

    Attributes:
        points: (V, d), the mesh's vertices, in the file's coordinates.
        vertices: (E, c), the rows of `points` at each one's corners.
        cells, sides: (E,), the cell of each, and which of its facets it is; 0 for a cell.
        shares: (E,). An inner facet is there once for each of its cells, with a share of a half.
    """

    shape: Shape
    points: np.ndarray
    vertices: np.ndarray
    cells: np.ndarray
    sides: np.ndarray
    shares: np.ndarray

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray | slice) -> Patches:
        arrays = (each[rows] for each in (self.vertices, self.cells, self.sides, self.shares))
        return Patches(self.shape, self.points, *arrays)

    def ordered(self) -> Patches:
        """With the corners of simplices sorted by position, whatever the partition made of them."""
        if not self.shape.is_simplex:
            return self
        order = np.lexsort(np.moveaxis(self.points[self.vertices], -1, 0))
        return replace(self, vertices=np.take_along_axis(self.vertices, order, axis=1))

    def offsets(self) -> np.ndarray:
        """(E, c, d), the corners about each one's first, so that map coordinates cost no digits."""
        corners = self.points[self.vertices]
        return corners - corners[:, :1]

    def weights(self, rule: Rule) -> np.ndarray:
        """(E, P), without the shares."""
        return _weights(self.shape, self.offsets(), rule)

    @cached_property
    def volumes(self) -> np.ndarray:
        """(E,), with the shares."""
        rule = gauss_rule(self.shape, 1 if self.shape.is_simplex else 2)
        parts = [self[rows].weights(rule).sum(axis=1) for rows in blocks(len(self))]
        return np.concatenate(parts) * self.shares

    def normals(self, domain: Domain) -> np.ndarray:
        """(E, dimension), of facets: along the mesh's own axes, and of either sign."""
        offsets = self.offsets()[:, :, domain.own_axes(range(self.points.shape[1]), "", "")]
        if self.shape.dimension == 1:
            normals = offsets[:, 1, ::-1] * [1, -1]
        else:  # of the diagonals, so that a warped facet has the same from any corner
            normals = np.cross(offsets[:, -1], offsets[:, 1] - offsets[:, 2])
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def whole(self) -> Pieces:
        corners = np.broadcast_to(self.shape.corners, (len(self), *self.shape.corners.shape))
        return Pieces(self, np.arange(len(self)), corners, are_whole=True)


def _weights(shape: Shape, corners: np.ndarray, rule: Rule) -> np.ndarray:
    slopes = shape.slopes(rule.points[:1] if shape.is_simplex else rule.points)
    tangents = np.tensordot(slopes.transpose(1, 0, 2), corners.T, (2, 1))  # (m, P, d, E)
    return measures(tangents.transpose(3, 1, 0, 2)) * rule.weights


def blocks(count: int) -> Iterator[slice]:
    """At least one, so that a rank without cells gets arrays of the right shape."""
    return (slice(start, start + _BLOCK) for start in range(0, max(count, 1), _BLOCK))


@dataclass(frozen=True)
class Pieces:
    """N parts of patches: their `owners` (N,), and `corners` (N, c, m) in the reference cell."""

    patches: Patches
    owners: np.ndarray
    corners: np.ndarray
    are_whole: bool = False

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, rows: np.ndarray | slice) -> Pieces:
        return Pieces(self.patches, self.owners[rows], self.corners[rows], self.are_whole)

    def __add__(self, other: Pieces) -> Pieces:
        owners = np.concatenate([self.owners, other.owners])
        return Pieces(self.patches, owners, np.concatenate([self.corners, other.corners]))

    def halved(self) -> Pieces:
        children = self.patches.shape.children
        corners = (children @ self.corners[:, None]).reshape(-1, *self.corners.shape[1:])
        return Pieces(self.patches, np.repeat(self.owners, len(children)), corners)

    def cut(self, creases: np.ndarray, rim: float) -> Pieces:
        """Each in two where a linear function (c, N) is zero on an edge; if it is on none, halved.

        A few such cuts leave simplices that lie on one side of the plane. A cube is only cut along
        its own faces. Nothing is cut off that is thinner than the share `rim`.
        """
        cuts = self.patches.shape.cuts
        starts, ends = creases[cuts[:, 0]], creases[cuts[:, 1]]  # (K, e, N)
        with np.errstate(all="ignore"):
            least, shares = rim * np.abs(creases).max(axis=0), starts / (starts - ends)
            is_crossed = (np.minimum(starts, ends) < -least) & (np.maximum(starts, ends) > least)
            is_possible = is_crossed.all(axis=1) & (np.ptp(shares, axis=1) < rim)
        rows = np.flatnonzero(is_cut := is_possible.any(axis=0))
        chosen, own = is_possible.argmax(axis=0)[rows], np.arange(len(rows))[:, None]
        first, second = cuts[chosen, 0], cuts[chosen, 1]
        near, far = self.corners[rows], self.corners[rows]
        share = shares[chosen, :, rows].mean(axis=1)[:, None, None]
        middles = near[own, first] + share * (near[own, second] - near[own, first])
        near[own, second] = far[own, first] = middles
        parts = Pieces(self.patches, np.tile(self.owners[rows], 2), np.concatenate([near, far]))
        return parts + self[~is_cut].halved()

    @cached_property
    def _hats(self) -> np.ndarray:
        return self.patches.shape.hats(self.corners)

    def at_corners(self, values: np.ndarray) -> np.ndarray:
        """(c, N), from values (V,) at the mesh's vertices."""
        own = values[self.patches.vertices[self.owners]]
        if self.are_whole:
            return own.T.copy()
        return own[:, 0] + np.einsum("nab,nb->an", self._hats, own - own[:, :1], order="C")

    def weights(self, rule: Rule) -> np.ndarray:
        """(P, N), without the shares."""
        offsets = self.patches[self.owners].offsets()
        offsets = offsets if self.are_whole else self._hats @ offsets
        return _weights(self.patches.shape, offsets, rule).T


def cell_patches(vertices: Sites, cells: np.ndarray) -> Patches:
    """Those of `cells` that this rank owns. `vertices` are those of linear elements. Collective."""
    mesh = vertices.space.mesh()
    cells = cells[cells < mesh.cell_set.size]
    shape = Shape(mesh.topological_dimension, mesh.ufl_cell().is_simplex)
    corners = vertices.space.cell_node_map().values[cells]
    return Patches(shape, vertices.points, corners, cells, 0 * cells, np.ones(len(cells)))


def facet_patches(vertices: Sites, domain: Domain, boundary: Boundary) -> Patches:
    """The group's facets on this rank's own cells. Collective."""
    own, flat = domain.cell_facets[: domain.mesh.cell_set.size], domain.dimension - 1
    cells, sides = np.nonzero(np.isin(own, domain.facets(boundary.tag)))
    topology = vertices.space.finat_element.cell.topology[flat]
    corners = np.array([topology[side] for side in sorted(topology)])[sides]
    return Patches(
        Shape(flat, flat == 1 or domain.mesh.ufl_cell().is_simplex),
        vertices.points,
        vertices.space.cell_node_map().values[cells[:, None], corners],
        cells,
        sides,
        np.where(np.isin(own[cells, sides], domain.facets(WHOLE_BOUNDARY)), 1.0, 0.5),
    )
