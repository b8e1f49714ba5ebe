"""Data that are narrower than the cells are integrated properly, or named."""

import warnings

import numpy as np
import pytest

from tests.geometries import build, outputs, solve
from tests.studies import mesh_file, random_body, run, square, uniform
from tests.support import parallel
from tests.truths import world
from wrom_hpc.errors import WromWarning
from wrom_hpc.findings import collecting
from wrom_hpc.online.model import data_of

FLUXES = {f"f{tag}": {"kind": "flux", "boundary": tag} for tag in (11, 12, 13)}


def bell(width, **centre):
    """A Gaussian whose integral is 1."""
    squares = " + ".join(f"({axis} - {at})^2" for axis, at in centre.items())
    return f"exp(-({squares}) / {width}^2) / {float(np.sqrt(np.pi) * width) ** len(centre)}"


def doubts_of(mesh, **table):
    with collecting() as doubts, warnings.catch_warnings():
        warnings.simplefilter("ignore", WromWarning)
        build(mesh, **{"conductivity": "k", "dirichlet": {11: 0}} | table)
    return doubts


@parallel(1, 2, 3)
def test_a_well_in_map_coordinates_draws_its_water_from_both_sides():
    """Tested with 1 - x / L, which the mesh holds, the equation gives each side's share."""
    problem = {
        "mesh": mesh_file(square(8), 2000.0, origin=5e6),
        "conductivity": "k",
        "source": f"rain - 500 * {bell(0.1, x=5000420, y=5000750)}",
        "dirichlet": {11: 105, 12: 105},
        "outputs": FLUXES,
    }
    parameters = {"k": uniform(100, 400), "rain": uniform(0.5e-4, 1.5e-4)}
    result = run(problem, parameters, validation={"samples": 4, "mesh_samples": 0})
    found = [result.at(name, k=200, rain=1e-4) for name in FLUXES]
    assert found == pytest.approx([500 * 0.79 - 200, 500 * 0.21 - 200, 0], abs=5e-3)
    assert not result.model.warnings and result.model.bound_kind == "rigorous"


def check_loads(dimension, kind, degree):
    """A source, and a flux on the side y = 0, against the moments that the elements hold."""
    from tests.geometries import weighted
    from wrom_hpc.coefficients.sites import Sites
    from wrom_hpc.problems.matrices import vectors_of

    height = {"z": 0.62} if dimension == 3 else {}
    problem, _ = build(
        mesh_file(random_body(2, dimension, 27, kind)),
        degree=degree,
        conductivity=1,
        source=f"a * {bell(1e-4, x=0.3, y=0.45, **height)}",
        flux={13: f"b * {bell(1e-4, x=0.8, **height)} * max(0, 1 - 1e3 * y)"},
        dirichlet={11: 0},
    )
    nodes = Sites(problem.space, {})
    x, y = nodes.points[: problem.space.node_set.size, :2].T
    for point, at in ({"a": 1, "b": 0}, (0.3, 0.45)), ({"a": 0, "b": 1}, (0.8, 0.0)):
        load = sum(n * vectors_of([form], len(x))[0] for n, form in weighted(problem.load, point))
        found = world().allreduce(np.array([x**0, x, y, x**degree]) @ load)
        assert found == pytest.approx([1, *at, at[0] ** degree], abs=1e-4)


@parallel(1, 2)
def test_narrow_loads_have_their_moments():
    check_loads(2, "delaunay", 2)
    check_loads(3, "jittered", 1)


@pytest.mark.slow
@parallel(1, 3)
def test_narrow_loads_have_their_moments_on_any_element():
    for case in (
        (2, "boxes", 1),
        (2, "boxes", 2),
        (3, "jittered", 2),
        (3, "boxes", 1),
        (3, "boxes", 2),
    ):
        check_loads(*case)


