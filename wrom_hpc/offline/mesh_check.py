"""Solving a few validation draws and extreme samples on finer meshes, for the mesh error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from wrom_hpc.errors import InputError, Interrupted, WromError
from wrom_hpc.findings import doubt
from wrom_hpc.full.lifted import LiftedModel
from wrom_hpc.offline.classes import class_of
from wrom_hpc.offline.reductor import Reductor
from wrom_hpc.online.data import Checks, ModelData
from wrom_hpc.online.uncertainty.assessment import MESH
from wrom_hpc.online.uncertainty.brink import brink_of
from wrom_hpc.online.uncertainty.mesh_error import is_noise, worst_errors
from wrom_hpc.problems.formulation import Formulation
from wrom_hpc.reduction.training import BATCH
from wrom_hpc.reduction.validation import draws, outputs_in_full, outputs_or_nan
from wrom_hpc.runtime.collective import on_root
from wrom_hpc.runtime.garbage import free_memory
from wrom_hpc.runtime.team import Team
from wrom_hpc.runtime.work import State
from wrom_hpc.study import Study

# Unasked, the mesh is refined while it has fewer dofs than the first. A second refinement, which
# measures the order, is made below the second. If the order may matter, it is also made up to the
# third over the cells' growth, since a dof costs more in 3-D.
_MOST_DOFS, _MOST_FOR_ORDER, _MOST_IF_IT_MATTERS = 200_000, 60_000, 600_000
_SAMPLES = 8
_EXTREMES = 2  # at most, for each of those draws
_CHANCE = 0.01  # that a share which the draws show is too large


def _growth(problem: Formulation) -> int:
    return 2 ** problem.space.mesh().topological_dimension


def _cells(problem: Formulation) -> int:
    mesh = problem.space.mesh()
    return mesh.comm.allreduce(mesh.cell_set.size * (mesh.layers - 1 if mesh.extruded else 1))


def plan(study: Study, problem: Formulation) -> tuple[int, str]:
    """How many draws to take; and if none, why not and how to ask."""
    asked, dofs = study.validation.mesh_samples, problem.space.dim() * _growth(problem)
    if problem.refined is None:
        reason = "the problem has no finer mesh; give its AffineProblem the argument `refined`"
        if asked:
            raise InputError(f"{study.label}: validation.mesh_samples: {reason}")
        return 0, reason
    ask = f"set validation.mesh_samples = {_SAMPLES}"
    if asked is None and dofs >= _MOST_DOFS:
        return 0, f"the finer mesh would have about {dofs:,} dofs; to measure it anyway, {ask}"
    count = min(_SAMPLES, study.validation.samples) if asked is None else asked
    return count, "" if count else f"no draws were asked for; {ask}"


class _Meshes:
    """The outputs on each mesh, as `Work`. The first group alone builds the finer ones.

    The first `count` points are typical draws, and the first `sampled` include the extreme ones.
    The others are those of the `Brink`.
    """

    def __init__(
        self, full: LiftedModel, model: ModelData, study: Study, asked: int, extremes: Checks | None
    ) -> None:
        self._full, self._model, self._tolerance = full, model, study.solver.tolerance
        self._problem, self._built = full.discretisation.problem, 0
        self.outputs, count = np.zeros((0, asked, len(model.output_names))), asked
        if (known := model.validation) is not None and study.validation.samples >= count:
            count = min(count, len(known.points))  # some may have had no solution
            self._points, self.outputs = known.points[:count], known.outputs[None, :count]
            share = len(known.points) / study.validation.samples
        else:
            self._points, share = draws(full, count, study.validation.seed), 1.0
        self.count, self.shares = count, np.full(count, share / count)
        if extremes is not None:
            self._add(extremes.subset(np.arange(len(extremes.points))[: _EXTREMES * asked]))
        self.sampled, team = len(self._points), full.space.team
        brink = on_root(team.world, lambda: brink_of(model))
        self._beside_edge = self.sampled + len(brink.multiples)
        if len(brink.points):
            guesses = np.zeros((len(brink.points), full.space.size))
            own = team.together(
                lambda: outputs_or_nan(full, brink.points, guesses, self._tolerance)
            )
            self._add(Checks(brink.points, team.agree(own), np.r_[brink.multiples, brink.shares]))
        self._twice = self._problem.space.dim() * _growth(self._problem) ** 2
        self.total = 3 if self._twice < _MOST_FOR_ORDER else 2

    def _add(self, more: Checks) -> None:
        self.shares = np.append(self.shares, more.shares)
        self._points = np.vstack([self._points, more.points])
        shape = len(self.outputs), *more.outputs.shape
        self.outputs = np.hstack([self.outputs, np.broadcast_to(more.outputs, shape)])

    def changed_failures(self) -> dict[str, float]:
        """How many samples at least have a solution on some meshes only, as the model's metadata.

        That is a share of all, or else a multiple of the failures or of the rest.
        """
        failed, count = np.asarray(np.isnan(self.outputs).any(axis=2)), self.count
        changes = self.shares * (failed != failed[0]).any(axis=0)
        typical, extreme, brink, far = np.split(changes, [count, self.sampled, self._beside_edge])
        share = far.max(initial=0.0)
        if seen := np.count_nonzero(typical):  # by Clopper and Pearson
            least = special.betaincinv(seen, count - seen + 1, _CHANCE) * self.shares[:count].sum()
            share = max(share, least)
        # The other points lie in nested tails, so the largest counts. The brink's are the surer.
        return {
            "failed_share_mesh_error": max(share, 0.0 if len(brink) else extreme.max(initial=0.0)),
            "failed_share_mesh_ratio": brink.max(initial=0.0),
        }

    def _order_matters(self) -> bool:
        """Whether, at the worst order, the errors on two meshes could be worth a warning."""
        model, values = self._model, self.outputs[:, : self.count]
        values = values[:, ~np.isnan(values).any(axis=(0, 2))]
        if self._twice * _growth(self._problem) >= _MOST_IF_IT_MATTERS or not values.size:
            return False
        spreads = (values[0] if model.validation is None else model.validation.outputs).std(axis=0)
        errors = np.sqrt(np.mean(worst_errors(values) ** 2, axis=0))
        return any(
            errors[index] > MESH.value * spreads[index]
            and not is_noise(model, index, values[0, 0, index], errors[index])
            for index in model.asked
        )

    def state(self) -> State:
        return State({"total": self.total}, {"points": self._points, "outputs": self.outputs})

    def restore(self, state: State) -> bool:
        if fits := np.array_equal(state.arrays["points"], self._points):
            self.outputs, self.total = state.arrays["outputs"], state.values["total"]
        return fits

    def _refine(self) -> None:
        coarse = self._problem
        assert coarse.refined is not None
        self._problem = fine = coarse.refined()
        self._built += 1
        if list(fine.outputs) != list(coarse.outputs):
            raise InputError("AffineProblem.refined gives a problem with other outputs")
        if not 0.6 < (ratio := _cells(fine) / _cells(coarse)) / _growth(coarse) < 1.7:
            raise InputError(
                f"AffineProblem.refined gives {ratio:.2g} times the cells, and not about "
                f"{_growth(coarse)} times"
            )

    def _solved(self) -> tuple[np.ndarray, bool]:
        """The outputs on the next mesh, and whether there is another."""
        while self._built < len(self.outputs):
            self._refine()
        team, rows = Team(self._full.space.team.comm), []
        full = class_of(self._problem).model.of(
            self._problem, self._full.parameters, team, proving=False
        )
        for start in (*range(0, self.count, BATCH), *range(self.count, len(self._points), BATCH)):
            if start < self.count:
                indices = np.arange(start, min(start + BATCH, self.count))
                points, solve = self._points[indices], partial(outputs_in_full, full, indices)
            else:
                points, solve = self._points[start : start + BATCH], partial(outputs_or_nan, full)
            rows.append(solve(points, np.zeros((len(points), full.space.size)), self._tolerance))
        return np.concatenate(rows), self._problem.refined is not None

    def steps(self) -> Iterator[int]:
        team = self._full.space.team
        while len(self.outputs) < self.total:
            found = team.together(lambda: (np.zeros(0), False) if team.group else self._solved())
            values, goes_on = team.agree(found)
            self.outputs = np.concatenate([self.outputs, values[None]])
            if len(self.outputs) == 2 and self._order_matters():
                self.total = 3
            self.total = self.total if goes_on else len(self.outputs)
            yield len(self.outputs)


def with_mesh_error(
    reductor: Reductor[Any], model: ModelData, count: int, extremes: Checks | None
) -> ModelData:
    """The model with its outputs on finer meshes. Collective.

    If a finer problem fails and nobody asked for it, the model gets a warning instead.
    """
    study, supervisor = reductor.study, reductor.supervisor
    meshes = _Meshes(reductor.full, model, study, count, extremes)
    supervisor.restore("refinement", meshes)
    try:
        supervisor.complete("refinement", meshes)
    except WromError as error:
        if study.validation.mesh_samples or isinstance(error, Interrupted):
            raise
        reason = f"the finer problem failed ({error}); validation.mesh_samples = 0 skips it"
        if len(meshes.outputs) < 2:
            doubt(f"the error that the mesh makes is not known: {reason}")
            return replace(model, metadata=model.metadata | {"no_mesh_error": reason})
    if model.system.may_run_away:
        model = replace(model, metadata=model.metadata | meshes.changed_failures())
    count, outputs = meshes.count, meshes.outputs[:, : meshes.sampled]
    typical, extreme = np.split(outputs, [count], axis=1)
    solved = np.isnan(outputs).sum(axis=(0, 2)) == 0
    del meshes
    free_memory(reductor.full.space.team.comm)
    if not solved[:count].any():
        reason = "none of its draws has a stable solution; raise validation.mesh_samples"
        return replace(model, metadata=model.metadata | {"no_mesh_error": reason})
    extreme = extreme[:, solved[count:]]
    return replace(
        model,
        mesh_outputs=typical[:, solved[:count]],
        mesh_extremes=extreme if extreme.size else None,
    )
