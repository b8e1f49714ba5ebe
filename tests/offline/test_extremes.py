"""The run looks where its numbers come from, and says once what it finds there."""

import json
import re

import numpy as np
import pytest
from scipy import stats

from tests.hyperreduction.test_stability import strip
from tests.studies import log_uniform, mesh_file, new_path, run, square, uniform
from tests.support import parallel
from tests.truths import world


def normal(mean, std):
    return {"distribution": "normal", "mean": mean, "std": std}


def stored(result):
    return json.loads((result.folder / "statistics.json").read_text())


def spot(**tables):
    """A spot that wanders, and seldom comes near the probe."""
    problem = {"mesh": mesh_file(square(16)), "conductivity": 1, "dirichlet": {"on_boundary": 0}}
    problem |= {"source": "exp(-((x - a)^2 + (y - 0.5)^2) / 0.01) / (0.01 * pi)"}
    problem |= {"outputs": {"p": {"kind": "point", "at": [0.75, 0.5]}}} | tables.pop("problem", {})
    tables["statistics"] = {"samples": 16384, "quantiles": [0.5, 0.999], "thresholds": {"p": [0.2]}}
    tables["validation"] = {"samples": 16, "mesh_samples": 0}
    return run(problem, {"a": normal(0.4, 0.08)}, **tables)


@parallel(1, 2, 3)
def test_a_tail_that_the_nodes_miss_is_named_with_the_key_that_mends_it():
    folder = new_path()
    few = {"training": {"rule": "gauss", "points": 5}, "reduction": {"size": 5}}
    poor = spot(**few, groups=world().size, folder=folder)
    (warning,) = poor.model.warnings
    assert re.search(r'0\.999 quantile of "p"', warning) and "probability above 0.2" in warning
    assert re.findall(r"\b[a-z]+\.[a-z.]+", warning)[0] == "training.points"
    assert stored(poor)["warnings"] == [warning] == poor.model.statistics()["warnings"]
    assert 0 < poor.summary["extreme_solves"] <= 30
    if world().size == 1:
        fine = {"interpolation": {"tolerance": 1e-7}}
        sound = spot(training={"rule": "gauss", "points": 24}, problem=fine)
        assert not sound.model.warnings
        found, right = (stored(each)["outputs"]["p"] for each in (poor, sound))
        low, high = found["exceedance_interval"]["0.2"]
        assert low <= right["exceedance"]["0.2"] <= high
        error = abs(found["quantiles"]["0.999"] - right["quantiles"]["0.999"])
        assert found["model_error"]["quantiles"]["0.999"] == pytest.approx(error, rel=0.5)
        coarse = {"interpolation": {"tolerance": 0.25}}
        (warning,) = spot(training={"rule": "gauss", "points": 24}, problem=coarse).model.warnings
        assert re.findall(r"\b[a-z]+\.[a-z.]+", warning)[0] == "problem.interpolation.tolerance"


@parallel(1, 2)
def test_a_kink_that_no_node_meets_still_acts():
    """A drain holds the head near 2, which q / 8 exceeds in 3 draws of 1,000."""
    tables = {"training": {"rule": "gauss", "points": 3}}
    tables["statistics"] = {"samples": 16384, "quantiles": [0.9999], "thresholds": {"mid": [2.1]}}
    tables["validation"] = {"samples": 8, "mesh_samples": 0}
    law = {"distribution": "lognormal", "log_mean": 2, "log_std": 0.28}
    result = run(strip("q - 1000 * max(0, u - 2)", 0), {"q": law}, **tables)
    assert stored(result)["outputs"]["mid"]["exceedance"]["2.1"] == 0
    # The free parts are parabolas, and the drained one a cosh: at q = 21 the middle has 2.0171.
    error = abs(result.at("mid", q=21) - 2.0171)
    assert error < 0.03 and result.model.output_bounds([21.0])["mid"] > error / 3
    assert result.model.output_bounds([8.0])["mid"] < 1e-5


@parallel(2)
def test_a_layer_that_only_extreme_samples_have_counts_in_the_mesh_error():
    """The uptake is 0.04 sqrt(r) tanh(sqrt(r))."""
    problem = strip("-r * u", cells=32, degree=1, dirichlet={11: 1})
    problem["outputs"] = {"uptake": {"kind": "flux", "boundary": 11}}
    law = {"distribution": "lognormal", "log_mean": 3, "log_std": 2}
    tables = {"validation": {"samples": 8}, "statistics": {"samples": 32768, "quantiles": [0.999]}}
    result = run(problem, {"r": law}, training={"samples": 300}, **tables)
    assert result.warned("mesh error", '0.999 quantile of "uptake"', "problem.refine")
    output, roots = stored(result)["outputs"]["uptake"], stats.lognorm(1, scale=np.exp(1.5))
    exact = 0.04 * roots.ppf(0.999) - output["quantiles"]["0.999"]
    assert output["mesh_error"]["quantiles"]["0.999"] == pytest.approx(exact, rel=0.25)
    assert output["mesh_error"]["std"] == pytest.approx(0.04 * roots.std() - output["std"], rel=0.5)


