"""The trial's independent solver, against closed forms and ordinary differential equations."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
from scipy.integrate import solve_ivp

from scripts.trials.bodies import LEFT, RIGHT, draw_body, skfem_mesh
from scripts.trials.loads import Box, Load, Pieces, Spot
from scripts.trials.reference import Reference
from tests.trials.strips import strip


def peak(extra, source, rest=0.0, **values):
    case = strip(extra, source=source, solution="T", dirichlet={LEFT: f"{rest}", RIGHT: f"{rest}"})
    solution = Reference(replace(case, traits=case.traits | {"rest": rest})).state(values)[0]
    return None if solution is None else solution.max()


def peak_in_time(source, rest):
    """Of u_t = u_xx + source(u), by finite differences, long after rest."""

    def change(_, u):
        return np.diff(np.r_[rest, u, rest], 2) * 100**2 + source(u)

    return solve_ivp(change, (0, 100), np.full(99, rest), "LSODA", lband=1, uband=1).y[:, -1].max()


def test_logistic_growth_leaves_the_unstable_root():
    expected = peak_in_time(lambda u: 22.5 * u * (1 - u), 0.05)
    assert peak("logistic", "22.5 * T * (1 - T)", 0.05) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("rate", [4.4, 4.75])
def test_ignition_is_on_the_branch_that_time_leads_to(rate):
    """At the first rate the upper branch exists too, and at the second it alone does."""
    expected = peak_in_time(lambda u: rate * np.exp(u / (1 + 0.2 * u)), 0.0)
    found = peak("ignition", "r * exp(T / (1 + 0.2 * T))", r=rate)
    assert found == pytest.approx(expected, rel=5e-3) and (found > 20) == (rate > 4.6)


def test_a_runaway_begins_at_the_critical_rate():
    rate = 0.999 * np.pi**2
    assert peak("joule", "r * (1 + T)", r=rate) == pytest.approx(
        1 / np.cos(rate**0.5 / 2) - 1, 1e-3
    )
    assert peak("joule", "r * (1 + T)", r=1.001 * np.pi**2) is None
    assert peak("ignition", "3.51 * exp(T)") < 1.19  # Bratu's fold is at 3.5138
    assert peak("ignition", "3.52 * exp(T)") is None


def test_the_leftmost_eigenvalue():
    reference = Reference(strip())
    assert reference.leftmost({}, reference.cells.mass(1.0)) == pytest.approx(np.pi**2, rel=1e-5)


def test_a_kink():
    expected = peak_in_time(lambda u: 20 - 300 * np.maximum(0, u - 2), 0.0)
    assert peak("kink", "20 - 300 * max(0, T - 2)") == pytest.approx(expected, rel=1e-3)


def test_a_well_far_narrower_than_a_cell_feeds_both_ends_by_the_lever_rule():
    load = Load(repr(1 / (2 * np.pi * 1e-8)), Spot((0.3, 0.37), 1e-4))
    outputs = Reference(strip("narrow", load=load)).state({})[1]
    assert [outputs["flux_left"], outputs["flux_right"]] == pytest.approx([-0.7, -0.3], rel=1e-4)


@pytest.mark.parametrize(("exact", "length"), [(True, 0.4), (False, 0.375)])
def test_a_box_off_the_mesh_lines(exact, length):
    load = Load("1", Box((1, 0.3), (1, 0.7)), RIGHT)
    case = strip("box", (4, 16), load=load, dirichlet={LEFT: "0"})
    outputs = Reference(case, exact_boxes=exact).state({})[1]
    assert [-outputs["flux_left"], outputs["flux_right"]] == pytest.approx([length] * 2, rel=1e-4)


@pytest.mark.parametrize("kind", ["jittered", "boxes"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_cubature_has_each_shape_s_integral_and_centre(dimension, kind):
    body = draw_body(np.random.default_rng(0), dimension, 30, kind)
    sides = np.array([2.0, 3.0, 0.1])[:dimension]
    mesh = skfem_mesh(body.points * sides, body.cells)
    basis, end = skfem.Basis(mesh, mesh.elem()), mesh.facets_satisfying(lambda x: x[0] == 2)
    for facets, first in (None, 0), (end, 1):
        centre = np.array([1.0 if first else 0.45, 0.4, 0.55])[:dimension]
        reach = 0.21 * (np.arange(dimension) >= first)
        for shape, width, tolerance in (
            (Spot(tuple(centre), 0.004), 0.004 * np.sqrt(2 * np.pi), 1e-4),
            (Box(tuple(centre - reach), tuple(centre + reach)), 0.42, 1e-2),
        ):
            load = Pieces(basis, body.points, sides, facets).exact(shape)
            assert load.sum() == pytest.approx(np.prod(width * sides[first:]), rel=tolerance)
            assert load @ body.points / load.sum() == pytest.approx(centre, rel=tolerance)
