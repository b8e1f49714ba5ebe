import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from wrom_hpc.online.certificate import Coercivity


def test_semidefinite_terms_give_min_theta():
    theta = np.random.default_rng(0).uniform(1, 3, (50, 4))
    reference = np.array([2.0, 3.0, 0.7, 1.1])
    expected = 0.5 * (theta / reference).min(axis=1)
    for last in (np.inf, 1e300):  # the short cut, and the general search
        upper = np.array([np.inf, np.inf, np.inf, last])
        bound = Coercivity(reference, 0.5, np.zeros(4), upper, True)
        np.testing.assert_array_equal(bound(theta), expected)


@pytest.mark.parametrize("count", [1, 4, 20])
def test_indefinite_terms_are_bounded_below_their_smallest_eigenvalue(count):
    random = np.random.default_rng(count)
    terms = random.normal(size=(count, 6, 6)) * 0.1 / count
    terms += terms.transpose(0, 2, 1)
    terms[0] += np.eye(6)
    reference = np.r_[1.0, np.resize([0.0, -0.3, 0.4], count - 1)]
    spectra = np.linalg.eigvalsh(terms)
    constant = np.linalg.eigvalsh(np.tensordot(reference, terms, 1))[0]
    bound = Coercivity(reference, constant, spectra[:, 0], spectra[:, -1], True)
    theta = reference + random.uniform(-0.5, 0.5, (100, count))
    alpha = bound(theta)
    assert (alpha <= np.linalg.eigvalsh(np.tensordot(theta, terms, 1))[:, 0] + 1e-14).all()
    assert bound(reference[None])[0] == pytest.approx(constant)

    def negated(t):
        d = theta[0] - t * reference
        return -t * constant - np.minimum(d * bound.lower, d * bound.upper).sum()

    assert alpha[0] >= -minimize_scalar(negated, bounds=(0, 10)).fun - 1e-3


def test_unknown_upper_ends_never_give_nan():
    bound = Coercivity(np.array([1.0, 0.0]), 1.0, np.zeros(2), np.full(2, np.inf), True)
    assert bound(np.array([[2.0, 0.0], [2.0, 1.0], [2.0, -1.0]])).tolist() == [2, 2, -np.inf]
