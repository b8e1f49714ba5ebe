import numpy as np
import pytest

from wrom_hpc.errors import InputError
from wrom_hpc.online.coefficients import Interpolated
from wrom_hpc.reading.expressions import Expression


def example():
    offsets = np.array([[0.5, 0.5, 0.5], [0.1, 0.2, 0.3]])
    slopes = np.array([[[1.0, 2.0, 3.0], [0.0, -1.0, 1.0]], np.zeros((2, 3))])
    return Interpolated(Expression("k * exp(g) + x"), ("g", "x"), ("g_1", "g_2"), offsets, slopes)


def test_the_coefficients_are_the_formula_at_the_points():
    block = Interpolated.from_data(example().to_data())
    values = block.evaluate(
        {"k": [2.0, 1.0], "g_1": [0.1, 0.0], "g_2": [1.0, 0.0], "other": [0, 0]}
    )
    assert block.names == {"k", "g_1", "g_2"} and block.count == 3
    field = np.array([[0.6, -0.3, 1.8], [0.5, 0.5, 0.5]])
    np.testing.assert_allclose(values, [[2], [1]] * np.exp(field) + [0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    "change",
    [
        {"expression": "__import__('os')"},
        {"variables": "g"},
        {"parameters": np.zeros(2)},
        {"offsets": np.full((2, 3), np.nan)},
        {"slopes": np.zeros((2, 2, 4))},
    ],
)
def test_damaged_data_are_refused(change):
    with pytest.raises(InputError):
        Interpolated.from_data(example().to_data() | change)


def test_a_rank_with_no_points_gets_the_right_shape():
    block = Interpolated(
        Expression("exp(g)"), ("g",), ("g_1",), np.zeros((1, 0)), np.zeros((1, 1, 0))
    )
    assert block.evaluate({"g_1": np.ones(4)}).shape == (4, 0)
