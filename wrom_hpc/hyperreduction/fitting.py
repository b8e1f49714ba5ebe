"""The empirical quadrature: few points whose sums match the mesh's at the model's own solutions.

It is first fitted to the snapshots. Each further pass solves the model so far at fresh draws, and
sums its terms there over the whole mesh. If the error is too large, they join the next fit.
Extreme draws are tried too, since a kink that acts only there would get no points otherwise.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from wrom_hpc.hyperreduction import nnls
from wrom_hpc.hyperreduction.candidates import Candidates, Pool
from wrom_hpc.hyperreduction.selection import Decay
from wrom_hpc.hyperreduction.states import States
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.quadrature import results
from wrom_hpc.online.quadrature.terms import FINEST, Quadrature, Term, joined
from wrom_hpc.reduction.projection import project
from wrom_hpc.reduction.residual import same_modes, signature
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.truth import Truth

_SHARE = 0.2  # of the basis's error, which the quadrature may have
_NODES, _DRAWS = 160, (64, 128, 128, 192, 64)  # for the first fit, and in each pass after it
_STREAM = 8
_STEP = 64
# The extremes are those of so many draws, in so many outputs, modes and parameters of each kind.
# Their error counts by the root of about the probability that they stand for.
_RARE_DRAWS, _RARE_COLUMNS, _RARE_WEIGHT = 4096, 4, 0.03
# A term has at most so many points, and so many more for each mode; its candidates, a multiple.
_BASE_POINTS, _POINTS_PER_MODE, _MOST_POINTS, _CANDIDATES = 300, 14, 3000, 5
# The stand-in's reduced matrix is the identity. It is matched to this error in each row, and its
# least eigenvalue must stay above the second number.
_MATRIX_ERROR, _LEAST_EIGENVALUE = 0.3, 0.05


class Fitting:
    """As `Work`, which is kept only when it is whole. The result is `model`."""

    def __init__(
        self,
        truth: Truth,
        basis: np.ndarray,
        decay: Decay,
        nodes: np.ndarray,
        coordinates: np.ndarray,
    ) -> None:
        """`coordinates` are those in the basis of the snapshots at `nodes`."""
        self._truth, self._basis, self._decay = truth, basis, decay
        self._signature = truth.team.agree(signature(truth, basis))
        self._snapshots = nodes[:_NODES], truth.team.agree(coordinates[:_NODES])
        tests = len(basis) + len(truth.discretisation.fluxes.indices)
        self._most = min(_BASE_POINTS + _POINTS_PER_MODE * tests, _MOST_POINTS)
        self.total, self.model = len(_DRAWS), project(truth, basis)
        self._done = 0

    def state(self) -> State:
        if self.model.quadrature is None:
            return State({"quadrature": None})
        data, arrays = self.model.quadrature.to_data()
        return State({"quadrature": data}, {**arrays, "modes": self._signature})

    def restore(self, state: State) -> bool:
        data, modes = state.values["quadrature"], state.arrays.get("modes", np.zeros(0))
        if not (data and len(modes) == len(self._basis) and same_modes(self._signature, modes)):
            return False
        self.model = replace(self.model, quadrature=Quadrature.from_data(data, state.arrays))
        return True

    def steps(self) -> Iterator[int]:
        if self.model.quadrature is not None:
            return
        self._candidates = candidates = Candidates(
            self._truth, self._basis, self._decay.scale, _CANDIDATES * self._most
        )
        self._references = candidates.reference_sums()
        weights = [np.zeros(len(pool.lots)) for pool in candidates.pools]
        states = yield from self._states(candidates.sampled(self._most), *self._snapshots)
        draws = self._truth.parameters.sample(sum(_DRAWS), seed=0, stream=_STREAM)
        # Solutions that hardly differ from their liftings are a small difference of large sums.
        scale = candidates.scale = max(self._decay.scale, 0.1 * states.typical_gross)
        tolerance = max(_SHARE * self._decay.error * self._decay.scale / (scale or 1.0), FINEST)
        # Fresh draws fare worse than those that were fitted.
        self._firmness, best, goal, extremes = 1.0, None, 0.5 * tolerance, None
        for self._done, points in enumerate(np.split(draws, np.cumsum(_DRAWS)[:-1])):
            model = yield from self._fitted(states, weights, goal)
            fresh = yield from self._states(model, points)
            extremes = self._extremes(model) if extremes is None else extremes
            rare = yield from self._states(model, extremes)
            usual, unusual = (
                fresh.error(scale),
                _RARE_WEIGHT * rare.error(scale) * bool(len(rare.points)),
            )
            error = max(usual, unusual)
            if best is None or error < best[0]:
                best = error, model
            if error <= tolerance:
                break
            goal *= np.clip(tolerance / (usual or tolerance), 0.25, 1.0) ** 0.5
            states = States.joined([states, fresh, *[rare] * (unusual > tolerance)])
        assert best is not None and best[1].quadrature is not None
        self.model = replace(best[1], quadrature=replace(best[1].quadrature, error=best[0]))
        yield self.total

    def _extremes(self, model: ModelData) -> np.ndarray:
        """The draws at which leading outputs, modes or parameters are least and largest."""
        points = self._truth.parameters.sample(_RARE_DRAWS, seed=1, stream=_STREAM)

        def columns(part: slice) -> np.ndarray:
            (modes,), (outputs,) = results.at_sizes(model, points[part], [len(self._basis)])
            return np.hstack([each[:, :_RARE_COLUMNS] for each in (outputs, modes, points[part])])

        values = self._truth.team.spread(columns, len(points))
        rows = [np.argsort(sign * values, axis=0, kind="stable")[0] for sign in (1, -1)]
        return points[np.unique(rows)]

    def _states(
        self, model: ModelData, points: np.ndarray, given: np.ndarray | None = None
    ) -> Generator[int, None, States]:
        """The model's solutions, or `given` ones. Points at which it has none are left out."""
        parts, team, size = [], self._truth.team, len(self._basis)
        fluxes = self._truth.discretisation.fluxes.indices
        for start in range(0, len(points), _STEP):
            own = points[start : start + _STEP]
            (coordinates,), (outputs,) = team.agree(results.at_sizes(model, own, [size]))
            coordinates = coordinates if given is None else given[start : start + _STEP]
            sums = self._candidates.exact_sums(own, np.nan_to_num(coordinates)).swapaxes(0, 1)
            good = np.isfinite(sums).all(axis=(1, 2)) & np.isfinite(outputs).all(axis=1)
            found = own[good], coordinates[good], sums[good], outputs[good][:, fluxes]
            parts.append(team.agree(States.measured(model, *found)))
            yield self._done
        return States.joined(parts)

    def _fitted(
        self, states: States, weights: list[np.ndarray], goal: float
    ) -> Generator[int, None, ModelData]:
        candidates, size = self._candidates, len(self._basis)
        by_state, by_test = self._truth.team.agree(states.factors(candidates.scale))
        tolerance = goal / np.sqrt(len(weights))
        while True:
            firmness = self._firmness * tolerance / _MATRIX_ERROR
            by_mode = np.full(size, firmness / (np.linalg.norm(by_test[:size]) or 1.0))
            scales, terms = (np.append(by_state, by_mode), by_test), []
            matrix = np.eye(size) - self._references[:, :, :size].sum(axis=0)
            for index, (pool, own) in enumerate(zip(candidates.pools, weights, strict=True)):
                target = np.vstack([states.sums[:, index], self._references[index]])
                terms.append((yield from self._fit(pool, own, states, target, scales, tolerance)))
                modes = pool.term.tests[len(self._truth.lifting) :][:size, :, own > 0]
                stiffness = (own * pool.reference)[own > 0]
                own_part = np.tensordot(modes * stiffness, modes, axes=([1, 2], [1, 2]))
                matrix += total(self._truth.team.world, own_part)
            least = self._truth.team.agree(np.linalg.eigvalsh(matrix).min(initial=1.0))
            if least >= _LEAST_EIGENVALUE or self._firmness > 1e12:
                return candidates.with_terms(terms)
            self._firmness *= 8

    def _fit(
        self,
        pool: Pool,
        weights: np.ndarray,
        states: States,
        target: np.ndarray,
        scales: tuple[np.ndarray, np.ndarray],
        tolerance: float,
    ) -> Generator[int, None, Term]:
        """One term. `weights` are those of this rank's candidates, and are improved in place."""
        truth, world, term = self._truth, self._truth.team.world, pool.term
        assert truth.discretisation.pointwise is not None
        tests = term.tests[len(truth.lifting) :]
        known = term.known(dict(zip(truth.parameters.names, states.points.T, strict=True)))
        whole = np.hstack([truth.coefficients.lifting(states.points), states.coordinates])
        flows = term.at(known, truth.discretisation.pointwise.solution, whole).flows
        flows = np.concatenate([flows, tests[: len(self._basis)] * pool.reference])
        columns = nnls.Columns(
            np.ascontiguousarray(flows.T * scales[0]),
            np.ascontiguousarray(tests.T * scales[1]),
            np.arange(len(weights)) * world.size + world.rank,
        )
        del flows, known
        target = target * np.outer(*scales)
        is_met = False
        for residual in nnls.fit(world, columns, weights, target, tolerance, self._most):
            is_met = residual <= max(tolerance, FINEST)
            yield self._done
        if not is_met and pool.count <= self._most:
            weights[:] = term.weights  # the mesh's own rule is small enough
        used = np.flatnonzero(weights)
        return joined(world.allgather(term.subset(used, weights[used])))
