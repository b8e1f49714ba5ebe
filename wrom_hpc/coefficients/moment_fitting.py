"""Making a fixed quadrature rule exact for a formula that it cannot see: moment fitting.

Where a factor is rough, it is replaced by the polynomial to which the rule gives the factor's true
moments, those of an adaptive cubature. The forms stay as they are, so fluxes still balance. A rule
of degree 5 fits the moments up to degree 2: all that a load needs, or a mass matrix of linear
elements.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake
import numpy as np
import ufl

from wrom_hpc.coefficients.cubature import Cubature
from wrom_hpc.coefficients.formulas import Expanded, Piece, symbolic
from wrom_hpc.coefficients.patches import Patches, gauss_rule
from wrom_hpc.coefficients.sites import Sites
from wrom_hpc.reading.expressions import Expression

# The factors of a formula's affine terms, by their thetas.
Terms = Mapping[Expression, Expression]


@dataclass(frozen=True)
class Fit:
    """For some factors, their polynomials in each of E patches, as `Shape.monomials` (E, b).

    Attributes:
        rule_degree: that of the rule, which is twice theirs or one more.
        nonnegative: the factors that are so at all points of the cubature.
    """

    patches: Patches
    rule_degree: int
    polynomials: dict[Expression, np.ndarray]
    nonnegative: frozenset[Expression]

    def at(self, factor: Expression, points: np.ndarray) -> np.ndarray:
        """(E, P), at reference points (P, m)."""
        monomials = self.patches.shape.monomials(points, self.rule_degree // 2)
        return self.polynomials[factor] @ monomials.T

    def integrals(self, factor: Expression) -> np.ndarray:
        """(E,)."""
        rule = gauss_rule(self.patches.shape, self.rule_degree)
        return (self.at(factor, rule.points) * self.patches.weights(rule)).sum(axis=1)

    def rows(self, sites: Sites, points: np.ndarray) -> np.ndarray:
        """(E, P): the sites of each patch's cell that lie at the reference points. Collective."""
        patches = self.patches
        candidates = sites.space.cell_node_map().values[patches.cells]
        places = sites.points[candidates] - patches.points[patches.vertices[:, :1]]
        wanted = (patches.shape.hats(points) @ patches.offsets()).transpose(1, 0, 2)
        nearest = [np.square(places - each[:, None]).sum(axis=2).argmin(axis=1) for each in wanted]
        return np.take_along_axis(candidates, np.transpose(nearest), axis=1)

    def keeps_sign(self, terms: Terms) -> bool:
        return self.nonnegative.issuperset(self.polynomials.keys() & set(terms.values()))


def fitted(cubature: Cubature, rule_degree: int, but: Sequence[Expression]) -> Fit:
    """The polynomials of all `but` some of the cubature's formulas. Collective."""
    patches, degree, formulas = cubature.rough, rule_degree // 2, cubature.integrands.formulas
    rule = gauss_rule(patches.shape, rule_degree)
    monomials = patches.shape.monomials(rule.points, degree)
    masses = (monomials.T * patches.weights(rule)[:, None]) @ monomials
    polynomials = np.moveaxis(np.linalg.solve(masses, cubature.moments(degree)), 2, 0)
    nonnegative = (each for each, least in zip(formulas, cubature.least, strict=True) if least >= 0)
    by_factor = {f: each for f, each in zip(formulas, polynomials, strict=True) if f not in but}
    return Fit(patches, rule_degree, by_factor, frozenset(nonnegative))


def in_cells(whole: Expanded, sites: Sites, piece: Piece, terms: Terms, fit: Fit) -> Expanded:
    """`whole`, whose Functions on the rule's `sites` get the fit of one piece. Collective."""
    points = gauss_rule(fit.patches.shape, fit.rule_degree).points
    rows = fit.rows(sites, points).ravel()
    values, changes = sites.variables(piece.formula.names, rows), {}
    for theta, factor in terms.items():
        if factor in fit.polynomials:
            changes[theta] = fit.at(factor, points).ravel() - factor.evaluate(values)
            whole.affine[theta].dat.data[rows] += changes[theta]

    def exact(point: Mapping[str, float]) -> Any:
        function = whole.exact(point)
        function.dat.data[rows] += sum(t.evaluate(point) * each for t, each in changes.items())
        return function

    return replace(whole, nonnegative=whole.nonnegative and fit.keeps_sign(terms), exact=exact)


def on_facets(whole: Expanded, vertices: Sites, terms: Terms, fit: Fit) -> Expanded:
    """`whole`, whose symbolic factors give way to their fit on its facets. Collective.

    Firedrake has no space on the facets of every mesh. So each side of a cell has a component of a
    discontinuous function, and the reference normal says which side is being integrated.
    """
    mesh, patches, degree = vertices.space.mesh(), fit.patches, fit.rule_degree // 2
    cell, family = vertices.space.finat_element.cell, "DG" if mesh.ufl_cell().is_simplex else "DQ"
    sides = sorted(set().union(*mesh.comm.allgather(np.unique(patches.sides).tolist())))
    components = np.searchsorted(sides, patches.sides)[:, None]
    normal = ufl.classes.ReferenceNormal(mesh)

    def is_side(side: int) -> Any:
        outward = cell.compute_reference_normal(mesh.topological_dimension - 1, side)
        outward = ufl.as_vector((outward / np.linalg.norm(outward)).tolist())
        return ufl.gt(ufl.dot(normal, outward), 0.9 * ufl.sqrt(ufl.dot(normal, normal)))

    def by_side(sites: Sites, rows: np.ndarray, values: Any) -> Any:
        space = firedrake.VectorFunctionSpace(mesh, sites.space.ufl_element(), dim=len(sides))
        function = firedrake.Function(space)
        function.dat.data.reshape(-1, len(sides))[rows, components] = values
        return sum(ufl.conditional(is_side(s), function[k], 0.0) for k, s in enumerate(sides))

    cells, nodes = (
        Sites(firedrake.FunctionSpace(mesh, family, each, variant="equispaced"), {}, vertices.plane)
        for each in (0, degree)
    )
    is_fitted = ufl.gt(by_side(cells, cells.space.cell_node_map().values[patches.cells], 1.0), 0.5)
    points = patches.shape.powers(degree) / degree
    rows, affine = fit.rows(nodes, points), dict(whole.affine)
    for theta, factor in terms.items():
        if factor in fit.polynomials:
            polynomial = by_side(nodes, rows, fit.at(factor, points))
            affine[theta] = ufl.conditional(is_fitted, polynomial, affine[theta])
    return symbolic(affine, whole.nonnegative and fit.keeps_sign(terms))
