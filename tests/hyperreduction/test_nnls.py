"""The sparse positive fit, against SciPy's on the matrix that it never forms."""

import numpy as np
import pytest
from scipy import optimize

from tests.support import parallel
from tests.truths import world


def fitted(flows, tests, target, tolerance, most):
    from wrom_hpc.hyperreduction import nnls

    own = np.arange(len(flows))[world().rank :: world().size]
    weights, columns = np.zeros(len(flows)), nnls.Columns(flows, tests, np.arange(len(flows)))[own]
    history = list(nnls.fit(world(), columns, share := weights[own], target, tolerance, most))
    weights[own] = share
    return world().allreduce(weights), history


@parallel(1, 3)
def test_it_finds_the_optimum_and_stops_where_it_is_told():
    for seed in range(5):
        random = np.random.default_rng(seed)
        flows, tests = random.normal(size=(90, 2, 12)), random.normal(size=(90, 2, 9))
        flows *= 10 ** random.uniform(-6, 6, (90, 1, 1))
        matrix = np.einsum("edj,edi->jie", flows, tests).reshape(108, 90)
        target, lengths = random.normal(size=(12, 9)), np.linalg.norm(matrix, axis=0)
        weights, history = fitted(flows, tests, target, 0.0, 90)
        best, residual = optimize.nnls(matrix / lengths, target.ravel())
        assert weights * lengths == pytest.approx(best, abs=1e-9)
        assert history[-1] == pytest.approx(residual) and (np.diff(history) <= 1e-12).all()
        assert np.count_nonzero(fitted(flows, tests, target, 0.0, 7)[0]) == 7


@parallel(2)
def test_a_smooth_family_needs_few_points_for_seven_digits():
    x = np.random.default_rng(0).random(3000)
    flows = np.exp(-np.outer(x, np.linspace(0, 10, 40)))[:, None]
    tests = np.cos(np.outer(x, np.arange(6)))[:, None]
    target = flows[:, 0].T @ tests[:, 0] / len(x)
    weights, _ = fitted(flows, tests, target, 1e-7, 500)
    assert weights.min() == 0 and np.count_nonzero(weights) < 25
    assert np.linalg.norm((flows[:, 0].T * weights) @ tests[:, 0] - target) <= 1.01e-7
