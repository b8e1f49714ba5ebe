"""Sources that grow with the solution: the state that time leads to, or none."""

import json

import numpy as np
import pytest
from scipy import integrate, optimize, sparse

from scripts.trials.bodies import Body
from tests.studies import mesh_file, run, uniform
from tests.support import parallel
from tests.truths import truth_of, without_factor, world
from wrom_hpc import InputError, WromError
from wrom_hpc.online.model import data_of
from wrom_hpc.study import load_study

MIDDLE = {"mid": {"kind": "point", "at": [0.5, 0.02]}}
CHECKED = {"validation": {"samples": 6, "mesh_samples": 0}, "training": {"samples": 16}}


def strip(source, ends=None, cells=20, **keys):
    """A rod of length 1 and conductivity 1, of one row of quadratic elements."""
    index = np.indices((cells + 1, 2)).reshape(2, -1).T
    triangles = (2 * np.arange(cells)[:, None, None] + [[0, 2, 3], [0, 3, 1]]).reshape(-1, 3)
    body = Body(index / [cells, 1], triangles, np.ones(2 * cells, dtype=int))
    problem = {"mesh": mesh_file(body, [1.0, 0.04]), "degree": 2, "solution": "u"}
    held = {} if ends is None else {"dirichlet": {11: ends, 12: ends}}
    return problem | {"conductivity": 1, "source": source, "outputs": MIDDLE} | held | keys


