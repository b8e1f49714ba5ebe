"""Every route of the solver, and the dual norms, against dense algebra."""

import itertools

import numpy as np
import pytest

from tests.studies import log_uniform, mesh_file, random_body, run, uniform
from tests.support import parallel
from tests.truths import Dense, full_of, gathered, solved, study_of, thermal_truth, truth_of, world
from wrom_hpc import WromError


def errors_at(truth, points):
    """A function from solutions at these points to their relative energy errors."""
    dense = Dense(truth)
    exact = dense.solve(points)
    whole = dense.energies(points, exact)

    def errors(solutions):
        """For solutions at the first points."""
        first = slice(len(solutions))
        differences = gathered(truth, solutions) - exact[first]
        return np.sqrt(dense.energies(points[first], differences) / whole[first])

    return errors


def energy_errors(truth, points, solutions):
    return errors_at(truth, points)(solutions)


def by_route(truth, route, points, tolerance):
    with pytest.MonkeyPatch.context() as patch:
        ladder = truth.operator.ladder
        patch.setattr(ladder, "rungs", [each for each in ladder.rungs if each.name == route])
        return solved(truth, points, tolerance)


@parallel(1, 2, 3)
def test_each_route_meets_the_tolerance():
    for blocks, cells in ((3, 3), 30), ((2, 2, 2), 10):
        truth = truth_of(study_of(blocks, cells, default=log_uniform(1e-3, 1e3)))
        assert truth.operator.mean.cycle is not None
        points = truth.parameters.sample(10, seed=1)
        wide = errors_at(truth, points)
        for route, own, measure in (
            ("shared", points**0.15, errors_at(truth, points**0.15)),
            ("adapted", points, wide),
            ("factor", points[:3], wide),
            ("renewed", points[:3], wide),
        ):
            for tolerance in 1e-4, 1e-8:
                errors = measure(by_route(truth, route, own, tolerance))
                assert errors.max() < tolerance, (blocks, route, tolerance, errors)


@parallel(1, 2, 3)
def test_high_contrast_leaves_the_shared_preconditioner():
    truth = truth_of(study_of(cells=30, default=log_uniform(1e-9, 1.0)))
    points = truth.parameters.sample(20, seed=2)
    assert energy_errors(truth, points, solved(truth, points, 1e-8)).max() < 1e-6
    assert (
        not truth.operator.ladder.solves["shared"] and truth.operator.ladder.iterations < 20 * 200
    )


@parallel(2)
def test_single_precision_costs_no_iterations_in_any_units():
    from wrom_hpc.solvers import batches

    for unit, route in itertools.product((1e-45, 1.0, 1e45), ("shared", "adapted")):
        iterations, measure = [], None
        for limit in 0.0, batches._ROUNDED_CONDITION:
            truth = truth_of(study_of((3, 3), 30, default=log_uniform(unit, 20 * unit)))
            points = truth.parameters.sample(11, seed=1)
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(batches, "_ROUNDED_CONDITION", limit)
                solutions = by_route(truth, route, points, 1e-12)
            measure = measure or errors_at(truth, points)
            assert measure(solutions).max() < 1e-12
            (rung,) = (each for each in truth.operator.ladder.rungs if each.iterations)
            assert (rung.method._rounded is not None) == bool(limit)
            iterations.append(truth.operator.ladder.iterations)
        assert iterations[1] <= 1.1 * iterations[0], (unit, route)


@parallel(1, 2)
def test_the_condition_that_allows_single_precision_is_about_right():
    laws = {"default": uniform(1, 3), "y5": uniform(1e7, 3e7)}
    truth = truth_of(study_of((3, 3), 24, parameters=laws))
    matrix = Dense(truth).matrix(truth.parameters.mean)
    scales = np.diag(matrix) ** -0.5
    exact = 1 / np.linalg.eigvalsh(matrix * scales * scales[:, None])[0]
    assert exact > 1e8 and 0.3 * exact < truth.operator.mean.conditioning[1] < 3 * exact


@parallel(1, 3)
def test_a_vector_problem_in_lanes():
    from wrom_hpc.examples.elasticity.beam import problem
    from wrom_hpc.problems.build import resolve_problem
    from wrom_hpc.study import load_study

    beam = problem(world(), cells=3)
    study = load_study({"parameters": {"default": uniform(100, 300), "nu": uniform(0.2, 0.4)}})
    truth = full_of(*resolve_problem(study, beam))
    points = truth.parameters.sample(8, seed=0)
    assert truth.operator.mean.cycle is not None
    for route in "shared", "adapted":
        assert energy_errors(truth, points, by_route(truth, route, points, 1e-8)).max() < 1e-8


