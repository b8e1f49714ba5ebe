"""The nodes that a run adds to its training rule, and the weights that they get. Collective."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from wrom_hpc.errors import Interrupted, WromError
from wrom_hpc.offline.aiming.plan import Plan
from wrom_hpc.offline.reductor import Recipe, Reductor
from wrom_hpc.online.data import Checks, ModelData
from wrom_hpc.reduction.validation import draws
from wrom_hpc.runtime.collective import on_root
from wrom_hpc.sampling import TrainingSet

_LEAST_SOLVED, _LEAST_HELD, _LEAST_NEW = 8, 12, 4
_STREAM, _CANDIDATES = 9, 4  # and so many for each point that a model's own modes pick
_SPECIAL_SHARE = 0.25  # of the weight, however many other nodes there are


def _without(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each once, in their order."""
    rows, known = {bytes(each): row for row, each in enumerate(points)}, {*map(bytes, others)}
    return points[[row for key, row in rows.items() if key not in known]]


class Nodes:
    def __init__(self, reductor: Reductor[Any], plan: Plan) -> None:
        self._reductor, self._plan, self._space = reductor, plan, reductor.full.parameters
        rule = reductor.training_set
        order = np.argsort(-np.abs(rule.weights), kind="stable")
        self._offered = TrainingSet(rule.nodes[order], rule.weights[order])
        self._rule = Recipe.of(reductor.study, self._space, self._offered)
        self._is_greedy = reductor.study.reduction.method == "greedy"

    @property
    def count(self) -> int:
        return self._plan.first + len(self._plan.nodes) + len(self._plan.special)

    def _learned(self) -> np.ndarray:
        plan = self._plan
        return np.vstack(
            [self._rule.points[: plan.first + self._is_greedy], plan.nodes, plan.special]
        )

    def recipe(self) -> Recipe:
        """A typical node weighs as much as the rule's do on average. So do those of tails, and
        more if they are few, since as much is asked of them as of the bulk.
        """
        plan, points = self._plan, self._learned()
        weights = np.ones(len(points))
        rule = weights[: plan.first + self._is_greedy]
        rule[:] = np.abs(self._rule.weights[: len(rule)])
        if not self._is_greedy:
            rule *= len(rule) / (rule.sum() or 1.0)
            if special := len(plan.special):
                weights[-special:] = max(_SPECIAL_SHARE * (len(points) - special) / special, 1.0)
            weights /= weights.sum()
        return Recipe(points, weights, plan.size, None, len(plan.special), plan.fineness)

    def begin(self, count: int, whole: bool) -> None:
        """With the rule's `count` weightiest nodes or the `whole` rule, and the folder's own."""
        plan, reductor = self._plan, self._reductor
        nodes, solved = self._offered.nodes, 0
        if whole:
            plan.first = len(nodes)
            reductor.probe(nodes[:0])
        while plan.first < len(nodes) and solved < _LEAST_SOLVED:
            outputs = reductor.probe(nodes[plan.first : plan.first + count])
            solved += len(outputs) - int(np.isnan(outputs).any(axis=1).sum())
            plan.first += len(outputs)
        known = reductor.snapshots.points[~reductor.snapshots.failed]
        inside = ((known >= self._space.lower) & (known <= self._space.upper)).all(axis=1)
        plan.nodes = _without(known[inside], self._learned())

    def _fresh(self, count: int, purpose: int) -> np.ndarray:
        """Draws that are not learned yet, even in a folder where earlier runs have made some."""
        seed = 2 * (self.count + len(self._plan.history)) + purpose
        while not len(_without(self._space.sample(1, seed, _STREAM), self._learned())):
            seed += 2
        return self._space.sample(count, seed, _STREAM)

    def hold_draws(self, size: int) -> None:
        """Have typical draws to test a model of that size by."""
        plan = self._plan
        if (count := max(_LEAST_HELD, size // 4) - len(plan.draws)) >= _LEAST_NEW:
            points = _without(self._fresh(count, 0), plan.draws)
            plan.outputs = np.vstack([plan.outputs, self._reductor.probe(points)])
            plan.draws = np.vstack([plan.draws, points])

    def learn_draws(self) -> None:
        plan = self._plan
        plan.nodes = np.vstack([plan.nodes, _without(plan.draws, self._learned())])
        plan.draws, plan.outputs = plan.draws[:0], plan.outputs[:0]

    def solved(self, points: np.ndarray, shares: np.ndarray) -> Checks:
        """Full solves at extreme points, without any that defeat the solvers."""
        try:
            return Checks(points, self._reductor.probe(points), shares)
        except Interrupted:
            raise
        except WromError:
            if len(points) == 1:
                return Checks(points[:0], self._plan.outputs[:0], shares[:0])
        half = len(points) // 2
        first = self.solved(points[:half], shares[:half])
        return self.solved(points[half:], shares[half:]).after(first)

    def learn_special(self, points: np.ndarray) -> None:
        if len(points := _without(points, self._learned())):
            found = self.solved(points, np.zeros(len(points)))
            usable = found.points[~np.isnan(found.outputs).any(axis=1)]
            self._plan.special = np.vstack([self._plan.special, usable])

    def learn_novel(self, model: ModelData, count: int) -> None:
        """Among fresh draws, those that need the model's last modes most, each in another way.

        A predictor with a cheap residual then has the last word.
        """
        reductor, count = self._reductor, max(count, _LEAST_NEW)
        offered = count * reductor.predictor.choice
        points = self._fresh(_CANDIDATES * count + offered, 1)
        order = on_root(reductor.full.space.team.world, lambda: _by_novelty(model, points))
        reductor.probe(points := points[order[:offered]], count)
        new = _without(points[reductor.snapshots.rows_of(points) >= 0], self._learned())
        self._plan.nodes = np.vstack([self._plan.nodes, new])

    def spent_draws(self) -> int:
        """So many of the validation's draws hold all of them that the model has learned."""
        settings, spent, learned = self._reductor.study.validation, 0, self._learned()
        while count := settings.samples:
            own = draws(self._reductor.full, count, settings.seed, spent)
            if len(_without(own, learned)) == len(_without(own, learned[:0])):
                break
            spent += count
        return spent


def _by_novelty(model: ModelData, points: np.ndarray) -> np.ndarray:
    """Their order. First come those at which the model has no solution, but only a few."""
    changes = model.solutions(points)
    changes[:, : 2 * model.size // 3] -= model.solutions(points, 2 * model.size // 3)
    failed = np.flatnonzero(np.isnan(changes).any(axis=1))
    changes[failed] = 0.0
    order = np.arange(len(points))
    if model.size:
        leading = scipy.linalg.qr(changes.T, mode="r", pivoting=True)[1][: model.size // 3]
        order = np.concatenate([failed[:2], leading, order])
    return np.array([*dict.fromkeys(order.tolist())])
