"""Derivatives of every kind of model, against finite differences; and points by name."""

import numpy as np
import pandas as pd
import pytest

from tests.online.plate import LIFTED, PLAIN
from tests.support import ROOT
from wrom_hpc import InputError, WromWarning, load

SAMPLES = sorted((ROOT / "tests" / "samples").glob("rom-*.h5"))


def check(model, count, size):
    points = model.sample(count, seed=3)
    if any("no stable solution" in sentence for sentence in model.warnings):
        points = points[points[:, 0] < 3]  # beside the fold, differences are too rough
    steps = np.diag(1e-4 * model.sample(100).std(axis=0))
    found = model.jacobian(points, size)
    for axis, step in enumerate(steps):
        after, before = (model.outputs(points + sign * step, size) for sign in (1, -1))
        for name, rows in found.items():
            scale = np.abs(rows @ steps).max() + 1e-8 * np.abs(after[name]).max()
            expected = (after[name] - before[name]) / 2
            assert rows[:, axis] * step[axis] == pytest.approx(expected, abs=2e-6 * scale), name


@pytest.mark.filterwarnings("ignore:.*outside the parameters")
@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_stored_models(path):
    """Affine, lifted, interpolated, non-affine, nonlinear, and not symmetric with duals."""
    model = load(path)
    for count, size in (300, None), (3, None), (5, 2):
        check(model, count, size)


def test_shapes_and_a_model_without_modes():
    model = LIFTED.model(0)
    check(model, 4, None)
    assert {each.shape for each in model.jacobian(model.sample(1)[0]).values()} == {(4,)}
    assert {each.shape for each in model.jacobian(model.sample(0)).values()} == {(0, 4)}


def test_points_by_name():
    model = PLAIN.model(3)
    points, names = model.sample(5, seed=1), list(model.parameter_names)
    expected, frame = model.solve(points), pd.DataFrame(points, columns=names)
    shuffled = frame[names[::-1]].assign(label=list("abcde"))
    for given in shuffled, shuffled.to_dict("list"), shuffled.to_records(), pd.DataFrame(points):
        assert np.array_equal(model.solve(given), expected)
    for given in frame.iloc[2][::-1], frame.iloc[2].to_dict():
        assert model.solve(given) == pytest.approx(expected[2])
    assert model.solve(dict.fromkeys(names, 2) | {names[1]: [1, 2, 3]}).shape == (3, 3)
    assert np.array_equal(model.log_density(shuffled), model.log_density(points))
    for bad, message in (
        (shuffled.drop(columns=names[0]), f"lack .{names[0]}"),
        (frame.to_dict("list") | {names[0]: [1, 2]}, "different lengths"),
        (frame.assign(**{names[1]: "x"}), f"{names[1]} of type object"),
    ):
        with pytest.raises(InputError, match=message):
            model.outputs(bad)
    with pytest.warns(WromWarning, match="outside"):
        model.jacobian(points + 5)


def test_draws_and_their_density():
    model = PLAIN.model(1)
    assert np.array_equal(model.sample(9, seed=2)[:4], model.sample(4, seed=2))
    assert not np.isin(model.sample(9), model.sample(9, seed=1)).any()
    assert model.log_density([9, 2, 2, 2]) == -np.inf and np.ndim(model.log_density([2] * 4)) == 0
    box = np.random.default_rng(0).uniform(1, 3, (400_000, 4))
    assert 16 * np.exp(model.log_density(box)).mean() == pytest.approx(1, abs=0.03)
    for call in (
        lambda: model.sample(-1),
        lambda: model.sample(2.0),
        lambda: model.log_density([np.nan] * 4),
    ):
        with pytest.raises(InputError):
            call()
