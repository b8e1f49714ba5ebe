"""A run's warnings: each comes when it should, names its key, and a sound run has none."""

import contextlib
import io

import numpy as np
import pytest

from scripts.trials.bodies import Body, unjoined
from tests.studies import log_uniform, mesh_file, random_body, run, square, uniform
from tests.support import parallel
from tests.truths import world
from wrom_hpc import InputError

TWO = dict.fromkeys("ab", uniform(1, 3))
CHECKED = {"validation": {"samples": 12, "mesh_samples": 0}}


def plate(**changes):
    problem = {"mesh": mesh_file(square()), "conductivity": {1: "a", 2: "b"}, "source": 1}
    return problem | {"dirichlet": {11: 0, 13: 0}} | changes


def said(function):
    with contextlib.redirect_stderr(io.StringIO()) as stream:
        result = function()
    return result, world().bcast(stream.getvalue())


@parallel(2)
def test_the_tolerance_is_called_met_only_when_validation_shows_it():
    def with_tolerance(**tables):
        return said(lambda: run(plate(), TWO, reduction={"tolerance": 3e-4}, **tables))

    sound, words = with_tolerance(validation={"samples": 12})
    assert sound.summary["relative_error"] <= 3e-4 and not sound.model.warnings
    assert "the tolerance is met" in words
    assert "is met" not in with_tolerance()[1]

    # The density puts all weight on a few of these nodes.
    narrow = {"distribution": "beta", "alpha": 75, "beta": 75, "bounds": [1, 3]}
    block = {"kind": "thermal-block", "blocks": [3, 3], "cells": 9}
    tables = {"training": {"rule": "uniform", "samples": 300}, **CHECKED}
    tables["reduction"] = {"method": "greedy", "tolerance": 1e-5}
    missed, words = said(lambda: run(block, {"default": narrow}, **tables))
    assert missed.warned("times reduction.tolerance", "reduction.weight") and "is met" not in words

    # Most nodes of a sparse rule have no load.
    load = {"q": {"distribution": "normal", "mean": 0, "std": 1}}
    tables = {"training": {"rule": "gauss", "level": 1}, "reduction": {"tolerance": 1e-6}}
    missed = run(plate(source="q"), TWO | load, **tables, **CHECKED)
    assert missed.warned("times reduction.tolerance", "training.level")


@parallel(1)
def test_a_model_error_that_matters_is_named_and_shown():
    poor = run(plate(), dict.fromkeys("ab", log_uniform(0.1, 10)), reduction={"size": 1}, **CHECKED)
    assert poor.warned('"integral" has a measured model error', "reduction.size")
    page = (poor.folder / "report.html").read_text()
    assert page.index("measured model error") < page.index("degrees of freedom")
    unchecked = run(plate(conductivity="1 / (a + b * x)"), TWO, reduction={"certify": False})
    assert unchecked.warned("approximate", "validation.samples")


@parallel(1, 3)
def test_an_output_that_does_not_vary_has_no_sobol_indices_and_no_warning():
    # Layers along the flow leave u = x whatever their conductivities.
    mesh = mesh_file(square(20, lambda x, y: 1 + (y > 0.5)), 0.7, 0.3, 11.0)
    result = run(plate(mesh=mesh, source=0, dirichlet={11: 300, 12: 301}), TWO)
    output = result.model.statistics(512)["outputs"]["integral"]
    assert output["sobol_total"] == {"a": None, "b": None}
    assert output["mean"] == pytest.approx(300.5 * 0.49, rel=1e-12)
    if world().size == 1:  # the solution varies, but by symmetry its integral does not
        odd = plate(conductivity="a", source="b * (x - 0.5)", dirichlet={11: 1, 12: 1})
        result = run(odd, TWO, validation={"samples": 12})
        assert result.model.statistics(512)["outputs"]["integral"]["sobol_first"]["a"] is None
    assert not result.model.warnings


def field_run(mesh, **field):
    problem = {"mesh": mesh, "conductivity": 1, "source": "g", "dirichlet": {11: 0}}
    return run(problem | {"fields": {"g": field}}, {}, reduction={"certify": False})


@parallel(2)
def test_a_random_field_says_what_it_has_lost():
    mesh = mesh_file(square(24))
    sound = field_run(mesh, covariance="gaussian", length=0.5, terms=8)
    assert sound.summary["random_fields"]["g"]["variance_share"] > 0.98 and not sound.model.warnings
    short = field_run(mesh, covariance="exponential", length=0.05, terms=8)
    assert short.summary["random_fields"]["g"]["variance_share"] == pytest.approx(0.102, abs=0.005)
    assert short.warned("keeps only 10", "problem.fields.g.terms")
    coarse = field_run(mesh_file(square(6)), covariance="gaussian", length=0.1, terms=20)
    assert coarse.warned("under-resolved", "problem.mesh")


@parallel(1, 3)
def test_a_field_on_an_oblique_rod_is_that_of_a_straight_one():
    index = np.indices((241, 3)).reshape(2, -1).T
    firsts = index[(index < [240, 2]).all(axis=1)] @ [3, 1]
    cells = (firsts[:, None, None] + [[0, 3, 4], [0, 4, 1]]).reshape(-1, 3)
    rod, deviations = Body(index / [240, 2], cells, np.ones(len(cells), dtype=int)), []
    for angle in 0.0, 0.8:
        result = field_run(
            mesh_file(rod, [120.0, 1.0], angle), covariance="gaussian", length=1, terms=6
        )
        deviations.append(np.linalg.norm(result.model.outputs(np.eye(6))["integral"]))
    assert deviations[1] == pytest.approx(deviations[0], rel=5e-3)


