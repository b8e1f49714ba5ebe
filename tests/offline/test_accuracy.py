"""`reduction.accuracy`: a run finds its own nodes and modes, also for its tails."""

import json
import os
import signal

import numpy as np
import pytest
from scipy import stats

import wrom_hpc
from tests.hyperreduction.test_stability import strip
from tests.offline.test_extremes import normal, stored
from tests.studies import log_uniform, mesh_file, new_path, run, square, uniform
from tests.support import parallel
from tests.truths import world
from wrom_hpc import Interrupted

PROBE = {"p": {"kind": "point", "at": [0.3, 0.6]}, "out": {"kind": "flux", "boundary": 12}}
LAWS = {"a": log_uniform(0.1, 10), "b": uniform(-2, 2), "c": normal(1, 0.2)}
CLASSES = {
    "affine": {"conductivity": {1: "a", 2: "1 + b^2 * y"}, "source": "c * x"},
    "flow": {"conductivity": "0.1 * a", "velocity": ["b", "c"], "source": 1},
    "pointwise": {"conductivity": "a + exp(b * sin(4 * c * x + 3 * y))", "source": 1},
    "nonlinear": {"conductivity": "a + u^2 * (2.5 + b * y)", "source": "c", "solution": "u"},
}


def problem_of(kind):
    held = {"dirichlet": {11: 0, 12: 1, 13: "x"} if kind == "flow" else {11: 0, 12: 1}}
    return {"mesh": mesh_file(square(10)), "outputs": PROBE} | held | CLASSES[kind]


def aimed(problem, laws, accuracy, thresholds=None, method="pod", size=None, **tables):
    tables = {"validation": {"samples": 16, "mesh_samples": 0}} | tables
    tables.setdefault("statistics", {"samples": 4096, "thresholds": thresholds or {}})
    reduction = {"accuracy": accuracy, "method": method} | ({"size": size} if size else {})
    return run(problem, laws, reduction=reduction, **tables)


def errors_of(result, exact):
    """Over each deviation, against the full solves of another run."""
    known = wrom_hpc.online.model.data_of(exact.model).validation
    found = np.column_stack([*result.model.outputs(known.points).values()])
    return (np.sqrt(np.mean((found - known.outputs) ** 2, axis=0)) / known.outputs.std(axis=0))[1:]


def reaches_its_accuracy(kind):
    problem, ranks = problem_of(kind), world().size
    others = {"samples": 60, "seed": 77, "mesh_samples": 0}
    exact = run(problem, LAWS, training={"samples": 2}, validation=others)
    given = {"method": "greedy" if ranks == 2 else "pod", "groups": 3 if ranks == 3 else 1}
    rough, fine = (aimed(problem, LAWS, accuracy, **given) for accuracy in (0.03, 0.001))
    for result, accuracy in (rough, 0.03), (fine, 0.001):
        assert (errors_of(result, exact) < accuracy).all()
        assert result.summary["stop_reason"] == "accuracy" and not result.warned("model error")
    assert rough.model.size < fine.model.size and rough.summary["truth_solves"] < 90


@parallel(1, 2, 3)
def test_an_affine_model_reaches_its_accuracy():
    reaches_its_accuracy("affine")


@pytest.mark.slow
@parallel(1, 2, 3)
def test_every_other_class_reaches_its_accuracy():
    for kind in "flow", "pointwise", "nonlinear":
        reaches_its_accuracy(kind)


@parallel(2)
def test_a_rare_regime_is_learned_and_the_last_validation_is_not():
    problem = strip("8 * s + 400 * exp(-((w - 0.37) / 0.002)^2) * sin(2 * pi * x)", 0)
    problem["outputs"] = {"q": {"kind": "point", "at": [0.25, 0.02]}}
    del problem["solution"]
    result = aimed(problem, {"s": uniform(0.8, 1.2), "w": uniform(0, 1)}, 0.01)
    assert result.at("q", s=1, w=0.37) == pytest.approx(0.75 + 100 / np.pi**2, rel=1e-3)
    assert not result.warned("model error")
    points = wrom_hpc.online.model.data_of(result.model).validation.points
    newest = max((result.folder / "checkpoint").glob("snapshots-*"))
    assert not {*map(bytes, points)} & {*map(bytes, np.load(newest / "arrays.npz")["points"])}


@parallel(1, 2, 3)
def test_a_small_probability_of_a_pointwise_problem_against_its_closed_form():
    """The middle of a rod with k = exp(a x) and the ends 0 and 1 has 1 / (1 + exp(-a / 2))."""
    problem = strip(0, cells=24, conductivity="exp((a + b) * x)", dirichlet={11: 0, 12: 1})
    del problem["solution"]
    laws = dict.fromkeys("ab", normal(0, 0.6) | {"bounds": [-6, 6]})
    limit = float(1 / (1 + np.exp(-0.6 * 2**0.5 * stats.norm.isf(1e-7) / 2)))
    result = aimed(problem, laws, 0.01, {"mid": [limit]}, groups=world().size)
    output = stored(result)["outputs"]["mid"]
    low, high = output["exceedance_interval"][repr(limit)]
    assert 0.75e-7 < low < 1e-7 < high < 1.3e-7 and not result.model.warnings
    assert [*output["likeliest_point"][repr(limit)].values()] == pytest.approx(
        [2.206] * 2, abs=0.02
    )
    assert result.model.statistics()["outputs"]["mid"]["exceedance"] == pytest.approx(
        output["exceedance"], rel=0.05
    )


