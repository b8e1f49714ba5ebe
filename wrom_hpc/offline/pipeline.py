"""From a study's problem to its reduced model: the offline phase, stage by stage."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.reduction.greedy import Greedy
from wrom_hpc.reduction.pod import weighted_pod
from wrom_hpc.reduction.projection import project
from wrom_hpc.reduction.residual import Certification, ResidualTable
from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.reduction.validation import Validator
from wrom_hpc.runtime.progress import Progress
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.sampling import TrainingSet
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study import Study

_STOPS = {
    "size": "the size asked for",
    "tolerance": "the tolerance is met",
    "rank": "the snapshots span no more, to solver.tolerance",
    "exhaustion": "the training set is exhausted, as no node adds anything",
}


@dataclass(frozen=True)
class _Reduced:
    """A basis, (N, n), with what later stages can reuse, and its part of summary.json."""

    basis: np.ndarray
    approximate: Callable[[np.ndarray], np.ndarray]
    table: ResidualTable | None
    facts: dict[str, Any]


class Pipeline:
    """The stages of one run. All methods are collective."""

    def __init__(
        self, study: Study, truth: Truth, supervisor: Supervisor, progress: Progress
    ) -> None:
        self._study, self._truth = study, truth
        self._supervisor, self._progress = supervisor, progress

    def _complete(self, stage: str, work: Snapshots | Greedy | Validator) -> dict[str, int]:
        """Finish `work`, and count the solves that this process spent on it."""
        solver, team = self._truth.solver, self._truth.team
        self._supervisor.restore(stage, work)
        solves, iterations = work.solves, solver.iterations
        self._supervisor.complete(stage, work)
        spent = (solver.iterations - iterations) * (team.comm.rank == 0)
        return {"truth_solves": work.solves - solves, "iterations": team.world.allreduce(spent)}

    def _pod(self, training_set: TrainingSet) -> _Reduced:
        truth, solver, reduction = self._truth, self._study.solver, self._study.reduction
        snapshots = Snapshots(truth, training_set, solver.tolerance, solver.recycle)
        facts: dict[str, Any] = self._complete("snapshots", snapshots)
        self._progress.say(
            f"snapshots: {snapshots.total:,} nodes took {facts['truth_solves']:,} solves, "
            f"and span {snapshots.span.size} dimensions"
        )
        with self._progress.phase("pod"):
            modes = weighted_pod(
                truth, snapshots.span.vectors, snapshots.operator, solver.tolerance, reduction
            )
        table = None
        if reduction.certify:
            certification = Certification(truth, modes.basis)
            self._supervisor.restore("certificate", certification)
            self._supervisor.complete("certificate", certification)
            table = certification.table
        facts["snapshot_rank"] = snapshots.span.size
        facts["eigenvalues"] = modes.eigenvalues.tolist()
        facts["stop_reason"] = modes.stop_reason
        return _Reduced(modes.basis, snapshots.approximate, table, facts)

    def _greedy(self, training_set: TrainingSet) -> _Reduced:
        greedy = Greedy(self._truth, training_set.nodes, self._study.solver, self._study.reduction)
        facts: dict[str, Any] = self._complete("greedy", greedy)
        facts["snapshot_rank"] = len(greedy.basis)
        facts["eigenvalues"] = []
        facts["estimates"] = greedy.estimates
        facts["chosen_points"] = greedy.chosen_points.tolist()
        facts["stop_reason"] = greedy.stop_reason
        return _Reduced(greedy.basis, greedy.approximate, greedy.table, facts)

    def build(self, training_set: TrainingSet) -> tuple[np.ndarray, ModelData, dict[str, Any]]:
        """The basis, the model with its bound and its validation, and facts for the summary."""
        study, truth = self._study, self._truth
        reduction = (self._pod if study.reduction.method == "pod" else self._greedy)(training_set)
        basis, facts = reduction.basis, reduction.facts
        self._progress.say(f"basis: {len(basis)} modes; {_STOPS[facts['stop_reason']]}")
        with self._progress.phase("projection"):
            model = project(truth, basis)
        if reduction.table is not None:
            with self._progress.phase("certificate"):
                model = replace(model, certificate=reduction.table.certificate(len(basis)))
        facts["validation_solves"] = 0
        if study.validation.samples:
            validator = Validator(
                truth, basis, model, reduction.approximate, study.validation, study.solver.tolerance
            )
            facts["validation_solves"] = self._complete("validation", validator)["truth_solves"]
            model = replace(model, validation=validator.result())
        self._supervisor.stop_if_asked()
        return basis, model, facts
