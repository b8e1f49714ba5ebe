"""UFL integrands as graphs: of vector fields, with tensors, and at singular values."""

from functools import partial

import numpy as np
import pytest

from tests.online.test_jacobians import check
from tests.studies import run, uniform
from tests.support import parallel
from tests.truths import world
from wrom_hpc import InputError
from wrom_hpc.reading.derivatives import differentiate
from wrom_hpc.reading.expressions import Expression


def term_of(space, density, names=("a", "b")):
    """The integral of density(symbols) over all cells."""
    import firedrake as fd

    from wrom_hpc.coefficients import gauss_points
    from wrom_hpc.coefficients.mesh_terms import MeshTerm
    from wrom_hpc.coefficients.sites import Sites
    from wrom_hpc.coefficients.symbols import Symbols

    mesh = space.mesh()
    symbols = Symbols(space, "u", names, Sites(fd.FunctionSpace(mesh, "CG", 1), {}))
    points = gauss_points.in_cells(space, np.arange(mesh.cell_set.size), 5)
    return MeshTerm("it", density(symbols), symbols, points, lambda f: f * fd.dx)


def neo_hookean(s):
    import firedrake as fd

    f = fd.Identity(len(s.u)) + fd.grad(s.u)
    stress = s["a"] * (f - fd.inv(f).T) + 2 * s["b"] * fd.ln(fd.det(f)) * fd.inv(f).T
    return fd.inner(stress, fd.grad(s.v))


def convection(s):
    import firedrake as fd

    carried = fd.dot(fd.grad(s.u), s.u) + s["b"] * fd.sqrt(1 + fd.dot(s.u, s.u)) * s.u
    return s["a"] * fd.inner(fd.grad(s.u), fd.grad(s.v)) + fd.inner(carried, s.v)


def fibres(s):
    """A conductivity of 1 across fibres that bend, and of 1 + 9 b along them."""
    import firedrake as fd

    along = fd.as_vector([fd.cos(s["a"] * s["x"]), fd.sin(s["a"] * s["x"])])
    tensor = fd.Identity(2) + 9 * s["b"] * fd.outer(along, along)
    return fd.inner(tensor * fd.grad(s.u), fd.grad(s.v))


@parallel(1, 2, 3)
def test_a_graph_sums_to_firedrakes_residual_and_its_blocks_to_the_jacobian():
    import firedrake as fd

    from wrom_hpc.algebra import assembly
    from wrom_hpc.algebra.halo import Halo

    flat, boxes = fd.UnitSquareMesh(4, 3), fd.UnitSquareMesh(3, 3, quadrilateral=True)
    for space, density in (
        (fd.VectorFunctionSpace(flat, "CG", 1), neo_hookean),
        (fd.VectorFunctionSpace(boxes, "CG", 2), convection),
        (fd.FunctionSpace(flat, "CG", 2), fibres),
    ):
        term, halo, values = (
            term_of(space, density),
            Halo(space),
            {"a": np.array([1.3]), "b": np.array([0.7])},
        )
        u, measure = term.symbols.u, fd.dx(degree=5)
        u.dat.data[:] = 0.03 * np.random.default_rng(world().rank).normal(size=u.dat.data.shape)
        term.symbols["a"].assign(1.3), term.symbols["b"].assign(0.7)
        column = halo.spread(u.dat.data_ro.reshape(1, -1))
        leaves = term.leaves(term.known(values), column, column)
        found = halo.summed(term.tested(term.at(term.integrand.flows, leaves))[0])[0]
        expected = fd.assemble(term.expression * measure).dat.data_ro.ravel()
        np.testing.assert_allclose(found, expected, atol=1e-14)
        theirs = fd.assemble(fd.derivative(term.expression * measure, u), mat_type="aij").petscmat
        products = term.products(term.at(term.integrand.stiffness, leaves))
        for kernel in assembly._kernel, lambda: None:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(assembly, "_kernel", kernel)
                ours = np.zeros(2 * len(expected := theirs.getValuesCSR()[2]))
                for pair in term.couplings:
                    dofs = (halo.numbers[term.dofs(each)] for each in pair)
                    assembly.Assembly(theirs, *dofs).add(ours, products[pair])
            np.testing.assert_allclose(ours[: len(expected)], expected, atol=1e-13 * theirs.norm())