@parallel(2)
def test_a_proved_bracket_becomes_narrow():
    problem = problem_of("affine")
    laws = LAWS | {"c": normal(1, 0.2) | {"bounds": [-1, 3]}}
    exact = run(problem, laws, training={"samples": 200}, reduction={"tolerance": 1e-8})
    level = 1 - 1e-6
    limit = exact.model.statistics(8192, quantiles=[level])["outputs"]["p"]["quantiles"][
        repr(level)
    ]
    result = aimed(problem, laws, 0.03, {"p": [limit]})
    low, high = stored(result)["outputs"]["p"]["exceedance_interval"][repr(limit)]
    assert result.model.bound_kind == "rigorous" and 0.7e-6 < low < 1e-6 < high < 1.4e-6


@parallel(2)
def test_an_aim_that_cannot_be_met_is_given_up_with_its_reason():
    problem = problem_of("pointwise")
    capped = aimed(problem, LAWS, 1e-4, size=3)
    assert capped.model.size == 3 and capped.warned("is not reached", "raise reduction.size")
    blunt = aimed(problem_of("affine"), LAWS, 1e-7, solver={"tolerance": 1e-3})
    assert (
        blunt.warned("is not reached", "solver.tolerance") and blunt.summary["truth_solves"] < 200
    )


@pytest.mark.slow
@parallel(2)
def test_an_aim_far_below_the_mesh_error_is_given_up():
    field = {"covariance": "exponential", "length": 0.3, "terms": 20}
    problem = problem_of("affine") | {"conductivity": "exp(g)", "source": 1, "fields": {"g": field}}
    problem["mesh"] = mesh_file(square(24))
    result = aimed(problem, {}, 1e-8, validation={"samples": 16})
    assert result.summary["stop_reason"] == "mesh" and result.warned("the mesh error is over 100")


@pytest.mark.slow
@parallel(2)
def test_a_search_that_is_stopped_at_any_step_goes_on():
    from wrom_hpc.folder.checkpoints import Store

    problem, folder, stops, save = problem_of("pointwise"), new_path(), 0, Store.save
    whole, saves = aimed(problem, LAWS, 0.001), []

    def saved(store, stage, state):
        save(store, stage, state)
        saves.append(stage)
        if len(saves) % 5 == 0:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Store, "save", saved)
        for stops in range(40):  # noqa: B007
            try:
                result = aimed(problem, LAWS, 0.001, folder=folder)
                break
            except Interrupted:
                pass
    newest = max((folder / "checkpoint").glob("snapshots-*"))
    solves = json.loads((newest / "state.json").read_text())["solves"]
    assert 2 <= stops < 39 and solves <= 1.2 * whole.summary["truth_solves"]
    assert result.summary["stop_reason"] == "accuracy" and (errors_of(result, whole) < 0.001).all()


@pytest.mark.slow
@parallel(2)
def test_the_published_tail_of_a_lognormal_rod():
    """Wagner, Latz, Papaioannou and Ullmann: 150 terms, and 1.580e-4."""
    variance = np.log(1.01)
    field = {"covariance": "separable-exponential", "length": [0.01, 1e6], "terms": 150}
    field |= {"mean": -variance / 2, "std": variance**0.5, "cutoff": 8}
    problem = strip(1, cells=512, degree=1, conductivity="exp(g)", dirichlet={11: 0})
    problem |= {"fields": {"g": field}, "outputs": {"end": {"kind": "mean", "boundary": 12}}}
    del problem["solution"]
    result = aimed(problem, {}, 0.01, statistics={"samples": 16384, "thresholds": {"end": [0.535]}})
    low, high = stored(result)["outputs"]["end"]["exceedance_interval"]["0.535"]
    assert 1.2e-4 < low < 1.58e-4 < high < 2e-4


@parallel(2)
def test_a_rare_regime_that_no_node_has_met_is_found_without_a_bound():
    """A unit flux raises the rod's end by the mean of 1 / k."""
    problem = strip(0, cells=40, conductivity="1 / (1 + 500 * max(0, b * x - 3.8))")
    problem |= {"dirichlet": {11: 0}, "flux": {12: "a"}}
    problem["outputs"] = {"end": {"kind": "mean", "boundary": 12}}
    del problem["solution"]
    laws = {"a": uniform(0.999, 1.001), "b": normal(0, 1) | {"bounds": [-9, 9]}}
    result = aimed(problem, laws, 0.01, {"end": [1 + 250 * 0.6**2 / 4.4]})
    (found,) = stored(result)["outputs"]["end"]["exceedance"].values()
    assert found == pytest.approx(stats.norm.sf(4.4), rel=0.1)


@parallel(1)
def test_a_runaway_that_no_sample_shows_is_named_beside_a_small_probability():
    """Bratu's rod runs away above 3.5138, and its middle stays under 1.19."""
    law = {"distribution": "lognormal", "log_mean": float(np.log(3.5138) - 0.86), "log_std": 0.2}
    result = aimed(
        strip("r * exp(u)", 0, cells=10), {"r": law | {"bounds": [0.1, 9]}}, 0.01, {"mid": [1.3]}
    )
    (warning,) = (each for each in result.model.warnings if each.startswith("no sample fails"))
    assert 0.3 < float(warning.split("about ")[1].split()[0]) / stats.norm.sf(4.3) < 3
