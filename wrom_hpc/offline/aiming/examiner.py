"""Testing a round's model on full solves that it has not learned from. All is collective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from wrom_hpc.offline import mesh_check
from wrom_hpc.offline.aiming.aim import Aim, Shortfall
from wrom_hpc.offline.aiming.nodes import Nodes
from wrom_hpc.offline.aiming.plan import Plan
from wrom_hpc.offline.reductor import Reductor
from wrom_hpc.offline.sampling import shared_samples
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty import extremes
from wrom_hpc.online.uncertainty.model_error import Comparison
from wrom_hpc.online.uncertainty.rare_events import FEW_PAST
from wrom_hpc.online.uncertainty.replicates import Settings, settings_of
from wrom_hpc.runtime.collective import on_root

T = TypeVar("T")
_CLOUDS = 16_384, 4096  # the samples of a round, for a cheap model and for a costly one


class Examiner:
    def __init__(self, reductor: Reductor[Any], plan: Plan, nodes: Nodes) -> None:
        self._reductor, self._plan, self._nodes = reductor, plan, nodes
        self._progress, self._world = reductor.supervisor.progress, reductor.full.space.team.world
        self._noisy: ModelData | None = None

    def ask(self, function: Callable[..., T], *arguments: Any) -> T:
        """The first rank's answer, since it alone has the samples."""
        with self._progress.phase("statistics"):
            return on_root(self._world, lambda: function(*arguments))

    def with_noise(self, model: ModelData) -> ModelData:
        """That of the first model with any modes serves all rounds."""
        reductor, study = self._reductor, self._reductor.study
        if self._noisy is None or not self._noisy.size:
            with self._progress.phase("projection"):
                model = replace(model, metadata={"study": study.to_data()})
                self._noisy = reductor.full.with_noise(
                    reductor.basis, model, study.solver.tolerance
                )
        own = self._noisy
        return replace(model, metadata=own.metadata, resolution=own.resolution, scales=own.scales)

    def at_draws(self, model: ModelData) -> Shortfall:
        plan = self._plan
        self._nodes.hold_draws(model.size)
        return Shortfall(
            Aim(plan.accuracies), model, Comparison.at(model, plan.draws, plan.outputs, None)
        )

    def in_the_tails(self, model: ModelData) -> tuple[Shortfall, np.ndarray]:
        """Also at the extremes of a small sample, which are not those of the final statistics.

        They are returned too.
        """
        plan, final = self._plan, settings_of(model)
        count = min(final.samples, _CLOUDS[model.system.is_costly])
        # The others are served by the ends of this sample, and later by those of the final one.
        tails = {level: min(level, 1 - level) for level in final.quantiles}
        levels = [q for q, p in tails.items() if not p * count < FEW_PAST <= p * final.samples]
        seed = final.seed + 1 + len(plan.history)
        settings = Settings(count, seed, final.method, levels, final.thresholds, is_final=False)
        with self._progress.phase("statistics"):
            sampled = shared_samples(model, settings, self._world, self._progress)
        chosen = self.ask(extremes.choose, sampled, len(plan.draws))
        needed = slice(0 if plan.proofs else None)  # the measured errors have passed before
        checks = self._nodes.solved(chosen.points[needed], chosen.shares[needed])
        comparison = Comparison.at(model, plan.draws, plan.outputs, checks)
        noise = np.sqrt(count / final.samples)
        return Shortfall(Aim(plan.accuracies), model, comparison, sampled, noise), checks.points

    def mesh_errors(self, model: ModelData, samples: int) -> np.ndarray:
        """Each output's, as a share of its deviation."""
        with self._progress.phase("refinement"):
            model = mesh_check.with_mesh_error(self._reductor, model, samples, None)
        shortfall, errors = self.at_draws(model), np.zeros(len(model.outputs))
        for index, error in self.ask(shortfall.mesh_errors).items():
            errors[index] = error
        return errors
