"""A basis by the paper's weighted POD or weighted greedy, and its bound, with checkpoints."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wrom_hpc.hyperreduction.snapshots import TrueSnapshots
from wrom_hpc.online.certificate import Certificate
from wrom_hpc.online.data import ModelData
from wrom_hpc.reduction.gram import Gram
from wrom_hpc.reduction.greedy import Greedy
from wrom_hpc.reduction.outputs import flux_norms
from wrom_hpc.reduction.pod import weighted_pod
from wrom_hpc.reduction.residual import ACCURACY, Certification, ResidualTable
from wrom_hpc.reduction.rounding import rounding_allowances
from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.reduction.validation import Validator
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.sampling import TrainingSet
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study import Study


@dataclass(frozen=True)
class Reduced:
    """A basis, (N, n), with what later steps can reuse, and its part of summary.json.

    It comes with its `model` if that is more than a projection.
    """

    basis: np.ndarray
    approximate: Callable[[np.ndarray], np.ndarray]
    table: ResidualTable | None
    facts: dict[str, Any]
    model: ModelData | None = None


def complete_solves(
    stage: str,
    work: Snapshots | TrueSnapshots | Greedy | Validator,
    truth: Truth,
    supervisor: Supervisor,
) -> dict[str, int]:
    """Finish `work`, and count the solves that this launch spent on it. Collective."""
    supervisor.restore(stage, work)
    solves, iterations = work.solves, truth.solver.iterations
    supervisor.complete(stage, work)
    spent = (truth.solver.iterations - iterations) * (truth.comm.rank == 0)
    return {"truth_solves": work.solves - solves, "iterations": truth.team.world.allreduce(spent)}


def by_pod(
    study: Study, truth: Truth, training_set: TrainingSet, supervisor: Supervisor
) -> Reduced:
    solver = study.solver
    snapshots = Snapshots(truth, training_set, solver.tolerance, solver.recycle)
    facts: dict[str, Any] = complete_solves("snapshots", snapshots, truth, supervisor)
    supervisor.progress.say(
        f"snapshots: {snapshots.total:,} nodes took {facts['truth_solves']:,} solves, "
        f"and span {snapshots.span.size} dimensions"
    )
    with supervisor.progress.phase("pod"):
        span = snapshots.span.vectors
        modes = weighted_pod(truth, span, snapshots.operator, solver.tolerance, study.reduction)
    facts["snapshot_rank"] = snapshots.span.size
    facts["eigenvalues"] = modes.eigenvalues.tolist()
    facts["stop_reason"] = modes.stop_reason
    return Reduced(modes.basis, snapshots.approximate, None, facts)


def by_greedy(
    study: Study, truth: Truth, training_set: TrainingSet, supervisor: Supervisor
) -> Reduced:
    with supervisor.progress.phase("greedy"):
        greedy = Greedy(truth, training_set.nodes, study.solver, study.reduction)
    facts: dict[str, Any] = complete_solves("greedy", greedy, truth, supervisor)
    facts["snapshot_rank"] = len(greedy.basis)
    facts["eigenvalues"] = []
    facts["estimates"] = greedy.estimates
    facts["chosen_points"] = greedy.chosen_points.tolist()
    facts["stop_reason"] = greedy.stop_reason
    return Reduced(greedy.basis, greedy.approximate, greedy.table, facts)


def certify(
    truth: Truth, reduced: Reduced, model: ModelData, supervisor: Supervisor
) -> Certificate:
    """The error bound's data: the greedy's own, or quick ones if they do, or stable ones."""
    basis, table, certificate = reduced.basis, reduced.table, None
    dual = truth.dual_norm(ACCURACY) if table is None else table.dual
    if table is None and not dual.exact and len(basis):
        supervisor.restore("gram", gram := Gram(truth, basis, dual))
        supervisor.complete("gram", gram, phase="certificate")
        certificate = gram.certificate(model)
    if certificate is None:
        if table is None:
            supervisor.restore("certificate", certification := Certification(truth, basis, dual))
            supervisor.complete("certificate", certification)
            table = certification.table
        table.update(basis)
        table.close()
        certificate = table.certificate(len(basis))
    rounding = rounding_allowances(truth, basis, dual)
    return replace(certificate, rounding=rounding, flux_norms=flux_norms(truth, dual))
