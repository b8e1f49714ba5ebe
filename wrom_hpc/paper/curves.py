"""The errors of the paper's methods against the basis size, on common validation draws."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from wrom_hpc.errors import WromWarning
from wrom_hpc.paper.experiments import SIZE, TOLERANCE, Case, Curve, Method
from wrom_hpc.problems.assembly import assemble
from wrom_hpc.problems.build import build_problem
from wrom_hpc.reduction.greedy import Greedy
from wrom_hpc.reduction.pod import spectrum, weighted_pod
from wrom_hpc.reduction.projection import project
from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.reduction.validation import ErrorMeter, draws, solve_in_full
from wrom_hpc.runtime.collective import on_root
from wrom_hpc.runtime.team import Team
from wrom_hpc.runtime.work import finish
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study import Study

_SEED = 1
_BATCH = 8


def _basis(truth: Truth, study: Study, signed: bool) -> tuple[np.ndarray, int]:
    """A method's basis, and the size of its training set."""
    with warnings.catch_warnings():
        # Rules that miss the distribution are the very subject of the comparison.
        warnings.simplefilter("ignore", WromWarning)
        training_set = study.training_set(truth.parameters)
    nodes = len(training_set.weights)
    if study.reduction.method == "greedy":
        finish(greedy := Greedy(truth, training_set.nodes, study.solver, study.reduction))
        return greedy.basis.copy(), nodes
    finish(snapshots := Snapshots(truth, training_set, TOLERANCE, recycle=True))
    span, operator = snapshots.span.vectors, snapshots.operator
    if signed:
        values, vectors = on_root(truth.comm, lambda: spectrum(operator, TOLERANCE))
        return vectors[np.argsort(-values)[:SIZE]] @ span, nodes
    return weighted_pod(truth, span, operator, TOLERANCE, study.reduction).basis, nodes


def error_curves(
    case: Case, methods: Sequence[Method], cells: int, samples: int, comm: Any
) -> dict[Method, Curve]:
    """Train each method, and measure all on the same `samples` full solves. Collective."""
    studies = [method.study(case, cells) for method in methods]
    problem, parameters = build_problem(studies[0], comm)
    truth = Truth(assemble(problem, parameters.names), parameters, Team(comm))
    trained = [_basis(truth, s, m.signed) for s, m in zip(studies, methods, strict=True)]
    meters = [ErrorMeter(truth, basis, project(truth, basis)) for basis, _ in trained]
    sums = [np.zeros((2, len(basis))) for basis, _ in trained]
    indices, points = np.arange(samples), draws(truth, samples, _SEED)
    for batch in np.split(indices, indices[_BATCH::_BATCH]):
        own, solutions = points[batch], np.zeros((len(batch), truth.size))
        for part, systems, _ in solve_in_full(truth, batch, own, solutions, TOLERANCE):
            for meter, running in zip(meters, sums, strict=True):
                errors, energies = meter.errors(own[part], systems, solutions[part]).transpose(
                    1, 0, 2
                )
                running += [(errors**2).sum(axis=0), energies.sum(axis=0)]
    return {
        method: Curve(nodes, *(running / samples))
        for method, (_, nodes), running in zip(methods, trained, sums, strict=True)
    }
