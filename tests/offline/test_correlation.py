"""Whole runs with correlated parameters."""

import json

import numpy as np
import pytest

from tests.studies import mesh_file, run, square
from tests.support import parallel
from tests.truths import world


def linear(parameters, correlation, **keys):
    """The mean of u is a / 2 + b / 2 + c / 12."""
    problem = {"mesh": mesh_file(square(4)), "degree": 2, "conductivity": 1, "source": "c"}
    problem |= {"dirichlet": {11: "a", 12: "b"}}
    tables = {"statistics": {"samples": 2**16}, "validation": {"samples": 4, "mesh_samples": 0}}
    result = run(problem, parameters, correlation=correlation, **tables, **keys)
    return result, json.loads((result.folder / "statistics.json").read_text())["outputs"][
        "integral"
    ]


@parallel(1, 2, 3)
def test_normal_inputs_against_the_closed_form():
    parameters = {
        n: {"distribution": "normal", "mean": 1, "std": s}
        for n, s in zip("abc", (1, 2, 9), strict=True)
    }
    reduction = {"method": "greedy" if world().size == 2 else "pod"}
    result, output = linear(parameters, {"c": {"a": -0.8}}, reduction=reduction)
    together, alone = 0.5**2 + 0.75**2 - 2 * 0.8 * 0.5 * 0.75, 1.0
    assert output["std"] == pytest.approx(np.sqrt(together + alone), rel=1e-3)
    expected = {"a+c": together / (together + alone), "b": alone / (together + alone)}
    assert output["sobol_first"] == pytest.approx(expected, abs=3e-3)
    assert output["sobol_total"] == pytest.approx(expected, abs=3e-3)
    assert np.corrcoef(result.model.sample(20_000).T)[0, 2] == pytest.approx(-0.8, abs=0.01)
    _, output = linear(parameters, {"c": {"a": 0.1}}, reduction=reduction, folder=result.folder)
    assert output["std"] ** 2 == pytest.approx(
        0.5**2 + 0.75**2 + 0.2 * 0.5 * 0.75 + alone, rel=2e-3
    )


@parallel(1)
def test_skewed_inputs_against_openturns():
    from tests.sampling.test_copula import TABLES, joint

    parameters = {"a": TABLES["a"], "b": TABLES["b"], "c": TABLES["e"]}
    _, output = linear(parameters, {"a": {"b": 0.7}}, training={"rule": "gauss", "points": 3})
    law, slopes = joint().getMarginal([0, 1, 4]), np.array([1 / 2, 1 / 2, 1 / 12])
    parts = np.array(law.getCovariance()) * np.outer(slopes, slopes)
    assert output["mean"] == pytest.approx(np.dot(law.getMean(), slopes), rel=1e-4)
    assert output["std"] == pytest.approx(np.sqrt(parts.sum()), rel=2e-3)
    assert output["sobol_total"]["a+b"] == pytest.approx(
        parts[:2, :2].sum() / parts.sum(), abs=4e-3
    )