@parallel(1)
def test_the_order_is_measured_where_it_matters_or_the_estimate_has_a_range():
    """A checkerboard conducts as the geometric mean of its fields (Keller and Dykhne)."""
    from wrom_hpc.offline import mesh_check

    body = square(16, lambda x, y: 1 + ((x > 0.5) != (y > 0.5)))
    problem = {
        "mesh": mesh_file(body),
        "conductivity": {1: 25, 2: 1},
        "dirichlet": {11: "a", 12: 0},
    }
    problem["outputs"] = {"flow": {"kind": "flux", "boundary": 11}}
    for most in 10**6, 0:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(mesh_check, "_MOST_FOR_ORDER", 0)
            patch.setattr(mesh_check, "_MOST_IF_IT_MATTERS", most)
            result = run(problem, {"a": uniform(0.5, 1.5)}, validation={"samples": 8})
        output = result.model.statistics(1024)["outputs"]["flow"]
        error, exact = output["mesh_error"], 5 - output["mean"]
        assert error["interval"][0] < exact < error["interval"][1]
        assert result.warned("assumes order 2") == (error["order"] is None) == (not most)
        assert (error["mean"] == pytest.approx(exact, rel=0.15)) == bool(most)


@parallel(1)
def test_one_cause_gives_one_warning_and_an_unasked_output_none():
    probes = {f"p{k}": {"kind": "point", "at": [k / 12, 0.3]} for k in range(1, 12)}
    problem = {"mesh": mesh_file(square()), "conductivity": {1: "a", 2: "b"}, "source": 1}
    problem |= {"dirichlet": {11: 0, 13: 0}, "outputs": probes}
    tables = {"validation": {"samples": 12, "mesh_samples": 0}, "statistics": {"samples": 512}}
    poor = run(problem, {"default": log_uniform(0.3, 3)}, reduction={"size": 1}, **tables)
    (warning,) = stored(poor)["warnings"]
    assert "measured model error" in warning and "integral" not in warning

    # The solution does not depend on k, so no mesh makes the error small beside a deviation.
    problem = {"mesh": mesh_file(square(16)), "conductivity": "k", "dirichlet": {11: "sin(pi * y)"}}
    problem["dirichlet"] |= {12: 0, 13: 0}
    problem["outputs"] = {"loss": {"kind": "flux", "boundary": 11}}
    problem["outputs"]["fixed"] = {"kind": "point", "at": [0.5, 0.5]}
    assert not run(problem, {"k": uniform(10, 50)}, validation={"samples": 8}).model.warnings


@parallel(1, 2)
def test_a_rare_regime_inside_the_bounds_is_found_by_the_error_bound():
    """A resonance adds up to 10 at the probe, and over 1.25 for w within 0.0029 of 0.37."""
    problem = strip("8 * s + 400 * exp(-((w - 0.37) / 0.002)^2) * sin(2 * pi * x)", 0)
    problem["outputs"] = {"q": {"kind": "point", "at": [0.25, 0.02]}}
    del problem["solution"]
    tables = {"training": {"rule": "gauss", "level": 2}}
    tables["statistics"] = {"samples": 8192, "quantiles": [0.5, 0.999], "thresholds": {"q": [2]}}
    tables["validation"] = {"samples": 8, "mesh_samples": 0}
    laws = {"s": uniform(0.8, 1.2), "w": uniform(0, 1)}
    grown = run(problem, laws, **tables)  # its basis has room for the regime
    assert stored(grown)["outputs"]["q"]["exceedance"]["2.0"] == pytest.approx(
        0.0058, abs=3e-4 + 3 / 8192
    )
    assert grown.summary["stop_reason"] == "tail" and not grown.warned("model error")
    result = run(problem, laws, **tables, reduction={"size": 1})
    assert result.warned(
        "of its deviation", "probability above 2", "0.999 quantile", "reduction.size"
    )
    output = stored(result)["outputs"]["q"]
    assert 0.0058 < output["exceedance_interval"]["2.0"][1] < 0.04
    assert output["model_error"]["quantiles"]["0.5"] < 0.005