@parallel(1, 3)
def test_a_thin_sink_and_a_narrow_cooler_take_what_flows_in():
    """The body conducts so well that it is uniform, at 293 + q / (r + h)."""
    problem = {
        "mesh": mesh_file(square(6)),
        "solution": "T",
        "conductivity": 1e5,
        "source": f"r * (293 - T) * (1e-9 + {bell(1e-4, x=0.37)})",
        "flux": {11: "q"},
        "convection": {12: {"coefficient": f"h * {bell(1e-4, y=0.55)}", "ambient": 293}},
        "outputs": FLUXES,
    }
    tables = {"reduction": {"size": 1}, "validation": {"samples": 6, "mesh_samples": 0}}
    result = run(problem, dict.fromkeys("rhq", uniform(1, 3)), **tables)
    assert result.at("integral", r=1, h=3, q=2) - 293 == pytest.approx(0.5, rel=1e-3)
    assert result.at("f12", r=1, h=3, q=2) == pytest.approx(-1.5, rel=1e-3)
    model, validation = result.model, data_of(result.model).validation
    errors = np.abs(model.outputs(validation.points)["integral"] - validation.outputs[:, 0])
    assert (errors <= model.output_bounds(validation.points)["integral"]).all()
    assert model.bound_kind == "rigorous" and not result.warned("too coarse")


@parallel(2)
def test_a_cooler_between_the_nodes_fixes_the_level():
    cooler = {"coefficient": f"h * {bell(1e-4, y=0.55)}", "ambient": 293}
    table = {"conductivity": 1e5, "flux": {11: 1}, "convection": {12: cooler}}
    problem, _ = build(mesh_file(square(6)), **table)
    assert outputs(problem, solve(problem, {"h": 2.0}))["integral"] == pytest.approx(
        293.5, abs=1e-3
    )


@parallel(2)
def test_a_narrow_source_on_an_inner_boundary_and_beside_terms_that_are_not_affine():
    from tests.geometries import PLATE, PLATE_GROUPS, shared_mesh

    problem, _ = build(
        shared_mesh(PLATE + PLATE_GROUPS),
        conductivity=1,
        source=f"{bell(1e-3, x=0.25, y=0.3)} * (1 + 0 * g) + 1e-9 * sin(q * x)",
        fields={"g": {"covariance": "gaussian", "length": 3, "terms": 1}},
        flux={"seam": f"q * {bell(1e-4, y=0.4)}"},
        dirichlet={"left": 0},
        outputs={"end": {"kind": "mean", "boundary": "right"}},
    )
    for exact in False, True:  # a unit source at x raises the far end's mean by x
        solution = solve(problem, {"q": 2.0, "g_1": 0.0}, exact)
        assert outputs(problem, solution)["end"] == pytest.approx(0.25 + 2 * 0.5, rel=1e-4)


NAMED = [
    ("source", {"source": f"500 * {bell(1e-4, x='a / 4', y=0.3)}"}, "integral of 500;"),
    ("source", {"source": f"7 * {bell(1e-4, x=0.3)} - u^3", "solution": "u"}, "integral of 7;"),
    ("flux.12", {"flux": {12: f"3 * {bell(1e-4, y='a / 4.1')}"}}, "gets 0 of an integral of 3;"),
    ("dirichlet.11", {"dirichlet": {11: f"293 + {bell(1e-3, y=0.3)}"}}, "bump of 1;"),
    (
        "conductivity",
        {"conductivity": f"k * (1 + {bell(1e-4, y=0.3)})"},
        "0.25 of an integral of 2.25",
    ),
    ("conductivity", {"conductivity": f"k / (1 + {bell(1e-4, x=0.3)})"}, "resistance"),
    ("velocity[0]", {"velocity": [f"1e-3 * {bell(1e-4, y=0.3)}", 0]}, "integral of 0.001;"),
    (
        "convection.12.coefficient",
        {"degree": 2, "convection": {12: {"coefficient": bell(1e-4, y=0.3)}}},
        "gets 0 of an integral of 1;",
    ),
]


@parallel(1, 2, 3)
def test_what_cannot_be_integrated_is_named_with_its_figures():
    mesh = mesh_file(square(8))
    for key, table, words in NAMED[:: world().size]:
        (sentence,) = doubts_of(mesh, **table)
        assert f"problem.{key}" in sentence and words in sentence, sentence


