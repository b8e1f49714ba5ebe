"""A run's statistics: the ranks share the samples, and the extreme ones are solved in full."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py.util import pkl5

from wrom_hpc.online.data import Checks, ModelData
from wrom_hpc.online.uncertainty import extremes
from wrom_hpc.online.uncertainty.draws import replicate_sizes
from wrom_hpc.online.uncertainty.replicates import Replicate, sample, settings_of, sobol_sizes
from wrom_hpc.reduction.checks import Checker, with_cause
from wrom_hpc.runtime.collective import collectively, on_root
from wrom_hpc.runtime.progress import Progress
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study import Study

_WORTH_A_WORD = 20.0  # seconds


def shared_samples(model: ModelData, world: Any, progress: Progress) -> list[Replicate]:
    """The replicates, on the first rank alone. Collective."""
    settings, replicates = settings_of(model), list[Replicate]()
    count = len(replicate_sizes(settings.samples))
    mine = range(count * world.rank // world.size, count * (world.rank + 1) // world.size)
    with collectively(world):
        started = time.perf_counter()
        for replicate in sample(model, settings, mine):
            replicates.append(replicate)
            if len(replicates) == 2:  # the first has paid for imports and compilation
                _say_cost(model, (time.perf_counter() - started) * len(mine), progress)
            started = time.perf_counter()
    return [each for share in pkl5.Intracomm(world).gather(replicates) or [] for each in share]


def _say_cost(model: ModelData, seconds: float, progress: Progress) -> None:
    if seconds > _WORTH_A_WORD:
        samples, groups = settings_of(model).samples, len(model.parameters.groups)
        solves = samples + (groups + 1) * sum(sobol_sizes(samples, model))
        progress.say(
            f"statistics: {solves:,} solves with {model.operator.shape[1]} modes take about "
            f"{seconds:.0f} s; to shorten that, lower statistics.samples or reduction.size"
        )


def with_checks(
    study: Study,
    truth: Truth,
    basis: np.ndarray,
    model: ModelData,
    replicates: list[Replicate],
    supervisor: Supervisor,
) -> tuple[ModelData, Checks, int]:
    """The model with its extreme samples solved in full. Collective.

    It comes with those of them that the mesh check should take, and the solves that were spent.
    """
    chosen = on_root(
        truth.team.world,
        lambda: extremes.choose(model, settings_of(model), replicates, study.validation.samples),
    )
    checker = Checker(truth, basis, model, chosen.points, study.solver.tolerance)
    supervisor.restore("extremes", checker)
    supervisor.complete("extremes", checker, phase="validation")
    checks = Checks(chosen.points, checker.outputs, chosen.shares)
    for_mesh = checks.subset(chosen.refines)
    model = with_cause(truth, basis, replace(model, checks=checks.after(model.checks)))
    return model, for_mesh, checker.solves
