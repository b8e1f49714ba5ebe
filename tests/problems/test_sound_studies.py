"""Studies that look degenerate and are not, and words about what a study will cost or lose."""

import warnings

import numpy as np
import pytest

import wrom_hpc
from tests.geometries import build
from tests.problems.test_features import doubts_of
from tests.studies import mesh_file, run, square, uniform
from tests.support import parallel
from tests.truths import study_of, world


@parallel(1, 2, 3)
def test_a_form_may_mix_inner_and_plain_products():
    import firedrake as fd

    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)

    def forms(mass):
        return wrom_hpc.AffineProblem(
            space=space,
            operator=[("k", (fd.inner(fd.grad(u), fd.grad(v)) + mass) * fd.dx)],
            load=[(1, (v + fd.inner(fd.Constant(2), v)) * fd.dx)],
            outputs={"mean": v * fd.dx},
        )

    result = run(None, {"k": uniform(1, 2)}, forms=forms(u * v))
    assert result.at("mean", k=1.5) == pytest.approx(2)
    with pytest.raises(wrom_hpc.InputError, match="every part of it must be a bilinear form"):
        run(None, {"k": uniform(1, 2)}, forms=forms(v))


@parallel(1, 2, 3)
def test_the_level_that_balances_the_flows_is_found_in_any_units():

    mesh = mesh_file(square(3))
    for level in [1e-60, 1e-23, 1.0, 1e23, 1e60][:: world().size ** 2]:
        flux = {11: f"a * (1 + y) - 3 * (c / {level})^2"}
        problem, _ = build(mesh, solution="c", conductivity=1 / level, flux=flux)
        assert problem.level == pytest.approx(level, rel=1e-10, abs=0)
    problem = {"mesh": mesh, "solution": "c", "conductivity": 1e-9, "flux": {11: "a - 1e-27 * c^2"}}
    assert run(problem, {"a": uniform(2e18, 6e18)}).at("integral", a=3.6e18) == pytest.approx(6e22)


@parallel(1, 2, 3)
def test_a_conductivity_may_span_any_number_of_decades():
    problem = {
        "mesh": mesh_file(square(4)),
        "conductivity": "k",
        "dirichlet": {11: 1, 12: 0},
        "outputs": {"q": {"kind": "flux", "boundary": 11}},
    }
    result = run(problem, {"k": {"distribution": "lognormal", "log_mean": -20, "log_std": 6}})
    for k in np.exp([-40.0, -20.0, 0.0]):
        assert result.at("q", k=k) == pytest.approx(k, rel=1e-9, abs=0)


@parallel(1, 2, 3)
def test_a_conductivity_may_vanish_on_an_axis_but_not_inside():
    """A heated rod has u = (1 - x^2) / k, which quadratic elements hold."""
    problem = {
        "mesh": mesh_file(square(4)),
        "degree": 2,
        "conductivity": "k * x",
        "source": "4 * x",
        "dirichlet": {12: 0},
        "outputs": {"axis": {"kind": "point", "at": [0, 0.3]}},
    }
    result = run(problem, {"k": uniform(1, 3)})
    assert result.at("axis", k=2.5) == pytest.approx(0.4)
    assert result.model.bound_kind == "rigorous" and not result.model.warnings
    for formula in "k * abs(x - 0.5)", "k * (x - 0.01)", "(k - 1) * x":
        with pytest.raises(wrom_hpc.InputError, match="can reach zero"):
            build(problem["mesh"], conductivity=formula, dirichlet={12: 0})


@parallel(1, 2)
def test_a_field_that_keeps_too_little_says_if_most_of_it_is_unused():
    mesh, fields = (
        mesh_file(square(8)),
        {"g": {"covariance": "gaussian", "length": 0.3, "terms": 2}},
    )
    for other, is_said in (1, True), ("exp(g)", False):
        (sentence,) = doubts_of(mesh, conductivity={1: other, 2: "exp(g)"}, fields=fields)
        assert ('used only on "2", but its terms span the whole mesh' in sentence) == is_said


@parallel(1)
def test_a_costly_bound_is_announced():
    from wrom_hpc.offline.memory import check_bound_cost
    from wrom_hpc.problems.build import build_problem

    problem, _ = build_problem(study_of((6, 6), 12), world())
    greedy = {"size": 120, "method": "greedy"}
    with pytest.warns(wrom_hpc.WromWarning, match=r"4,321 solves.*GB.*method = .pod."):
        check_bound_cost(study_of((6, 6), 12, reduction=greedy), problem)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_bound_cost(study_of((6, 6), 12, reduction={"size": 120}), problem)
