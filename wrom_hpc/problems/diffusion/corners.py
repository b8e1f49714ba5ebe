"""The test function of a flux, where its facets meet others on which u is given too.

A node that both share has one residual. Its split is set right by the neighbouring cells' own
fluxes q = k du/dn:  flux = residual(w) + integral over own of (1 - w) q - over the other of w q.

The residual's error is of second order, but grows with a facet's ratio: its cell's conductance
along the facet over that across it, (k_along / k_across) (height / length)^2. The error of q is of
first order in linear elements, and does not grow. So on facets of a high ratio w only continues
the values of their neighbours, and a side that consists of them gets the flux of its gradient.

Halving the edges keeps the ratios, so a flux keeps its kind and its order, as Richardson's
extrapolation needs. A w that changed over a moderate number of facets would mix two errors of
different order, whose sum need not fall.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np

from wrom_hpc.algebra.halo import Halo
from wrom_hpc.coefficients import gauss_points
from wrom_hpc.coefficients.patches import cell_patches, facet_patches, measures
from wrom_hpc.coefficients.sites import Sites
from wrom_hpc.meshes.domain import QUADRATURE_DEGREE, Boundary, Domain
from wrom_hpc.runtime.collective import total

# The ratios up to which the residual is about as good as the gradient, or better, on coarse
# meshes: for linear simplices by dimension, and for the elements that hold a corner's term x y.
_LINEAR_LIMITS, _LIMIT = {2: 20.0, 3: 10.0}, 50.0
# w reaches over this many facets for each unit of ratio beyond the limit. It is steep, so that few
# meshes lie between the two kinds, but no jump, which round-off could tip either way.
_REACH = 10.0
# With a longer reach, in facets, the square of round-off in the links would outweigh the weights.
_FARTHEST = 1e8
# w is found to round-off. That takes up to about 5 steps for each link in a row.
_TOLERANCE, _STEPS_PER_LINK = 1e-15, 100


@dataclass(frozen=True)
class _Network:
    """`weights` (V,) at the vertices, with the halo's, and `links` (L,) between `ends` (2, L)."""

    weights: np.ndarray
    ends: np.ndarray
    links: np.ndarray


@dataclass(frozen=True)
class FluxTest:
    """The function `w`, and the `shift` that is added to its gradient in the conduction, if any."""

    w: Any
    shift: Any = None

    @property
    def gradient(self) -> Any:
        return firedrake.grad(self.w) if self.shift is None else firedrake.grad(self.w) + self.shift


@dataclass(frozen=True)
class Corners:
    """`conductivity` (cells, d) is a typical one, for each own cell and axis. All is collective."""

    domain: Domain
    vertices: Sites
    conductivity: np.ndarray

    def _network(self, group: Boundary, degree: int) -> _Network:
        """The equations for w on the group's facets, for elements of that degree.

        An edge along which w reaches over n facets has a link of n^2 times its facet's weight.
        The weight falls as 1 / n^2, so a whole side of such facets has no say at its corners.
        """
        facets = facet_patches(self.vertices, self.domain, group)
        is_simplex = self.domain.mesh.ufl_cell().is_simplex
        conductivity, areas = self.conductivity[facets.cells], facets.volumes / facets.shares
        across = (conductivity * facets.normals(self.domain) ** 2).sum(axis=1)
        heights = cell_patches(self.vertices, facets.cells).volumes / areas
        heights *= self.domain.dimension if is_simplex else 1
        if is_simplex and degree == 1:
            # At a corner the errors of the residual and of q partly cancel, if the split is even.
            limit = _LINEAR_LIMITS[self.domain.dimension]
            shares = areas * np.exp(np.log(conductivity).mean(axis=1))
        else:
            # The error of q grows with the conductance, so the better conductor takes the node.
            limit, shares = _LIMIT, areas * across / heights
        ends = np.stack([facets.vertices[:, e.ravel()] for e in facets.shape.cuts.swapaxes(0, 1)])
        points = self.domain.mesh.coordinates.dat.data_ro_with_halos
        scales = np.sqrt(across[:, None] / conductivity) / heights[:, None]
        ratios = _couplings((points[ends[1]] - points[ends[0]]) * scales[:, None])
        reaches = np.clip(_REACH * (ratios - limit), 0.0, _FARTHEST)
        shares /= (1 + reaches.max(axis=1)) ** 2
        weights, links = np.zeros(len(points)), shares[:, None] * reaches**2
        np.add.at(weights, facets.vertices, shares[:, None])
        return _Network(weights, ends[:, links > 0], links[links > 0])

    def test(self, space: Any, own: Boundary, other: Boundary | None) -> FluxTest:
        """w is 1 on the `own` facets and 0 on the `other`, but near the nodes that they share."""
        halo, linear = Halo(self.vertices.space), firedrake.Function(self.vertices.space)
        degree = space.ufl_element().degree()
        networks = [self._network(each, degree) for each in (own, other) if each is not None]
        weights = halo.summed(np.column_stack([each.weights for each in networks]))
        if not (is_shared := space.comm.allreduce(int(((weights > 0).sum(axis=0) > 1).sum()))):
            linear.dat.data_wo[:] = weights[0] > 0
        else:
            linear.dat.data_wo[:] = _smoothed(
                weights[0], weights.sum(axis=0), networks, halo, space.comm
            )
        w = firedrake.Function(space).interpolate(linear)
        return FluxTest(w, self._shift(w, own, other) if other and is_shared else None)

    def _shift(self, w: Any, own: Boundary, other: Boundary) -> Any:
        """What gives the two integrals when tested with k grad u, if that has grad u's degree."""
        mesh, degree = self.domain.mesh, w.ufl_element().degree() - 1
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        space = firedrake.VectorFunctionSpace(mesh, family, degree, variant="equispaced")
        outward = firedrake.inner(firedrake.FacetNormal(mesh), firedrake.TestFunction(space))
        missing = own.from_all_sides((1 - w) * outward) - other.from_all_sides(w * outward)
        moments, rows = firedrake.assemble(missing).dat.data_ro, space.cell_node_map().values
        cells = np.flatnonzero(moments[rows].any(axis=(1, 2)))
        points = gauss_points.in_cells(self.vertices.space, cells, QUADRATURE_DEGREE)
        shapes = shapes_of_shift(space, points)
        masses = np.einsum("ep,epa,epb->eab", points.weights, shapes, shapes)
        shift = firedrake.Function(space)
        shift.dat.data[rows[cells]] = np.linalg.solve(masses, moments[rows[cells]])
        return shift


