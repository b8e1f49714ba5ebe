"""Solving a few validation draws and extreme samples on finer meshes, for the mesh error."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wrom_hpc.errors import InputError, Interrupted, WromError
from wrom_hpc.findings import doubt
from wrom_hpc.online.data import Checks, ModelData
from wrom_hpc.online.uncertainty.assessment import MESH
from wrom_hpc.online.uncertainty.mesh_error import is_noise, worst_errors
from wrom_hpc.problems.affine import AffineProblem
from wrom_hpc.problems.assembly import assemble
from wrom_hpc.problems.checks import check_problem
from wrom_hpc.reduction.checks import outputs_in_full
from wrom_hpc.reduction.outputs import full_outputs
from wrom_hpc.reduction.validation import BATCH, draws, solve_in_full
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.runtime.team import Team
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.study import Study

# Unasked, the mesh is refined while it has fewer dofs than the first. A second refinement, which
# measures the order, is made below the second. If the order may matter, it is also made up to the
# third over the cells' growth, since a dof costs more in 3-D.
_MOST_DOFS, _MOST_FOR_ORDER, _MOST_IF_IT_MATTERS = 200_000, 60_000, 600_000
_SAMPLES = 8
_EXTREMES = 2  # at most, for each of those draws


def _growth(problem: AffineProblem) -> int:
    return 2 ** problem.space.mesh().topological_dimension


def _cells(problem: AffineProblem) -> int:
    mesh = problem.space.mesh()
    return mesh.comm.allreduce(mesh.cell_set.size * (mesh.layers - 1 if mesh.extruded else 1))


def plan(study: Study, problem: AffineProblem) -> tuple[int, str]:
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


class _Levels:
    """The outputs on each mesh, as `Work`. The first group alone builds the finer ones."""

    def __init__(
        self, truth: Truth, model: ModelData, study: Study, asked: int, extremes: Checks | None
    ) -> None:
        self._truth, self._model, self._tolerance = truth, model, study.solver.tolerance
        self._is_users = study.problem is None or study.problem.kind == "python"
        self._problem, self._built = truth.discretisation.problem, 0
        self.outputs, count = np.zeros((0, asked, len(model.output_names))), asked
        if (known := model.validation) is not None and study.validation.samples >= count:
            count = min(count, len(known.points))  # some may have had no solution
            self._points, self.outputs = known.points[:count], known.outputs[None, :count]
        else:
            self._points = draws(truth, count, study.validation.seed)
        self.count, self.shares = count, np.full(count, 1 / count)
        if extremes is not None:
            extremes = extremes.subset(np.arange(len(extremes.points))[: _EXTREMES * asked])
            self.shares = np.append(self.shares, extremes.shares)
            self._points = np.vstack([self._points, extremes.points])
            shape = len(self.outputs), *extremes.outputs.shape
            self.outputs = np.hstack([self.outputs, np.broadcast_to(extremes.outputs, shape)])
        self._twice = self._problem.space.dim() * _growth(self._problem) ** 2
        self.total = 3 if self._twice < _MOST_FOR_ORDER else 2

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
        if self._is_users:
            check_problem(fine)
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
        parameters, rows = self._truth.parameters, []
        discretisation = assemble(self._problem, parameters.names)
        truth = Truth(discretisation, parameters, Team(self._truth.comm), proving=False)
        typical, extreme = np.split(self._points, [self.count])
        for start in range(0, len(typical), BATCH):
            points = typical[start : start + BATCH]
            indices, solutions = start + np.arange(len(points)), np.zeros((len(points), truth.size))
            for _ in solve_in_full(truth, indices, points, solutions, self._tolerance):
                pass
            rows.append(full_outputs(truth, points, solutions))
        for start in range(0, len(extreme), BATCH):
            points = extreme[start : start + BATCH]
            guesses = np.zeros((len(points), truth.size))
            rows.append(outputs_in_full(truth, points, guesses, self._tolerance))
        return np.concatenate(rows), self._problem.refined is not None

    def steps(self) -> Iterator[int]:
        team = self._truth.team
        while len(self.outputs) < self.total:
            found = team.together(lambda: (np.zeros(0), False) if team.group else self._solved())
            values, goes_on = team.agree(found)
            self.outputs = np.concatenate([self.outputs, values[None]])
            if len(self.outputs) == 2 and self._order_matters():
                self.total = 3
            self.total = self.total if goes_on else len(self.outputs)
            yield len(self.outputs)


def with_mesh_error(
    truth: Truth,
    model: ModelData,
    study: Study,
    count: int,
    extremes: Checks | None,
    supervisor: Supervisor,
) -> ModelData:
    """The model with its outputs on finer meshes. Collective.

    If a finer problem fails and nobody asked for it, the model gets a warning instead.
    """
    levels = _Levels(truth, model, study, count, extremes)
    supervisor.restore("refinement", levels)
    try:
        supervisor.complete("refinement", levels)
    except WromError as error:
        if study.validation.mesh_samples or isinstance(error, Interrupted):
            raise
        reason = f"the finer problem failed ({error}); validation.mesh_samples = 0 skips it"
        if len(levels.outputs) < 2:
            doubt(f"the error that the mesh makes is not known: {reason}")
            return replace(model, metadata=model.metadata | {"no_mesh_error": reason})
    failed = np.asarray(np.isnan(levels.outputs).any(axis=2))
    count, shares = levels.count, levels.shares
    typical, extreme = np.split(levels.outputs, [count], axis=1)
    del levels
    gc.collect()
    solved = failed.sum(axis=0) == 0
    if model.quadrature and model.quadrature.nonlinear:
        # The points lie in nested tails, so that the largest says how much changes at least.
        moved = shares[~solved & ~failed.all(axis=0)].max(initial=0.0)
        model = replace(model, metadata=model.metadata | {"failed_share_mesh_error": moved})
    if not solved[:count].any():
        reason = "none of its draws has a stable solution; raise validation.mesh_samples"
        return replace(model, metadata=model.metadata | {"no_mesh_error": reason})
    extreme = extreme[:, solved[count:]]
    return replace(
        model,
        mesh_outputs=typical[:, solved[:count]],
        mesh_extremes=extreme if extreme.size else None,
    )
