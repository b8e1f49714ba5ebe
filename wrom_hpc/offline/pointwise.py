"""The basis and the model of a problem with pointwise terms."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.hyperreduction.fitting import Fitting
from wrom_hpc.hyperreduction.selection import decay_of, strong_greedy
from wrom_hpc.hyperreduction.snapshots import TrueSnapshots, guesses
from wrom_hpc.offline.bases import Reduced, complete_solves
from wrom_hpc.reduction.greedy import greedy_weights
from wrom_hpc.reduction.pod import SnapshotOperator, weighted_pod
from wrom_hpc.report.words import quadrature_in_words
from wrom_hpc.runtime.collective import on_root, total
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.sampling import TrainingSet
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study import Study


def _nodes(
    study: Study, truth: Truth, training_set: TrainingSet
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The points that count, shuffled, with weights and labels. A greedy starts at the mode."""
    nodes, weights, reduction = training_set.nodes, training_set.weights, study.reduction
    if reduction.method == "greedy":
        weights = greedy_weights(truth.parameters.log_density(nodes), reduction.weight)
    order = np.random.default_rng(0).permutation(np.flatnonzero(weights))
    nodes, weights, labels = nodes[order], weights[order], [f"training node {n + 1}" for n in order]
    if reduction.method == "pod":
        return nodes, weights, labels
    return np.vstack([truth.parameters.mode, nodes]), np.append(0.0, weights), ["the mode", *labels]


def by_quadrature(
    study: Study, truth: Truth, training_set: TrainingSet, supervisor: Supervisor
) -> Reduced:
    """Every node is solved, as there is no cheap residual to skip or to choose nodes by."""
    reduction, tolerance, world = study.reduction, study.solver.tolerance, truth.team.world
    nodes, weights, labels = _nodes(study, truth, training_set)
    snapshots = TrueSnapshots(truth, nodes, labels, study.solver)
    facts: dict[str, Any] = complete_solves("snapshots", snapshots, truth, supervisor)
    span, solved = snapshots.span.vectors, snapshots.solved
    if failed := len(nodes) - len(solved):
        supervisor.progress.say(f"snapshots: {failed:,} nodes have no stable solution")
    nodes, weights, coordinates = nodes[solved], weights[solved], snapshots.coordinates[solved]
    supervisor.progress.say(f"snapshots: {len(nodes):,} nodes span {len(span)} dimensions")
    facts["snapshot_rank"] = len(span)
    with supervisor.progress.phase(reduction.method):
        if reduction.method == "pod":
            operator = SnapshotOperator.empty().added(weights, coordinates)
            pod = weighted_pod(truth, span, operator, tolerance, reduction)
            basis, facts["stop_reason"] = pod.basis, pod.stop_reason
            modes = total(truth.comm, multiply(truth.norm, basis) @ span.T)
            facts["eigenvalues"] = pod.eigenvalues.tolist()
        else:
            choice = on_root(
                world, lambda: strong_greedy(coordinates, weights, reduction, tolerance)
            )
            modes, basis = choice.modes, choice.modes @ span
            facts |= {"stop_reason": choice.stop_reason, "eigenvalues": []}
            facts |= {"estimates": choice.estimates, "chosen_points": nodes[choice.chosen].tolist()}
        decay = on_root(world, lambda: decay_of(coordinates, weights, modes))
    del snapshots, span

    with supervisor.progress.phase("quadrature"):
        fitting = Fitting(truth, basis, decay, nodes, coordinates @ modes.T)
    supervisor.restore("quadrature", fitting)
    supervisor.complete("quadrature", fitting)
    model, quadrature = fitting.model, fitting.model.quadrature
    assert quadrature is not None
    supervisor.progress.say(f"quadrature: {quadrature_in_words(quadrature)}")
    facts["quadrature"] = {"points": quadrature.count, "error": quadrature.error}
    if reduction.certify:
        indicator = decay.indicator(quadrature.error * quadrature.scale / (decay.scale or 1.0))
        model = replace(model, quadrature=replace(quadrature, indicator=indicator))
    return Reduced(basis, partial(guesses, truth, model, basis), None, facts, model)
