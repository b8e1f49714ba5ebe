"""Affine terms and enclosures, against the formulas' own values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wrom_hpc.coefficients.intervals import Interval, enclose, find_violation
from wrom_hpc.coefficients.separation import mode_name, separate
from wrom_hpc.errors import InputError
from wrom_hpc.reading.expressions import Expression

FIELDS = {"g": (0.5, ["g_1", "g_2"])}
SHAPES = ["({}) + ({})", "({}) - ({})", "({}) * ({})", "({}) / (2 + abs({}))", "max({}, {})"]
SHAPES += [
    "-({})",
    "({})**2",
    "({})**3",
    "exp(sin({}))",
    "exp(({}) / 9)",
    "cos(3 * ({}))",
    "2**({})",
]
formulas = st.recursive(
    st.sampled_from(["a", "b", "x", "y", "g", "0.5", "2"]),
    lambda parts: st.builds(str.format, st.sampled_from(SHAPES), parts, parts),
    max_leaves=7,
)


def parsed(text):
    try:
        return Expression(text)
    except InputError:  # a constant that overflows
        return Expression("a")


@pytest.mark.parametrize(
    ("text", "thetas", "affine"),
    [
        ("1 + x + a * x + b * sin(y) - 2 * a * y", ["1", "a", "b"], True),
        ("2 * a + x * a / 4", ["a"], True),
        ("(3 - a) * (1 + x)", ["3.0 - a"], True),
        ("(1 + a * x)**2", ["1", "a", "a * a"], True),
        ("a * x * b + b * a", ["a * b"], True),
        ("a * x - x * a", [], True),
        ("2 + g", ["1", "g_1", "g_2"], True),
        ("1 + exp(g)", ["1"], False),
        ("b + sin(a * x)", ["b"], False),
        ("1 / (a + x)", [], False),
    ],
)
def test_like_terms_are_merged(text, thetas, affine):
    result = separate(Expression(text), FIELDS)
    assert [theta.text for theta in result.terms] == thetas
    assert (result.rest is None) == affine


@pytest.mark.parametrize("text", ["exp(a + x)", "x / (a * (1 + y))", "(a * x)**-2"])
def test_hidden_products_are_one_term(text):
    result = separate(Expression(text))
    [(theta, factor)] = result.terms.items()
    values = {"a": 1.3, "x": 0.4, "y": 0.7}
    assert result.rest is None
    assert theta.evaluate(values) * factor.evaluate(values) == pytest.approx(
        Expression(text).evaluate(values)
    )


def test_a_field_of_many_terms_stays_affine():
    names = [f"g_{k}" for k in range(500)]
    assert len(separate(Expression("9 + x * g"), {"g": (0.0, names)}).terms) == 501


@settings(derandomize=True, deadline=None, max_examples=200)
@given(formulas)
def test_the_terms_sum_to_the_formula(text):
    formula, random = parsed(text), np.random.default_rng(0)
    parameters = {name: random.uniform(-1, 1, 5) for name in ("a", "b", "g_1", "g_2")}
    modes = {mode_name(name): random.uniform(-1, 1, 5) for name in ("g_1", "g_2")}
    spatial = {"x": random.random(5), "y": random.random(5), **modes}
    field = 0.5 + sum(parameters[name] * modes[mode_name(name)] for name in ("g_1", "g_2"))
    values = {**parameters, **spatial, "g": field}
    result = separate(formula, FIELDS)
    total = sum(t.evaluate(parameters) * a.evaluate(spatial) for t, a in result.terms.items())
    total += result.rest.evaluate(values) if result.rest else 0.0
    np.testing.assert_allclose(total, formula.evaluate(values), rtol=1e-9, atol=1e-9)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(formulas)
def test_an_enclosure_holds_every_value(text):
    formula, random = parsed(text), np.random.default_rng(1)
    ends = {name: np.sort(random.uniform(-2, 2, 2)) for name in "abxyg"}
    values = formula.evaluate({name: random.uniform(*end, 200) for name, end in ends.items()})
    result = enclose(formula, {name: Interval(*end) for name, end in ends.items()})
    slack = 1e-12 * (1 + np.abs(values))
    assert not np.any(values < result.low - slack) and not np.any(values > result.high + slack)


@pytest.mark.parametrize(
    ("text", "positive"),
    [
        ("k * k - 2 * k + 1.01", True),
        ("k / (1 + k)", True),
        ("1.01 + sin(9 * k)", True),
        ("(k - 1.2345)**2", False),
        ("1 + cos(2 * k)", False),
        ("1 / (k - 1)**2", False),
        ("1 + sqrt(k - 1)", False),
        ("20 + tan(k)", False),
        ("k - 0.5", False),
    ],
)
def test_positivity_is_proved_or_denied(text, positive):
    violation = find_violation(
        Expression(text),
        {"k": Interval(0.5, 3.0)},
        1,
        lambda value: (value.low > 0) & (value.high < np.inf),
    )
    assert (violation is None) == positive