def in_time(source, ends, start=None, speed=0.0):
    """The middle of that rod after a long time, by finite differences."""
    count = 399
    left, right = (count + 1) ** 2 + np.array([1, -1]) * speed * (count + 1) / 2
    matrix = sparse.diags([left, -left - right, right], [-1, 0, 1], (count, count))
    edge = ends * np.r_[left, np.zeros(count - 2), right]
    path = integrate.solve_ivp(
        lambda _, u: matrix @ u + edge + source(u),
        (0, 1e3),
        np.full(count, ends if start is None else start, float),
        "BDF",
        jac_sparsity=matrix,
        rtol=1e-6,
        atol=1e-9,
    )
    return path.y[count // 2, -1]


@pytest.mark.slow
@parallel(1, 2, 3)
def test_a_population_grows_to_its_positive_state():
    seeded = run(strip("r * u * (1 - u)", 0.05), {"r": uniform(15, 30)}, **CHECKED)
    expected = in_time(lambda u: 22.5 * u * (1 - u), 0.05)
    assert seeded.at("mid", r=22.5) == pytest.approx(expected, rel=1e-4)
    assert not seeded.model.warnings


@pytest.mark.slow
@parallel(2)
def test_an_unstable_rest_is_left_upwards_in_any_units():
    expected = in_time(lambda u: 20 * u * (1 - u), 0.0, start=1e-3)
    for size, level, is_large in (1e21, 0.0, True), (1e-3, 293.15, False):
        rise = f"(u - {level})"
        problem = strip(f"r * {rise} * (1 - {rise} / {size})", level)
        with pytest.MonkeyPatch.context() as patch:
            if is_large:
                without_factor(patch)
            result = run(problem, {"r": uniform(5, 30)}, **CHECKED)
        found = [(result.at("mid", r=r) - level) / size for r in (20, 9)]  # it dies below pi^2
        assert found == pytest.approx([expected, 0], abs=1e-4) and not result.model.warnings
    closed = run(strip("r * u * (1 - u / r)"), {"r": uniform(1, 3)}, **CHECKED)
    assert closed.at("mid", r=2.5) == pytest.approx(2.5, rel=1e-6)


@parallel(1, 2, 3)
def test_a_runaway_is_a_result():
    """Joule heating is linear, with a stable state only below q = pi^2 / 0.004."""

    def middle(q):
        return 20 + 250 * (1 / np.cos(np.sqrt(0.004 * q) / 2) - 1)

    problem, edge = strip("q * (1 + 0.004 * (u - 20))", 20), np.pi**2 / 0.004
    tables = CHECKED | {"statistics": {"samples": 2048, "thresholds": {"mid": [1000]}}}
    result = run(problem, {"q": uniform(500, 3000)}, groups=world().size, **tables)
    numbers = json.loads((result.folder / "statistics.json").read_text())
    assert numbers["failed_share"] == pytest.approx((3000 - edge) / 2500, abs=4e-3)
    output, hot = numbers["outputs"]["mid"], optimize.brentq(lambda q: middle(q) - 1000, 1, 2400)
    assert output["quantiles"]["0.5"] == pytest.approx(middle((500 + edge) / 2), rel=0.01)
    assert output["exceedance"]["1000.0"] == pytest.approx((edge - hot) / (edge - 500), abs=5e-3)
    (warning,) = result.model.warnings
    assert "21% of the samples have no stable solution" in warning and "confirm" in warning
    assert numbers["warnings"] == [warning] and (result.folder / "fields").exists()
    found = result.model.outputs([[1000.0], [2500.0], [2400.0]], failures="nan")["mid"]
    np.testing.assert_allclose(found, [middle(1000), np.nan, middle(2400)], rtol=1e-4)
    with pytest.raises(InputError, match="no stable solution at q = 2500"):
        result.model.jacobian([2500.0])
    with pytest.raises(WromError, match=r"no stable solution at 16 of the 16 .* without limit"):
        run(problem, {"q": uniform(4000, 6000)}, groups=world().size, **CHECKED)


@pytest.mark.slow
@parallel(2)
def test_a_runaway_at_the_mean_leaves_the_other_points():
    """Bratu's problem has no solution beyond a = 3.5138."""
    tables = CHECKED | {"reduction": {"method": "greedy"}, "statistics": {"samples": 512}}
    model = run(strip("a * exp(u)", 0), {"a": uniform(1, 8)}, **tables).model
    assert model.statistics()["failed_share"] == pytest.approx((8 - 3.5138) / 7, abs=0.02)
    angle = optimize.brentq(lambda t: t - np.sqrt(2 * 3.3) * np.cosh(t / 4), 0, 4.7)
    assert model.outputs([3.3])["mid"] == pytest.approx(2 * np.log(np.cosh(angle / 4)), rel=1e-3)


@pytest.mark.slow
@parallel(1, 3)
def test_ignition_passes_the_fold_and_not_before():
    result = run(strip("a * exp(u / (1 + 0.2 * u))", 0), {"a": uniform(2, 6)}, **CHECKED)
    for a in 4.2, 4.6, 4.7448:  # the first two have a hot state too
        expected = in_time(lambda u, a=a: a * np.exp(u / (1 + 0.2 * u)), 0.0)
        assert result.at("mid", a=a) == pytest.approx(expected, rel=1e-3)
    assert expected == pytest.approx(49.5, abs=0.1)


@pytest.mark.slow
@parallel(2)
def test_a_cooled_body_starts_cold_though_it_ignites_at_the_mean():
    """A good conductor is uniform, as in Semenov's theory."""
    cooling = {tag: {"coefficient": 0.5, "ambient": 300} for tag in (11, 12)}
    problem = strip("a * exp((u - 300) / (1 + 0.15 * (u - 300)))", conductivity=1e4, cells=4)
    result = run(problem | {"convection": cooling}, {"a": uniform(0.2, 0.9)}, **CHECKED)
    for a, ends in (0.4, (0, 1.4)), (0.5, (30, 1e3)):
        rise = optimize.brentq(lambda u, a=a: a * np.exp(u / (1 + 0.15 * u)) - u, *ends)
        assert result.at("mid", a=a) - 300 == pytest.approx(rise, rel=1e-3)


@parallel(1)
def test_a_linear_growth_ends_at_a_distant_thermostat():
    problem = strip("1 + r * u - 40 * max(u - 1e5, 0)", 0, cells=40)
    result = run(problem, {"r": uniform(12, 20)}, **CHECKED)
    expected = in_time(lambda u: 1 + 15 * u - 40 * np.maximum(u - 1e5, 0), 0.0)
    assert result.at("mid", r=15) == pytest.approx(expected, rel=1e-3)


@parallel(2)
def test_a_flow_carries_off_a_growth_that_conduction_could_not():
    """The edge of stability is r = pi^2 + v^2 / 4, far above that of the symmetric part."""
    problem = strip("1 + r * u", 0, velocity=[10, 0])
    result = run(problem, {"r": uniform(20, 40)}, **CHECKED)
    found = result.model.outputs([[30.0], [34.5], [35.3]], failures="nan")["mid"]
    assert found[0] == pytest.approx(in_time(lambda u: 1 + 30 * u, 0.0, speed=10), rel=1e-3)
    assert found[1] > found[0] and np.isnan(found[2])


@parallel(1, 2)
def test_a_boiling_wall_stays_below_the_hump_of_its_curve():
    """Far beyond the hump the curve is as linear as at its start."""

    def boiling(u):
        return 500 * u + 1e6 * (u / 30) ** 3 * np.exp(1 - (u / 30) ** 3)

    problem = strip("q", cells=2, conductivity=1500, dirichlet={11: 0})
    problem |= {"flux": {12: "-(500 * u + 1e6 * (u / 30)^3 * exp(1 - (u / 30)^3))"}}
    problem["outputs"] = {"wall": {"kind": "mean", "boundary": 12}}
    result = run(problem, {"q": uniform(5e5, 1.8e6)}, **CHECKED)
    for q in 5e5, 1.8e6:
        wall = optimize.brentq(lambda u, q=q: boiling(u) + 1500 * u - q / 2, 0, 30)
        assert result.at("wall", q=q) == pytest.approx(wall, rel=1e-6)


@pytest.mark.slow
@parallel(1, 3)
def test_each_point_starts_from_its_own_ambient_value():
    """At the mean the Arrhenius law levels off only at 1e16 K, which is a runaway."""
    cooling = {tag: {"coefficient": 100, "ambient": "air"} for tag in (11, 12)}
    problem = strip("1e19 * exp(-14000 / u)", cells=4, conductivity=1e6, convection=cooling)
    model = run(problem, {"air": uniform(360, 400)}, **CHECKED).model
    found = model.outputs([[361.0], [376.0], [379.0]], failures="nan")["mid"]
    cold = [
        optimize.brentq(lambda u, a=a: 1e19 * np.exp(-14000 / u) - 200 * (u - a), a, 387)
        for a in (361, 376)
    ]
    np.testing.assert_allclose(found, [*cold, np.nan], atol=1e-3)


@parallel(1)
def test_a_body_without_boundary_data_starts_from_zero_if_that_leads_anywhere():
    climate = "q * (0.5 + 0.2 * tanh((u - 265) / 5)) - 3.4e-8 * u^4"
    result = run(strip(climate, cells=2), {"q": uniform(300, 550)}, **CHECKED)
    assert result.at("mid", q=342) == pytest.approx((0.3 * 342 / 3.4e-8) ** 0.25, rel=1e-4)
    assert result.at("mid", q=540) == pytest.approx((0.7 * 540 / 3.4e-8) ** 0.25, rel=1e-4)
    wire = "q * (1 + 0.004 * (u - 293)) - 4.5e-8 * (u^4 - 293^4)"  # which cools at 0 K
    result = run(strip(wire, cells=2), {"q": uniform(9e3, 11e3)}, **CHECKED)
    hot = optimize.brentq(lambda u: 1e4 * (0.004 * u - 0.172) - 4.5e-8 * (u**4 - 293**4), 300, 2e3)
    assert result.at("mid", q=1e4) == pytest.approx(hot, rel=1e-6)


@pytest.mark.slow
@parallel(1)
def test_a_conductivity_that_fades_cannot_carry_any_heat():
    """Kirchhoff's transform of exp(-u) ends at 1, which q / 8 must stay below."""
    model = run(strip("q", 0, conductivity="exp(-u)"), {"q": uniform(2, 10)}, **CHECKED).model
    found = model.outputs([[6.0], [9.0]], failures="nan")["mid"]
    np.testing.assert_allclose(found, [-np.log(1 - 6 / 8), np.nan], rtol=1e-3)


@pytest.mark.slow
@parallel(1)
def test_a_conductivity_that_ends_is_named_and_a_floor_mends_it():
    """Kirchhoff's transform of 1 - u ends at 1 / 2; the floor carries the rest of q / 8."""
    tables, laws = CHECKED | {"statistics": {"samples": 64}}, {"q": uniform(1, 5)}
    result = run(strip("q", 0, conductivity="1 - u"), laws, **tables)
    assert result.warned("fades to nothing", "problem.conductivity above a positive floor")
    result = run(strip("q", 0, conductivity="max(1 - u, 0.2)"), laws, **tables)
    assert result.at("mid", q=4.8) == pytest.approx(0.8 + (0.6 - 0.48) / 0.2, rel=0.01)


@pytest.mark.slow
@parallel(1, 2)
def test_a_nearly_critical_patch_does_not_excuse_an_unstable_one():
    """The patches are too far apart to feel each other, so each has the state that it has alone."""
    boxes = {"A": (0, 0.25), "M": (0.25, 0.75), "B": (0.75, 1)}
    regions = {name: {"box": [[low, 0], [high, 1]]} for name, (low, high) in boxes.items()}
    source = {"A": "a * u * (1 - u)", "M": "-2000 * u", "B": "b * u * (1 - u)"}
    outputs = {name: {"kind": "mean", "region": name} for name in "AB"}
    problem = strip(source, 0, regions=regions, outputs=outputs, velocity=[0.1, 0])
    laws = {"a": uniform(175, 185), "b": uniform(128, 138)}  # B wakes at about 134
    result = run(
        problem, laws, training={"samples": 10}, validation={"samples": 6, "mesh_samples": 0}
    )
    points = np.column_stack([np.full(60, 180.0), np.linspace(128, 138, 60)])
    found = result.model.outputs(points)
    assert found["B"][0] < 1e-4 < found["B"][-1] and np.ptp(found["A"]) < 1e-4 < 0.1 < found["A"][0]
    assert data_of(result.model).validation.outputs[:, 1].min() > 0.1


@pytest.mark.slow
@parallel(2)
def test_a_state_that_the_way_decides_is_named():
    """With an Allee effect a population takes over, or dies out, by how it starts."""
    problem = strip("300 * u * (1 - u) * (u - 0.3)", dirichlet={11: "b", 12: 0})
    assert run(problem, {"b": uniform(0.38, 0.45)}, **CHECKED).warned("several stable states")
    assert not run(problem, {"b": uniform(0.05, 0.25)}, **CHECKED).model.warnings


@pytest.mark.slow
@parallel(1)
def test_a_formula_that_a_solution_leaves_is_not_called_a_runaway():
    """The exact solution has a dead core from r = 12 on, and the flux is then sqrt(4 r / 3)."""
    held = {"dirichlet": {11: 1}, "outputs": {"q": {"kind": "flux", "boundary": 11}}}
    tables = CHECKED | {"statistics": {"samples": 64}}
    result = run(strip("-r * sqrt(u)", **held), {"r": uniform(2, 22)}, **tables)
    assert result.warned("not by a runaway", "continue problem.source")
    result = run(strip("-r * sqrt(max(u, 0))", **held), {"r": uniform(2, 22)}, **CHECKED)
    assert result.at("q", r=20) == pytest.approx(0.04 * np.sqrt(80 / 3), rel=1e-3)


@parallel(2)
def test_a_linear_solver_that_fails_is_not_taken_for_an_unstable_state():
    """Only time gets past the fold, so it must go on when the first route fails at every step."""
    problem = strip("r * exp(u / (1 + 0.2 * u))", 0, kind="diffusion")
    full = truth_of(load_study({"problem": problem, "parameters": {"r": uniform(4, 6)}}))
    route = full._newton._route
    route.options |= {"pc_type": "none", "ksp_max_it": 1}
    route.reset()
    full._newton._use(route)
    point, solution = np.array([[4.7448]]), np.zeros((1, full.space.size))
    full.solve(point, solution, 1e-8, ["past the fold"])
    mid = full.values(point, solution)[0, full.output_names.index("mid")]
    assert mid == pytest.approx(49.5, rel=2e-3)


@parallel(1)
def test_solutions_that_only_the_coarse_mesh_has_are_warned_of():
    """Bratu's problem has none past a = 3.5138, but four linear cells put that fold later."""
    problem = strip("a * exp(u)", 0, cells=4, degree=1)
    tables = {"validation": {"samples": 40}, "statistics": {"samples": 512}}
    result = run(problem, {"a": uniform(3.6, 4.0)}, **tables)
    failed = result.model.statistics()["failed_share"]
    assert 0.5 < failed < 0.9 and result.warned("the mesh decides")
    assert data_of(result.model).metadata["failed_share_mesh_ratio"] == pytest.approx(1, abs=0.02)


@parallel(1)
def test_the_mesh_error_of_a_small_failed_share_is_neither_missed_nor_overstated():
    """Past Bratu's 3.5138 lie 1.43% of the draws. Four cells give about 1%."""
    law = {"a": {"distribution": "lognormal", "log_mean": 0.6, "log_std": 0.3}, "b": uniform(1, 2)}
    tables = {"validation": {"samples": 8}, "statistics": {"samples": 16_384}}
    for cells, least in (4, 0.25), (32, 0):
        result = run(strip("a * exp(u) + 1e-9 * b", 0, cells=cells, degree=1), law, **tables)
        failed, known = result.model.statistics()["failed_share"], data_of(result.model).metadata
        assert least <= known["failed_share_mesh_ratio"] <= abs(0.0143 / failed - 1) + 0.05
        assert known["failed_share_mesh_error"] < 0.002
        assert result.warned("the mesh decides") == bool(least)


@parallel(1, 2)
def test_failures_that_the_mesh_hides_are_found_though_no_sample_fails():
    """Past Bratu's 3.5138 lie 0.64% of the draws. The level t makes the outputs' extremes."""
    law = {"a": uniform(1, 3.53), "t": uniform(10, 30)}
    tables = {"validation": {"samples": 8}, "statistics": {"samples": 4096}}
    result = run(strip("a * exp(u - t)", "t", cells=6, degree=1), law, **tables)
    assert not result.model.statistics()["failed_share"] and result.warned("the mesh decides")
    assert 0.001 < data_of(result.model).metadata["failed_share_mesh_error"] < 0.0064