@parallel(1, 2, 3)
def test_parts_that_touch_are_doubted_and_parts_that_overlap_are_refused():
    bodies = square(), random_body(1, 3, 300, "jittered"), random_body(2, 2, 60, "boxes")
    for body in bodies:
        problem = plate(conductivity="a * b", dirichlet={11: 100, 12: 20})
        for sides, origin in (1.0, 0.0), ([900.0, 2.0, 2.0][: body.dimension], 5e6):
            joined, apart = (mesh_file(each, sides, 0.4, origin) for each in (body, unjoined(body)))
            assert joints_of(problem | {"mesh": joined}) == []
            (sentence,) = joints_of(problem | {"mesh": apart}) or [None]
            assert world().bcast(sentence).startswith("problem.mesh: parts of")
        assert joints_of(problem | {"mesh": apart, "flux": {13: 0}}) == []
    large, small = square(), square(3)
    points = np.vstack([large.points, 0.31 + 0.2 * small.points])
    cells = np.vstack([large.cells, small.cells + len(large.points)])
    mesh = mesh_file(Body(points, cells, np.ones(len(cells), dtype=int)))
    with pytest.raises(InputError, match=r"overlap at \(0\.3.*BooleanFragments"):
        joints_of(plate(mesh=mesh, conductivity="a * b"))


def joints_of(problem):
    from tests.geometries import build
    from wrom_hpc.findings import collecting

    with collecting() as doubts:
        build(**problem)
    return doubts


@parallel(1, 3)
def test_a_deviation_that_round_off_may_hide_is_doubted():
    """A good conductor floats between poor ones, so its level hangs on its stiffness's digits."""
    body = square(9, lambda x, y: 1 + (abs(x - 0.5) < 1 / 6))
    checks = CHECKED if world().size == 1 else {}
    for height, shift in (1.0, 0), (0.01, 0), (0.01, 300):
        problem = {"mesh": mesh_file(body, [1.0, height]), "conductivity": {1: "k", 2: "1e9 * k"}}
        problem["dirichlet"] = {11: shift, 12: f"{shift} + a"}
        result = run(problem, {"k": uniform(1, 3), "a": uniform(1, 1.0002)}, **checks)
        share = result.model.statistics(512)["outputs"]["integral"]["sobol_total"]["a"]
        if height == 1:
            assert share == pytest.approx(1, abs=0.05) and not result.model.warnings
        else:
            assert share is None and result.warned('"integral"', "no Sobol indices", "contrast")


@parallel(1, 2)
def test_a_flux_is_doubted_if_round_off_may_hide_all_that_the_source_supplies():
    problem = {"mesh": mesh_file(unjoined(square(8)), [1.0, 0.01]), "conductivity": "k"}
    problem |= {"dirichlet": {11: 300, 12: 301}, "flux": {13: 0}}
    problem["outputs"] = {"left": {"kind": "flux", "boundary": 11}}
    for source in 0, 1e-10, 1:
        result = run(problem | {"source": source}, {"k": uniform(1, 3)})
        assert result.warned('round-off may change the flux "left"') == (source == 1e-10)
    assert result.at("left", k=2) == pytest.approx(-0.005, rel=1e-6)


@parallel(1, 2, 3)
def test_round_off_is_warned_of_where_only_the_weakest_cooling_suffers_it():
    """At h = 1e-8 the sink is below the round-off in the conduction's row sums."""
    problem = {"mesh": mesh_file(square(16)), "conductivity": 1e6, "source": "1e6 * e^2 * h"}
    for sink in (
        {"convection": {12: {"coefficient": "h", "ambient": 3}}},
        {"convection": {12: {"coefficient": "h * exp(y * e)", "ambient": 3}}},
        {"solution": "T", "flux": {12: "-h * e * (T^4 - 81)"}},
    ):
        for least in 1e-8, 1e-2:
            laws = {"h": log_uniform(least, 100), "e": uniform(0.001, 0.002)}
            result = run(problem | sink, laws)
            assert result.warned("round-off may change the solution") == (least < 1e-2), sink


@parallel(1, 2)
def test_round_off_along_the_constant_is_seen_though_the_loads_balance():
    """u is -q x / k whatever h is, and the errors are blamed on round-off before the nodes."""
    problem = {"mesh": mesh_file(square(30)), "conductivity": "k", "flux": {11: "q", 12: "-q"}}
    problem["convection"] = {11: {"coefficient": "h", "ambient": 0}}
    laws = {"k": uniform(200, 400), "q": uniform(1, 2)}
    result = run(problem, laws | {"h": log_uniform(1e-2, 10)}, **CHECKED)
    assert not result.model.warnings
    assert result.at("integral", k=250, q=1.5, h=0.01) == pytest.approx(-0.003, rel=1e-5)
    result = run(problem, laws | {"h": log_uniform(1e-11, 10)}, **CHECKED)
    assert result.warned("round-off may change the solution")
    assert all("round-off" in each for each in result.model.warnings)


@parallel(1)
def test_a_poor_model_of_an_output_that_does_not_vary_is_warned_of():
    """The wave's mean is 0, and the parabola's 2/3. One mode cannot hold both."""
    problem = {"mesh": mesh_file(square(16)), "dirichlet": {11: 0, 12: 0}, "degree": 2}
    problem |= {"conductivity": "a", "source": "a * 8 + b * 400 * sin(2 * pi * x)"}
    problem["outputs"] = {"mid": {"kind": "mean"}}
    for size in 1, 2:
        result = run(problem, TWO, reduction={"size": size}, **CHECKED)
        assert result.warned('"mid" has a measured model error') == (size == 1)
    assert result.at("mid", a=2, b=2) == pytest.approx(2 / 3, rel=1e-6)
