"""Flows solved eight at a time, against dense algebra."""

import numpy as np
import pytest

from tests.studies import log_uniform, mesh_file, random_body, run, square, uniform
from tests.support import parallel
from tests.truths import Dense, gathered, solved, truth_of, without_factor, world
from wrom_hpc.study import load_study


def as_on_a_large_mesh(patch):
    from wrom_hpc.solvers import lane_gmres

    patch.setattr(lane_gmres, "_FEWEST_DOFS", 0)
    without_factor(patch)


def flow(body, dimension=2, degree=1, unit=1.0):
    velocity = [f"{unit} * w * ({each})" for each in ("1 + y", "-x", "0.5")[:dimension]]
    problem = {"kind": "diffusion", "mesh": mesh_file(body), "degree": degree}
    problem |= {"conductivity": f"{unit} * k", "velocity": velocity, "source": f"{unit} * s"}
    return problem | {"dirichlet": {"on_boundary": 0}}


def laws(least_k):
    return {"k": log_uniform(least_k, 100 * least_k), "w": uniform(-1, 1), "s": uniform(-1, 1)}


def solve_and_check(problem, least_k, tolerances):
    """Eleven points, of which one has no load and one a tiny one. Returns the routes' counts."""
    with pytest.MonkeyPatch.context() as patch:
        as_on_a_large_mesh(patch)
        problem = problem | {"mesh": str(problem["mesh"])}
        truth = truth_of(load_study({"problem": problem, "parameters": laws(least_k)}))
    points, dense = truth.parameters.sample(11, seed=1), Dense(truth)
    points[[2, 5], truth.parameters.names.index("s")] = 0.0, 1e-30
    exact = dense.solve(points)
    for tolerance in tolerances:
        errors = dense.norms(gathered(truth, solved(truth, points, tolerance)) - exact)
        assert (errors <= tolerance * dense.norms(exact)).all(), (tolerance, errors)
    return truth.operator.ladder.solves


@parallel(1, 2, 3)
def test_each_lane_meets_the_tolerance_on_any_cells_and_in_any_units():
    for problem in (
        flow(random_body(0, 2, 1800, "delaunay")),
        flow(square(14), degree=2, unit=1e-45),
        flow(random_body(1, 3, 7000, "jittered"), 3, unit=1e45),
    ):
        assert solve_and_check(problem, 0.02, (1e-4, 1e-10))["lanes"] >= 14


@parallel(1, 2)
def test_a_peclet_number_of_millions_is_solved_by_whichever_route_can():
    solves = solve_and_check(flow(random_body(2, 2, 1800, "delaunay")), 1e-8, [1e-8])
    assert sum(solves.values()) == 10


@parallel(2)
def test_the_model_is_that_of_one_solve_at_a_time():
    problem = flow(square(30)) | {"outputs": {"out": {"kind": "flux", "boundary": 12}}}
    tables = {"training": {"samples": 60}, "reduction": {"size": 8}}
    tables["validation"] = {"samples": 12, "mesh_samples": 0}
    single = run(problem, laws(0.02), **tables)
    points = single.model.sample(20)
    for groups in 1, world().size:
        with pytest.MonkeyPatch.context() as patch:
            as_on_a_large_mesh(patch)
            result = run(problem, laws(0.02), None, groups, **tables)
        assert result.summary["solver"]["routes"]["lanes"] >= 8
        assert "lanes" not in single.summary["solver"]["routes"]
        found, expected = (each.model.outputs(points)["out"] for each in (result, single))
        assert np.abs(found - expected).max() < 1e-6 * np.abs(expected).max()