@parallel(2)
def test_plain_petsc_gives_the_model_of_the_lanes():
    from wrom_hpc.algebra import lanes

    def model(**tables):
        block = {"kind": "thermal-block", "blocks": [2, 2], "cells": 24}
        return run(block, {"default": uniform(1, 3)}, reduction={"size": 6}, **tables)

    tuned, own = model(), model(solver={"petsc": {"pc_type": "jacobi"}})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lanes, "_library", lambda: None)  # as without a compiler
        uncompiled = model()
    point = [1.2, 2.9, 1.6, 2.2]
    assert tuned.summary["solver"]["path"] == "lanes"
    for other in own, uncompiled:
        assert other.summary["solver"]["path"] == "petsc"
        np.testing.assert_allclose(other.model.solve(point), tuned.model.solve(point), atol=1e-8)
        assert other.model.error_bound(point) == pytest.approx(
            tuned.model.error_bound(point), rel=1e-3
        )


@parallel(1, 2)
def test_a_riesz_solve_that_diverges_in_any_column_is_an_error():
    from wrom_hpc.runtime.options import default_options

    truth = thermal_truth(2, 16)
    loads = truth.space.probes(2) * [[1.0], [0.0]]  # the last one converges at once
    with (
        default_options({"riesz_ksp_max_it": 2}),
        pytest.raises(WromError, match="DIVERGED_MAX_IT"),
    ):
        truth.operator.dual_norm(0.04).apply(loads)


def as_on_a_large_mesh(patch):
    from wrom_hpc.solvers import energy

    patch.setattr(energy, "_EXACT_DOFS", dict.fromkeys((1, 2, 3), 0))


@parallel(1, 2, 3)
def test_multigrid_bounds_the_dual_norm_from_above_and_closely():
    from wrom_hpc.runtime.options import default_options

    for options, accuracy in itertools.product(({}, {"pc_type": "jacobi"}), (0.04, 1e-4)):
        with pytest.MonkeyPatch.context() as patch, default_options(options):
            as_on_a_large_mesh(patch)
            truth = truth_of(study_of((2, 1), 24, default=uniform(1, 5)))
            dual = truth.operator.dual_norm(accuracy)
        units = np.eye(23**2)
        own = np.zeros((len(units), truth.space.size))
        start = sum(world().allgather(truth.space.free.sum())[: world().rank])
        own[:, truth.space.free] = units[:, start : start + truth.space.free.sum()]
        inverse, root = gathered(truth, dual.apply(own)), np.linalg.cholesky(Dense(truth).norm)
        assert not dual.exact and np.abs(inverse - inverse.T).max() < 1e-13
        values = np.linalg.eigvalsh(root.T @ inverse @ root)
        assert values[0] > 1 - 1e-12 and values[-1] < (1 + accuracy) / (1 - accuracy) + 1e-12


@parallel(1, 2)
def test_the_bound_of_a_large_mesh_holds_down_to_round_off_and_resumes():
    block = {"kind": "thermal-block", "blocks": [2, 2], "cells": 16}
    parameters = {"default": uniform(1, 3)}
    tables = {"training": {"samples": 100}, "solver": {"tolerance": 1e-12}}
    for method in "pod", "greedy":
        folder = None
        for size, stage in (5, "gram"), (28, "certificate"):
            reduction = {"size": size, "method": method}
            exact = run(block, parameters, reduction=reduction, **tables).model
            with pytest.MonkeyPatch.context() as patch:
                as_on_a_large_mesh(patch)
                groups = world().size if folder else 1  # another partition, so another multigrid
                result = run(block, parameters, folder, groups, reduction=reduction, **tables)
            folder, points = result.folder, np.random.default_rng(0).uniform(1, 3, (50, 4))
            ratios = result.model.error_bound(points) / exact.error_bound(points)
            if method == "pod":
                assert ratios.min() > 0.99 and ratios.max() < 1.08
                assert any(folder.glob("checkpoint/certificate-*")) == (stage == "certificate")
            else:
                assert 0.3 < np.median(ratios) < 3
        assert np.median(result.model.error_bound(points)) < 1e-9


@parallel(1, 2, 3)
def test_many_products_at_once_are_those_of_each_vector():
    from wrom_hpc.algebra.vectors import multiply

    truth = thermal_truth(3, 90)
    rows = truth.space.probes(7)
    for matrix in truth.operator.energy.mean_matrix, truth.operator.terms._stacked:
        each = np.concatenate([multiply(matrix, row[None]) for row in rows])
        np.testing.assert_allclose(multiply(matrix, rows), each, rtol=0, atol=1e-14)


@parallel(1)
def test_routes_that_fail_at_the_edge_of_precision_leave_no_damage():
    """CG gets a longer limit than at its first solve, and a factor is used again after failing."""
    tables = {"training": {"samples": 100}, "validation": {"samples": 50, "mesh_samples": 0}}
    for keys, least in (
        (
            {"conductivity": "200 * k", "convection": {11: {"coefficient": "h", "ambient": 3}}},
            1e-13,
        ),
        ({"conductivity": "k", "solution": "T", "source": "q - h * T"}, 1e-14),
    ):
        problem = {"mesh": mesh_file(random_body(0, 2, 360, "delaunay")), "source": "q"} | keys
        laws = {"k": uniform(1, 2), "q": uniform(1, 2), "h": log_uniform(least, 10)}
        assert run(problem, laws, **tables).warned("round-off may change the solution")
