import numpy as np
import pytest

from wrom_hpc.reading.derivatives import differentiate
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.reading.poles import fenced


def at_one(text):
    return fenced(Expression(text), "u", lambda d: int(np.sign(d.evaluate({"u": 1.0, "a": 2.0}))))


@pytest.mark.parametrize(
    "text",
    [
        "u / (a + u)",
        "1 / (-a - u)",
        "(a + u)^-2 * (-2)^a",
        "3 / (a * (u + a)^2)",
        "exp(-5 / (u + a)) - a - (-1)",
        "1 / (3 + 1 / (u + a))",
    ],
)
def test_a_fenced_formula_is_the_same_up_to_its_pole(text):
    near = {"u": np.array([-1.9, 0.0, 7.0]), "a": 2.0}
    np.testing.assert_allclose(
        differentiate(at_one(text), near, "u"), differentiate(Expression(text), near, "u"), 1e-13
    )
    assert np.isnan(at_one(text).evaluate({"u": -3.0, "a": 2.0}))


def test_other_formulas_stay_as_they_were_written():
    for text in "u^4 / a", "sqrt(u) / 3", "1 / (u - 1)":
        assert at_one(text).text == text
