"""Adaptive cubature of formulas over cells or facets, which no narrow feature escapes.

The pieces with the largest errors are divided, again and again: along the plane of a step or a
strip, or else into halves. A piece's error is the difference of two rules, plus its volume times
the height of what may be hidden there. Every decision rests on sums over all ranks, so the pieces
are the same on any partition.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom_hpc.coefficients.patches import Patches, Pieces, Rule, blocks, gauss_rule
from wrom_hpc.coefficients.roughness import Roughness, roughness
from wrom_hpc.meshes.domain import QUADRATURE_DEGREE
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.runtime.collective import bounding_box, largest, total

# In natural lengths, see `roughness`. Within the first, the mesh's own rule is good to 1e-4 even
# at the top of a Gaussian. Within the second, two rules differ by about the error of the lower.
RESOLVED, VISIBLE = 0.5, 4.0
# A patch is left alone if the same height, hidden in all of them, would be this share of the whole.
_NEGLIGIBLE = 1e-7
# The share of a piece that counts as its rim, where a step on a mesh line lies but for round-off.
_RIM = 1e-6
_ROUNDING = 1e-12
# Where intervals give no bound, as at a pole, so many times the largest sample may be hidden.
_UNBOUNDED = 30.0
# Pieces are divided from this share of their mean error; no round number, which would make ties.
_MARKED = 0.61
# Enough to cut along some twenty planes, or to halve down to round-off.
_MOST_ROUNDS = 100
# The pieces of all ranks, whatever the mesh: some seconds' work, and 100 MB.
_MOST_PIECES = 2**19


def _shrunk(corners: np.ndarray, factor: float) -> np.ndarray:
    """A linear function (c, N) at the corners of cells that are scaled about their middles."""
    return corners + (1 - factor) * (corners.mean(axis=0) - corners)


@dataclass(frozen=True)
class Integrands:
    """J formulas. `values` has, by name, a number or the values (V,) at the mesh's vertices."""

    formulas: Sequence[Expression]
    values: Mapping[str, Any]

    def at_corners(self, pieces: Pieces) -> dict[str, Any]:
        """Each name as a number, or (c, N)."""
        names = frozenset().union(*(each.names for each in self.formulas))
        values = {name: self.values[name] for name in names}
        return {k: pieces.at_corners(each) if np.ndim(each) else each for k, each in values.items()}

    def sampled(self, corners: Mapping[str, Any], hats: np.ndarray, count: int) -> np.ndarray:
        """(J, P, N) at the points with the `hats` (P, c). A point on a pole counts as zero."""
        at = {name: hats @ each if np.ndim(each) else each for name, each in corners.items()}
        samples = np.empty((len(self.formulas), len(hats), count))
        for row, formula in zip(samples, self.formulas, strict=True):
            row[:] = formula.evaluate(at)
        samples[~np.isfinite(samples)] = 0.0
        return samples

    def hidden(self, corners: Mapping[str, Any], lengths: float, count: int) -> np.ndarray:
        """(J, N), see `Roughness`."""
        heights = [np.broadcast_to(each.hidden, count) for each in self._within(corners, lengths)]
        return np.reshape(heights, (len(self.formulas), count))

    def _within(self, corners: Mapping[str, Any], lengths: float) -> list[Roughness]:
        inner = {
            k: _shrunk(each, 1 - _RIM) if np.ndim(each) else each for k, each in corners.items()
        }
        return [roughness(each, inner, lengths) for each in self.formulas]

    def divided(self, pieces: Pieces, worst: np.ndarray) -> Pieces:
        """Along the crease that the `worst` formula (N,) has in each, or else into halves."""
        creases = np.full((pieces.corners.shape[1], len(pieces)), np.nan)
        for index, each in enumerate(self._within(self.at_corners(pieces), VISIBLE)):
            creases = np.where(worst == index, each.crease, creases)
        with np.errstate(invalid="ignore"):
            return pieces.cut(_shrunk(creases, 1 / (1 - _RIM)), _RIM / 10)

    def moments(self, pieces: Pieces, rule: Rule, degree: int) -> np.ndarray:
        """(E, b, J): over each patch's pieces, the integrals times its `Shape.monomials`."""
        shape = pieces.patches.shape
        hats, count = shape.hats(rule.points), len(shape.powers(degree))
        moments = np.zeros((len(pieces.patches), count, len(self.formulas)))
        for block in (pieces[rows] for rows in blocks(len(pieces))):
            masses = self.sampled(self.at_corners(block), hats, len(block)) * block.weights(rule)
            monomials = shape.monomials(hats @ block.corners, degree)
            np.add.at(moments, block.owners, np.einsum("npb,jpn->nbj", monomials, masses))
        return moments


