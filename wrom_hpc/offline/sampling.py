"""A run's draws: validation's, and the statistics', whose extreme ones are solved in full."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py.util import pkl5

from wrom_hpc.offline.reductor import Reductor
from wrom_hpc.online.data import Checks, ModelData
from wrom_hpc.online.uncertainty import extremes
from wrom_hpc.online.uncertainty.draws import replicate_sizes
from wrom_hpc.online.uncertainty.rare_events import rare_events
from wrom_hpc.online.uncertainty.replicates import (
    Replicate,
    Settings,
    sample,
    settings_of,
    sobol_sizes,
)
from wrom_hpc.online.uncertainty.sampled import Sampled
from wrom_hpc.online.uncertainty.searches import searched
from wrom_hpc.reduction.validation import Checker, Validator
from wrom_hpc.runtime.collective import collectively, on_root
from wrom_hpc.runtime.progress import Progress

_WORTH_A_WORD = 20.0  # seconds


def shared_samples(model: ModelData, settings: Settings, world: Any, progress: Progress) -> Sampled:
    """The first rank alone gets the samples and the searches. Collective."""
    replicates, count = list[Replicate](), len(replicate_sizes(settings.samples))
    mine = range(count * world.rank // world.size, count * (world.rank + 1) // world.size)
    with collectively(world):
        started = time.perf_counter()
        for replicate in sample(model, settings, mine):
            replicates.append(replicate)
            if len(replicates) == 2 and settings.is_final:  # the first has paid for compilation
                _say_cost(model, (time.perf_counter() - started) * len(mine), progress)
            started = time.perf_counter()
    replicates = _gathered(world, replicates)
    events = on_root(world, lambda: rare_events(model, settings, replicates))
    with collectively(world):
        own = [searched(model, settings, each) for each in events[world.rank :: world.size]]
    searches = sorted(_gathered(world, own), key=lambda each: events.index(each.event))
    return Sampled(model, settings, replicates, searches)


def _gathered(world: Any, items: list[Any]) -> list[Any]:
    return [each for share in pkl5.Intracomm(world).gather(items) or [] for each in share]


def _say_cost(model: ModelData, seconds: float, progress: Progress) -> None:
    if seconds > _WORTH_A_WORD:
        samples, groups = settings_of(model).samples, len(model.parameters.groups)
        solves = samples + (groups + 1) * sum(sobol_sizes(samples, model))
        progress.say(
            f"statistics: {solves:,} solves with {model.size} modes take about "
            f"{seconds:.0f} s; to shorten that, lower statistics.samples or reduction.size"
        )


def validated(reductor: Reductor[Any], model: ModelData, spent: int) -> ModelData:
    """The model with its errors at fresh draws, which follow those `spent`. Collective."""
    full, study, basis = reductor.full, reductor.study, reductor.basis
    settings = study.validation.samples, study.validation.seed, study.solver.tolerance
    validator = Validator(full, basis, model, partial(reductor.guesses, model), *settings, spent)
    reductor.supervisor.restore("validation", validator)
    before = validator.solves
    reductor.supervisor.complete("validation", validator)
    reductor.facts["validation_solves"] += validator.solves - before
    validation, checks = validator.results()
    return reductor.diagnosed(replace(model, validation=validation, checks=checks))


def with_checks(
    reductor: Reductor[Any], model: ModelData, sampled: Sampled
) -> tuple[ModelData, Checks]:
    """The model with its extreme samples solved in full, and those for the mesh check."""
    full, study = reductor.full, reductor.study
    chosen = on_root(
        full.space.team.world,
        lambda: extremes.choose(sampled, study.validation.samples),
    )
    guesses = partial(reductor.guesses, model)
    checker = Checker(full, chosen.points, guesses, study.solver.tolerance)
    reductor.supervisor.finish("extremes", checker, phase="validation")
    reductor.facts["extreme_solves"] += checker.solves
    checks = Checks(chosen.points, checker.outputs, chosen.shares)
    model = reductor.diagnosed(replace(model, checks=checks.after(model.checks)))
    return model, checks.subset(chosen.refines)
