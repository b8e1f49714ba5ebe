"""Weights for nodes that were placed without regard to the distribution."""

import math

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.findings import doubt
from wrom_hpc.sampling.distributions import Beta, Uniform
from wrom_hpc.sampling.space import ParameterSpace, TrainingSet

# Signed weights whose sum is below this share of their magnitudes sum to round-off.
CANCELLATION = 1e-12
# A rule misses the distribution if it gets the total mass or a deviation wrong by this factor,
_MISS_FACTOR = 2.0
# or if its weights single out fewer than this many nodes from many times more.
_FEW_NODES = 10


def equal_weights(nodes: np.ndarray) -> TrainingSet:
    """The nodes (M, K), each of weight 1 / M."""
    return TrainingSet(nodes, np.full(len(nodes), 1 / len(nodes)))


def weigh_by_density(
    rule: str, space: ParameterSpace, nodes: np.ndarray, weights: np.ndarray, weighted: bool
) -> TrainingSet:
    """Multiply `weights` (M,), which average over the bounds, by the density; scale to sum to 1.

    Unless `weighted`, nobody will use the result's weights, and their flaws pass in silence.
    """
    log_density = space.log_density(nodes)
    peak = log_density[weights != 0].max()
    if not np.isfinite(peak):
        if not weighted:
            return equal_weights(nodes)
        flaw = "infinite at a node on the bounds" if peak > 0 else "zero at every node"
        raise InputError(
            f'training.rule: with "{rule}" the density is {flaw}; {_better(rule, space)}'
        )
    weights = weights * np.exp(np.minimum(log_density - peak, 0))
    total = weights.sum()
    symptom: str | None
    if abs(total) < CANCELLATION * np.abs(weights).sum():
        weights = np.abs(weights) / np.abs(weights).sum()
        symptom = "its weights cancel, so their magnitudes are used"
    else:
        # A negative total flips every sign, which leaves a POD ordered by magnitude as it is.
        weights = weights / total
        log_mass = peak + math.log(abs(total)) + np.log(space.upper - space.lower).sum()
        symptom = _wrong_mass(log_mass, total < 0) or _wrong_spread(space, nodes, weights)
    if weighted and symptom:
        doubt(f'training.rule: "{rule}" misses the distribution: {symptom}; {_better(rule, space)}')
    return TrainingSet(nodes, weights + 0.0)  # adding zero turns -0.0 into 0.0


def _wrong_mass(log_mass: float, negative: bool) -> str | None:
    if not negative and abs(log_mass) <= math.log(_MISS_FACTOR):
        return None
    size = (
        f"{math.exp(log_mass):.2g}" if abs(log_mass) < 700 else f"10^{log_mass / math.log(10):.0f}"
    )
    return f"before scaling, its weights sum to {'-' if negative else ''}{size} instead of 1"


def _wrong_spread(space: ParameterSpace, nodes: np.ndarray, weights: np.ndarray) -> str | None:
    if len(nodes) == 1:
        return None
    effective = np.abs(weights).sum() ** 2 / (weights @ weights)
    if effective < min(_FEW_NODES, len(nodes) / _FEW_NODES):
        return f"about {effective:.0f} of its {len(nodes):,} nodes carry all the weight"
    for name, distribution, column in zip(space.names, space.distributions, nodes.T, strict=True):
        spread = math.sqrt(max(weights @ (column - distribution.mean) ** 2, 0))
        if not distribution.std / _MISS_FACTOR <= spread <= distribution.std * _MISS_FACTOR:
            return f"it gives {name} a deviation of {spread:.2g} instead of {distribution.std:.2g}"
    return None


def _better(rule: str, space: ParameterSpace) -> str:
    if rule == "uniform-monte-carlo":
        return 'use rule = "monte-carlo", which draws from the distribution'
    jacobi = all(isinstance(each, Beta | Uniform) for each in space.distributions)
    return f'use rule = "{"gauss-jacobi" if jacobi else "gauss"}", whose nodes follow the density'
