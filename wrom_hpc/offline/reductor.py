"""From a full model to a reduced one. Each class of problem has a `Reductor`; see `classes`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from wrom_hpc.full.lifted import LiftedModel
from wrom_hpc.offline.causes import with_cause
from wrom_hpc.online.data import ModelData
from wrom_hpc.problems.formulation import Formulation
from wrom_hpc.reduction.greedy import Errors, Greedy, greedy_weights
from wrom_hpc.reduction.pod import weighted_pod
from wrom_hpc.reduction.probing import Probing
from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.reduction.training import Predictor, Training
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.runtime.work import Work, finish
from wrom_hpc.sampling import ParameterSpace, TrainingSet
from wrom_hpc.study import Study

Full = TypeVar("Full", bound=LiftedModel)
# A step that improves a model. One that fails costs only itself.
Step = Callable[[ModelData], ModelData]


@dataclass(frozen=True, eq=False)
class Recipe:
    """What a basis is made from, and where it stops.

    Attributes:
        points, weights: those that the study's method trains on. A greedy starts at the first.
        special: how many of them, at the end, were chosen for a rare regime or a tail.
        fineness: the largest relative error of a quadrature.
    """

    points: np.ndarray
    weights: np.ndarray
    size: int | None
    tolerance: float | None
    special: int = 0
    fineness: float = 1.0

    @classmethod
    def of(cls, study: Study, parameters: ParameterSpace, nodes: TrainingSet) -> Recipe:
        points, weights = nodes.nodes, nodes.weights
        if study.reduction.method == "greedy":
            weights = greedy_weights(parameters.log_density(points), study.reduction.weight)
            points, weights = np.vstack([parameters.mode, points]), np.append(0.0, weights)
        return cls(points, weights, study.reduction.size, study.reduction.tolerance)


class Reductor(ABC, Generic[Full]):
    """Everything is collective.

    Attributes:
        recipe: that of the last basis; at first the study's own.
        may_grow_below: another basis may follow one of fewer modes, so the snapshots must stay.
        facts: its part of summary.json.
        modes, basis: after `reduce`, (N, r) in the snapshots' span, and (N, n).
    """

    def __init__(
        self, full: Full, study: Study, training_set: TrainingSet, supervisor: Supervisor
    ) -> None:
        self.full = full
        self.study = study
        self.supervisor = supervisor
        self.train_on(training_set)
        self.may_grow_below, self._has_resumed = 0.0, False
        self.predictor = self.new_predictor() if study.solver.recycle else Predictor()
        self.snapshots = Snapshots(full, self._share * study.solver.tolerance)
        self.facts: dict[str, Any] = {"training_size": len(training_set.weights)}
        self.facts |= dict.fromkeys(["truth_solves", "iterations"], 0)
        self.facts |= dict.fromkeys(["validation_solves", "extreme_solves"], 0)

    def train_on(self, nodes: TrainingSet) -> None:
        self.training_set, self.recipe = nodes, Recipe.of(self.study, self.full.parameters, nodes)

    @property
    def skips_nodes(self) -> bool:
        """Whether a span that is rich enough spares the solve of a new node."""
        return self.predictor.choice > 1

    @staticmethod
    @abstractmethod
    def check(study: Study, problem: Formulation) -> None:
        """Before the assembly: refuse what this class cannot do."""

    @staticmethod
    def proves(study: Study) -> bool:
        """Whether the model gets an error bound, which the full model must then be built for."""
        return False

    @property
    def stage(self) -> str:
        """The name of the checkpoints that hold its snapshots."""
        return "snapshots"

    @property
    def _share(self) -> float:
        """That of the solver's tolerance which the snapshots get."""
        return self.predictor.margin

    @abstractmethod
    def new_predictor(self) -> Predictor: ...

    @abstractmethod
    def _greedy(self) -> Greedy:
        """One that is finished."""

    @abstractmethod
    def _project(self) -> ModelData: ...

    @abstractmethod
    def guesses(self, model: ModelData, points: np.ndarray) -> np.ndarray:
        """The best that it has, for validation's solves. Collective over a group."""

    def examine(self) -> None:
        """After the assembly, and before any snapshot: refuse what only the matrices show."""

    def steps(self) -> dict[str, Step]:
        """By name, what the study asks for beyond the projection."""
        return {}

    def improved(self, model: ModelData) -> ModelData:
        """After those of the steps that change its outputs or their bounds."""
        return model

    def diagnosed(self, model: ModelData) -> ModelData:
        """With what its warnings need to name the right cause, after new full solves."""
        return with_cause(self.full, self.basis, model)

    def adjoints(self) -> Iterator[Reductor[Any]]:
        """Those of the dual problems that its steps will reduce."""
        return iter(())

    def reduce(self, recipe: Recipe | None = None) -> ModelData:
        """The basis by the study's method, and the model on it."""
        self.recipe = recipe or self.recipe
        self.modes = self._by_pod() if self.study.reduction.method == "pod" else self._by_greedy()
        self.predictor.rest()
        self.basis = self.modes @ self.snapshots.span.vectors
        self.facts["snapshot_rank"] = self.snapshots.span.size
        return self._project()

    def probe(self, points: np.ndarray, most: int | None = None) -> np.ndarray:
        """Make snapshots of these points, or of the `most` novel ones, and give the outputs."""
        self._pass(probing := Probing(self.snapshots, self.predictor, points, most))
        return probing.outputs

    def release(self) -> None:
        """Free the snapshots, once the last full solve that takes a guess from them is done."""
        for name in "snapshots", "predictor":
            vars(self).pop(name, None)

    def _complete(self, work: Work, phase: str) -> None:
        """Do work on the snapshots, and count its solves. The first of a launch resumes them."""
        if not self._has_resumed:
            self.supervisor.restore(self.stage, work)
            self._has_resumed = True
        solves, iterations, team = self.snapshots.solves, self.full.work()[1], self.full.space.team
        self.supervisor.complete(self.stage, work, phase)
        spent = (self.full.work()[1] - iterations) * (team.comm.rank == 0)
        self.facts["truth_solves"] += self.snapshots.solves - solves
        self.facts["iterations"] += team.world.allreduce(spent)

    def _pass(self, training: Training) -> None:
        if self._has_resumed and training.is_known:  # so nothing is worth a checkpoint
            finish(training)
        else:
            self._complete(training, "snapshots")

    def _train(self, training: Training) -> None:
        self._pass(training)
        if self.study.reduction.accuracy is None:
            self.say_snapshots(training.total)

    def say_snapshots(self, nodes: int) -> None:
        say = self.supervisor.progress.say
        if failed := self.snapshots.failed.sum():
            say(f"snapshots: {failed:,} nodes have no stable solution")
        say(
            f"snapshots: {nodes:,} nodes took {self.facts['truth_solves']:,} solves, "
            f"and span {self.snapshots.span.size} dimensions"
        )

    def _by_pod(self) -> np.ndarray:
        own = self.recipe
        self._train(training := Training(self.snapshots, self.predictor, own.points, own.weights))
        limits = self.study.solver.tolerance, own.size, own.tolerance
        with self.supervisor.progress.phase("pod"):
            pod = weighted_pod(
                self.full.space, self.snapshots.span.vectors, training.operator, *limits
            )
        self.facts |= {"eigenvalues": pod.eigenvalues.tolist(), "stop_reason": pod.stop_reason}
        return pod.modes

    def _new_greedy(self, errors: Errors) -> Greedy:
        own = self.recipe
        given = own.points, own.weights, own.size, own.tolerance
        return Greedy(self.snapshots, self.predictor, errors, *given)

    def _by_greedy(self) -> np.ndarray:
        greedy = self._greedy()
        self.facts |= {
            "eigenvalues": [],
            "estimates": greedy.estimates,
            "stop_reason": greedy.stop_reason,
        }
        self.facts["chosen_points"] = greedy.chosen_points.tolist()
        return greedy.modes
