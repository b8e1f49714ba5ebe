"""The reductor of affine problems: Galerkin projection, the residual's bound, and dual bases."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.full.affine import AffineModel
from wrom_hpc.galerkin.bounds import Bounds, certified
from wrom_hpc.galerkin.projection import project
from wrom_hpc.galerkin.recycling import Recycler
from wrom_hpc.galerkin.residual import ResidualTable
from wrom_hpc.offline.memory import check_bound_cost
from wrom_hpc.offline.reductor import Reductor, Step
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.outputs import Corrected
from wrom_hpc.problems.formulation import Formulation
from wrom_hpc.reading.text import listing, show, suggestion
from wrom_hpc.reduction.greedy import Greedy
from wrom_hpc.reduction.training import Predictor
from wrom_hpc.study import Study

# The share of the tolerance for the greedy's snapshots. The rest is room for the bound's
# overestimate, so that it is small at the points already chosen.
_GREEDY_SHARE = 2 / 3


class AffineReductor(Reductor[AffineModel]):
    _table: ResidualTable | None = None  # the greedy's

    @staticmethod
    def check(study: Study, problem: Formulation) -> None:
        for name in (name for name in study.reduction.duals or () if name not in problem.outputs):
            raise InputError(
                f"{study.label}: reduction.duals: no output {show(name)}; there are "
                f"{listing([*problem.outputs]) or 'none'}{suggestion(name, problem.outputs)}"
            )
        check_bound_cost(study, problem)

    @staticmethod
    def proves(study: Study) -> bool:
        return study.reduction.certify

    def examine(self) -> None:
        if not self.proves(self.study):
            return
        progress, assembled = self.supervisor.progress, self.full.discretisation
        with progress.phase("certificate"):
            coercivity = self.full.operator.energy.coercivity  # it refuses a bad inner product
        if not coercivity.rigorous and assembled.advects and not assembled.problem.exact:
            progress.say(
                "the problem is not proved coercive, as where the velocity enters through a free "
                "boundary, spreads out, or varies within a cell; so the error bound is an indicator"
            )

    @property
    def stage(self) -> str:
        return "greedy" if self.study.reduction.method == "greedy" else super().stage

    @property
    def _share(self) -> float:
        return _GREEDY_SHARE if self.study.reduction.method == "greedy" else super()._share

    def new_predictor(self) -> Predictor:
        return Recycler(self.full)

    def _greedy(self) -> Greedy:
        with self.supervisor.progress.phase("greedy"):
            greedy = self._new_greedy(bounds := Bounds(self.full))
        self._complete(greedy, "greedy")
        self._table = bounds.table
        return greedy

    def _project(self) -> ModelData:
        with self.supervisor.progress.phase("projection"):
            return project(self.full, self.basis)

    def guesses(self, model: ModelData, points: np.ndarray) -> np.ndarray:
        return self.predictor.guesses(self.snapshots, points)

    def steps(self) -> dict[str, Step]:
        steps: dict[str, Step] = {"certificate": self._certified} if self.proves(self.study) else {}
        return steps | ({"duals": self._corrected} if self.study.reduction.duals else {})

    def improved(self, model: ModelData) -> ModelData:
        for name, step in self.steps().items():
            with self.supervisor.progress.phase(name):
                model = step(model)
        return model

    def _certified(self, model: ModelData) -> ModelData:
        return certified(self.full, self.basis, model, self._table, self.supervisor)

    def adjoints(self) -> Iterator[AffineReductor]:
        for name in dict.fromkeys(self.study.reduction.duals or ()):
            own = self.supervisor.within(f"dual{self.full.output_names.index(name)}_")
            yield AffineReductor(self.full.adjoint(name), self.study, self.training_set, own)

    def _corrected(self, model: ModelData) -> ModelData:
        """Each dual problem is reduced by the study's own method."""
        full, outputs = self.full, dict[str, Any](model.outputs)
        for name, adjoint in zip(
            dict.fromkeys(self.study.reduction.duals or ()), self.adjoints(), strict=True
        ):
            dual, bound = adjoint.reduce(self.recipe), None
            self.supervisor.progress.say(f"dual of {show(name)}: {dual.size} modes")
            if model.estimator:
                bound = adjoint._certified(dual).estimator
            coupling = full.operator.terms.project(self.basis, adjoint.basis)[0]
            loads = full.space.products(full.lifting.loads, adjoint.basis)
            table = getattr(bound, "certificate", None)
            outputs[name] = Corrected(outputs[name], dual.system.affine, coupling, loads, table)
        return replace(model, outputs=outputs)
