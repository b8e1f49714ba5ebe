"""The test function of a flux, where its facets meet others on which u is given too.

A node that both share has one residual. Its split is set right by the neighbouring cells' own
fluxes q = k du/dn:  flux = residual(w) + integral over own of (1 - w) q - over the other of w q.
The error of q grows with a facet's conductance, so each node goes mostly to the better conductor.
The residual's error grows with the energy of w. So where the cells conduct far better along the
boundary than across it, by their shape or their material, w changes over many facets, not one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from wrom_hpc.algebra.halo import Halo
from wrom_hpc.coefficients import gauss_points
from wrom_hpc.coefficients.patches import cell_patches, facet_patches
from wrom_hpc.coefficients.sites import Sites
from wrom_hpc.meshes.domain import QUADRATURE_DEGREE, Boundary, Domain
from wrom_hpc.runtime.collective import largest, total

# w spreads over the square root of this many cell heights, measured where k is isotropic. With 1,
# linear elements on an 8 by 8 mesh erred by 100% at an anisotropy of 1,000; with 4 to 16, by 10%.
_SPREAD = 8.0
# w is found to round-off. That takes about as many steps as it spreads over facets, times 30.
_TOLERANCE, _MOST_STEPS = 1e-15, 20_000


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

    def _network(self, group: Boundary) -> tuple[np.ndarray, Any]:
        """The conductances of the group's cells, over this rank's vertices and its halo's.

        Across the facets, as (V,); and what they have beyond that along them, as a graph Laplacian.
        """
        facets, count = facet_patches(self.vertices, self.domain, group), len(self.vertices.points)
        conductivity = self.conductivity[facets.cells]
        volumes = cell_patches(self.vertices, facets.cells).volumes
        across = (conductivity * facets.normals(self.domain) ** 2).sum(axis=1)
        across *= (facets.volumes / facets.shares) ** 2 / volumes
        first, second = (facets.vertices[:, e.ravel()] for e in facets.shape.cuts.swapaxes(0, 1))
        points = self.domain.mesh.coordinates.dat.data_ro_with_halos
        resistances = ((points[first] - points[second]) ** 2 / conductivity[:, None]).sum(axis=2)
        along = _SPREAD * np.maximum(volumes[:, None] / resistances - across[:, None], 0.0)
        links = sparse.coo_array((along.ravel(), (first.ravel(), second.ravel())), (count, count))
        sums = np.zeros(count)
        np.add.at(sums, facets.vertices, across[:, None])
        return sums, sparse.csr_array(csgraph.laplacian(links + links.T))

    def test(self, space: Any, own: Boundary, other: Boundary | None) -> FluxTest:
        """w is 1 on the `own` facets and 0 on the `other`, but near the nodes that they share."""
        halo, linear = Halo(self.vertices.space), firedrake.Function(self.vertices.space)
        networks = [self._network(each) for each in (own, other) if each is not None]
        across = halo.summed(np.column_stack([each for each, _ in networks]))
        if not (is_shared := space.comm.allreduce(int(((across > 0).sum(axis=0) > 1).sum()))):
            linear.dat.data_wo[:] = across[0] > 0
        else:
            along = sum(each for _, each in networks)
            linear.dat.data_wo[:] = _smoothed(
                across[0], across.sum(axis=0), along, halo, space.comm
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


def _smoothed(own: np.ndarray, across: np.ndarray, along: Any, halo: Halo, comm: Any) -> np.ndarray:
    """The w with  (across + along) w = own,  by conjugate gradients. Collective.

    It is linear in `own`, so the w of groups that fill the boundary sum to 1, and fluxes balance.
    """
    diagonal = across + halo.summed(along.diagonal()[:, None])[0]
    inverse = np.divide(1.0, diagonal, out=0 * diagonal, where=diagonal > 0)

    def image(vector: np.ndarray) -> np.ndarray:
        return across * vector + halo.summed(along @ halo.spread(vector[None]))[0]

    w = np.divide(own, across, out=0 * own, where=own > 0)
    residual, step, before = own - image(w), 0 * w, 1.0
    for _ in range(_MOST_STEPS):
        if largest(comm, np.abs(inverse * residual).max(initial=0.0)) <= _TOLERANCE:
            break
        square = float(total(comm, residual @ (inverse * residual)))
        step, before = inverse * residual + square / before * step, square
        length = square / total(comm, step @ (change := image(step)))
        w, residual = w + length * step, residual - length * change
    return w


def shapes_of_shift(space: Any, points: gauss_points.GaussPoints) -> np.ndarray:
    """(E, P, 1 or c): the basis functions of a shift, which is constant or linear in each cell."""
    is_constant = space.cell_node_map().arity == 1
    return np.ones((*points.weights.shape, 1)) if is_constant else points.corners
