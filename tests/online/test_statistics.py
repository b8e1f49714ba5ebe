import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import roots_jacobi

from tests.online.plate import LIFTED, PLAIN
from wrom_hpc.errors import InputError
from wrom_hpc.online.affine import AffineSystem
from wrom_hpc.online.coefficients import AffineCoefficients, Coefficients
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.model import ReducedModel, data_of
from wrom_hpc.online.outputs import Functional
from wrom_hpc.online.uncertainty import draws
from wrom_hpc.online.uncertainty.replicates import reduced_moments, sample, settings_of
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.sampling import ParameterSpace, distribution_from_data

ISHIGAMI = "sin(p0) + 7 * sin(p1)**2 + 0.1 * p2**4 * sin(p0)"


def formula_model(text, dimension, bounds=(-np.pi, np.pi)):
    """A model whose output `f` is a formula of the uniform parameters p0, p1, ..."""
    names = tuple(f"p{k}" for k in range(dimension))
    uniform = distribution_from_data({"distribution": "uniform", "bounds": list(bounds)})
    rows = [(Expression(1.0),), (Expression(text),), ()]
    coefficients = AffineCoefficients(*(Coefficients(names, row) for row in rows))
    space, one = ParameterSpace(names, (uniform,) * dimension), np.ones((1, 1))
    system = AffineSystem(coefficients, one[None], one)
    return ReducedModel(ModelData(space, system, {"f": Functional(one[0], np.zeros(0))}))


def gauss_rule():
    nodes, weights = roots_jacobi(7, 9, 9)
    grid = np.array(list(product(range(7), repeat=4)))
    return nodes[grid] + 2, (weights / weights.sum())[grid].prod(axis=1)


@pytest.mark.parametrize("method", ["sobol", "monte-carlo"])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_ishigami_function_also_far_from_zero(method, offset):
    result = formula_model(f"{offset} + {ISHIGAMI}", 3).statistics(30_000, method=method)
    output = result["outputs"]["f"]
    error = output["sampling_error"]
    alone, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    variance = alone + second + joint
    assert abs(output["mean"] - offset - 3.5) < 4 * output["standard_error"] < 0.1
    assert abs(output["std"] - variance**0.5) < 4 * error["std"] < 0.1
    shares = {"sobol_first": (alone, second, 0), "sobol_total": (alone + joint, second, joint)}
    for key, parts in shares.items():
        for name, part in zip(("p0", "p1", "p2"), parts, strict=True):
            assert abs(output[key][name] - part / variance) < 4 * error[key][name] < 0.05


@pytest.mark.parametrize("method", ["sobol", "monte-carlo"])
def test_standard_errors_are_the_size_of_the_true_errors(method, monkeypatch):
    monkeypatch.setattr(draws, "REPLICATES", 16)
    model, exact = formula_model("p0 + p1", 2, (0, 1)), stats.triang(0.5, scale=2)
    truth = [1, exact.std(), exact.ppf(0.9), exact.sf(1.3), 0.5, 0.5]
    scores = []
    for seed in range(40):
        options = {"quantiles": [0.9], "thresholds": {"f": [1.3]}}
        output = model.statistics(2000, seed=seed, method=method, **options)["outputs"]["f"]
        value, error = (
            np.array(
                [
                    part["mean"],
                    part["std"],
                    part["quantiles"]["0.9"],
                    part["exceedance"]["1.3"],
                    part["sobol_first"]["p0"],
                    part["sobol_total"]["p1"],
                ]
            )
            for part in (output, output["sampling_error"])
        )
        scores.append((value - truth) / error)
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1.1, atol=0.5)


def test_many_parameters_take_a_share_of_the_points_for_the_indices():
    result = formula_model("p0 + 2 * p39", 40).statistics(20_000)
    assert (result["samples"], result["sobol_samples"]) == (20_000, 8192)
    total = result["outputs"]["f"]["sobol_total"]
    assert (total["p0"], total["p5"], total["p39"]) == pytest.approx((0.2, 0, 0.8), abs=0.02)


