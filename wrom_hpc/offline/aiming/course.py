"""How a run comes to its model: at once by the study's keys, or in rounds towards an `Aim`.

A round builds a model and tests it on full solves that it has not learned from: first on typical
draws, and then where its quantiles and probabilities are made. If it falls short, those solves and
the most novel further ones join its nodes. All is collective.
"""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np

from wrom_hpc.offline.aiming import schedule
from wrom_hpc.offline.aiming.aim import Aim, Shortfall, fewest
from wrom_hpc.offline.aiming.examiner import Examiner
from wrom_hpc.offline.aiming.nodes import Nodes
from wrom_hpc.offline.aiming.plan import Plan
from wrom_hpc.offline.reductor import Reductor
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.model_error import Comparison
from wrom_hpc.online.uncertainty.sampled import Sampled
from wrom_hpc.reduction.snapshots import digest

_STAGE = "aim"
_ACCEPTED = 0.85  # the final validation's shortfall, which leaves room for its own sampling error
_MOST_ATTEMPTS, _MOST_PROOFS = 4, 4
_STRICTER, _LARGER = 0.75, 1.15  # the goal and the fewest modes, after a validation that failed
_HOPELESS = 30.0  # the shortfall of a bracket, for which no mode is spent in the end
_SPARING = 0.5  # of the goal, for fewer modes: a validation that fails costs more than they do
_WORTH_A_FIT = 0.85  # of its modes, to which a model with a quadrature must shrink
_WORST = 8  # draws, and extreme samples, that are learned of a validation that failed


class Course:
    """That of a study whose keys settle the model."""

    spent = 0  # validation draws, of which the model has learned some

    def __init__(self, reductor: Reductor[Any]) -> None:
        self.reductor = reductor

    def first(self) -> ModelData:
        return self.reductor.reduce()

    def better(self, model: ModelData, sampled: Sampled | None) -> ModelData | None:
        """Another model, if this one's validation and statistics call for it."""
        return None


