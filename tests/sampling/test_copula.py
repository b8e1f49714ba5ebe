"""Correlated parameters, against OpenTURNS."""

import numpy as np
import openturns as ot
import pytest

from wrom_hpc.errors import InputError
from wrom_hpc.study import load_study

TABLES = {
    "a": {"distribution": "beta", "alpha": 2, "beta": 5, "bounds": [1, 3]},
    "b": {"distribution": "lognormal", "log_mean": 0, "log_std": 0.5, "bounds": [0.2, 6]},
    "c": {"distribution": "uniform", "bounds": [-1, 2]},
    "d": {"distribution": "gamma", "shape": 3, "scale": 0.5, "bounds": [0.1, 7]},
    "e": {"distribution": "log-uniform", "bounds": [0.1, 10]},
    "f": {"distribution": "normal", "mean": 1, "std": 2, "bounds": [2, 9]},
}
PAIRS = {"a": {"b": 0.7, "d": -0.3}, "f": {"e": 0.5}}


def joint():
    def cut(law, name):
        return ot.TruncatedDistribution(law, ot.Interval(*map(float, TABLES[name]["bounds"])))

    matrix = ot.CorrelationMatrix(6)
    matrix[0, 1], matrix[0, 3], matrix[4, 5] = 0.7, -0.3, 0.5
    marginals = [ot.Beta(2, 5, 1, 3), cut(ot.LogNormal(0, 0.5), "b"), ot.Uniform(-1, 2)]
    marginals += [cut(ot.Gamma(3, 2), "d"), ot.LogUniform(*np.log([0.1, 10]))]
    return ot.JointDistribution([*marginals, cut(ot.Normal(1, 2), "f")], ot.NormalCopula(matrix))


def study_of(correlation=PAIRS, tables=TABLES, **keys):
    return load_study({"parameters": tables, "correlation": correlation, **keys})


def test_density_and_draws():
    space, law = study_of().parameter_space(), joint()
    points = space.sample(200_000, seed=1)
    expected = np.ravel(law.computeLogPDF(points[:500]))
    assert space.log_density(points[:500]) == pytest.approx(expected, abs=1e-8)
    ot.RandomGenerator.SetSeed(0)
    covariance = np.cov(np.array(law.getSample(200_000)).T)
    assert np.cov(points.T) == pytest.approx(covariance, rel=0.02, abs=0.02)
    assert list(space.groups) == ["a+b+d", "c", "e+f"]
    assert space.log_density(points[0] * [9, 1, 1, 1, 1, 1]) == -np.inf
    assert not np.isnan(space.log_density([space.lower, space.upper])).any()


@pytest.mark.parametrize(
    ("training", "accuracy"),
    [
        ({"rule": "monte-carlo", "samples": 50_000}, 0.03),
        ({"rule": "sobol", "samples": 4096}, 0.01),
        ({"rule": "uniform-monte-carlo", "samples": 200_000}, 0.03),
        ({"rule": "gauss", "points": 12}, 0.002),
        ({"rule": "gauss", "level": 12}, 0.003),
        ({"rule": "gauss-legendre", "points": 60}, 0.002),
        ({"rule": "equispaced", "points": 300}, 0.005),
    ],
)
def test_every_rule_has_the_joint_covariance(training, accuracy):
    study = study_of({"a": {"b": 0.7}}, {name: TABLES[name] for name in "ab"}, training=training)
    rule = study.training_set(study.parameter_space())
    centred = rule.nodes - rule.weights @ rule.nodes
    expected = np.array(joint().getMarginal([0, 1]).getCovariance())
    assert (centred.T * rule.weights) @ centred == pytest.approx(expected, rel=accuracy)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (
            {"a": {"b": 0.9, "c": 0.9, "f": 0.1}},
            r"not positive definite.* of a.b = 0.9; a.c = 0.9; b.c = 0, as it is not given\. ",
        ),
        ({"a": {"bb": 0.1}}, '"bb" is no parameter'),
        ({"a": {"a": 0.1}}, "two different"),
        ({"a": {"b": 1}}, "correlation.a.b: 1 must be below 1"),
        ({"a": {"b": 0.1}, "b": {"a": 0.2}}, "contradicts a.b = 0.1"),
        ({"a": 0.5}, "correlation.a: 0.5 must be a table"),
    ],
)
def test_what_is_refused(correlation, message):
    with pytest.raises(InputError, match=message):
        study_of(correlation).parameter_space()
