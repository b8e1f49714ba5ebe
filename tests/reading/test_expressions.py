import math

import numpy as np
import pytest

from wrom_hpc.errors import InputError
from wrom_hpc.reading.expressions import Expression


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (3, 3),
        (np.float64(-0.1), -0.1),
        ("1 + a^2 * b", 13),
        ("-a**2", -4),
        ("2^b^2", 512),
        (" +a /\n (1 + b)", 0.5),
        ("min(a, b, 1.5) + max(a, b) + abs(-a)", 6.5),
        ("exp(log(a)) * sqrt(b) * sin(pi / a)", 2 * math.sqrt(3)),
        ("cos(a) + tan(a) + tanh(b)", math.cos(2) + math.tan(2) + math.tanh(3)),
        ("+".join(["a"] * 150), 300),
    ],
)
def test_values(source, expected):
    expression = Expression(source)
    assert expression.evaluate({"a": 2, "b": 3}) == pytest.approx(expected)
    assert Expression(expression.text) == expression


def test_names_arrays_and_other_functions():
    expression = Expression("k * exp(x[0]) + x[2] * pi")
    assert expression.names == {"k", "x", "z"}
    values = {"k": np.array([1, 2]), "x": 0, "z": 0}
    assert expression.evaluate(values).tolist() == [1, 2]
    assert expression.evaluate(values, {"exp": lambda x: x + 7}).tolist() == [7, 14]
    with pytest.raises(InputError, match='"x" has no value'):
        expression.evaluate({"k": 1})


@pytest.mark.filterwarnings("error")
def test_outside_the_domain_is_not_finite_and_never_complex():
    assert np.isnan(Expression("a ** 0.5").evaluate({"a": -1.0}))
    assert Expression("1 / a").evaluate({"a": 0}) == np.inf


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("open('f')", "not allowed"),
        ("a.real", "use numbers, names"),
        ("a // 2", "use numbers, names"),
        ("[a]", "use numbers, names"),
        ("2j", "use numbers, names"),
        ("min(*a, 1)", "use numbers, names"),
        ("a if a else 1", "reserved word"),
        ("lambda * 2", "reserved word"),
        ("sqr(a)", 'did you mean "sqrt"'),
        ("exp", "is a function"),
        ("exp(a, 2)", "one argument"),
        ("max(a)", "2 to 200 arguments"),
        ("x[3]", "take an index"),
        ("1,5", "decimals with a point"),
        ("2 a", "write products with"),
        ("", "not a complete expression"),
        ("a + 1/0", "1.0 / 0.0 is not a finite"),
        ("9^9^9^9", "not a finite"),
        ("(-1)^0.5", "not a finite real"),
        ("1e999", "not a finite"),
        (math.nan, "not a finite"),
        (True, "expected a number"),
        pytest.param("(" * 300 + "a" + ")" * 300, "nested deeper", id="parentheses"),
        pytest.param("-" * 9000 + "a", "nested deeper", id="signs"),
        pytest.param("a+" * 4000 + "a", "nested deeper", id="sum"),
        pytest.param("a" * 10_001, "limit of 10000 characters", id="long"),
    ],
)
def test_refusals_name_the_place_and_the_cause(source, message):
    with pytest.raises(InputError, match=f"^problem.source: .*{message}"):
        Expression(source, "problem.source")
