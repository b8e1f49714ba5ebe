"""Distributions against scipy.stats and exact moments."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import integrate, stats

from wrom_hpc.errors import InputError
from wrom_hpc.sampling import ParameterSpace, distribution_from_data


def make(name, **keys):
    return distribution_from_data({"distribution": name, **keys})


CASES = [
    (make("uniform", bounds=[-1, 3]), stats.uniform(-1, 4)),
    (make("log-uniform", bounds=[1e-3, 50]), stats.loguniform(1e-3, 50)),
    (make("beta", alpha=2, beta=7.5, bounds=[1, 3]), stats.beta(2, 7.5, 1, 2)),
    (make("beta", alpha=0.5, beta=0.5, bounds=[0, 2]), stats.beta(0.5, 0.5, 0, 2)),
    (make("normal", mean=2, std=0.3), stats.norm(2, 0.3)),
    (make("normal", mean=2e11, std=1e10, bounds=[1.9e11, 3e11]), stats.norm(2e11, 1e10)),
    (make("normal", mean=0, std=1, bounds=[5, 7]), stats.norm()),
    (make("normal", mean=3, std=1e-3, bounds=[0, 1e6]), stats.norm(3, 1e-3)),
    (make("lognormal", log_mean=1, log_std=0.5), stats.lognorm(0.5, scale=math.e)),
    (make("lognormal", log_mean=0, log_std=2, bounds=[0, 9]), stats.lognorm(2)),
    (make("gamma", shape=3, scale=2), stats.gamma(3, scale=2)),
    (make("gamma", shape=0.1, scale=2, bounds=[0, 5]), stats.gamma(0.1, scale=2)),
    (make("gamma", shape=2, scale=1, bounds=[20, 30]), stats.gamma(2)),
    (make("gamma", shape=1e4, scale=1e-4, bounds=[0, 100]), stats.gamma(1e4, scale=1e-4)),
]
each_case = pytest.mark.parametrize(("ours", "theirs"), CASES, ids=[repr(c[0]) for c in CASES])


def truncated(theirs, bounds):
    """The mass inside the bounds and the quantile function, from the more accurate tail."""
    if bounds[0] > theirs.median():
        first, last = theirs.sf(bounds)
        return first - last, lambda u: theirs.isf(first + u * (last - first))
    first, last = theirs.cdf(bounds)
    return last - first, lambda u: theirs.ppf(first + u * (last - first))


@each_case
def test_density_and_quantiles(ours, theirs):
    mass, quantile = truncated(theirs, ours.bounds)
    u = np.array([1e-4, 0.1, 0.5, 0.77, 0.9999])
    x = ours.quantile(u)
    np.testing.assert_allclose(x, quantile(u), rtol=1e-9)
    np.testing.assert_allclose(ours.log_density(x), theirs.logpdf(x) - np.log(mass), atol=1e-7)
    lower, upper = ours.bounds
    assert lower <= ours.quantile(0.0) < ours.quantile(1.0) <= upper
    assert (ours.log_density([2 * lower - upper, 2 * upper - lower]) == -np.inf).all()
    assert not np.isnan(ours.log_density(ours.bounds)).any()


@each_case
def test_gauss_rule_is_exact_below_twice_its_nodes(ours, theirs):
    _, quantile = truncated(theirs, ours.bounds)
    # The tanh-sinh rule in the probability: nothing in common with how the Gauss rule is made.
    t = np.arange(-3.1, 3.1, 1 / 64)
    u = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    z = (quantile(u) - ours.mean) / ours.std
    masses = np.pi * np.cosh(t) * u * (1 - u)
    moments = np.array([integrate.trapezoid(masses * z**power, t) for power in range(8)])
    np.testing.assert_allclose(moments[:3], [1, 0, 1], atol=1e-9)
    for count in (1, 2, 4, 40):
        nodes, weights = ours.gauss(count)
        powers = ((nodes - ours.mean) / ours.std)[:, None] ** np.arange(min(8, 2 * count))
        np.testing.assert_allclose(weights @ powers, moments[: 2 * count], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("ours", [ours for ours, _ in CASES[1:10:2]], ids=repr)
def test_the_largest_gauss_rule_is_sound(ours):
    nodes, weights = ours.gauss(200)
    assert (np.diff(nodes) > 0).all() and (weights >= 0).all()
    assert weights @ nodes == pytest.approx(ours.mean, rel=1e-11)


@each_case
def test_mode_has_the_highest_density(ours, theirs):
    if ours.mode is None:
        assert ours.name == "uniform" or np.isposinf(ours.log_density(ours.bounds)).any()
    else:
        grid = ours.quantile(np.linspace(0, 1, 501))
        assert theirs.logpdf(ours.mode) >= theirs.logpdf(grid).max() - 1e-9


@pytest.mark.parametrize(
    ("alpha", "beta"), [(200, 200), (10_000, 90_000), (0.5, 0.5), (0.25, 1.75), (0.25, 0.75)]
)
def test_extreme_beta_rules_have_the_exact_central_moments(alpha, beta):
    a, b = Fraction(alpha), Fraction(beta)
    raw = [math.prod((a + r) / (a + b + r) for r in range(n)) for n in range(12)]
    mean, std = raw[1], math.sqrt(raw[2] - raw[1] ** 2)
    nodes, weights = make("beta", alpha=alpha, beta=beta, bounds=[0, 1]).gauss(6)
    for n in range(12):
        central = sum(math.comb(n, k) * raw[k] * (-mean) ** (n - k) for k in range(n + 1))
        computed = weights @ ((nodes - float(mean)) / std) ** n
        assert computed == pytest.approx(float(central) / std**n, rel=1e-9, abs=1e-9)


def test_wide_bounds_give_gauss_hermite_and_gauss_laguerre():
    hermite = make("normal", mean=0, std=1, bounds=[-100, 100]).gauss(30)[0]
    np.testing.assert_allclose(hermite, np.polynomial.hermite_e.hermegauss(30)[0], atol=1e-11)
    laguerre = make("gamma", shape=1, scale=1, bounds=[0, 1e4]).gauss(30)[0]
    np.testing.assert_allclose(laguerre, np.polynomial.laguerre.laggauss(30)[0], rtol=1e-9)


def test_default_truncation_cuts_a_millionth_from_each_tail():
    for ours, theirs in (CASES[4], CASES[8], CASES[10]):
        assert theirs.cdf(ours.bounds[0]) == pytest.approx(1e-6)
        assert theirs.sf(ours.bounds[1]) == pytest.approx(1e-6)


SPACE = ParameterSpace(tuple(f"p{k}" for k in range(len(CASES))), tuple(c[0] for c in CASES))


def test_space_survives_json():
    assert ParameterSpace.from_data(json.loads(json.dumps(SPACE.to_data()))) == SPACE


def test_samples_are_prefix_stable_independent_and_distributed_rightly():
    draws = SPACE.sample(4000, seed=3)
    np.testing.assert_array_equal(draws[:7], SPACE.sample(7, seed=3))
    assert not np.isin(SPACE.sample(50, seed=3, stream=1), draws).any()
    assert not np.isin(SPACE.sample(50, seed=4), draws).any()
    errors = (draws.mean(axis=0) - SPACE.mean) / [each.std for each in SPACE.distributions]
    assert np.abs(errors).max() < 4 / np.sqrt(4000)


def test_space_takes_the_mean_where_there_is_no_mode_and_has_no_nan_density():
    space = ParameterSpace(("a", "b"), (CASES[2][0], CASES[3][0]))
    np.testing.assert_allclose(space.mode, [1 + 2 / 7.5, 1])
    assert space.log_density([[1, 0], [2, 0]]).tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("uniform", {"bounds": [3, 1]}, r"bounds: \[3, 1\] is reversed; write \[1, 3\]"),
        ("uniform", {"bounds": [1, 1]}, "no width"),
        ("uniform", {"bounds": [1, math.inf]}, "bounds: Infinity must be"),
        ("uniform", {"bounds": [math.nan, 1]}, "bounds: NaN must be"),
        ("uniform", {"bounds": 1}, "not a pair"),
        ("uniform", {}, "bounds: missing"),
        ("log-uniform", {"bounds": [0, 1]}, "must be positive"),
        ("beta", {"alpha": 0, "beta": 1, "bounds": [0, 1]}, "alpha: 0 must be positive"),
        ("beta", {"alpha": True, "beta": 1, "bounds": [0, 1]}, "alpha: true is not a number"),
        ("normal", {"mean": 0, "std": 1, "bounds": [50, 60]}, "next to none"),
        ("lognormal", {"mean": 1, "std": 1}, "mean: unknown key.*natural logarithm"),
        ("gamma", {"shape": 1, "scale": 1, "bounds": [-1, 1]}, "must not be negative"),
        ("log-normal", {}, 'did you mean "lognormal"'),
    ],
)
def test_bad_tables_are_named(name, keys, message):
    with pytest.raises(InputError, match=message):
        make(name, **keys)