@parallel(1)
def test_a_blind_spot_is_named_once_and_refining_mends_it():
    problem = {
        "mesh": mesh_file(square(4)),
        "conductivity": f"k / (1 + {bell(0.01, x=0.3)})",
        "dirichlet": {11: f"{bell(0.05, y=0.4)}", 12: 0},
    }
    result = run(problem, {"k": uniform(1, 3)}, validation={"samples": 2})
    (sentence,) = (each for each in result.model.warnings if "too coarse" in each)
    assert sentence.split("problem.")[1].startswith("refine")
    assert "problem.conductivity" in sentence and "problem.dirichlet.11" in sentence
    assert not doubts_of(**problem, refine=5)


@parallel(1)
def test_a_sheet_that_the_cubature_cannot_follow_is_named():
    sheet = "exp(-((sqrt((x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2) - 0.3) / 1e-6)^2)"
    (sentence,) = doubts_of(mesh_file(random_body(2, 3, 27, "jittered")), source=sheet)
    assert "do not settle its integral" in sentence and "problem.source" in sentence


@parallel(1)
def test_data_that_the_mesh_resolves_raise_nothing():
    mesh, step = mesh_file(square(16)), "max(0, min(1, 1e9 * (x - 0.5)))"
    for table in (
        {"conductivity": f"k + 100 * {step}", "source": f"{step} * abs(y - 0.3)"},
        {"conductivity": "k * exp(12 * x)", "dirichlet": {11: "293 + sin(pi * y) + abs(y - 0.5)"}},
        {"conductivity": "k * x * (2 + sin(9 * y))", "dirichlet": {12: bell(0.2, y=0.4)}},
        {"source": bell(0.06, x="a / 4", y=0.5), "flux": {12: "cos(3 * a * y)"}},
        {"source": dict.fromkeys([1, 2], bell(0.04, x="0.2 + a / 99", y=0.5))},
    ):
        assert not doubts_of(mesh, **table), table


@parallel(2)
def test_the_fitted_load_does_not_depend_on_the_partition():
    from mpi4py import MPI

    from wrom_hpc.algebra.dof_keys import dof_keys, probes
    from wrom_hpc.problems.matrices import vectors_of

    ball = "max(0, min(1, 1e9 * (0.04 - (x - 0.4)^2 - (y - 0.5)^2 - (z - 0.3)^2)))"
    mesh, found = mesh_file(random_body(2, 3, 27, "jittered")), []
    for comm in MPI.COMM_SELF, MPI.COMM_WORLD:
        problem, _ = build(mesh, comm, conductivity="k", source=ball, dirichlet={11: 0})
        probe = probes(dof_keys(problem.space), 1)[0]
        load = vectors_of(problem.load[0].forms, len(probe))[0]
        found.append(comm.allreduce(np.array([load.sum(), load @ probe])))
    assert found[0][0] == pytest.approx(4 / 3 * np.pi * 0.2**3, rel=2e-3)
    assert found[1] == pytest.approx(found[0], abs=1e-10)


@parallel(1, 2)
def test_a_narrow_drain_is_named_whatever_switches_it_on():
    mesh, drain = mesh_file(square(8)), bell(1e-5, x=0.3)
    for level, unit in (0, 1), (0, 1e-6), (300, 1), (-1e7, 1e5):
        h = f"((u - {level}) / {unit})"
        for source in (
            f"1 - max(0, {h} - 2) * {drain}",
            f"1 - {drain} * max(0, 0.01 - abs({h} + 70 + y))",
            f"1 - min(9, {h}^4 * {drain})",
            f"1 - max(0, {h} - 1e6 + {drain})",
            f"1 - {h}^3 + max(0, a - 2.99) * {drain}",
        ):
            table = {"source": f"{unit} * ({source})", "dirichlet": {11: level}}
            (sentence,) = doubts_of(mesh, solution="u", **table)
            assert "problem.source" in sentence and "switch on" in sentence, sentence