def test_the_multi_fidelity_interval_covers_the_true_mean_with_a_poor_basis(monkeypatch):
    monkeypatch.setattr(draws, "REPLICATES", 4)
    points, weights = gauss_rule()
    truth = weights @ PLAIN.outputs(points)
    poor = data_of(PLAIN.model(1, estimator=None))
    covered, uncorrected = np.zeros(2), 0
    for seed in range(200):
        model = ReducedModel(replace(poor, validation=PLAIN.validation(0, 100, seed)))
        outputs = model.statistics(512, seed=seed)["outputs"]
        low, high = np.transpose([o["multi_fidelity"]["interval_95"] for o in outputs.values()])
        covered += (low < truth) & (truth < high)
        integral = outputs["integral"]
        uncorrected += abs(integral["mean"] - truth[0]) < 3 * integral["standard_error"]
    assert uncorrected < 10
    assert ((covered >= 180) & (covered <= 197)).all()


def test_the_model_error_is_stated_apart():
    points, weights = gauss_rule()
    model = PLAIN.model(2, validation=200)
    bias = weights @ (PLAIN.outputs(points)[:, 0] - model.outputs(points)["integral"])
    error = model.statistics(4000)["outputs"]["integral"]["model_error"]
    assert error["bound_kind"] == "rigorous"
    assert bias < error["bound"]["mean"] < 2 * bias
    assert error["measured"]["mean"] == pytest.approx(bias, rel=0.25)


def test_reduced_moments_match_quadrature():
    points, weights = gauss_rule()
    model = LIFTED.model(5)
    states = np.hstack([points[:, :1], model.solve(points)])
    exact = np.cov(states.T, aweights=weights, ddof=0)
    scale = np.sqrt(np.diag(exact))
    data = data_of(model)
    replicates = sample(data, settings_of(data, samples=20_000), range(draws.REPLICATES))
    mean, covariance = reduced_moments(data, replicates)
    assert (abs(mean - weights @ states) < 2e-3 * scale).all()
    assert (abs(covariance - exact) < 1e-2 * np.outer(scale, scale)).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("samples", [1, 2, 33])
def test_degenerate_cases_are_strict_json(samples):
    silent = PLAIN.model(
        2, output_names=(),
        estimator=None,
    )  # fmt: skip
    constant = formula_model("0.1 * p0 / p0", 1, (1, 2))
    for model in (silent, PLAIN.model(0, validation=2), LIFTED.model(2, validation=1), constant):
        result = model.statistics(samples)
        assert json.loads(json.dumps(result, allow_nan=False)) == result
    assert result["outputs"]["f"]["sobol_first"] == {"p0": None}
    assert result["outputs"]["f"]["mean"] == pytest.approx(0.1)


def test_defaults_come_from_the_study_and_the_seed_decides():
    table = {"samples": 500, "seed": 7, "quantiles": [0.25], "thresholds": {"probe": [0.01]}}
    stored = PLAIN.model(3, metadata={"study": {"statistics": table}})
    assert stored.statistics() == PLAIN.model(3).statistics(**table)
    assert stored.statistics()["outputs"] != stored.statistics(seed=0)["outputs"]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("samples", 0),
        ("samples", 2.5),
        ("samples", 10**12),
        ("seed", -1),
        ("method", "halton"),
        ("quantiles", [95]),
        ("quantiles", 0.5),
        ("thresholds", [1.0]),
        ("thresholds", {"integral": [np.nan]}),
        ("thresholds", {"integrall": [1.0]}),
    ],
)
def test_bad_settings_are_named(key, value):
    with pytest.raises(InputError, match=f"statistics.{key}"):
        PLAIN.model(1).statistics(**{key: value})


@pytest.mark.parametrize("samples", [4096, 100_000])
def test_a_heavy_tail_is_warned_of_and_a_moderate_one_is_not(samples):
    # The sum is nearly normal, with a deviation of 1.
    normal = " + ".join(f"p{k}" for k in range(6))
    for deviation, heavy in (2.2, True), (0.4, False):
        model = formula_model(f"exp({deviation} * ({normal}) / sqrt(2))", 6, (-1, 1))
        found = model.statistics(4096 if heavy else samples, seed=samples)["warnings"]
        assert ["statistics.samples" in sentence for sentence in found] == [True] * heavy


