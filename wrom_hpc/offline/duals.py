"""Dual bases for the outputs that `reduction.duals` names, by the study's own method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.offline.bases import by_greedy, by_pod, certify
from wrom_hpc.online.coefficients import Coefficients
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.duals import Dual
from wrom_hpc.problems.affine import AffineProblem, background_of
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.reading.text import listing, show, suggestion
from wrom_hpc.reduction.outputs import corrected_fluxes
from wrom_hpc.reduction.projection import project
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.sampling import TrainingSet
from wrom_hpc.solvers.adjoint import adjoint
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study import Study


def check_duals(study: Study, problem: AffineProblem) -> None:
    start, known = f"{study.label}: reduction.duals", list(problem.outputs)
    for name in study.reduction.duals or ():
        if name not in known:
            raise InputError(
                f"{start}: no output {show(name)}; there are {listing(known) or 'none'}"
                f"{suggestion(name, known)}"
            )
        if pointwise := background_of(problem).pointwise:
            raise InputError(
                f"{start} is for affine problems, and problem.{pointwise.terms[0].key} is not "
                "affine; remove it"
            )


def with_duals(
    study: Study,
    truth: Truth,
    basis: np.ndarray,
    model: ModelData,
    training_set: TrainingSet,
    supervisor: Supervisor,
) -> ModelData:
    """Collective."""
    duals, discretisation = [], truth.discretisation
    for name in dict.fromkeys(study.reduction.duals or ()):
        index = model.output_names.index(name)
        sources = discretisation.outputs[index : index + 1] * truth.terms.free
        coefficients = Coefficients(truth.parameters.names, (Expression(1),))
        for flux, rows in zip(discretisation.fluxes.indices, corrected_fluxes(truth), strict=True):
            if flux == index:
                sources, coefficients = rows, truth.coefficients.operator
        problem, own = adjoint(truth, sources, coefficients), supervisor.within(f"dual{index}_")
        method = by_pod if study.reduction.method == "pod" else by_greedy
        reduced = method(study, problem, training_set, own)
        supervisor.progress.say(f"dual of {show(name)}: {len(reduced.basis)} modes")
        projected = project(problem, reduced.basis)
        duals.append(
            Dual(
                index,
                index in discretisation.fluxes.indices,
                projected.operator,
                projected.load,
                truth.terms.project(basis, reduced.basis)[0],
                total(truth.comm, truth.loads @ reduced.basis.T),
                certify(problem, reduced, projected, own) if model.certificate else None,
            )
        )
    return replace(model, duals=tuple(duals))