class _Rounds(Course):
    success: str  # the reason to stop, if the aim is met

    def __init__(self, reductor: Reductor[Any], mesh_samples: int) -> None:
        super().__init__(reductor)
        full, study, rule = reductor.full, reductor.study, reductor.recipe
        self._study, self._mesh_samples, self._supervisor = study, mesh_samples, reductor.supervisor
        self._cap = study.reduction.size or schedule.MOST_MODES
        asked = study.statistics.thresholds, study.statistics.quantiles, full.output_names
        key = json.dumps([study.to_data()["reduction"], *asked])
        accuracies = np.full(len(full.output_names), study.reduction.accuracy or np.inf)
        self._plan = Plan.new(
            digest(np.array(key), rule.points, rule.weights), full.parameters.dimension, accuracies
        )
        self._nodes = Nodes(reductor, self._plan)
        self._examiner = Examiner(reductor, self._plan, self._nodes)
        self._ask = self._examiner.ask
        self._supervisor.restore(_STAGE, self._plan)

    def _go_on(self) -> ModelData:
        plan, reductor, tested = self._plan, self.reductor, None
        reductor.may_grow_below = np.inf
        while not plan.reason:
            self._supervisor.save(_STAGE, plan)
            tested = reductor.reduce(self._nodes.recipe())
            self._judge(self._examiner.with_noise(tested))
        self._supervisor.save(_STAGE, plan)
        if tested is None or tested.size != plan.size:
            tested = reductor.reduce(self._nodes.recipe())
        reductor.say_snapshots(self._nodes.count)
        reductor.facts |= {"stop_reason": plan.reason, "training_size": self._nodes.count}
        self.spent = self._nodes.spent_draws()
        return tested

    def _tested(self, model: ModelData) -> tuple[Shortfall, np.ndarray]:
        """With the extreme points that this took. The plan's history gets its shortfall."""
        plan, shortfall = self._plan, self._examiner.at_draws(model)
        ratio, special = self._ask(shortfall.measured, model.size), plan.special[:0]
        if has_tails := ratio <= plan.goal or bool(self._study.reduction.duals):
            shortfall, special = self._examiner.in_the_tails(self.reductor.improved(model))
            ratio = self._ask(shortfall.measured, model.size)
        plan.history.append([model.size, min(ratio, 1e300), has_tails])
        self._supervisor.progress.say(
            f"{model.size} modes from {self._nodes.count} nodes have {ratio:.2g} times the error "
            f"that is allowed{', with the tails' * has_tails}"
        )
        return shortfall, special

    def _judge(self, model: ModelData) -> None:
        """Either end the plan, or say what the next model is to be."""
        plan, (shortfall, special) = self._plan, self._tested(model)
        if plan.history[-1][1] > plan.goal and self._eases_aim(model):
            shortfall, special = self._tested(model)
        obstacle = schedule.obstacle(plan, self._nodes.count, self._cap)
        if (ratio := plan.history[-1][1] / plan.goal) <= 1:
            ratio = self._ask(shortfall.proved, model.size)
            if ratio <= 1 or plan.proofs == _MOST_PROOFS or obstacle:
                self._conclude(model, shortfall, ratio)
                return
            if not plan.proofs:
                sizes = schedule.smaller_sizes(model.size, plan.least)
                plan.least = self._ask(fewest, shortfall.measured, sizes, plan.goal)
            plan.proofs += 1
            special = np.vstack([special, self._ask(shortfall.undecided, _WORST)])
        if obstacle:
            plan.size, plan.reason = model.size, obstacle
        else:
            self._advance(model, shortfall, ratio, special)

    def _conclude(self, model: ModelData, shortfall: Shortfall, bracket: float) -> None:
        """Keep the fewest modes that do. `bracket` is the shortfall of the proved intervals."""
        plan = self._plan

        def ratio(size: int) -> float:
            proved = shortfall.proved(size) / max(bracket, 1) if bracket < _HOPELESS else 0.0
            return max(shortfall.measured(size) / (_SPARING * plan.goal), proved)

        plan.size = self._ask(fewest, ratio, schedule.smaller_sizes(model.size, plan.least), 1.0)
        if quadrature := self.reductor.facts.get("quadrature"):
            if plan.size > _WORTH_A_FIT * model.size:
                plan.size = model.size
            else:
                plan.fineness = min(plan.fineness, quadrature["error"])
        is_eased = (plan.accuracies > (self._study.reduction.accuracy or np.inf)).any()
        plan.reason = "mesh" if is_eased else self.success

    def _eases_aim(self, model: ModelData) -> bool:
        """Once the model is costly, ease the aim to what the mesh error leaves worth pursuing."""
        plan, before = self._plan, self._plan.accuracies
        is_due = model.size >= schedule.COSTLY_SIZE and schedule.may_be_eased(before)
        if plan.knows_mesh or not (is_due and self._mesh_samples):
            return False
        errors = self._examiner.mesh_errors(model, self._mesh_samples)
        plan.knows_mesh, plan.accuracies = True, schedule.eased(before, errors)
        if is_eased := bool((plan.accuracies > before).any()):
            plan.history.clear()
        return is_eased

    def _advance(
        self, model: ModelData, shortfall: Shortfall, ratio: float, special: np.ndarray
    ) -> None:
        """More modes, more nodes if those need them, and a finer quadrature if they do not help."""
        plan, nodes, quadrature = self._plan, self._nodes, self.reductor.facts.get("quadrature")
        is_exhausted, rank = model.size < plan.size, self.reductor.snapshots.span.size
        fewer, last = self._ask(shortfall.measured, 2 * model.size // 3), plan.history[-1][1]
        order = np.log((fewer + 1e-300) / (last + 1e-300)) / np.log(1.5)
        plan.size = min(max(schedule.grown(model.size, ratio, order), plan.size), self._cap)
        if quadrature and (is_exhausted or order < 0.5):
            plan.fineness = min(plan.fineness, quadrature["error"]) / 3
        wanted = schedule.nodes_for(plan.size, is_capped=model.size == self._cap)
        nodes.learn_special(special)
        if is_exhausted or wanted > nodes.count:
            nodes.learn_draws()
            nodes.learn_novel(model, wanted - nodes.count)
        has_grown = self.reductor.snapshots.span.size > rank
        was_smaller = len(plan.history) < 2 or plan.history[-2][0] < model.size
        plan.futile = 0 if has_grown or was_smaller else plan.futile + 1

    def better(self, model: ModelData, sampled: Sampled | None) -> ModelData | None:
        plan, comparison = self._plan, Comparison.of(model)
        if plan.reason in ("size", "stall"):
            return None
        shortfall = Shortfall(Aim(plan.accuracies), model, comparison, sampled)
        ratio = self._ask(shortfall.measured, model.size)
        # The rounds have done for the brackets what they could, if there were any.
        if ratio <= _ACCEPTED and (plan.reason or self._ask(shortfall.proved, model.size) <= 1):
            return None
        worst = comparison.points[self._ask(shortfall.worst_points, _WORST)]
        if reason := self._last_obstacle(model, worst, is_measured=ratio > _ACCEPTED):
            if ratio > 1 and plan.reason == self.success:
                model.metadata["stop_reason"] = self.reductor.facts["stop_reason"] = reason
            return None
        self._supervisor.progress.say(
            f"the full solves show {ratio:.2g} times the error that is allowed, so the worst of "
            "them join the nodes"
            if ratio > _ACCEPTED
            else "the bounds leave a small probability open, so the model grows"
        )
        self._nodes.learn_special(np.vstack([worst, self._ask(shortfall.undecided, _WORST)]))
        plan.goal *= _STRICTER ** bool(plan.reason)
        plan.least = min(max(int(_LARGER * model.size) + 1, plan.least), self._cap)
        plan.size = min(schedule.grown(model.size, max(ratio / plan.goal, 1.0)), self._cap)
        plan.attempts, plan.reason, plan.futile, plan.proofs = plan.attempts + 1, "", 0, 0
        return self._go_on()

    def _last_obstacle(self, model: ModelData, worst: np.ndarray, is_measured: bool) -> str:
        """Why the `worst` points of a validation would not mend the model; or ""."""
        plan, span = self._plan, self.reductor.snapshots.span
        if is_measured and model.metadata.get("interpolation_dominates"):
            return "interpolation"
        if plan.attempts >= _MOST_ATTEMPTS:
            return "stall"
        before = span.size
        self._nodes.solved(worst, np.zeros(len(worst)))
        return "rank" if plan.attempts and span.size == before and model.size < plan.least else ""


class ToAccuracy(_Rounds):
    """That of a study with `reduction.accuracy`."""

    success = "accuracy"

    def first(self) -> ModelData:
        plan, tolerance = self._plan, self._study.reduction.tolerance
        self.reductor.may_grow_below = np.inf
        if not plan.size:
            first = schedule.first_size(self.reductor.full.parameters.dimension)
            self._nodes.begin(
                first, whole=tolerance is not None or self._study.training.file is not None
            )
            if tolerance is not None:
                recipe = replace(self._nodes.recipe(), size=self._cap, tolerance=tolerance)
                plan.least = self.reductor.reduce(recipe).size
            plan.size = min(max(first, plan.least), self._cap)
        return self._go_on()


class ToSmallProbabilities(_Rounds):
    """That of a study with thresholds. Its own model stands, unless a rare one needs more modes."""

    success = "tail"

    def first(self) -> ModelData:
        if self._plan.size:
            return self._go_on()
        self._plan.first = len(self.reductor.training_set.weights)
        self.reductor.may_grow_below = self._cap
        return self.reductor.reduce()

    def better(self, model: ModelData, sampled: Sampled | None) -> ModelData | None:
        has_rare = self._ask(lambda: bool(sampled and sampled.searches))
        return super().better(model, sampled) if has_rare and model.size < self._cap else None


def course_of(reductor: Reductor[Any], mesh_samples: int) -> Course:
    study = reductor.study
    if study.reduction.accuracy is not None:
        return ToAccuracy(reductor, mesh_samples)
    if study.statistics.thresholds and study.statistics.samples and study.validation.samples:
        return ToSmallProbabilities(reductor, mesh_samples)
    return Course(reductor)
