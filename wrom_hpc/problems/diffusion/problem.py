"""kind = "diffusion":  -div(k grad u) + v . grad u = f,  with three kinds of boundary."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import firedrake
import numpy as np
from firedrake import FunctionSpace

from wrom_hpc.coefficients.formulas import Formulas, UnsafeInterpolant
from wrom_hpc.coefficients.sites import Field, Sites
from wrom_hpc.errors import InputError, WromWarning
from wrom_hpc.meshes.domain import Domain
from wrom_hpc.meshes.files import load_domain
from wrom_hpc.meshes.placing import with_boxes
from wrom_hpc.meshes.refinement import prolongation, refined
from wrom_hpc.problems.affine import AffineProblem, Background
from wrom_hpc.problems.checks import check_output_names
from wrom_hpc.problems.diffusion.advection import Advection
from wrom_hpc.problems.diffusion.boxes import check_boxes
from wrom_hpc.problems.diffusion.corners import Corners
from wrom_hpc.problems.diffusion.features import Features
from wrom_hpc.problems.diffusion.fluxes import Passage
from wrom_hpc.problems.diffusion.functionals import functional
from wrom_hpc.problems.diffusion.groups import boundaries_of, covering, regions_of
from wrom_hpc.problems.diffusion.joints import check_joints
from wrom_hpc.problems.diffusion.parts import ADVECTING, STABILISING, exact_form, pairs_of
from wrom_hpc.problems.diffusion.pointwise_parts import PointwiseParts
from wrom_hpc.problems.diffusion.sources import source_of
from wrom_hpc.problems.diffusion.weak_form import WeakForm
from wrom_hpc.reading.text import show
from wrom_hpc.study.diffusion import Diffusion, Interpolation, Output, keyed

if TYPE_CHECKING:
    from wrom_hpc.sampling import Distribution, ParameterSpace
    from wrom_hpc.study import Study


def diffusion(
    study: Study, table: Diffusion, comm: Any, version: int
) -> tuple[AffineProblem, ParameterSpace]:
    """The problem of a `diffusion` table, and its parameters. Collective."""
    where = f"{study.label}: problem"
    domain = load_domain(table.mesh_source, comm, f"{where}.mesh", table.refine)
    for key, formula in table.formulas():
        if "z" in formula.names and domain.dimension == 2 and domain.legend.plane is None:
            raise InputError(
                f"{where}.{key}: {show(formula.text)} uses z, but {domain.label} is 2-D; "
                "x, y and z are the coordinates"
            )
    layout = _Layout(table, domain, where)
    fields, parameters = _fields(study, layout, version > 1)
    check_output_names(layout.outputs, parameters.names, f"{where}.outputs")
    pointwise = table.is_nonlinear or (table.interpolation is None and version > 2)
    settings = table.interpolation or Interpolation()
    formulas = Formulas(
        study.label, parameters, fields, settings, comm, table.unknown, version, pointwise
    )
    try:
        return _problem(layout, formulas), parameters
    except UnsafeInterpolant as error:
        if comm.rank == 0:
            message = f"{error}; so it gets a quadrature, as without [problem.interpolation]"
            warnings.warn(message, WromWarning, stacklevel=1)
    return _problem(layout, replace(formulas, pointwise=True)), parameters


def _fields(
    study: Study, layout: _Layout, centring: bool
) -> tuple[dict[str, Field], ParameterSpace]:
    table, mesh = layout.table, layout.domain.mesh
    fields: dict[str, Field] = {}
    coefficients: dict[str, Distribution] = {}
    for name, field in table.fields.items():
        from wrom_hpc.coefficients.random_fields import expand_field

        fields[name] = expand_field(
            name, field, mesh, study.label, centring, layout.only_users(name)
        )
        coefficients |= field.parameters(name, len(fields[name].modes))
    return fields, study.parameter_space(table.used_parameters(), coefficients)


class _Layout:
    """Where everything lies on one mesh. A bad group or point is refused here. Collective."""

    def __init__(self, table: Diffusion, domain: Domain, where: str) -> None:
        self.table, self.where = table, where
        self.domain = domain = with_boxes(domain, table.regions, table.boundaries, where)
        conductivity = regions_of(table.conductivity, domain, where, "conductivity")
        self.conductivity = covering(conductivity, domain, f"{where}.conductivity")
        self.source = regions_of(table.source, domain, where, "source")
        self.velocity = regions_of(table.velocity or {}, domain, where, "velocity")
        self.boundaries = known = boundaries_of(table, domain, where)
        self.space = space = FunctionSpace(domain.mesh, "CG", table.degree)
        self.passages = {
            name: Passage(
                each.boundary, table, domain, space, known, f"{where}.outputs.{name}.boundary"
            )
            for name, each in table.outputs.items()
            if each.kind == "flux" and each.boundary is not None
        }
        self.cells = Sites(FunctionSpace(domain.mesh, "DG", 0), {}, domain.legend.plane)
        self.outputs = {
            name: firedrake.Cofunction(space.dual())
            if name in self.passages
            else functional(output, domain, space, self.cells, f"{where}.outputs.{name}")
            for name, output in {"integral": Output(kind="integral"), **table.outputs}.items()
        }

    def only_users(self, name: str) -> list[str]:
        """The groups whose formulas have that name; none if they fill the mesh."""
        groups, is_used = [], np.zeros(self.domain.mesh.cell_set.total_size, dtype=bool)
        for region in [*self.conductivity, *self.source, *self.velocity]:
            if any(name in formula.names for _, formula in keyed("", region.value)):
                groups.append(region.key.partition(".")[2])
                is_used[region.cells] = True
        for group, formula in [
            *self.table.dirichlet.items(),
            *self.table.flux.items(),
            *((g, f) for g, c in self.table.convection.items() for f in (c.coefficient, c.ambient)),
        ]:
            groups += [group] * (name in formula.names)
        return [*dict.fromkeys(groups)] if self.space.comm.allreduce(int((~is_used).sum())) else []


def _problem(layout: _Layout, formulas: Formulas) -> AffineProblem:
    domain, space, fields = layout.domain, layout.space, formulas.fields
    nodes = Sites(space, fields, domain.legend.plane)
    table, cells, features = layout.table, layout.cells, Features(domain, formulas)
    pointwise = PointwiseParts(features, nodes, cells)
    weak = WeakForm(table, domain, formulas, nodes, cells, layout.boundaries, pointwise, features)
    weak.check_boundaries(layout.source)
    level, convection = weak.level() if formulas.centring else 0.0, weak.convection()
    operator = [*weak.stiffness(layout.conductivity), *(part for part, _ in convection.values())]
    if not formulas.sketching:
        check_joints(domain, layout.boundaries.values(), layout.where)
        check_boxes(table, domain, features.vertices)
    source = source_of(weak, layout.source)
    load = [source.given, *weak.boundary_loads(level, convection)]
    has_inflows = source.decay or not all(term.conducts for term in pointwise.terms)
    nonlinear = any(formulas.uses_solution(f) for k, f in table.formulas() if k not in source.keys)
    typical = weak.typical_value(layout.source) if has_inflows or nonlinear else level
    operator += pointwise.stand_ins(typical)
    rest = weak.rest(layout.source, typical) if nonlinear and has_inflows else None
    if has_inflows and not (table.dirichlet and table.convection):
        level = typical
    further, stabilised = [source.decay] if source.decay else [], 0.0
    semidefinite = all(part.coefficient.nonnegative for part in operator + further)
    if layout.velocity:
        advection = Advection(weak, layout.velocity, layout.conductivity, source, typical)
        further, load, stabilised = advection.operator, load + advection.load, advection.stabilised
    operator += further
    advecting, stabilising = (
        len(
            {
                theta
                for part in operator
                if part.family == family
                for theta in part.coefficient.affine
            }
        )
        for family in (ADVECTING, STABILISING)
    )
    lifting, conditions = weak.dirichlet()
    features.name_blind_spots(typical)

    @cache
    def corners() -> Corners:
        conductivity = weak.typical_conductivity(layout.conductivity, typical)
        return Corners(domain, features.vertices, conductivity)

    passages = {name: (each, each.test(corners)) for name, each in layout.passages.items()}
    u, v = firedrake.TrialFunction(space), firedrake.TestFunction(space)
    left, right = (
        [(part.coefficient, partial(part.form, u=u, v=v), part.family) for part in parts]
        for parts in (operator, load)
    )

    def exact(point: Mapping[str, float]) -> tuple[Any, Any]:
        return exact_form(left, point), exact_form(right, point)

    approximate = any(each.interpolated for each, *_ in [*left, *right]) or lifting.interpolated
    return AffineProblem(
        space=space,
        operator=pairs_of(left),
        load=pairs_of(right),
        dirichlet=conditions,
        outputs=layout.outputs,
        semidefinite=semidefinite,
        exact=exact if approximate else None,
        refined=partial(_finer, layout.table, domain, layout.where, formulas),
        _background=Background(
            level,
            {n: {"terms": len(f.modes), "variance_share": f.share} for n, f in fields.items()},
            {name: each.flux(test, operator, load) for name, (each, test) in passages.items()},
            domain.legend.plane,
            pointwise.finished(
                nonlinear, [partial(p.tests, test) for p, test in passages.values()], rest
            ),
            (advecting, stabilising),
            stabilised,
        ),
    )


def _finer(table: Diffusion, domain: Domain, where: str, formulas: Formulas) -> AffineProblem:
    """The problem on the refined mesh. Its random fields are the very same functions."""
    finer, fields = refined(domain), dict(formulas.fields)
    if fields:
        prolong = prolongation(domain.mesh, finer.mesh)
        for name, field in fields.items():
            fields[name] = replace(field, modes={k: prolong(m) for k, m in field.modes.items()})
    return _problem(_Layout(table, finer, where), replace(formulas, fields=fields, sketching=True))
