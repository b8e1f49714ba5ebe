"""Derivatives of expressions, against complex steps."""

import numpy as np
import pytest

from wrom_hpc.reading.derivatives import differentiate
from wrom_hpc.reading.expressions import Expression

SMOOTH = ["exp({})", "log(3 + sin({}))", "sqrt(2 + cos({}))", "tan(tanh({}))", "-{}", "({})^3"]
SMOOTH += ["{} + {}", "{} - {}", "({}) * ({})", "({}) / (2 + sin({}))", "(2 + cos({}))^sin({})"]
COMPLEX = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh")}


def formula(random, depth):
    if not depth:
        return random.choice(["T", "T", "a", "0.7"])
    return f"({random.choice(SMOOTH)})".format(*(formula(random, depth - 1) for _ in range(2)))


def test_random_formulas():
    random = np.random.default_rng(0)
    values = {"T": random.uniform(-1, 1, (3, 5)), "a": random.uniform(-1, 1, 5)}
    for _ in range(300):
        expression = Expression(formula(random, 3))
        expected = expression.evaluate(values | {"T": values["T"] + 1e-30j}, COMPLEX)
        value, slope = differentiate(expression, values, "T")
        np.testing.assert_allclose(value, np.real(expected), rtol=1e-11, atol=1e-14)
        slope, expected = np.broadcast_arrays(slope, expected)
        np.testing.assert_allclose(slope, expected.imag * 1e30, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(
    ("text", "slopes"),
    [
        ("abs(T)^0.25 * T", [1.25, 0, 1.25 * 2**0.25]),
        ("max(T, 1, -3 * T)", [-3, 0, 1]),
        ("min(T^4, 2)", [-4, 0, 0]),
    ],
)
def test_kinks(text, slopes):
    assert differentiate(Expression(text), {"T": [-1, 0, 2]}, "T")[1] == pytest.approx(slopes)
