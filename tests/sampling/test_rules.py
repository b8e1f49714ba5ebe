"""The named rules: counts, exactness, weights, and what they say when they cannot serve."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from wrom_hpc.errors import InputError, WromWarning
from wrom_hpc.sampling import ParameterSpace, rules
from wrom_hpc.sampling.distributions import Beta, Gamma, LogUniform, Normal, Uniform
from wrom_hpc.sampling.weighting import weigh_by_density

pytestmark = pytest.mark.filterwarnings("error::wrom_hpc.errors.WromWarning")
quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
UNIT = Uniform((0.0, 1.0))


def space_of(*distributions):
    return ParameterSpace(tuple(f"y{k + 1}" for k in range(len(distributions))), distributions)


def paper_space(dimension, shape=10.0):
    return space_of(*[Beta((1.0, 3.0), shape, shape)] * dimension)


def integral(training_set, powers):
    return training_set.weights @ (training_set.nodes ** np.array(powers)).prod(axis=1)


def beta_moment(alpha, beta, power):
    return math.prod((alpha + r) / (alpha + beta + r) for r in range(power))


@pytest.mark.parametrize(
    ("form", "rule", "dimension", "size", "count"),
    [
        (rules.tensor, "clenshaw-curtis", 4, 6, 1296),
        (rules.tensor, "clenshaw-curtis", 4, 7, 2401),
        (rules.tensor, "gauss-legendre", 4, 4, 256),
        (rules.tensor, "gauss-jacobi", 4, 5, 625),
        (rules.tensor, "gauss-jacobi", 9, 2, 512),
        (rules.tensor, "gauss-jacobi", 9, 3, 19683),
        (rules.smolyak, "gauss-legendre", 9, 2, 181),
        (rules.smolyak, "gauss-jacobi", 9, 2, 181),
        (rules.smolyak, "gauss-jacobi", 5, 2, 61),
        (rules.smolyak, "gauss-jacobi", 9, 0, 1),
        (rules.smolyak, "gauss-jacobi", 1, 3, 4),
        (rules.smolyak, "clenshaw-curtis", 2, 5, 145),
        (rules.tensor, "clenshaw-curtis", 2, 33, 1089),
    ],
)
def test_node_counts_of_the_paper(form, rule, dimension, size, count):
    training_set = form(rule, paper_space(dimension), size, weighted=False)
    assert len(np.unique(training_set.nodes.round(9), axis=0)) == len(training_set.nodes) == count
    assert training_set.weights.sum() == pytest.approx(1, abs=1e-12)


def test_sparse_weights_keep_their_signs():
    weights = rules.smolyak("gauss-jacobi", paper_space(9), 2).weights
    assert (weights < 0).sum() == 18
    assert weights.min() == pytest.approx(-4)


shapes = st.lists(st.tuples(st.floats(0.2, 80), st.floats(0.2, 80)), min_size=1, max_size=3)


@quick
@given(shapes, st.integers(0, 3), st.booleans())
def test_gauss_jacobi_is_exact(shapes, level, sparse):
    space = space_of(*(Beta((0.0, 1.0), *shape) for shape in shapes))
    if sparse:
        training_set = rules.smolyak("gauss-jacobi", space, level)
    else:
        training_set = rules.tensor("gauss-jacobi", space, level + 1)
    for powers in itertools.product(range(2 * level + 2), repeat=len(shapes)):
        if not sparse or sum(powers) <= 2 * level + 1:
            exact = math.prod(beta_moment(*s, p) for s, p in zip(shapes, powers, strict=True))
            assert integral(training_set, powers) == pytest.approx(exact, rel=1e-9, abs=1e-13)


@quick
@given(st.sampled_from(rules.SPARSE_RULES), st.integers(1, 4), st.integers(1, 3))
def test_every_sparse_rule_is_exact_to_total_degree_2_level_plus_1(rule, dimension, level):
    training_set = rules.smolyak(rule, space_of(*[UNIT] * dimension), level)
    for powers in itertools.product(range(2 * level + 2), repeat=dimension):
        if sum(powers) <= 2 * level + 1:
            exact = 1 / math.prod(power + 1 for power in powers)
            assert integral(training_set, powers) == pytest.approx(exact, rel=1e-11)


@quick
@given(st.integers(6, 14), st.integers(1, 3), st.integers(1, 3))
def test_lebesgue_rules_are_exact_for_a_polynomial_density(points, alpha, beta):
    space = space_of(Beta((0.0, 1.0), alpha, beta), UNIT)
    for rule, degree in (("clenshaw-curtis", points - 1), ("gauss-legendre", 2 * points - 1)):
        power = degree - (alpha + beta - 2)
        computed = integral(rules.tensor(rule, space, points), [power, degree])
        assert computed == pytest.approx(beta_moment(alpha, beta, power) / (degree + 1), rel=1e-11)


def test_gauss_gives_each_distribution_its_own_nodes():
    space = space_of(Normal((-50.0, 50.0), 1, 2), Gamma((0.0, 500.0), 3, 2), LogUniform((1.0, 9.0)))
    references = [stats.norm(1, 2), stats.gamma(3, scale=2), stats.loguniform(1, 9)]
    for training_set in (rules.smolyak("gauss", space, 2), rules.tensor("gauss", space, 3)):
        for powers in ([5, 0, 0], [2, 2, 1], [0, 2, 3]):
            exact = math.prod(r.moment(p) for r, p in zip(references, powers, strict=True))
            assert integral(training_set, powers) == pytest.approx(exact, rel=1e-10)
    with pytest.raises(InputError, match='y1 is normal; use rule = "gauss"'):
        rules.tensor("gauss-jacobi", space, 2)


def merged(nodes, weights):
    unique, inverse = np.unique(nodes.round(8), axis=0, return_inverse=True)
    return np.column_stack([unique, np.bincount(inverse.ravel(), weights)])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("dimension", "level"), [(2, 4), (4, 2)])
def test_sparse_rules_agree_with_chaospy(dimension, level):
    import chaospy

    shapes = [(10, 10), (2, 5), (3, 3), (7, 2)][:dimension]
    betas = space_of(*(Beta((1.0, 3.0), *shape) for shape in shapes))
    box = space_of(*[Uniform((1.0, 3.0))] * dimension)
    their_betas = chaospy.J(*(chaospy.Beta(*shape, 1, 3) for shape in shapes))
    their_box = chaospy.J(*(chaospy.Uniform(1, 3) for _ in shapes))
    for rule, space, their_rule, distribution, growth in (
        ("gauss-jacobi", betas, "gaussian", their_betas, False),
        ("gauss-legendre", box, "gaussian", their_box, False),
        ("clenshaw-curtis", box, "clenshaw_curtis", their_box, True),
    ):
        nodes, weights = chaospy.generate_quadrature(
            level, distribution, rule=their_rule, sparse=True, growth=growth
        )
        ours = rules.smolyak(rule, space, level)
        assert len(ours.nodes) == len(merged(nodes.T, weights))
        np.testing.assert_allclose(
            merged(ours.nodes, ours.weights), merged(nodes.T, weights), atol=1e-7
        )


def test_smolyak_in_120_dimensions():
    training_set = rules.smolyak("gauss-jacobi", paper_space(120), 2)
    assert len(training_set.nodes) == 2 * 120**2 + 2 * 120 + 1
    offsets = training_set.nodes - 2
    assert training_set.weights @ (offsets[:, 3] * offsets[:, 117]) ** 2 == pytest.approx(21.0**-2)


def test_sampling_rules_have_the_weights_of_the_papers_table():
    space = paper_space(2, shape=3)
    sets = {rule: rules.sampled(rule, space, 3000, seed=5) for rule in rules.SAMPLING_RULES}
    for rule, training_set in sets.items():
        variance = training_set.weights @ (training_set.nodes - 2) ** 2
        tolerance = 0.003 if rule == "sobol" else 0.07
        np.testing.assert_allclose(variance, 1 / 3 if rule == "uniform" else 1 / 7, rtol=tolerance)
        np.testing.assert_array_equal(rules.sampled(rule, space, 3000, 5).nodes, training_set.nodes)
        assert not np.allclose(rules.sampled(rule, space, 3000, 6).nodes, training_set.nodes)
    density = stats.beta(3, 3, 1, 2).pdf(sets["uniform"].nodes).prod(axis=1)
    np.testing.assert_allclose(sets.pop("uniform-monte-carlo").weights, density / density.sum())
    assert all((each.weights == 1 / 3000).all() for each in sets.values())


def test_equispaced_is_the_trapezoid_rule_times_the_density():
    training_set = rules.tensor("equispaced", space_of(Beta((1.0, 3.0), 2, 1)), 5)
    assert training_set.nodes.ravel().tolist() == [1, 1.5, 2, 2.5, 3]
    np.testing.assert_allclose(training_set.weights, np.array([0, 1, 2, 3, 2]) / 8)
    assert [rules.grid_points(*case) for case in [(1000, 3), (1000, 4), (2000, 9)]] == [10, 6, 2]


def test_clenshaw_curtis_has_zero_weight_on_the_boundary():
    weights = rules.tensor("clenshaw-curtis", paper_space(4), 6, weighted=False).weights
    assert np.count_nonzero(weights) == 4**4


@pytest.mark.parametrize(
    ("form", "size", "shape", "symptom"),
    [
        (rules.tensor, 2, 75, "sum to [34].*e-109"),
        (rules.smolyak, 2, 10, "sum to"),
        (rules.smolyak, 2, 75, "sum to"),
        (rules.smolyak, 1, 10, "sum to -"),
        (rules.tensor, 2, 100_000, r"sum to 10\^-"),
    ],
)
def test_a_rule_that_misses_warns_and_still_sums_to_one(form, size, shape, symptom):
    with pytest.warns(WromWarning, match=f'{symptom}.*use rule = "gauss-jacobi"'):
        training_set = form("gauss-legendre", paper_space(9, shape), size)
    assert training_set.weights.sum() == pytest.approx(1)


def test_sparse_legendre_is_the_lebesgue_rule_times_the_density():
    lebesgue = rules.smolyak("gauss-legendre", space_of(*[Uniform((1.0, 3.0))] * 9), 2)
    expected = lebesgue.weights * stats.beta(10, 10, 1, 2).pdf(lebesgue.nodes).prod(axis=1)
    ours = rules.smolyak("gauss-legendre", paper_space(9), 2, weighted=False)
    np.testing.assert_allclose(ours.weights, expected / expected.sum())


def test_other_symptoms_of_a_miss():
    with pytest.warns(WromWarning, match='use rule = "monte-carlo"'):
        rules.sampled("uniform-monte-carlo", paper_space(9, 75), 2000, seed=0)
    with pytest.warns(WromWarning, match="1 of its 81 nodes carry all the weight"):
        rules.tensor("clenshaw-curtis", paper_space(4, 2), 3)
    with pytest.warns(WromWarning, match="weights cancel"):
        result = weigh_by_density("x", paper_space(1), np.array([[1.5], [2.5]]), np.r_[1, -1], True)
    assert result.weights.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(("shape", "flaw"), [(0.5, "infinite at a node"), (10, "zero at every")])
def test_unusable_density_is_refused_unless_the_weights_are_unused(shape, flaw):
    with pytest.raises(InputError, match=f"{flaw}.*gauss-jacobi"):
        rules.tensor("clenshaw-curtis", paper_space(2, shape), 2)
    unweighted = rules.tensor("clenshaw-curtis", paper_space(2, shape), 2, weighted=False)
    assert unweighted.weights.tolist() == [0.25] * 4


def test_too_large_a_rule_is_refused_with_its_size_and_an_alternative():
    with pytest.raises(InputError, match=r"205,891,132,094,649 nodes.*level = 2 \(1,861 nodes\)"):
        rules.tensor("gauss-jacobi", paper_space(30), 3)
    with pytest.raises(InputError, match=r"about 10\^4771 nodes.*level = 0"):
        rules.tensor("equispaced", paper_space(10_000), 3)
    with pytest.raises(InputError, match=r"training.level: 30 with 100.*level = 2 \(20,201 nodes"):
        rules.smolyak("gauss", paper_space(100), 30)
    with pytest.raises(InputError, match="take fewer samples"):
        rules.sampled("monte-carlo", paper_space(100), 10**6, seed=0)
