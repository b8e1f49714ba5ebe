"""kind = "diffusion":  -div(k grad u) = f,  with Dirichlet, flux and convective boundaries.

The weak form is  (k grad u, grad v) + <h u, v> = (f, v) + <q, v> + <h ambient, v>.

A coefficient in the cells is held by its values at quadrature points, so all its terms share one
compiled form, and its sign is known exactly where the assembly uses it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import firedrake
import numpy as np
from firedrake import FunctionSpace, dx, grad, inner

from wrom_hpc.coefficients.formulas import Expanded, Formulas, Piece
from wrom_hpc.coefficients.sites import Field, Sites
from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import QUADRATURE_DEGREE, Boundary, Domain
from wrom_hpc.meshes.files import load_domain
from wrom_hpc.meshes.gmsh_cells import show_point
from wrom_hpc.problems.affine import AffineProblem, Background
from wrom_hpc.problems.checks import check_output_names
from wrom_hpc.problems.functionals import functional
from wrom_hpc.problems.joints import check_joints, floating_nodes
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.reading.text import show
from wrom_hpc.runtime.collective import collectively
from wrom_hpc.runtime.internals import condition_at
from wrom_hpc.study.diffusion import Diffusion, Output

if TYPE_CHECKING:
    from wrom_hpc.sampling import Distribution, ParameterSpace
    from wrom_hpc.study import Study

# A coefficient, and what makes a form of one of its factors.
_Part = tuple[Expanded, Callable[[Any], Any]]


def diffusion(
    study: Study, table: Diffusion, comm: Any, centring: bool
) -> tuple[AffineProblem, ParameterSpace]:
    """The problem of a `diffusion` table, and its parameters. Collective."""
    where = f"{study.label}: problem"
    domain = load_domain(table.mesh, comm, f"{where}.mesh")
    for key, formula in table.formulas():
        if "z" in formula.names and domain.dimension == 2:
            raise InputError(
                f"{where}.{key}: {show(formula.text)} uses z, but {domain.label} is 2-D; "
                "x, y and z are the coordinates"
            )
    conductivity = _regions(table.conductivity, domain, where, "conductivity")
    _check_cover(conductivity, domain, f"{where}.conductivity")
    source = _regions(table.source, domain, where, "source")
    boundaries = _boundaries(table, domain, where)

    space = FunctionSpace(domain.mesh, "CG", table.degree)
    cells = Sites(FunctionSpace(domain.mesh, "DG", 0), {})
    outputs = {
        name: functional(output, domain, space, cells, f"{where}.outputs.{name}")
        for name, output in {"integral": Output(kind="integral"), **table.outputs}.items()
    }
    fields, parameters = _fields(study, table, domain, centring)
    check_output_names(outputs, parameters.names, f"{where}.outputs")
    formulas = Formulas(study.label, parameters, fields, table.interpolation, comm, centring)
    builder = _Builder(table, domain, formulas, Sites(space, fields), cells, boundaries)

    builder.check_boundaries()
    check_joints(domain, boundaries.values(), where)
    level, convection = builder.level() if centring else 0.0, builder.convection()
    operator = [builder.stiffness(conductivity), *convection]
    load = [builder.source(source), *builder.boundary_loads(level, convection)]
    lifting, conditions = builder.dirichlet()

    def exact(point: Mapping[str, float]) -> tuple[Any, Any]:
        bilinear, linear = (
            _total([form(coefficient.exact(point)) for coefficient, form in parts])
            for parts in (operator, load)
        )
        return bilinear, linear

    approximate = any(part.interpolated for part, _ in [*operator, *load]) or lifting.interpolated
    problem = AffineProblem(
        space=space,
        operator=_pairs(operator),
        load=_pairs(load),
        dirichlet=conditions,
        outputs=outputs,
        semidefinite=all(part.nonnegative for part, _ in operator),
        exact=exact if approximate else None,
        _background=Background(
            level,
            {n: {"terms": len(f.modes), "variance_share": f.share} for n, f in fields.items()},
        ),
    )
    return problem, parameters


def _total(forms: Sequence[Any]) -> Any:
    return sum(forms[1:], forms[0])


def _times(integral: Callable[[Any], Any], factor: Any, coefficient: Any) -> Any:
    return integral(coefficient * factor)


def _pairs(parts: Sequence[_Part]) -> list[tuple[Any, Any]]:
    """The pairs (coefficient, form), with one form for each distinct theta."""
    affine: dict[Expression, list[Any]] = {}
    interpolated = []
    for expanded, form in parts:
        for theta, factor in expanded.affine.items():
            affine.setdefault(theta, []).append(form(factor))
        interpolated += [(own, list(map(form, factors))) for own, factors in expanded.interpolated]
    return [*((theta, _total(forms)) for theta, forms in affine.items()), *interpolated]


def _regions(
    value: Expression | Mapping[str, Expression], domain: Domain, where: str, key: str
) -> list[Piece]:
    """A formula for each group of the table `key`, with cells as rows."""
    if isinstance(value, Expression):
        return [Piece(key, value, np.arange(domain.mesh.cell_set.total_size))]
    tags: dict[int, str] = {}
    for group in value:
        tag = domain.region(group, f"{where}.{key}")
        if tags.setdefault(tag, group) != group:
            raise InputError(
                f"{where}.{key}: {show(tags[tag])} and {show(group)} are the same group; keep one"
            )
    return [Piece(f"{key}.{name}", value[name], domain.regions[tag]) for tag, name in tags.items()]


def _check_cover(pieces: Sequence[Piece], domain: Domain, where: str) -> None:
    """Each cell must have one conductivity."""
    comm, own = domain.mesh.comm, domain.mesh.cell_set.size
    owner = np.full(domain.mesh.cell_set.total_size, -1)
    with collectively(comm):
        for index, piece in enumerate(pieces):
            if (other := owner[piece.rows].max(initial=-1)) >= 0:
                first, second = (show(p.key.partition(".")[2]) for p in (pieces[other], piece))
                raise InputError(
                    f"{where}: the groups {first} and {second} of {domain.label} overlap, and a "
                    "cell takes only one conductivity; use groups that share no cell"
                )
            owner[piece.rows] = index
    if bare := comm.allreduce(int((owner[:own] < 0).sum())):
        local = [tag for tag, cells in domain.regions.items() if (owner[cells] < 0).any()]
        tags = sorted(set().union(*comm.allgather(local)))
        raise InputError(
            f"{where}: {bare} cells of {domain.label} have no conductivity, in the cell "
            f"group{'s' * (len(tags) > 1)} {', '.join(map(domain.describe, tags[:12]))}; "
            f"add a line such as {tags[0]} = 1.0"
        )


def _boundaries(table: Diffusion, domain: Domain, where: str) -> dict[str, Boundary]:
    """The facet group of each key of the three boundary tables."""
    boundaries: dict[str, Boundary] = {}
    seen: dict[tuple[str, int | str], str] = {}
    for kind in ("dirichlet", "flux", "convection"):
        for group in getattr(table, kind):
            boundary = boundaries[group] = domain.boundary(group, f"{where}.{kind}")
            if other := seen.get((kind, boundary.tag)) or seen.get(("dirichlet", boundary.tag)):
                raise InputError(
                    f"{where}.{kind}.{group}: problem.{other} is on the same boundary; keep one"
                )
            seen[kind, boundary.tag] = f"{kind}.{group}"
    return boundaries


def _fields(
    study: Study, table: Diffusion, domain: Domain, centring: bool
) -> tuple[dict[str, Field], ParameterSpace]:
    fields: dict[str, Field] = {}
    coefficients: dict[str, Distribution] = {}
    for name, field in table.fields.items():
        from wrom_hpc.coefficients.random_fields import expand_field

        fields[name] = expand_field(name, field, domain.mesh, study.label, turning=centring)
        coefficients |= field.parameters(name, len(fields[name].modes))
    return fields, study.parameter_space(table.used_parameters(), coefficients)


@dataclass(frozen=True)
class _Builder:
    """The parts of the weak form. `nodes` are those of the solution; `cells` has one a cell."""

    table: Diffusion
    domain: Domain
    formulas: Formulas
    nodes: Sites
    cells: Sites
    boundaries: Mapping[str, Boundary]

    def _arguments(self) -> tuple[Any, Any]:
        return firedrake.TrialFunction(self.nodes.space), firedrake.TestFunction(self.nodes.space)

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
            sites = Sites(FunctionSpace(mesh, element), self.formulas.fields)
            measure = dx(degree=degree)
        return sites, [replace(each, rows=sites.of_cells(each.rows)) for each in pieces], measure

    def stiffness(self, pieces: Sequence[Piece]) -> _Part:
        simplices = self.domain.mesh.ufl_cell().is_simplex
        sites, inside, measure = self._in_cells(pieces, 1 if simplices else 2)
        for piece, at_sites in zip(pieces, inside, strict=True):
            at_nodes = replace(piece, rows=self.nodes.of_cells(piece.rows))
            self.formulas.require(self.nodes, at_nodes, "positive")
            self.formulas.require(sites, at_sites, "positive")
        u, v = self._arguments()
        expanded = self.formulas.at_sites(sites, inside)
        return expanded, lambda k: k * inner(grad(u), grad(v)) * measure

    def source(self, pieces: Sequence[Piece]) -> _Part:
        sites, inside, measure = self._in_cells(pieces, 2)
        for piece in inside:
            self.formulas.require(sites, piece, "any")
        v = self._arguments()[1]
        return self.formulas.at_sites(sites, inside), lambda f: f * v * measure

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
                f"{show_point(np.array(point))}, which shares no node with the rest; join the "
                "parts in Gmsh with BooleanFragments, or give it a dirichlet or convection boundary"
            )

    def _boundary_part(self, group: str, piece: Piece, integrand: Callable[[Any], Any]) -> _Part:
        integral = self.boundaries[group].integral
        return self.formulas.on_boundary(self.nodes, piece), lambda a: integral(integrand(a))

    def convection(self) -> list[_Part]:
        u, v = self._arguments()
        return [
            self._boundary_part(
                group,
                self._on("convection", group, each.coefficient, ".coefficient"),
                lambda h: h * u * v,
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

    def boundary_loads(self, level: float, coefficients: Sequence[_Part]) -> list[_Part]:
        v = self._arguments()[1]
        parts = [
            self._boundary_part(group, self._on("flux", group, formula), lambda q: q * v)
            for group, formula in self.table.flux.items()
        ]
        tables = zip(self.table.convection.items(), coefficients, strict=True)
        for (group, each), (coefficient, _) in tables:
            h, ambient = each.coefficient.text, each.ambient.text
            piece = self._on("convection", group, Expression(f"({h}) * ({ambient})"))
            if level and not self.formulas.is_symbolic(self.nodes, piece):
                # The level meets the operator's very coefficient, or an error that is small
                # against 293 K would swamp a rise of 1 K.
                integral = self.boundaries[group].integral
                parts.append(
                    (coefficient, partial(_times, integral, firedrake.Constant(level) * v))
                )
                piece = replace(piece, formula=Expression(f"({h}) * ({ambient} - ({level!r}))"))
                if not each.ambient.names and each.ambient.evaluate({}) == level:
                    continue
            if level or each.ambient.names or each.ambient.evaluate({}):
                parts.append(self._boundary_part(group, piece, lambda q: q * v))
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
        return values, _pairs([(values, condition)]) or [condition(0)] * bool(pieces)
