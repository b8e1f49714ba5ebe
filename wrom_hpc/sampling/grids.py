"""Rules in K variables from rules in one: tensor products and Smolyak's sparse sums of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wrom_hpc.sampling.quadrature import Rule


def tensor(rules: Sequence[Rule]) -> Rule:
    """The product of K rules: nodes (M, K) and weights (M,). The last variable runs fastest."""
    count = math.prod(len(nodes) for nodes, _ in rules)
    nodes, weights = np.empty((count, len(rules))), np.ones(1)
    for axis, (axis_nodes, axis_weights) in enumerate(rules):
        nodes.reshape(len(weights), len(axis_nodes), -1, len(rules))[..., axis] = axis_nodes[
            :, None
        ]
        weights = np.outer(weights, axis_weights).ravel()
    return nodes, weights


@dataclass(frozen=True)
class Ladder:
    """One variable's rules of levels 0..L, on the n distinct nodes that they have between them.

    Attributes:
        nodes: (n,), ascending.
        weights: (n, L + 1), each node's weight at each level.
        present: (n, L + 1), whether the node belongs to the rule of that level.
    """

    nodes: np.ndarray
    weights: np.ndarray
    present: np.ndarray

    @classmethod
    def of(cls, rules: Sequence[Rule]) -> "Ladder":
        """Merge the nodes that are equal but for round-off."""
        nodes = np.concatenate([nodes for nodes, _ in rules])
        levels = np.repeat(np.arange(len(rules)), [len(nodes) for nodes, _ in rules])
        order = np.argsort(nodes, kind="stable")
        is_new = np.diff(nodes[order], prepend=-np.inf) > 1e-14 * np.abs(nodes[order])
        place = (np.cumsum(is_new) - 1, levels[order])
        weights = np.zeros((is_new.sum(), len(rules)))
        np.add.at(weights, place, np.concatenate([weights for _, weights in rules])[order])
        present = np.zeros(weights.shape, dtype=bool)
        present[place] = True
        return cls(nodes[order][is_new], weights, present)

    @property
    def first_levels(self) -> np.ndarray:
        """(n,): the lowest level that has each node."""
        return self.present.argmax(axis=1)


def smolyak_size(ladders: Sequence[Ladder]) -> int:
    """The number of nodes that `smolyak` forms; for rules that are not nested it may drop some."""
    levels = ladders[0].weights.shape[1]
    counts = np.ones(1)
    for ladder in ladders:
        counts = np.convolve(counts, np.bincount(ladder.first_levels))[:levels]
    return int(counts.sum())


def smolyak(ladders: Sequence[Ladder]) -> Rule:
    """Smolyak's rule of level L, nodes (M, K) and weights (M,), with equal nodes merged:

        sum over L - K < |l| <= L of  (-1)^(L - |l|) C(K - 1, L - |l|)  U_l1 x ... x U_lK.

    Nodes grow by one variable at a time. Each carries its weight summed over the products with
    |l| = 0, ..., L so far, so no product is ever formed and no node appears twice.
    """
    dimension, level = len(ladders), ladders[0].weights.shape[1] - 1
    weights = np.eye(1, level + 1)
    present = weights.astype(bool)
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for ladder in ladders:
        affordable = ladder.first_levels <= level - present.argmax(axis=1)[:, None]
        parents, choices = np.nonzero(affordable)
        weights = _convolve(weights[parents], ladder.weights[choices])
        present = _convolve(present[parents], ladder.present[choices])
        history.append((parents.astype(np.int32), choices.astype(np.int32)))

    coefficients = np.array(
        [(-1.0) ** gap * math.comb(dimension - 1, gap) for gap in range(level, -1, -1)]
    )
    rows = np.flatnonzero(present[:, coefficients != 0].any(axis=1))
    nodes, weights = np.empty((len(rows), dimension)), weights[rows] @ coefficients
    for axis in reversed(range(dimension)):
        parents, choices = history.pop()
        nodes[:, axis] = ladders[axis].nodes[choices[rows]]
        rows = parents[rows]
    return nodes, weights


def _convolve(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Row by row, the product of two polynomials, cut to their common length."""
    product = np.zeros_like(left)
    for degree in range(left.shape[1]):
        product[:, degree:] += left[:, [degree]] * right[:, : left.shape[1] - degree]
    return product