def may_hide(formula: Expression, values: Mapping[str, Any], comm: Any) -> bool:
    """False for a formula that is smooth even across the whole mesh, as polynomials. Collective."""
    names = [name for name in sorted(formula.names) if np.ndim(values[name])]
    corners = dict(values)  # of a simplex that holds the box of its variables
    for name, steps in zip(names, np.eye(len(names) + 1)[1:, :, None], strict=True):
        low, high = bounding_box(comm, values[name][:, None])
        corners[name] = low + len(names) * (high - low) * steps
    return bool(np.any(roughness(formula, corners, RESOLVED).hidden))


class Cubature:
    """The integrals of J formulas over those patches in which they are not smooth. Collective.

    Errors are relative to each formula's `scales`: the integral of its size over all patches.
    If `centred`, that is its distance from its usual value, so that no origin enters.

    Attributes:
        rough: the patches in which any formula may hide something that matters.
    """

    def __init__(self, patches: Patches, integrands: Integrands, comm: Any, centred: bool) -> None:
        self.integrands, self.comm = integrands, comm
        whole, volumes = patches.whole(), patches.volumes
        screened = [self._screened(whole[rows]) for rows in blocks(len(patches))]
        middles, hidden = np.concatenate(screened, axis=2)
        volume = total(comm, volumes.sum())
        self.levels = self._usual(middles, hidden, volumes) * centred
        sizes = np.abs(middles - self.levels[:, None])
        noise = _ROUNDING * total(comm, (np.abs(middles) - hidden).clip(0.0) @ volumes)
        least = _NEGLIGIBLE * total(comm, (sizes - hidden).clip(0.0) @ volumes) + noise
        is_rough = (hidden > least[:, None] / volume).any(axis=0)
        self._elsewhere = total(comm, sizes @ (volumes * ~is_rough)) + noise
        self.rough = patches[is_rough].ordered()
        self.count = comm.allreduce(len(self.rough))
        self.pieces = self.rough.whole()
        self._table = self._measured(self.pieces)

    def _screened(self, block: Pieces) -> np.ndarray:
        """(2, J, N): the values in the middle, and the hidden heights."""
        corners, count = self.integrands.at_corners(block), block.corners.shape[1]
        middles = self.integrands.sampled(corners, np.full((1, count), 1 / count), len(block))
        return np.array([middles[:, 0], self.integrands.hidden(corners, RESOLVED, len(block))])

    def _usual(self, middles: np.ndarray, hidden: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        """(J,): the mean over the patches that hide no more than the average one."""
        sums = total(self.comm, np.nan_to_num(hidden, posinf=0.0) @ volumes)
        average = sums / total(self.comm, volumes.sum())
        weights = volumes * (hidden <= 1.001 * average[:, None])
        amounts, measures = total(self.comm, [(weights * middles).sum(1), weights.sum(1)])
        return np.divide(amounts, measures, out=np.zeros(len(amounts)), where=measures > 0)

    def _measured(self, pieces: Pieces) -> np.ndarray:
        """(4, J, N): the integrated size, what may be hidden, the rules' difference, the least."""
        return np.concatenate([self._of_block(pieces[rows]) for rows in blocks(len(pieces))], 2)

    def _of_block(self, block: Pieces) -> np.ndarray:
        shape, integrands = self.rough.shape, self.integrands
        rule, finer = (gauss_rule(shape, QUADRATURE_DEGREE + more) for more in (0, 2))
        corners, shares = integrands.at_corners(block), self.rough.shares[block.owners]
        samples = integrands.sampled(corners, shape.hats(rule.points), len(block))
        least = samples.min(axis=1)
        samples -= self.levels[:, None, None]
        weights = block.weights(rule) * shares
        hidden = integrands.hidden(corners, VISIBLE, len(block))
        hidden = np.where(np.isinf(hidden), _UNBOUNDED * np.abs(samples).max(axis=1), hidden)
        # The second rule is the dearer, and adds nothing where much is hidden anyway.
        spreads = np.ptp(samples, axis=1)
        smooth = np.flatnonzero((hidden < spreads / 10).any(axis=0))
        part, differences = block[smooth], np.zeros(hidden.shape)
        better = integrands.sampled(
            integrands.at_corners(part), shape.hats(finer.points), len(part)
        )
        better = (better - self.levels[:, None, None]) * part.weights(finer) * shares[smooth]
        differences[:, smooth] = better.sum(axis=1) - (samples * weights).sum(axis=1)[:, smooth]
        sizes = (np.abs(samples) * weights).sum(axis=1)
        return np.array([sizes, hidden * weights.sum(axis=0), np.abs(differences), least])

    @property
    def scales(self) -> np.ndarray:
        """(J,). Where nothing has been seen yet, a trifle of what may be hidden."""
        sizes, hidden = total(self.comm, self._table[:2].sum(axis=2))
        return np.maximum(self._elsewhere + sizes + _ROUNDING * hidden, np.finfo(float).tiny)

    @property
    def least(self) -> np.ndarray:
        """(J,), the least value at any point of the rough patches' pieces."""
        return -largest(self.comm, -self._table[3].min(axis=1, initial=np.inf))

    def hidden(self) -> np.ndarray:
        """(J, E), what may still be hidden in each rough patch, relative to the `scales`."""
        sums = [np.bincount(self.pieces.owners, each, len(self.rough)) for each in self._table[1]]
        return np.array(sums) / self.scales[:, None]

    def refine(self, tolerance: float, budget: int) -> None:
        """Until the errors sum to `tolerance`, or there are about `budget` further pieces."""
        comm, children = self.comm, len(self.rough.shape.children)
        most = min(budget // len(self.levels) + children * self.count, _MOST_PIECES)
        for _ in range(_MOST_ROUNDS):
            by_formula = self._table[1:3].sum(axis=0) / self.scales[:, None]
            errors = by_formula.max(axis=0)
            error, count = total(comm, [errors.sum(), len(errors)])
            if not error > tolerance:
                return
            limit = wanted = _MARKED * error / count
            room = max(most - count, 0) // (children - 1)
            while (marked := comm.allreduce(int((errors > limit).sum()))) > room:
                limit *= 1.5
            if not marked:
                return
            kept = ~(errors > limit)
            parts = self.integrands.divided(self.pieces[~kept], by_formula.argmax(axis=0)[~kept])
            self.pieces = self.pieces[kept] + parts
            self._table = np.concatenate([self._table[:, :, kept], self._measured(parts)], axis=2)
            if limit > wanted:
                return

    def moments(self, degree: int) -> np.ndarray:
        """(E, b, J), over each rough patch: see `Integrands.moments`."""
        rule = gauss_rule(self.rough.shape, QUADRATURE_DEGREE)
        return self.integrands.moments(self.pieces, rule, degree)

    def disagreement(self) -> np.ndarray:
        """(J, E), by how much two rules on the pieces differ in each patch, over the `scales`."""
        rules = (gauss_rule(self.rough.shape, QUADRATURE_DEGREE + more) for more in (0, 2))
        low, high = (self.integrands.moments(self.pieces, rule, 0)[:, 0].T for rule in rules)
        return np.abs(high - low) * self.rough.shares / self.scales[:, None]

    def moments_by(self, rule: Rule, degree: int) -> np.ndarray:
        """What a rule on the whole patches makes of those."""
        return self.integrands.moments(self.rough.whole(), rule, degree)
