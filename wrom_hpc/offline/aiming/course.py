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

from wrom_hpc.offline import mesh_check
from wrom_hpc.offline.aiming.aim import Aim, Shortfall, fewest
from wrom_hpc.offline.aiming.nodes import Nodes
from wrom_hpc.offline.aiming.plan import Plan
from wrom_hpc.offline.reductor import Reductor
from wrom_hpc.offline.sampling import shared_samples
from wrom_hpc.online.data import Checks, ModelData
from wrom_hpc.online.uncertainty import extremes
from wrom_hpc.online.uncertainty.model_error import Comparison
from wrom_hpc.online.uncertainty.rare_events import FEW_PAST
from wrom_hpc.online.uncertainty.replicates import Settings, settings_of
from wrom_hpc.online.uncertainty.sampled import Sampled
from wrom_hpc.reduction.snapshots import digest
from wrom_hpc.runtime.collective import on_root

MOST_MODES = 300  # unless reduction.size says otherwise
_STAGE, _FIRST_SIZES = "aim", (16, 32)  # and between those, one for each parameter
_LEAST_GROWTH, _MOST_GROWTH = 1.25, (2.5, 1.6)  # in a round; the last from a costly size on
_ORDERS = 1.5, 6.0  # between which the error is taken to fall with the modes
_NODES_PER_MODE, _NODES_PER_LAST_MODE = 1.25, 4
_CLOUDS = 16_384, 4096  # the samples of a round, for a cheap model and for a costly one
_ACCEPTED = 0.85  # the final validation's shortfall, which leaves room for its own sampling error
_MOST_ATTEMPTS, _MOST_PROOFS, _MOST_FUTILE, _MOST_ROUNDS = 4, 4, 3, 30
_HOPELESS = 30.0  # the shortfall of a bracket, for which no mode is spent in the end
_COSTLY_SIZE = 40  # from so many modes on, a run asks whether going on is worth it
# An aim under the first share of the mesh error is eased to the second, but not past the third.
_FAR_BELOW, _BELOW, _LOOSEST = 0.01, 0.1, 0.02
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
    _noisy: ModelData | None = None

    def __init__(self, reductor: Reductor[Any], mesh_samples: int) -> None:
        super().__init__(reductor)
        reductor.keeps_learning = True
        full, study = reductor.full, reductor.study
        self._study, self._mesh_samples, self._world = study, mesh_samples, full.space.team.world
        self._supervisor, self._cap = reductor.supervisor, study.reduction.size or MOST_MODES
        questions = study.to_data()["reduction"], study.statistics.thresholds, full.output_names
        key = json.dumps([*questions, study.statistics.quantiles, study.validation.samples > 0])
        points, count = np.zeros((0, full.parameters.dimension)), len(full.output_names)
        self._plan = Plan(
            digest(np.array(key), reductor.recipe.points, reductor.recipe.weights),
            points,
            points,
            points,
            np.zeros((0, count)),
            np.full(count, study.reduction.accuracy or np.inf),
        )
        self._nodes = Nodes(reductor, self._plan)
        self._supervisor.restore(_STAGE, self._plan)

    def _go_on(self) -> ModelData:
        plan, tested = self._plan, None
        while not plan.reason:
            self._supervisor.save(_STAGE, plan)
            tested = self._built()
            self._judge(tested)
        self._supervisor.save(_STAGE, plan)
        if tested is None or tested.size != plan.size:
            tested = self._built()
        self.reductor.say_snapshots(self._nodes.count)
        self.reductor.facts |= {"stop_reason": plan.reason, "training_size": self._nodes.count}
        self.spent = self._nodes.spent_draws()
        return tested

    def _built(self) -> ModelData:
        return self.reductor.reduce(self._nodes.recipe())

    def _judge(self, model: ModelData) -> None:
        """Test a model, and either end the plan or say what the next one is to be."""
        plan, reductor, study = self._plan, self.reductor, self._study
        model = self._with_noise(model)
        self._nodes.hold_draws(model.size)
        shortfall, special = self._shortfall(model), plan.special[:0]
        ratio = self._on_root(shortfall.measured, model.size)
        if has_tails := ratio <= plan.goal or bool(study.reduction.duals):
            model = reductor.improved(model)
            shortfall, special = self._in_the_tails(model)
            ratio = self._on_root(shortfall.measured, model.size)
        plan.history.append([model.size, min(ratio, 1e300), has_tails])
        self._supervisor.progress.say(
            f"{model.size} modes from {self._nodes.count} nodes have {ratio:.2g} times the error "
            f"that is allowed{', with the tails' * has_tails}"
        )
        if ratio > plan.goal:
            if self._eases_aim(model):
                return self._judge(model)
            plan.reason = self._obstacle()
        else:
            ratio = self._on_root(shortfall.proved, model.size) * plan.goal
            plan.proofs += ratio > plan.goal
            if ratio <= plan.goal or plan.proofs > _MOST_PROOFS or self._obstacle():
                return self._conclude(model, shortfall, ratio / plan.goal)
            if plan.proofs == 1:
                plan.least = self._on_root(
                    fewest, shortfall.measured, self._sizes(model), plan.goal
                )
            self._nodes.learn_special(self._on_root(shortfall.undecided, _WORST))
        if plan.reason:
            plan.size = model.size
        else:
            self._advance(model, shortfall, ratio / plan.goal, special)

    def _with_noise(self, model: ModelData) -> ModelData:
        """That of the first model with any modes serves all rounds."""
        full, study = self.reductor.full, self._study
        if self._noisy is None or not self._noisy.size:
            with self._supervisor.progress.phase("projection"):
                model = replace(model, metadata={"study": study.to_data()})
                self._noisy = full.with_noise(self.reductor.basis, model, study.solver.tolerance)
        own = self._noisy
        return replace(model, metadata=own.metadata, resolution=own.resolution, scales=own.scales)

    def _on_root(self, function: Any, *arguments: Any) -> Any:
        with self._supervisor.progress.phase("statistics"):
            return on_root(self._world, lambda: function(*arguments))

    def _shortfall(
        self,
        model: ModelData,
        special: Checks | None = None,
        sampled: Sampled | None = None,
        noise: float = 1.0,
    ) -> Shortfall:
        comparison = Comparison.at(model, self._plan.draws, self._plan.outputs, special)
        return Shortfall(Aim(self._plan.accuracies), model, comparison, sampled, noise)

    def _in_the_tails(self, model: ModelData) -> tuple[Shortfall, np.ndarray]:
        """By a small sample of its own, so that the final statistics have fresh extremes."""
        final, progress = settings_of(model), self._supervisor.progress
        count = min(final.samples, _CLOUDS[model.system.is_costly])
        # The others are served by the ends of this sample, and later by those of the final one.
        tails = {level: min(level, 1 - level) for level in final.quantiles}
        levels = [
            q for q, tail in tails.items() if not tail * count < FEW_PAST <= tail * final.samples
        ]
        seed = final.seed + 1 + len(self._plan.history)
        settings = Settings(count, seed, final.method, levels, final.thresholds, is_final=False)
        with progress.phase("statistics"):
            sampled = shared_samples(model, settings, self._world, progress)
        chosen = self._on_root(extremes.choose, sampled, len(self._plan.draws))
        needed = slice(0 if self._plan.proofs else None)  # the measured errors have passed before
        special = self._nodes.solved(chosen.points[needed], chosen.shares[needed])
        noise = np.sqrt(count / final.samples)
        return self._shortfall(model, special, sampled, noise), special.points

    def _sizes(self, model: ModelData) -> list[int]:
        """Falling by about a tenth."""
        least = min(max(self._plan.least, 1), model.size)
        sizes = np.ceil(model.size * 0.9 ** np.arange(60)).astype(int)
        return sorted({*sizes[sizes >= least].tolist(), least}, reverse=True)

    def _conclude(self, model: ModelData, shortfall: Shortfall, bracket: float) -> None:
        """Keep the fewest modes that do. `bracket` is the shortfall of the proved intervals."""
        plan = self._plan

        def ratio(size: int) -> float:
            proved = shortfall.proved(size) / max(bracket, 1) if bracket < _HOPELESS else 0.0
            return max(shortfall.measured(size) / plan.goal, proved)

        plan.size = self._on_root(fewest, ratio, self._sizes(model), 1.0)
        if quadrature := self.reductor.facts.get("quadrature"):
            if plan.size > 0.85 * model.size:  # not worth another fit
                plan.size = model.size
            else:
                plan.fineness = min(plan.fineness, quadrature["error"])
        is_eased = (plan.accuracies > (self._study.reduction.accuracy or np.inf)).any()
        plan.reason = "mesh" if is_eased else self.success

    def _eases_aim(self, model: ModelData) -> bool:
        """Once the model is costly, ease the aim to what the mesh error leaves worth pursuing."""
        plan = self._plan
        if plan.knows_mesh or model.size < _COSTLY_SIZE or not self._mesh_samples:
            return False
        if plan.accuracies.min() >= _LOOSEST / 10:  # a mesh would have to be useless
            return False
        plan.knows_mesh = True
        with self._supervisor.progress.phase("refinement"):
            model = mesh_check.with_mesh_error(self.reductor, model, self._mesh_samples, None)
        found = self._on_root(
            lambda: {
                each.index: each.mesh_size / (each.scale or np.inf)
                for each in self._shortfall(model).assessments(model.size)
            }
        )
        before, errors = plan.accuracies, np.zeros(len(plan.accuracies))
        errors[[*found]] = [*found.values()]
        eased = np.minimum(_BELOW * errors, _LOOSEST) * (before < _FAR_BELOW * errors)
        plan.accuracies = np.maximum(before, eased)
        if is_eased := bool((plan.accuracies > before).any()):
            plan.history.clear()
        return is_eased

    def _obstacle(self) -> str:
        """Why no further round would help; or ""."""
        plan = self._plan
        size, ratio, has_tails = plan.history[-1]
        if size >= self._cap and self._nodes.count >= min(_NODES_PER_LAST_MODE * size, size + 100):
            return "size"
        if plan.futile >= _MOST_FUTILE:
            return "rank"
        earlier = [
            each for each in plan.history if 0 < each[0] <= size / 4 and each[2] == has_tails
        ]
        if earlier and size >= 2 * _COSTLY_SIZE and ratio > 1:
            order = np.log(earlier[-1][1] / ratio + 1e-300) / np.log(size / earlier[-1][0])
            if order * np.log(3 * max(self._cap, MOST_MODES) / size) < np.log(ratio):
                return "stall"
        return "stall" if len(plan.history) >= _MOST_ROUNDS else ""

    def _grown(self, size: int, ratio: float, order: float = 0.0) -> int:
        """The modes that lessen the error so many times, if it falls with that power of them."""
        growth = ratio ** (1 / np.clip(order, *_ORDERS))
        growth = np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH[size > _COSTLY_SIZE + 8])
        return min(int(growth * size) + 2, self._cap)

    def _advance(
        self, model: ModelData, shortfall: Shortfall, ratio: float, special: np.ndarray
    ) -> None:
        """More modes, more nodes if those need them, and a finer quadrature if they do not help."""
        plan, nodes, quadrature = self._plan, self._nodes, self.reductor.facts.get("quadrature")
        is_exhausted, rank = model.size < plan.size, self.reductor.snapshots.span.size
        fewer, last = self._on_root(shortfall.measured, 2 * model.size // 3), plan.history[-1][1]
        order = np.log((fewer + 1e-300) / (last + 1e-300)) / np.log(1.5)
        plan.size = max(self._grown(model.size, ratio, order), plan.size)
        if quadrature and (is_exhausted or order < 0.5):
            plan.fineness = min(plan.fineness, quadrature["error"]) / 3
        per_mode = _NODES_PER_LAST_MODE if model.size == self._cap else _NODES_PER_MODE
        wanted = min(int(per_mode * plan.size), plan.size + 100)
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
        ratio = self._on_root(shortfall.measured, model.size)
        if ratio <= _ACCEPTED and (plan.reason or self._on_root(shortfall.proved, model.size) <= 1):
            return None
        if ratio > _ACCEPTED and model.metadata.get("interpolation_dominates"):
            self._give_up(model, ratio, "interpolation")
            return None
        rank, rows = (
            self.reductor.snapshots.span.size,
            self._on_root(shortfall.worst_points, _WORST),
        )
        if plan.attempts < _MOST_ATTEMPTS:
            self._nodes.solved(comparison.points[rows], comparison.shares[rows])
        is_futile = (
            plan.attempts and self.reductor.snapshots.span.size == rank and model.size < plan.least
        )
        if plan.attempts >= _MOST_ATTEMPTS or is_futile:
            self._give_up(model, ratio, "rank" if is_futile else "stall")
            return None
        self._supervisor.progress.say(
            f"the full solves show {ratio:.2g} times the error that is allowed, so the worst of "
            "them join the nodes"
            if ratio > _ACCEPTED
            else "the bounds leave a small probability open, so the model grows"
        )
        self._nodes.learn_special(comparison.points[rows])
        self._nodes.learn_special(self._on_root(shortfall.undecided, _WORST))
        plan.goal *= 0.75 ** bool(plan.reason)
        plan.least = min(max(int(1.15 * model.size) + 1, plan.least), self._cap)
        plan.size = self._grown(model.size, max(ratio / plan.goal, 1.0))
        plan.attempts, plan.reason, plan.futile, plan.proofs = plan.attempts + 1, "", 0, 0
        return self._go_on()

    def _give_up(self, model: ModelData, ratio: float, reason: str) -> None:
        """The model stands, and says why, if it misses an aim that its rounds took for met."""
        if ratio > 1 and self._plan.reason == self.success:
            model.metadata["stop_reason"] = self.reductor.facts["stop_reason"] = reason


class ToAccuracy(_Rounds):
    """That of a study with `reduction.accuracy`."""

    success = "accuracy"

    def first(self) -> ModelData:
        plan, tolerance = self._plan, self._study.reduction.tolerance
        if not plan.size:
            first = int(np.clip(self.reductor.full.parameters.dimension, *_FIRST_SIZES))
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
        return self.reductor.reduce()

    def better(self, model: ModelData, sampled: Sampled | None) -> ModelData | None:
        has_rare = self._on_root(lambda: bool(sampled and sampled.searches))
        return super().better(model, sampled) if has_rare and model.size < self._cap else None


def course_of(reductor: Reductor[Any], mesh_samples: int) -> Course:
    study = reductor.study
    if study.reduction.accuracy is not None:
        return ToAccuracy(reductor, mesh_samples)
    if study.statistics.thresholds and study.statistics.samples and study.validation.samples:
        return ToSmallProbabilities(reductor, mesh_samples)
    return Course(reductor)