@pytest.mark.parametrize(("dimension", "samples"), [(1, 32_768), (4, 32_768), (4, 512)])
def test_a_branch_that_no_sample_reaches_is_warned_of_if_it_matters(dimension, samples):
    """Above p0 = 1 - 2e-6 the output jumps by `height`, adding 1e-6 height^2 to its variance."""
    for usual, height, matters in ("p0", 1e4, True), ("p0", 30, False), ("1", 1e4, True):
        jump = f"{height} * max(0, min(1, (p0 - 0.999998) * 1e12))"
        result = formula_model(f"{usual} + {jump}", dimension, (-1, 1)).statistics(samples)
        assert result["outputs"]["f"]["std"] == pytest.approx(3**-0.5 * (usual == "p0"), rel=5e-3)
        assert ["samples miss it" in each for each in result["warnings"]] == [True] * matters


@pytest.mark.parametrize(
    ("formula", "samples"),
    [("p0 + 25 * (1 + tanh(1000 * (p1 - 3.15)))", 64), ("p0 + 1e3 * max(0, p1 - p0 - 4.9)", 500)],
)
def test_a_branch_just_beyond_the_samples_or_of_load_less_strength_is_found(formula, samples):
    """The deviations are 1.74 and 8.1."""
    normal = distribution_from_data({"distribution": "normal", "mean": 0, "std": 1})
    space = ParameterSpace(("p0", "p1"), (normal, normal))
    model = ReducedModel(replace(data_of(formula_model(formula, 2)), parameters=space))
    result = model.statistics(samples)
    assert result["outputs"]["f"]["std"] < 1.2
    assert any("samples miss it" in each for each in result["warnings"])


@pytest.mark.parametrize("dimension", [3, 4, 5])
def test_a_branch_in_a_corner_of_the_bounds_is_found(dimension):
    """It has a probability of 6e-7."""
    corner = "p0 * (1 - p1) * p2"
    model = formula_model(f"p0 + 1e4 * max(0, min(1, 1e3 * ({corner} - 0.985)))", dimension, (0, 1))
    result = model.statistics(4096)
    assert result["outputs"]["f"]["std"] < 0.3
    assert any("samples miss it" in each for each in result["warnings"])


def test_a_branch_is_found_beside_points_where_the_model_is_undefined_and_in_any_output():
    jump = "1e4 * max(0, min(1, (p0 - 0.999998) * 1e12)) + 1e-3 * sqrt(0.9999999 - p1)"
    data = data_of(formula_model(f"p0 + {jump}", 2, (-1, 1)))
    others = {f"g{k}": Functional(np.zeros(1), np.zeros(0)) for k in range(70)}
    data = replace(data, outputs=others | data.outputs)
    (sentence,) = ReducedModel(data).statistics(32_768)["warnings"]
    assert 'output "f" has so heavy a tail' in sentence
    unasked = replace(data, metadata={"study": {"problem": {"outputs": {"other": {}}}}})
    assert not ReducedModel(unasked).statistics(32_768)["warnings"]


@pytest.mark.parametrize(
    "table",
    [
        {"distribution": "beta", "alpha": 10, "beta": 10, "bounds": [1, 3]},
        {"distribution": "beta", "alpha": 0.5, "beta": 200, "bounds": [0, 1e-12]},
        {"distribution": "gamma", "shape": 2.5, "scale": 1e5},
    ],
)
def test_tabulated_quantiles_are_the_exact_ones(table):
    space = ParameterSpace(("p",), (distribution_from_data(table),))
    unit = np.r_[0, 1e-9, np.random.default_rng(0).random(5000), 1][:, None]
    found = draws.quantile_function(space, 10**6)(unit)
    np.testing.assert_allclose(found, space.quantile(unit), rtol=1e-8)