@parallel(1)
def test_a_drain_that_the_mesh_resolves_raises_nothing_and_holds_the_head():
    """A line sink of 100 (h - 2) in the middle leaves h = (R / 8 + 50) / 26 there."""
    body = square(32)
    body.points[:, 0] = 0.5 + 0.5 * np.sinh(14 * (body.points[:, 0] - 0.5)) / np.sinh(7)
    problem = {"mesh": mesh_file(body), "solution": "h", "conductivity": 1}
    problem["source"] = f"R - 100 * max(0, h - 2) * {bell(1e-3, x=0.5)}"
    problem["dirichlet"] = {11: 0, 12: 0}
    problem["outputs"] = {"mid": {"kind": "point", "at": [0.5, 0.5]}}
    result = run(problem, {"R": uniform(24, 40)}, training={"samples": 6})
    assert result.at("mid", R=32) == pytest.approx(54 / 26, abs=3e-3)
    assert not result.warned("too coarse")
    wide = f"1 - max(0, u - 2 - abs(y - 0.3)) * {bell(0.04, x=0.2, y=0.5)}"
    assert not doubts_of(mesh_file(square(16)), solution="u", source=dict.fromkeys([1, 2], wide))


@parallel(1, 2)
def test_a_moving_source_is_right_to_a_percent_or_named():
    """All that it gives leaves by the one side that is held. Each cell alone errs by little."""
    mesh = mesh_file(square(10))
    for width in 0.036, 0.04, 0.06:
        problem = {"mesh": mesh, "conductivity": "k", "dirichlet": {11: 0}, "outputs": FLUXES}
        problem["source"] = bell(width, x="a", y=0.55)
        laws = {"k": uniform(1, 2), "a": uniform(0.5499, 0.5501)}
        result = run(problem, laws, training={"samples": 4})
        assert result.warned("narrow feature") == (abs(result.at("f11", k=1.5, a=0.55) + 1) > 0.01)


@parallel(1, 2, 3)
def test_a_spot_that_is_too_narrow_only_in_some_draws_is_named():
    """The flux is minus the spot's integral, 1, at any width."""
    problem = {"mesh": mesh_file(square(20)), "conductivity": 1, "dirichlet": {11: 0}}
    problem["source"] = "exp(-((x - 0.5)^2 + (y - 0.5)^2) / w^2) / (pi * w^2)"
    for least, is_named in (0.003, True), (0.06, False):
        result = run(problem | {"outputs": FLUXES}, {"w": uniform(least, 0.2)})
        assert result.warned("narrow feature", "where w = ") == is_named
        assert (abs(result.at("f11", w=1.05 * least) + 1) > 0.01) == is_named


@parallel(1, 2)
def test_a_feature_that_only_several_parameters_together_narrow_is_named():
    """Neither parameter alone takes the width below 0.05."""
    problem = {"mesh": mesh_file(square(20)), "conductivity": 1, "dirichlet": {11: 0}}
    spot = "exp(-((x - 0.5)^2 + (y - 0.5)^2) / (a - b)^2) / (pi * (a - b)^2)"
    for most, is_named in (0.099, True), (0.04, False):
        result = run(problem | {"source": spot}, {"a": uniform(0.1, 0.2), "b": uniform(0, most)})
        assert result.warned("narrow feature", "where a = ", ", b = ") == is_named


@parallel(1)
def test_the_tails_that_are_searched_follow_the_law_and_count_by_what_is_left():
    problem = {"mesh": mesh_file(square(20)), "conductivity": 1, "dirichlet": {11: 0}}
    spot = "exp(-((x - 0.5)^2 + (y - 0.5)^2) * (8 * b / a)^2) * (8 * b / a)^2 / pi"
    for spread, correlation, is_named in (0.9, 0.98, False), (0.4, -0.95, True):
        laws = {"default": {"distribution": "lognormal", "log_mean": 0, "log_std": spread}}
        result = run(problem | {"source": spot}, laws, correlation={"a": {"b": correlation}})
        assert result.warned("narrow feature") == is_named
    leaving = {"c": {"distribution": "normal", "mean": 0.8, "std": 0.2}}
    assert not run(problem | {"source": bell(0.05, x="c", y=0.5)}, leaving).warned("narrow feature")
