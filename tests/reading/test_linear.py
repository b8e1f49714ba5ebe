import numpy as np
import pytest

from wrom_hpc.reading.expressions import Expression
from wrom_hpc.reading.linear import given_and_rate


@pytest.mark.parametrize(
    "text",
    ["u", "-a * u", "3 - (u - 2) / a * exp(x)", "x * (a - u) - -2 * (u + x^2) - (1 - (a - u))"],
)
def test_the_parts_add_up_to_the_formula(text):
    given, rate = given_and_rate(Expression(text), "u")
    values = dict(zip("axu", np.random.default_rng(0).uniform(1, 2, (3, 5)), strict=True))
    assert "u" not in given.names | rate.names
    found = given.evaluate(values) - rate.evaluate(values) * values["u"]
    assert found == pytest.approx(Expression(text).evaluate(values), rel=1e-13)


@pytest.mark.parametrize("text", ["u * u", "a / u", "u^2", "max(u, 0)", "(1 + u) * (a - u)"])
def test_other_formulas_have_none(text):
    assert given_and_rate(Expression(text), "u") is None
