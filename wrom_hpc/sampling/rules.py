"""The named rules: nodes, and weights that approximate the expectation over the parameters.

Rules that ignore the distribution get the weights w_i = omega_i rho(y_i), where omega_i are
their weights for dy and rho is the density. For correlated parameters, the other Gauss rules are
Gauss-Hermite rules in the copula's independent normal variables. Errors name the keys of a study's
[training] table.
"""

import math
from collections.abc import Callable
from functools import cache

from wrom_hpc.errors import InputError
from wrom_hpc.sampling import grids, quadrature
from wrom_hpc.sampling.distributions import Beta, Distribution, Normal, Uniform
from wrom_hpc.sampling.quadrature import Rule
from wrom_hpc.sampling.space import ParameterSpace, TrainingSet, generator
from wrom_hpc.sampling.weighting import equal_weights, weigh_by_density

MAX_NODES = 2_000_000
MAX_VALUES = 50_000_000
MAX_GAUSS_POINTS = 200
MAX_GAUSS_LEVEL = 30
MAX_NESTED_LEVEL = 12

SAMPLING_RULES = ("uniform", "monte-carlo", "uniform-monte-carlo", "sobol")
GAUSS_RULES = ("gauss-legendre", "gauss-jacobi", "gauss")
SPARSE_RULES = ("clenshaw-curtis", *GAUSS_RULES)

_STANDARD = Normal((-30.0, 30.0), 0.0, 1.0)
_LEBESGUE_RULES: dict[str, Callable[[int], Rule]] = {
    "equispaced": quadrature.trapezoid,
    "clenshaw-curtis": quadrature.clenshaw_curtis,
    "gauss-legendre": quadrature.gauss_jacobi,
}


def sampled(
    rule: str, space: ParameterSpace, samples: int, seed: int, weighted: bool = True
) -> TrainingSet:
    """One of SAMPLING_RULES. Without `weighted`, here and below, the weights will not be used."""
    check_size(space, samples, f"training.samples: {samples}", "take fewer samples")
    if rule == "monte-carlo":
        return equal_weights(space.sample(samples, seed))
    if rule == "sobol":
        from scipy.stats import qmc

        engine = qmc.Sobol(space.dimension, seed=generator(seed))
        return equal_weights(
            space.quantile(engine.random_base2((samples - 1).bit_length())[:samples])
        )
    box = ParameterSpace(space.names, tuple(Uniform(each.bounds) for each in space.distributions))
    draws = equal_weights(box.sample(samples, seed))
    if rule == "uniform":
        return draws
    return weigh_by_density(rule, space, draws.nodes, draws.weights, weighted)


def tensor(rule: str, space: ParameterSpace, points: int, weighted: bool = True) -> TrainingSet:
    """The product of rules with `points` nodes for each parameter."""
    _check_family(rule, space)
    count = points**space.dimension
    if count > _capacity(space):
        request = f"training.points: {points} for each of {space.dimension} parameters"
        check_size(space, count, request, _smaller(rule, space, level=min(points - 1, 2)))
    factors = [_univariate(rule, each, points) for each in _axes(rule, space)]
    return _training_set(rule, space, grids.tensor(factors), weighted)


def smolyak(rule: str, space: ParameterSpace, level: int, weighted: bool = True) -> TrainingSet:
    """The sparse form of one of SPARSE_RULES. Level 0 has one node."""
    _check_family(rule, space)
    ladders = _ladders(rule, space, level)
    count = grids.smolyak_size(ladders)
    if count > _capacity(space):
        request = f"training.level: {level} with {space.dimension} parameters"
        check_size(space, count, request, _smaller(rule, space, level - 1))
    return _training_set(rule, space, grids.smolyak(ladders), weighted)


def grid_points(samples: int, dimension: int) -> int:
    """The points per parameter, two or more, whose grid has nearest to `samples` nodes."""
    below = max(2, math.floor(samples ** (1 / dimension)))
    return min(below, below + 1, key=lambda points: abs(points**dimension - samples))


def check_size(space: ParameterSpace, count: int, request: str, way_out: str) -> None:
    """Refuse more nodes than every rank can hold."""
    if count > _capacity(space):
        size = f"{count:,}" if count < 10**18 else f"about 10^{math.log10(count):.0f}"
        raise InputError(
            f"{request} makes {size} nodes, above the limit of {_capacity(space):,}; {way_out}"
        )


def _capacity(space: ParameterSpace) -> int:
    return min(MAX_NODES, MAX_VALUES // space.dimension)


def _smaller(rule: str, space: ParameterSpace, level: int) -> str:
    """Advice: the highest sparse rule up to `level` that fits."""
    rule = rule if rule in SPARSE_RULES else "gauss"
    while (count := grids.smolyak_size(_ladders(rule, space, level))) > _capacity(space):
        level -= 1
    return (
        f'use the sparse (Smolyak) rule = "{rule}" with level = {level} ({count:,} nodes), '
        'or rule = "monte-carlo"'
    )


def _check_family(rule: str, space: ParameterSpace) -> None:
    if rule != "gauss-jacobi":
        return
    for name, distribution in zip(space.names, space.distributions, strict=True):
        if not isinstance(distribution, Beta | Uniform):
            raise InputError(
                f'training.rule: "gauss-jacobi" is for beta and uniform parameters, and {name} is '
                f'{distribution.name}; use rule = "gauss"'
            )


def _linked(space: ParameterSpace) -> list[int]:
    return [axis for group in space.copula.groups for axis in group]


def _axes(rule: str, space: ParameterSpace) -> list[Distribution]:
    """The distribution for which each axis gets its nodes."""
    linked = set() if rule in _LEBESGUE_RULES else set(_linked(space))
    return [_STANDARD if axis in linked else each for axis, each in enumerate(space.distributions)]


def _univariate(rule: str, distribution: Distribution, count: int) -> Rule:
    if rule in _LEBESGUE_RULES:
        return quadrature.mapped(_LEBESGUE_RULES[rule](count), distribution.bounds)
    return distribution.gauss(count)


def _ladders(rule: str, space: ParameterSpace, level: int) -> list[grids.Ladder]:
    """Gauss rules gain a node per level; Clenshaw-Curtis doubles its intervals, so it is nested."""
    nested = rule == "clenshaw-curtis"
    counts = [1] + [(2**step if nested else step) + 1 for step in range(1, level + 1)]

    @cache
    def ladder(distribution: Distribution) -> grids.Ladder:
        return grids.Ladder.of([_univariate(rule, distribution, count) for count in counts])

    return [ladder(each) for each in _axes(rule, space)]


def _training_set(rule: str, space: ParameterSpace, grid: Rule, weighted: bool) -> TrainingSet:
    nodes, weights = grid
    if rule in _LEBESGUE_RULES:
        return weigh_by_density(rule, space, nodes, weights, weighted)
    probabilities = space.copula.from_normal(nodes)
    for axis in _linked(space):
        nodes[:, axis] = space.distributions[axis].quantile(probabilities[:, axis])
    return TrainingSet(nodes, weights / weights.sum())
