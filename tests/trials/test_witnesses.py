"""The law that a few solves give to a poor model's cloud, against the known one."""

import numpy as np
import pytest

from scripts.trials.witnesses import choose, versions

POINTS = np.random.default_rng(0).standard_normal((2**15, 2))


def shares_above(truth, threshold):
    """The model is the first parameter. Returns the true share, and that of each version."""
    cloud = POINTS[:, :1]
    witnesses = choose(POINTS, cloud, [(0, threshold)], 120, lambda at: truth(*at.T)[:, None])
    assert len(witnesses.rows) <= 120
    found = versions(cloud[:, 0], witnesses, 0)
    return np.mean(~(truth(*POINTS.T) <= threshold)), np.mean(~(found <= threshold), axis=1)


@pytest.mark.parametrize(
    "truth",
    [
        lambda a, b: np.minimum(a, 2.7),
        lambda a, b: a + 0.8 * np.maximum(a - 2.3, 0),
        lambda a, b: np.where(a > 2.5, np.nan, a),
    ],
    ids=["a cap", "a longer tail", "a runaway"],
)
def test_a_wrong_tail_shows_in_every_version(truth):
    true, found = shares_above(truth, 3.0)
    own = np.mean(POINTS[:, 0] > 3.0)
    assert (abs(found - own) > 0.5 * own).all()
    assert 0.9 * found.min() <= true <= 1.1 * found.max()


def test_errors_at_rare_points_do_not_spread_to_the_bulk():
    true, found = shares_above(lambda a, b: a + 50 * (b > 3.2), 1.0)
    assert np.median(found) == pytest.approx(true, abs=0.005)
