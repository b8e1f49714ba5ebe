"""What a model says at the edges of its law and of its sample."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas
import pytest
from scipy import stats

from tests.online.test_statistics import formula_model
from wrom_hpc import InputError, WromWarning
from wrom_hpc.online.coefficients import Coefficients
from wrom_hpc.online.model import ReducedModel, data_of
from wrom_hpc.online.uncertainty import replicates
from wrom_hpc.online.uncertainty.assessment import Assessment
from wrom_hpc.online.uncertainty.empirical import Empirical
from wrom_hpc.online.uncertainty.model_error import Comparison, OutputErrors
from wrom_hpc.online.uncertainty.questions import answers_of
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.sampling import ParameterSpace, distribution_from_data
from wrom_hpc.sampling.copula import Copula

UNIFORM = {"distribution": "uniform", "bounds": [0.3, 0.7]}
NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
NARROW = {"distribution": "beta", "alpha": 75, "beta": 75, "bounds": [1, 3]}
LAWS = [
    *(UNIFORM, NORMAL, NARROW),
    {"distribution": "log-uniform", "bounds": [1e-6, 1e6]},
    {"distribution": "beta", "alpha": 0.5, "beta": 0.7, "bounds": [-1, 1]},
    {"distribution": "lognormal", "log_mean": 3, "log_std": 2},
    {"distribution": "gamma", "shape": 0.7, "scale": 1e-9},
]


def model_of(tables, pairs=()):
    data = data_of(formula_model("p0", len(tables)))
    laws = tuple(map(distribution_from_data, tables))
    space = ParameterSpace(data.parameters.names, laws, Copula(tuple(pairs)))
    return ReducedModel(replace(data, parameters=space))


def warns(model, points):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WromWarning)
        model.outputs(points)
    return [str(each.message) for each in caught]


def test_a_point_inside_the_bounds_but_far_from_the_law_is_warned_of():
    ridge = model_of([UNIFORM] * 2, [(0, 1, 0.99)])
    (message,) = warns(ridge, [[0.5, 0.5], [0.7, 0.3], [0.6, 0.4], [0.8, 0.5]])
    assert "2 of 4 points far from" in message and "1 of 4 points outside" in message
    assert not warns(ridge, [[0.3, 0.3], [0.7, 0.7], [0.5, 0.52]])
    assert warns(model_of([NARROW] + [UNIFORM] * 40), [1.3] + [0.5] * 40)
    assert warns(model_of([NORMAL] * 9), [3.0] * 9) and not warns(model_of([NORMAL] * 9), [2.0] * 9)
    assert not warns(model_of([UNIFORM] * 50, [(0, 1, 0.4)]), [0.3, 0.7] * 25)


def test_a_large_batch_is_checked_to_its_end():
    ridge, points = model_of([UNIFORM] * 2, [(0, 1, 0.99)]), np.full((20_000, 2), 0.5)
    points[-1] = 0.7, 0.3
    assert warns(ridge, points)[0].startswith("1 of 20000 points far from")
    points[0], points[-2] = (0.7, 0.3), (0.8, 0.5)
    (message,) = warns(ridge, points)
    assert message.startswith("1 of 20000 points outside") and "at least 1 of 20000" in message
    points[-3, 0] = np.nan
    with pytest.raises(InputError, match="index 19997"):
        ridge.outputs(points)


@pytest.mark.parametrize("seed", range(8))
def test_no_draw_is_far_from_its_own_law(seed):
    random = np.random.default_rng(seed)
    tables = [LAWS[k] for k in random.integers(len(LAWS), size=random.integers(2, 9))]
    model = model_of(tables, [(0, 1, random.choice([-0.999, 0.5, 0.99]))] * (seed % 2))
    assert not warns(model, model.sample(20_000, seed))


def test_the_room_for_round_off_is_small_beside_a_bound_near_zero():
    model = model_of([{"distribution": "log-uniform", "bounds": [1e-14, 10]}])
    assert "2 of 3 points outside" in warns(model, [[1e-16], [-5e-12], [1.0]])[0]
    assert not warns(model, np.exp(np.log([[1e-14], [10]])))


def test_points_are_never_read_as_others():
    model = model_of([UNIFORM] * 2, [(0, 1, 0.5)])
    assert model.outputs(np.array([0.4, 0.5], np.longdouble))["f"] == 0.4
    assert model.outputs(pandas.DataFrame({"P0": [0.4], "P1": [0.5]}))["f"] == 0.4
    with pytest.raises(InputError, match="lack"):
        model.outputs(pandas.DataFrame({"P1": [0.5], "P0": [0.4]}))


@pytest.mark.parametrize("sign", [-1, 1])
def test_solutions_that_only_one_side_has_move_the_statistics(sign):
    """A uniform law on [0, 1] loses a tenth of its mass at 0.8, or gains as much."""
    full, reduced = np.tile(np.linspace(0, 1, 11)[:, None], (2, 1, 1))
    (full if sign < 0 else reduced)[8] = np.nan
    comparison = Comparison(np.zeros((11, 0)), full, reduced, np.full(11, 0.1), 11, True)
    errors = OutputErrors(comparison, 0, Empirical(np.linspace(0, 1, 1001)))
    change = (0.5 + 0.1 * sign) / (1 + 0.1 * sign) - 0.5
    assert errors.carried(0.5) @ [-1, 1] == pytest.approx(change, rel=0.15)
    assert errors.of_quantile(0.5, 0.5) == pytest.approx(0.05, rel=0.01)


def test_a_false_tail_is_an_error_of_the_deviation_and_does_not_widen_its_own_limit():
    """The true law is uniform on [0, 1]. The model adds 1.2% of samples, from 1 to a million."""
    true, false = np.linspace(0, 1, 19_760), np.geomspace(1, 1e6, 240)
    reduced = np.append(np.linspace(0, 1, 20), false[[40, 220, 239]])[:, None]
    shares = np.append(np.full(20, 0.05), [0.01, 1e-3, 5e-5])
    full = np.where(reduced > 1, np.nan, reduced)
    comparison = Comparison(np.zeros((23, 0)), full, reduced, shares, 20, True)
    replicates = np.append(true, false).reshape(-1, 32).T
    found = Assessment(
        data_of(formula_model("p0", 1)), comparison, 0, answers_of(replicates, [0.5, 0.99])
    )
    errors = {each.what: each.error for each in found.model_excesses()}
    assert errors["0.99 quantile"] == pytest.approx(
        found.quantiles[1].answer.value - 0.99, rel=0.05
    )
    assert errors["deviation"] == pytest.approx(found.deviation, rel=0.5)


def test_no_probability_is_zero_with_no_error():
    output = formula_model("p0", 1, (0, 1)).statistics(1000, thresholds={"f": [-1, 0.5, 2]})
    output = output["outputs"]["f"]
    assert output["exceedance_interval"]["2.0"] == [0, 1e-10]
    assert output["exceedance_interval"]["-1.0"] == [1 - 1e-10, 1]
    assert min(output["sampling_error"]["exceedance"].values()) > 0


@pytest.mark.parametrize("method", ["sobol", "monte-carlo"])
def test_the_interval_covers_rare_and_common_probabilities(method):
    model, chances, covered = formula_model("p0 + p1", 2, (0, 1)), np.array([1e-3, 4e-3, 0.3]), 0
    limits = {"f": stats.triang(0.5, scale=2).isf(chances).tolist()}
    for seed in range(40):
        output = model.statistics(1024, seed=seed, method=method, thresholds=limits)["outputs"]["f"]
        low, high = np.array([*output["exceedance_interval"].values()]).T
        covered += (low <= chances) & (chances <= high)
    assert (covered >= 36).all()


def test_what_the_sample_cannot_reach_is_said():
    model = model_of([NORMAL] * 4)
    warning = model.statistics(1000, quantiles=[1e-13])["warnings"][0]
    assert "1e-13 quantile lies beyond" in warning and "a tail of 1e-10 or more" in warning
    (warning,) = model.statistics(1000, thresholds={"f": [5]})["warnings"]
    assert "cut off 8.0e-06" in warning
    assert float(re.search(r"about (\S+), not 0", warning)[1]) == pytest.approx(2.87e-7, rel=0.03)


def test_a_quantile_that_the_default_bounds_move_is_named_and_wider_ones_mend_it():
    def far(law, level):
        """The quantile's error, in standard errors; and the warnings."""
        result, key = model_of([law]).statistics(2**19, quantiles=[0.9999, level]), repr(level)
        output = result["outputs"]["f"]
        error = abs(output["quantiles"][key] - stats.norm.ppf(level))
        return error / output["sampling_error"]["quantiles"][key], result["warnings"]

    for level in 1e-6, 0.999999:
        error, (warning,) = far(NORMAL, level)
        assert error > 2 and f"the {level:g} quantile" in warning and "4.75" in warning
    for law, level in (NORMAL | {"bounds": [-8, 8]}, 1e-6), (NORMAL, 0.99995):
        error, said = far(law, level)
        assert error < 3 and not said


def test_an_operator_that_loses_its_sign_gives_a_failed_share():
    data = data_of(formula_model("1", 1, (-1, 3)))
    operator = Coefficients(("p0",), (Expression("p0"),))
    coefficients = replace(data.system.coefficients, operator=operator)
    model = ReducedModel(replace(data, system=replace(data.system, coefficients=coefficients)))
    found = model.outputs([[2.0], [-0.5]] * 200, failures="nan")["f"]
    np.testing.assert_allclose(found, [0.5, np.nan] * 200)
    numbers = model.statistics(4096)
    assert numbers["failed_share"] == pytest.approx(0.25, abs=1e-3)
    assert numbers["outputs"]["f"]["quantiles"]["0.5"] == pytest.approx(1 / 1.5, rel=0.01)
    with pytest.raises(InputError, match='give "raise" or "nan"'):
        model.outputs([1.0], failures="skip")


def test_more_samples_than_fit_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(replicates, "node_bytes", lambda _: 1e9)
    with pytest.raises(InputError, match=r"statistics.samples = 100000000: .* 5.6 GB .* at most"):
        formula_model("p0", 1).statistics(10**8)
