"""The reductor of problems with terms that are not affine: hyper-reduction, and an indicator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.findings import doubt
from wrom_hpc.full.nonaffine import NonAffineModel, NonlinearModel
from wrom_hpc.hyperreduction.candidates import quadrature_of
from wrom_hpc.hyperreduction.decay import decay_of
from wrom_hpc.hyperreduction.fitting import Fitting
from wrom_hpc.hyperreduction.guessing import RoughModel
from wrom_hpc.offline.reductor import Reductor, Step
from wrom_hpc.online.data import ModelData
from wrom_hpc.problems.formulation import Formulation
from wrom_hpc.reduction.greedy import Distances, Greedy, greedy_label
from wrom_hpc.reduction.training import Predictor, Training, shuffled
from wrom_hpc.reduction.validation import draws, model_guesses, outputs_or_nan
from wrom_hpc.runtime.collective import on_root
from wrom_hpc.runtime.work import finish
from wrom_hpc.study import Study

_STARTS = 12  # draws at which the start of time is varied
_SPECIAL = 80  # such nodes, the latest, lead those that a quadrature is fitted to


class QuadratureReductor(Reductor[NonAffineModel]):
    @staticmethod
    def check(study: Study, problem: Formulation) -> None:
        if study.reduction.duals and problem.nonaffine:
            raise InputError(
                f"{study.label}: reduction.duals is for affine problems, and "
                f"problem.{problem.nonaffine.terms[0].key} is not affine; remove it"
            )

    def new_predictor(self) -> Predictor:
        return RoughModel(self.full)

    @property
    def _wanted(self) -> np.ndarray:
        """The weights, but with the point at which a greedy starts."""
        weights = self.recipe.weights
        return np.append(1.0, weights[1:]) if self.study.reduction.method == "greedy" else weights

    def _greedy(self) -> Greedy:
        """Every node is solved, as there is no cheap residual to choose nodes by."""
        self._train(
            Training(self.snapshots, self.predictor, self.recipe.points, self._wanted, greedy_label)
        )
        with self.supervisor.progress.phase("greedy"):
            finish(greedy := self._new_greedy(Distances()))
        return greedy

    def _project(self) -> ModelData:
        snapshots, progress, recipe = self.snapshots, self.supervisor.progress, self.recipe
        order = shuffled(np.flatnonzero(self._wanted))
        rows = snapshots.rows_of(recipe.points[order])
        order, rows = order[~snapshots.failed[rows]], rows[~snapshots.failed[rows]]
        points, coordinates = snapshots.points[rows], snapshots.coordinates[rows]
        weights = recipe.weights[order]
        first = np.argsort(
            order < len(recipe.points) - min(recipe.special, _SPECIAL), kind="stable"
        )
        if len(self.modes) >= self.may_grow_below:  # the fit needs their memory
            self.release()
        del snapshots
        with progress.phase("quadrature"):
            decay = on_root(
                self.full.space.team.world, lambda: decay_of(coordinates, weights, self.modes)
            )
            states = points[first], coordinates[first] @ self.modes.T
            fitting = Fitting(self.full, self.basis, decay, *states, recipe.fineness)
        self.supervisor.finish("quadrature", fitting)
        model, own = fitting.model, quadrature_of(fitting.model).quadrature
        self.facts["quadrature"] = {"points": own.count, "error": own.error}
        indicator = decay.indicator(own.error * own.scale / (decay.scale or 1.0))
        return replace(model, estimator=indicator if self.study.reduction.certify else None)

    def guesses(self, model: ModelData, points: np.ndarray) -> np.ndarray:
        return model_guesses(self.full.space, self.basis, model, points)


class NonlinearReductor(QuadratureReductor):
    """It also finds out why solves fail, and whether the stable state is the only one."""

    full: NonlinearModel

    def steps(self) -> dict[str, Step]:
        return {"uniqueness": self._if_unique} if self.study.validation.samples else {}

    def _if_unique(self, model: ModelData) -> ModelData:
        full, team, tolerance = self.full, self.full.space.team, self.study.solver.tolerance
        points = draws(
            full, min(_STARTS, self.study.validation.samples), self.study.validation.seed
        )
        own = points[team.group :: team.groups]
        count = team.together(lambda: sum(full.depends_on_start(each, tolerance) for each in own))
        if count := team.world.allreduce(count * (team.comm.rank == 0)):
            doubt(
                f"the problem has several stable states: at {count} of {len(points)} draws, a "
                "start from the least boundary value leads to another one than a start from the "
                "largest. Which is reached depends on the initial state and the capacity, which a "
                "steady study does not give, so the statistics hold for only one such choice; "
                "narrow the parameters' bounds to where the state is unique"
            )
        return model

    def diagnosed(self, model: ModelData) -> ModelData:
        full, checks, model = self.full, model.checks, super().diagnosed(model)
        if checks is None or not len(points := checks.points[np.isnan(checks.outputs).any(axis=1)]):
            return model
        full.obstacle = ""
        outputs_or_nan(
            full, points[:1], np.zeros((1, full.space.size)), self.study.solver.tolerance
        )
        return replace(
            model,
            metadata=model.metadata | {"undefined_term": full.space.team.agree(full.obstacle)},
        )