@parallel(2)
def test_a_runaway_that_only_the_finer_mesh_has_is_named():
    """Four linear elements put the edge of stability at 10.39, and not at pi^2."""
    tables = {"validation": {"samples": 8}, "statistics": {"samples": 4096}}
    problem = strip("1 + r * u", 0, cells=4, degree=1)
    result = run(problem, {"r": uniform(0, 10.2)}, training={"samples": 12}, **tables)
    assert stored(result)["failed_share"] == 0
    assert result.warned("failed_share has a mesh error", "problem.refine")


@parallel(2)
def test_the_far_tail_of_a_moving_source_is_judged_by_the_whole_source():
    source = "exp(-((x - a)^2 + (y - 0.5)^2) / 0.002)"
    problem = {"mesh": mesh_file(square(24)), "conductivity": 1, "dirichlet": {11: 0}}
    problem["source"] = {1: source, 2: source}
    result = run(problem, {"a": normal(0.2, 0.01)}, validation={"samples": 4, "mesh_samples": 0})
    assert not result.model.warnings
    # By symmetry of the Green's function, the integral is that of x (1 - x / 2) times the source.
    expected = 0.002 * np.pi * (0.2 - (0.2**2 + 0.001) / 2)
    assert result.at("integral", a=0.2) == pytest.approx(expected, rel=0.01)


@parallel(1, 2, 3)
def test_a_spot_is_interpolated_where_no_draw_takes_it():
    """All its heat leaves through the boundary, wherever it is."""
    problem = {"mesh": mesh_file(square(32)), "conductivity": 1, "dirichlet": {11: 0}}
    problem["source"] = "exp(-((x - a)^2 + (y - b)^2) / 0.008) / (0.008 * pi)"
    problem["outputs"] = {"out": {"kind": "flux", "boundary": 11}}
    law = dict.fromkeys("ab", normal(0.5, 0.05) | {"bounds": [0.25, 0.75]})
    result = run(problem, law, validation={"samples": 0, "mesh_samples": 0})
    for a, b in (0.25, 0.5), (0.5, 0.75), (0.5, 0.5), (0.7, 0.3), (0.67, 0.67):
        assert abs(result.at("out", a=a, b=b)) == pytest.approx(1, rel=0.01)


@parallel(1)
def test_an_output_below_the_solvers_tolerance_names_that_key():
    """What is left at the far end is 1 / cosh(sqrt(r)), about 1e-9 of what comes in."""
    problem = strip("-r * u", cells=64, dirichlet={11: 1})
    problem["outputs"] = {"far": {"kind": "point", "at": [1, 0.02]}}
    tables = {"validation": {"samples": 12, "mesh_samples": 0}, "statistics": {"samples": 1024}}
    law = {"r": {"distribution": "lognormal", "log_mean": 6.1, "log_std": 0.15}}
    (warning,) = (each for each in run(problem, law, **tables).model.warnings if "model" in each)
    assert re.findall(r"\b[a-z]+\.[a-z.]+", warning) == ["solver.tolerance"]
    sound = run(problem, law, solver={"tolerance": 1e-12}, **tables)
    assert not sound.warned("model error")
    assert sound.at("far", r=400) == pytest.approx(1 / np.cosh(20), rel=0.01)


@parallel(1)
def test_the_run_announces_the_cost_of_long_statistics():
    from tests.offline.test_verdict import TWO, plate, said
    from wrom_hpc.offline import sampling

    for seconds, count in (0.0, 1), (np.inf, 0):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sampling, "_WORTH_A_WORD", seconds)
            _, words = said(lambda: run(plate(), TWO, statistics={"samples": 512}))
        # Each sample takes one solve, and three more for the Sobol indices of two parameters.
        pattern = r"statistics: 2,048 solves with \d+ modes take about .* statistics\.samples"
        assert len(re.findall(pattern, words)) == count


@parallel(1, 2)
def test_a_tail_that_only_the_model_has_is_named():
    """Up to q = 7 the solution is q x (1 - x) / 2. Just above, a source sets in and runs away."""
    problem = strip("q + a * max(0, u - 3.5 * x * (1 - x)) * exp(-((x - c) / 0.05)^2)", 0)
    laws = {"q": normal(5, 1), "a": uniform(400, 600), "c": uniform(0.1, 0.9)}
    tables = {"training": {"rule": "gauss", "points": 2}}
    tables["validation"] = {"samples": 16, "mesh_samples": 0}
    tables["statistics"] = {"samples": 32768, "quantiles": [0.999]}
    result = run(problem, laws, **tables)
    mid = stored(result)["outputs"]["mid"]
    error = mid["quantiles"]["0.999"] - stats.norm.ppf(0.999 * stats.norm.cdf(2), 5) / 8
    assert error > 0.05 and result.warned('0.999 quantile of "mid"')
    assert mid["model_error"]["quantiles"]["0.999"] == pytest.approx(error, rel=0.5)