@parallel(1)
def test_formulas_have_their_values_and_finite_slopes_where_they_are_singular_or_overflow():
    import firedrake as fd

    space = fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "CG", 1)
    values = {"u": np.array([-2.0, 0.0, 0.3, 1.0, 7.0]), "a": 1.5, "b": 0.25}
    for text in (
        "sqrt(max(u, 0)) + a * u",
        "abs(u)^b * u - u^3",
        "a / (1 + exp((u - 0.5) / 1e-4)) + tanh(900 * u / b)",
        "1 / (1 / (a * abs(u)) + b)",
        "min(a, max(u, b, 0.1), 1 / sqrt(abs(u))) * exp(-1 / abs(u))",
        "2 - a / sqrt(1 + b / abs(u))^2",
        "max(0, log(u)) + cos(u) * tan(b * u)",
        " + ".join(f"{n} * sin({n} * u / a)" for n in range(1, 150)),
    ):
        formula = Expression(text)
        integrand = term_of(space, lambda s, f=formula: s.of(f) * s.v).lowered.differentiable
        at = partial(integrand.graph.evaluate, leaves=values | {integrand.operands[0]: values["u"]})
        expected = formula.evaluate(values)
        np.testing.assert_allclose(at(integrand.flows)[0], expected, rtol=1e-11, atol=1e-280)
        smooth = np.isfinite(expected) & (values["u"] != 0)
        for name, nodes in {"u": integrand.stiffness, **integrand.slopes}.items():
            found, slope = (
                each + np.zeros(5)
                for each in (at(nodes)[0], differentiate(formula, values, name)[1])
            )
            assert np.isfinite(found[np.isfinite(expected)]).all(), (text, name)
            np.testing.assert_allclose(found[smooth], slope[smooth], rtol=1e-10, atol=1e-12)
    # Here a square overflows, and a base of the coordinates alone is zero.
    far = {"u": np.linspace(0.3, 0.8, 2001), "a": 1.5, "x": 0.25}
    for text in "a / (1 + exp(u / 0.001))^2", "u * max(0, x - 0.5)^a":
        integrand = term_of(
            space, lambda s, t=text: s.of(Expression(t)) * s.v
        ).lowered.differentiable
        nodes = [*integrand.flows, *integrand.stiffness, *integrand.slopes["a"]]
        for each in integrand.graph.evaluate(nodes, far | {integrand.operands[0]: far["u"]}):
            np.testing.assert_allclose(each, 0, atol=1e-250)
    with pytest.raises(InputError, match="cannot hold UFL's Erf"):
        assert term_of(space, lambda s: fd.erf(s.u) * s.v).integrand


def formulation(space, density, load, nonlinear):
    """Held on the left side. The reference operator is the linearisation at u = 0."""
    import firedrake as fd

    from wrom_hpc.coefficients.mesh_terms import NonAffine
    from wrom_hpc.problems.formulation import Formulation, Role, Term

    term, one = term_of(space, density), Expression(1)
    u, v, cells = fd.TrialFunction(space), term.symbols.v, fd.FunctionSpace(space.mesh(), "DG", 0)
    known = term.known(dict.fromkeys("ab", np.array([1.5])))
    term.linearise(term.uniform(known, 0.0))
    parts = []
    for number, flow in term.reference_densities():
        factor = fd.Function(cells)
        factor.dat.data[cells.cell_node_map().values[:, 0]] = term.reference[number]
        parts.append(fd.inner(flow(factor, u), fd.grad(v)))
    return Formulation(
        space=space,
        operator=[Term(one, [sum(parts) * fd.dx], Role.REFERENCE)],
        load=[Term(one, [fd.inner(load, v) * fd.dx])],
        dirichlet=[Term(one, [fd.DirichletBC(space, 0, 1)])],
        outputs={"work": fd.inner(load, v) * fd.dx},
        nonaffine=NonAffine((term,), nonlinear),
        semidefinite=True,
    )


@pytest.mark.slow
@parallel(1, 2, 3)
def test_models_of_a_hyperelastic_body_and_of_a_tensor_match_firedrakes_solves():
    import firedrake as fd

    from wrom_hpc.offline import pipeline

    mesh = fd.UnitSquareMesh(8, 8)
    for space, density, load, accuracy in (
        (fd.VectorFunctionSpace(mesh, "CG", 1), neo_hookean, fd.Constant([0.0, -0.5]), 1e-6),
        (fd.FunctionSpace(mesh, "CG", 2), fibres, fd.Constant(1.0), 1e-5),
    ):
        problem = formulation(space, density, load, nonlinear=density is neo_hookean)
        with pytest.MonkeyPatch.context() as patch:
            built = lambda study, given: (given, study.parameter_space({"a", "b"}))  # noqa: E731
            patch.setattr(pipeline, "resolve_problem", built)
            tables = {"reduction": {"size": 14}, "validation": {"samples": 6}}
            result = run(None, {"default": uniform(1, 2)}, forms=problem, **tables)
        (term,) = problem.nonaffine.terms
        term.symbols["a"].assign(1.2), term.symbols["b"].assign(1.9)
        u = term.symbols.u.assign(0.0)
        residual = term.expression * fd.dx(degree=5) - problem.load[0].forms[0]
        fd.solve(
            residual == 0, u, problem.dirichlet[0].forms, solver_parameters={"snes_rtol": 1e-12}
        )
        expected = fd.assemble(fd.inner(load, u) * fd.dx)
        assert result.at("work", a=1.2, b=1.9) == pytest.approx(expected, rel=accuracy)
        assert result.summary["relative_error"] < 100 * accuracy
        check(result.model, 40, None)
