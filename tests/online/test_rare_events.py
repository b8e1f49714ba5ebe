"""Small probabilities and far quantiles against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from tests.online.plate import PLAIN
from tests.online.test_statistics import formula_model
from wrom_hpc.online.model import ReducedModel, data_of
from wrom_hpc.online.rare.goals import Above, Rarest
from wrom_hpc.online.rare.search import search
from wrom_hpc.online.uncertainty.empirical import Weighted
from wrom_hpc.sampling import ParameterSpace, distribution_from_data
from wrom_hpc.sampling.copula import Copula
from wrom_hpc.sampling.coupling import coupled

NORMAL = {"distribution": "normal", "mean": 0, "std": 1, "bounds": [-9, 9]}
SQUARES = " + ".join(f"p{k}^2" for k in range(1, 100))
# From otbenchmark: a formula, its dimension, a threshold and the probability.
PUBLISHED = {
    "sum": (" + ".join(f"p{k}" for k in range(10)), 10, 5 * 10**0.5, 2.866516e-7),
    "four regions": ("abs(p0 * p1)", 2, 12.5, 8.035086e-7),
    "paraboloid": (f"p0 - 0.1 * ({SQUARES})", 100, -4.5, 3.769436e-4),
}
SF = stats.norm.sf
SHAPES = {
    "plane": (lambda u: u.sum(axis=1) / 10, 100, 6.0, SF(6)),
    "sphere": (lambda u: np.square(u).sum(axis=1), 10, stats.chi2.isf(1e-8, 10), 1e-8),
    "any of 100": (lambda u: u.max(axis=1), 100, 5.5, 100 * SF(5.5)),
    "corner": (lambda u: special.ndtr(u).sum(axis=1), 9, 8.6, 0.4**9 / math.factorial(9)),
    "hidden": (lambda u: np.where(u[:, 1] < -4.7, 6, u[:, 0]), 5, 5.0, SF(5) + SF(4.7)),
    "two planes": (lambda u: abs(u.sum(axis=1) / 10 + 0.2), 100, 5.0, SF(4.8) + SF(5.2)),
    "thin slab": (lambda u: -abs(u[:, 0] - u[:, 1]), 2, -1e-5, 1e-5 / np.pi**0.5),
    "hidden slab": (
        lambda u: np.maximum(u[:, 0], 6 - 30 * abs(u[:, 1] - 4)),
        2,
        5.0,
        SF(5) + SF(4 - 1 / 30) - SF(4 + 1 / 30),
    ),
    "plateau": (lambda u: np.maximum(u[:, 1] - 4.5, 0), 3, 0.5, SF(5)),
    "500 parameters": (lambda u: u.sum(axis=1) / 500**0.5, 500, 4.0, SF(4)),
}


def normal_model(text, dimension, pairs=()):
    data = data_of(formula_model(text, dimension))
    laws = (distribution_from_data(NORMAL),) * dimension
    space = ParameterSpace(data.parameters.names, laws, Copula(tuple(pairs)))
    return ReducedModel(replace(data, parameters=space))


def asked(model, threshold, name="f", samples=None, **settings):
    output = model.statistics(samples, thresholds={name: [threshold]}, **settings)["outputs"][name]
    keys = "exceedance", "exceedance_interval", "likeliest_point"
    return [output[key][repr(threshold)] for key in keys]


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_small_probabilities(name):
    text, dimension, threshold, true = PUBLISHED[name]
    found, (low, high), _ = asked(normal_model(text, dimension), threshold, samples=40_000)
    assert found == pytest.approx(true, rel=0.06) and low < found < high < 1.15 * low


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sum", "four regions"])
def test_their_intervals_cover(name):
    text, dimension, threshold, true = PUBLISHED[name]
    model = normal_model(text, dimension)
    ends = np.array([asked(model, threshold, samples=4096, seed=seed)[1] for seed in range(100)])
    assert np.sum((ends[:, 0] <= true) & (true <= ends[:, 1])) >= 90


@pytest.mark.parametrize("name", SHAPES)
def test_events_of_any_shape(name):
    function, dimension, threshold, true = SHAPES[name]

    def found(goal):
        random = np.random.default_rng(1)
        return search(function, dimension, goal, 16_000, lambda _, *n: random.random(n), random)

    share, error = found(Above(threshold)).above(threshold)
    assert abs(share - true) < 3.5 * error < 0.6 * true
    assert found(Rarest(true)).floor == pytest.approx(
        threshold, rel=0.02 if abs(threshold) > 0.1 else 0.2
    )


def test_correlated_inputs_in_both_tails_and_their_likeliest_points():
    model, deviation = normal_model("1e6 + p0 + 2 * p1", 3, [(0, 1, 0.6)]), 7.4**0.5
    for sign in 1, -1:
        found, (low, high), point = asked(model, 1e6 + sign * 6 * deviation, samples=16_384)
        assert min(found, 1 - found) == pytest.approx(SF(6), rel=0.05) and low < found < high
        expected = sign * 6 * np.array([2.2, 2.6, 0]) / deviation
        assert [*point.values()] == pytest.approx(expected, abs=0.01)
    assert [*asked(model, 1e6 + deviation, samples=4096)[2].values()] == pytest.approx(
        np.array([2.2, 2.6, 0]) / deviation, abs=0.01
    )
    levels = [1e-9, 1 - 1e-7]
    output = model.statistics(4096, quantiles=levels)["outputs"]["f"]
    for level in levels:
        error = output["quantiles"][repr(level)] - stats.norm.ppf(level, 1e6, deviation)
        assert abs(error) < 4 * output["sampling_error"]["quantiles"][repr(level)] < 0.1


@pytest.mark.parametrize("threshold", [0.021, 0.0245])
def test_the_bracket_of_a_poor_model_holds_the_truth_and_narrows_with_modes(threshold):
    true = asked(PLAIN.model(24), threshold, "integral", 16_384)[0]
    widths = []
    for size in 1, 2, 6:
        low, high = asked(PLAIN.model(size), threshold, "integral", 16_384)[1]
        assert 0 <= low < true < high
        widths.append(high - low)
    assert widths[0] > widths[1] > widths[2] and widths[2] < true


def test_a_weighted_law_keeps_its_digits_in_both_tails():
    values = np.linspace(-8, 8, 32_001)
    law = Weighted(values, stats.norm.pdf(values))
    np.testing.assert_allclose(law.scores([-6.0, 0.5, 6.0]), [-6, 0.5, 6], atol=1e-3)
    np.testing.assert_allclose(law.quantile([SF(6), 1 - SF(6)]), [-6, 6], atol=1e-3)
    assert law.shifted(np.ones(law.count)).above(7.0) == pytest.approx(SF(6), rel=0.01)


def test_coupled_draws_follow_the_new_law_and_most_of_them_stay():
    old, new = (
        ParameterSpace(("a",), (distribution_from_data(NORMAL | keys),))
        for keys in ({}, {"mean": 0.4})
    )
    after = coupled(before := old.sample(20_000, 0), old, new, seed=0)
    assert stats.kstest(after[:, 0], stats.norm(0.4).cdf).pvalue > 0.01
    assert np.mean(after == before) == pytest.approx(2 * SF(0.2), abs=0.01)
