"""From a full model to a reduced one. Each class of problem has a `Reductor`; see `classes`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np

from wrom_hpc.full.lifted import LiftedModel
from wrom_hpc.offline.causes import with_cause
from wrom_hpc.online.data import ModelData
from wrom_hpc.problems.formulation import Formulation
from wrom_hpc.reduction.greedy import Errors, Greedy, greedy_weights
from wrom_hpc.reduction.pod import weighted_pod
from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.reduction.training import Predictor, Training
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.sampling import TrainingSet
from wrom_hpc.study import Study

Full = TypeVar("Full", bound=LiftedModel)
# A step that improves a model. One that fails costs only itself.
Step = Callable[[ModelData], ModelData]


class Reductor(ABC, Generic[Full]):
    """Everything is collective.

    Attributes:
        points, weights: those that the study's method trains on. A greedy starts at the mode.
        facts: its part of summary.json.
        modes, basis: after `reduce`, (N, r) in the snapshots' span, and (N, n).
    """

    def __init__(
        self, full: Full, study: Study, training_set: TrainingSet, supervisor: Supervisor
    ) -> None:
        self.full = full
        self.study = study
        self.training_set = training_set
        self.supervisor = supervisor
        self.points, self.weights = training_set.nodes, training_set.weights
        if study.reduction.method == "greedy":
            weights = greedy_weights(
                full.parameters.log_density(self.points), study.reduction.weight
            )
            self.points = np.vstack([full.parameters.mode, self.points])
            self.weights = np.append(0.0, weights)
        self.predictor = self.new_predictor() if study.solver.recycle else Predictor()
        self.snapshots = Snapshots(full, self._share * study.solver.tolerance)
        self.facts: dict[str, Any] = {"training_size": len(training_set.weights)}

    @staticmethod
    @abstractmethod
    def check(study: Study, problem: Formulation) -> None:
        """Before the assembly: refuse what this class cannot do."""

    @staticmethod
    def proves(study: Study) -> bool:
        """Whether the model gets an error bound, which the full model must then be built for."""
        return False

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

    def diagnosed(self, model: ModelData) -> ModelData:
        """With what its warnings need to name the right cause, after new full solves."""
        return with_cause(self.full, self.basis, model)

    def adjoints(self) -> Iterator[Reductor[Any]]:
        """Those of the dual problems that its steps will reduce."""
        return iter(())

    def reduce(self) -> ModelData:
        """The basis by the study's method, and the model on it."""
        self.modes = self._by_pod() if self.study.reduction.method == "pod" else self._by_greedy()
        self.predictor.rest()
        self.basis = self.modes @ self.snapshots.span.vectors
        self.facts["snapshot_rank"] = self.snapshots.span.size
        return self._project()

    def release(self) -> None:
        """Free the snapshots, once the last full solve that takes a guess from them is done."""
        del self.snapshots, self.predictor

    @contextmanager
    def _counting(self) -> Iterator[None]:
        """Put the solves that this launch spends in the block among the facts."""
        solves, iterations, team = self.snapshots.solves, self.full.work()[1], self.full.space.team
        yield
        spent = (self.full.work()[1] - iterations) * (team.comm.rank == 0)
        self.facts |= {
            "truth_solves": self.snapshots.solves - solves,
            "iterations": team.world.allreduce(spent),
        }

    def _train(self, training: Training) -> None:
        self.supervisor.restore("snapshots", training)
        with self._counting():
            self.supervisor.complete("snapshots", training)
        say = self.supervisor.progress.say
        if failed := self.snapshots.failed.sum():
            say(f"snapshots: {failed:,} nodes have no stable solution")
        say(
            f"snapshots: {training.total:,} nodes took {self.facts['truth_solves']:,} solves, "
            f"and span {self.snapshots.span.size} dimensions"
        )

    def _by_pod(self) -> np.ndarray:
        self._train(training := Training(self.snapshots, self.predictor, self.points, self.weights))
        limits = (
            self.study.solver.tolerance,
            self.study.reduction.size,
            self.study.reduction.tolerance,
        )
        with self.supervisor.progress.phase("pod"):
            pod = weighted_pod(
                self.full.space, self.snapshots.span.vectors, training.operator, *limits
            )
        self.facts |= {"eigenvalues": pod.eigenvalues.tolist(), "stop_reason": pod.stop_reason}
        return pod.modes

    def _new_greedy(self, errors: Errors) -> Greedy:
        limits = self.study.reduction.size, self.study.reduction.tolerance
        return Greedy(self.snapshots, self.predictor, errors, self.points, self.weights, *limits)

    def _by_greedy(self) -> np.ndarray:
        greedy = self._greedy()
        self.facts |= {
            "eigenvalues": [],
            "estimates": greedy.estimates,
            "stop_reason": greedy.stop_reason,
        }
        self.facts["chosen_points"] = greedy.chosen_points.tolist()
        return greedy.modes
