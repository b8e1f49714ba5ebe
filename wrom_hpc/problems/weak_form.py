"""The parts of  (k grad u, grad v) + <h u, v> = (f, v) + <q, v> + <h ambient, v>.

A coefficient in the cells is held by its values at quadrature points, so all its terms share one
compiled form, and its sign is known exactly where the assembly uses it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import firedrake
import numpy as np
from firedrake import FunctionSpace, dx, grad, inner

from wrom_hpc.coefficients.formulas import Expanded, Formulas, Piece
from wrom_hpc.coefficients.sites import Sites
from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import QUADRATURE_DEGREE, Boundary, Domain
from wrom_hpc.problems.groups import Region
from wrom_hpc.problems.joints import floating_nodes
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.reading.text import show_point
from wrom_hpc.runtime.internals import condition_at
from wrom_hpc.study.diffusion import Diffusion, keyed

# A coefficient, and what makes a form of one of its factors.
Term = tuple[Expanded, Callable[[Any], Any]]


@dataclass(frozen=True)
class Part:
    """One integral, over the cells by a UFL measure, or `over` a boundary.

    `density` makes of a factor and u what multiplies v, or its gradient if it is a vector.
    """

    coefficient: Expanded
    density: Callable[[Any, Any], Any]
    over: Any

    def form(self, factor: Any, u: Any, v: Any, gradient: Any = None) -> Any:
        density = self.density(factor, u)
        if isinstance(self.over, Boundary):
            return self.over.integral(density * v)
        if density.ufl_shape:
            return inner(density, grad(v) if gradient is None else gradient) * self.over
        return density * v * self.over


def pairs_of(terms: Sequence[Term]) -> list[tuple[Any, Any]]:
    """The pairs (coefficient, form), with one form for each distinct theta."""
    affine: dict[Expression, list[Any]] = {}
    interpolated = []
    for expanded, form in terms:
        for theta, factor in expanded.affine.items():
            affine.setdefault(theta, []).append(form(factor))
        interpolated += [(own, list(map(form, factors))) for own, factors in expanded.interpolated]
    return [*((theta, _total(forms)) for theta, forms in affine.items()), *interpolated]


def exact_form(terms: Sequence[Term], point: Mapping[str, float]) -> Any:
    """The sum of the terms at parameter values, without interpolation."""
    return _total([form(coefficient.exact(point)) for coefficient, form in terms])


def _total(forms: Sequence[Any]) -> Any:
    return sum(forms[1:], forms[0])


def _given(factor: Any, _: Any) -> Any:
    return factor


def _flow(axis: int | None, conductivity: Any, u: Any) -> Any:
    if axis is None:
        return conductivity * grad(u)
    return conductivity * u.dx(axis) * firedrake.unit_vector(axis, len(grad(u)))


@dataclass(frozen=True)
class WeakForm:
    """The parts of the weak form. `nodes` are those of the solution; `cells` has one a cell."""

    table: Diffusion
    domain: Domain
    formulas: Formulas
    nodes: Sites
    cells: Sites
    boundaries: Mapping[str, Boundary]

    def _in_cells(self, pieces: Sequence[Piece], least: int) -> tuple[Sites, list[Piece], Any]:
        """Sites for pieces whose rows are cells, the pieces on those sites, and their measure.

        A random field has many terms and is only piecewise linear, so it gets the `least` degree
        of quadrature that keeps the order of linear elements.
        """
        sites, measure = self.cells, dx
        if any(self.formulas.varies_in_space(piece.formula) for piece in pieces):
            rough = any(self.formulas.is_random_field(piece.formula) for piece in pieces)
            degree = least if rough and self.table.degree == 1 else QUADRATURE_DEGREE
            mesh = self.domain.mesh
            element = firedrake.FiniteElement(
                "Quadrature", mesh.ufl_cell(), degree, quad_scheme="default"
            )
            if mesh.ufl_cell().cellname == "hexahedron":
                # Firedrake has no such space there, but this one has the same Gauss points.
                element = firedrake.FiniteElement(
                    "DQ", mesh.ufl_cell(), degree // 2, variant="spectral"
                )
            sites = Sites(FunctionSpace(mesh, element), self.formulas.fields, self.nodes.plane)
            measure = dx(degree=degree)
        return sites, [replace(each, rows=sites.of_cells(each.rows)) for each in pieces], measure

    def stiffness(self, regions: Sequence[Region]) -> list[Part]:
        """A part for the conductivities that are scalars, and one for each axis of the others."""
        by_axis: dict[int | None, list[Piece]] = {}
        for region in regions:
            pieces = [Piece(*each, region.cells) for each in keyed(region.key, region.value)]
            if isinstance(region.value, Expression):
                by_axis.setdefault(None, []).extend(pieces)
                continue
            where = f"{self.formulas.label}: problem.{region.key}"
            for axis, piece in enumerate(self.domain.own_axes(pieces, where, "entries")):
                by_axis.setdefault(axis, []).append(piece)
        return [self._conduction(pieces, axis) for axis, pieces in by_axis.items()]

    def _conduction(self, pieces: Sequence[Piece], axis: int | None) -> Part:
        simplices = self.domain.mesh.ufl_cell().is_simplex
        sites, inside, measure = self._in_cells(pieces, 1 if simplices else 2)
        for piece, at_sites in zip(pieces, inside, strict=True):
            at_nodes = replace(piece, rows=self.nodes.of_cells(piece.rows))
            self.formulas.require(self.nodes, at_nodes, "positive")
            self.formulas.require(sites, at_sites, "positive")
        return Part(self.formulas.at_sites(sites, inside), partial(_flow, axis), measure)

    def source(self, regions: Sequence[Region]) -> Part:
        pieces = [Piece(*each, r.cells) for r in regions for each in keyed(r.key, r.value)]
        sites, inside, measure = self._in_cells(pieces, 2)
        for piece in inside:
            self.formulas.require(sites, piece, "any")
        return Part(self.formulas.at_sites(sites, inside), _given, measure)

    def _on(self, kind: str, group: str, formula: Expression, key: str = "") -> Piece:
        rows = self.boundaries[group].nodes(self.nodes.space)
        return Piece(f"{kind}.{group}{key}", formula, rows)

    def check_boundaries(self) -> None:
        """Refuse bad boundary data, and a part of the mesh whose level they leave free."""
        table, nodes, require = self.table, self.nodes, partial(self.formulas.require, self.nodes)
        anchors = [self.boundaries[group].nodes(nodes.space) for group in table.dirichlet]
        for kind, formulas in (("dirichlet", table.dirichlet), ("flux", table.flux)):
            for group, formula in formulas.items():
                require(self._on(kind, group, formula), "any")
        for group, convection in table.convection.items():
            coefficient = self._on("convection", group, convection.coefficient, ".coefficient")
            require(coefficient, "nonnegative")
            require(self._on("convection", group, convection.ambient, ".ambient"), "any")
            anchors.append(self.formulas.positive_rows(nodes, coefficient))
        floating = floating_nodes(nodes.space, np.concatenate(anchors))
        comm, where = self.formulas.comm, f"{self.formulas.label}: problem"
        if not comm.allreduce(sum(map(len, anchors))):
            raise InputError(
                f"{where}.convection: every coefficient can reach zero, and then nothing fixes "
                "the level of u; keep one positive, or add [problem.dirichlet]"
            )
        if comm.allreduce(len(floating)):
            point = min(filter(None, comm.allgather(min(nodes.points[floating].tolist() or [[]]))))
            raise InputError(
                f"{where}: nothing fixes the level of u in the part of {self.domain.label} at "
                f"{show_point(point)}, which shares no node with the rest; join the "
                "parts in Gmsh with BooleanFragments, or give it a dirichlet or convection boundary"
            )

    def _boundary_part(
        self, group: str, piece: Piece, density: Callable[[Any, Any], Any] = _given
    ) -> Part:
        return Part(self.formulas.on_boundary(self.nodes, piece), density, self.boundaries[group])

    def convection(self) -> list[Part]:
        return [
            self._boundary_part(
                group,
                self._on("convection", group, each.coefficient, ".coefficient"),
                lambda h, u: h * u,
            )
            for group, each in self.table.convection.items()
        ]

    def level(self) -> float:
        """The ambient value at the boundary with the largest convection coefficient; else 0."""

        def extremes(group: str, formula: Expression) -> tuple[float, float]:
            return self.formulas.extremes(self.nodes, self._on("convection", group, formula))

        table = self.table.convection
        if not table:
            return 0.0
        group = max(table, key=lambda group: extremes(group, table[group].coefficient)[1])
        return sum(extremes(group, table[group].ambient)) / 2

    def boundary_loads(self, level: float, coefficients: Sequence[Part]) -> list[Part]:
        parts = [
            self._boundary_part(group, self._on("flux", group, formula))
            for group, formula in self.table.flux.items()
        ]
        tables = zip(self.table.convection.items(), coefficients, strict=True)
        for (group, each), exchange in tables:
            h, ambient = each.coefficient.text, each.ambient.text
            piece = self._on("convection", group, Expression(f"({h}) * ({ambient})"))
            if level and not self.formulas.is_symbolic(self.nodes, piece):
                # The level meets the operator's very coefficient, or an error that is small
                # against 293 K would swamp a rise of 1 K.
                parts.append(replace(exchange, density=lambda h, _: h * firedrake.Constant(level)))
                piece = replace(piece, formula=Expression(f"({h}) * ({ambient} - ({level!r}))"))
                if not each.ambient.names and each.ambient.evaluate({}) == level:
                    continue
            if level or each.ambient.names or each.ambient.evaluate({}):
                parts.append(self._boundary_part(group, piece))
        return parts

    def dirichlet(self) -> tuple[Expanded, list[Any]]:
        """The boundary values, and their conditions. Where two groups meet, the later one holds."""
        pieces: list[Piece] = []
        fixed = np.zeros(0, dtype=np.intc)
        for group, formula in reversed(self.table.dirichlet.items()):
            piece = self._on("dirichlet", group, formula)
            pieces.insert(0, replace(piece, rows=np.setdiff1d(piece.rows, fixed)))
            fixed = np.union1d(fixed, piece.rows)

        def condition(values: Any) -> Any:
            # No one sub_domain joins "on_boundary" with tags; conditions on equal ones add up.
            return condition_at(self.nodes.space, values, fixed)

        values = self.formulas.at_sites(self.nodes, pieces, dirichlet=True)
        return values, pairs_of([(values, condition)]) or [condition(0)] * bool(pieces)