def _couplings(edges: np.ndarray) -> np.ndarray:
    """(E, e): minus grad a . grad b for the hats at the ends of the facets' `edges` (E, e, d).

    That is 1 / length^2 in a segment or a rectangle, and the cotangent formula in a triangle.
    """
    if edges.shape[1] != 3:
        return 1 / np.square(edges).sum(axis=2)
    around = edges * [[1], [-1], [1]]
    opposite = -(np.roll(around, 1, axis=1) * np.roll(around, 2, axis=1)).sum(axis=2)
    return opposite / measures(edges[:, :2])[:, None] ** 2


def _smoothed(
    own: np.ndarray, weights: np.ndarray, networks: Sequence[_Network], halo: Halo, comm: Any
) -> np.ndarray:
    """The w with  (weights + the links' Laplacian) w = own.  Collective.

    It is linear in `own`, so the w of groups that fill the boundary sum to 1, and fluxes balance.
    """
    ends = np.hstack([each.ends for each in networks])
    links = np.hstack([each.links for each in networks])
    rows, everywhere = np.flatnonzero(weights), np.zeros(len(weights))
    own, weights = own[rows], weights[rows]

    def at_vertices(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(halo.numbers), 1))
        np.add.at(sums[:, 0], ends, [first, second])
        return halo.summed(sums)[0, rows]

    def image(vector: np.ndarray) -> np.ndarray:
        # By differences, since an assembled matrix would round the weights away.
        everywhere[rows] = vector
        first, second = halo.spread(everywhere[None])[ends, 0]
        flows = links * (first - second)
        return weights * vector + at_vertices(flows, -flows)

    diagonal, w = weights + at_vertices(links, links), np.zeros(len(rows))
    steps = _STEPS_PER_LINK * (1 + comm.allreduce(len(links)))
    for _ in range(2):  # the second round removes what the first one's residual has drifted by
        residual, step, before = own - image(w), 0 * w, 1.0
        # Conjugate gradients. By the maximum principle w errs by at most residual / weight.
        for _ in range(steps):
            if not comm.allreduce(int((np.abs(residual) > _TOLERANCE * weights).sum())):
                break
            square = float(total(comm, residual @ (scaled := residual / diagonal)))
            step, before = scaled + square / before * step, square
            length = square / total(comm, step @ (change := image(step)))
            w, residual = w + length * step, residual - length * change
    everywhere[rows] = w
    return everywhere


def shapes_of_shift(space: Any, points: gauss_points.GaussPoints) -> np.ndarray:
    """(E, P, 1 or c): the basis functions of a shift, which is constant or linear in each cell."""
    is_constant = space.cell_node_map().arity == 1
    return np.ones((*points.weights.shape, 1)) if is_constant else points.corners
