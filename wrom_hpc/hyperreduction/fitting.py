"""The empirical quadrature, as in ECSW: few points whose sums match the mesh's at solutions.

It is first fitted to the snapshots. Each further pass solves the model so far at fresh draws, and
sums its terms there over the whole mesh. If the error is too large, they join the next fit.
Extreme draws are tried too, since a kink that acts only there would get no points otherwise.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from wrom_hpc.full.nonaffine import NonAffineModel
from wrom_hpc.galerkin.projection import project
from wrom_hpc.hyperreduction import nnls
from wrom_hpc.hyperreduction.candidates import Candidates, Pool, quadrature_of, with_quadrature
from wrom_hpc.hyperreduction.decay import Decay
from wrom_hpc.hyperreduction.misfits import Misfits
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.quadrature.terms import FINEST, Quadrature, Term, joined
from wrom_hpc.reduction.space import same_modes
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.work import State

_SHARE = 0.2  # of the basis's error, which the quadrature may have
_NODES, _DRAWS = 160, (64, 128, 128, 192, 64)  # for the first fit, and in each pass after it
_STREAM = 8
_STEP = 64
# The extremes are those of so many draws, in so many outputs, modes and parameters of each kind.
# Their error counts by the root of about the probability that they stand for.
_RARE_DRAWS, _RARE_COLUMNS, _RARE_WEIGHT = 4096, 4, 0.03
# A term has at most so many points, and so many more for each mode; its candidates, a multiple.
_BASE_POINTS, _POINTS_PER_MODE, _MOST_POINTS, _CANDIDATES = 300, 14, 3000, 5
# The reference operator's reduced matrix is the identity. It is matched to this error in each
# row, and its least eigenvalue must stay above the second number.
_MATRIX_ERROR, _LEAST_EIGENVALUE = 0.3, 0.05


class Fitting:
    """As `Work`, which is kept only when it is whole. The result is `model`."""

    def __init__(
        self,
        full: NonAffineModel,
        basis: np.ndarray,
        decay: Decay,
        nodes: np.ndarray,
        coordinates: np.ndarray,
        fineness: float = 1.0,
    ) -> None:
        """`coordinates` are those in the basis of the snapshots at `nodes`, of which the first
        count. The error is to be at most the `fineness`, however poor the basis.
        """
        self._fineness = fineness
        self._full, self._basis, self._decay = full, basis, decay
        self._team, self._fluxes = full.space.team, full.flux_indices
        self._signature = full.space.signature(basis)
        self._snapshots = nodes[:_NODES], self._team.agree(coordinates[:_NODES])
        tests = len(basis) + len(self._fluxes)
        self._most = min(_BASE_POINTS + _POINTS_PER_MODE * tests, _MOST_POINTS)
        self.total, self._done = len(_DRAWS), 0
        self._result: Quadrature | None = None

    def state(self) -> State:
        if self._result is None:
            return State({"quadrature": None})
        data, arrays = self._result.to_data()
        return State(
            {"quadrature": data, "fineness": self._fineness}, {**arrays, "modes": self._signature}
        )

    def restore(self, state: State) -> bool:
        data, is_as_fine = (
            state.values["quadrature"],
            state.values.get("fineness", 1.0) == self._fineness,
        )
        if data and is_as_fine and same_modes(self._signature, state.arrays["modes"]):
            self._result = Quadrature.from_data(data, state.arrays)
        return self._result is not None

    @property
    def model(self) -> ModelData:
        assert self._result is not None
        return with_quadrature(project(self._full, self._basis), self._result)

    def steps(self) -> Iterator[int]:
        if self._result is not None:
            return
        self._candidates = candidates = Candidates(
            self._full, self._basis, self._decay.scale, _CANDIDATES * self._most
        )
        self._references = candidates.reference_sums()
        weights = [np.zeros(len(pool.lots)) for pool in candidates.pools]
        states = yield from self._states(candidates.sampled(self._most), *self._snapshots)
        draws = self._full.parameters.sample(sum(_DRAWS), seed=0, stream=_STREAM)
        # Solutions that hardly differ from their liftings are a small difference of large sums.
        scale = candidates.scale = max(self._decay.scale, 0.1 * states.typical_gross)
        tolerance = _SHARE * self._decay.error * self._decay.scale / (scale or 1.0)
        tolerance = max(min(tolerance, self._fineness), FINEST)
        # Fresh draws fare worse than those that were fitted.
        self._firmness, best, goal, extremes = 1.0, None, 0.5 * tolerance, None
        for self._done, points in enumerate(np.split(draws, np.cumsum(_DRAWS)[:-1])):
            model = yield from self._fitted(states, weights, goal)
            fresh = yield from self._states(model, points)
            extremes = self._extremes(model) if extremes is None else extremes
            rare = yield from self._states(model, extremes)
            usual = fresh.error(scale)
            unusual = _RARE_WEIGHT * rare.error(scale) * bool(len(rare.points))
            error = max(usual, unusual)
            if best is None or error < best[0]:
                best = error, model
            if error <= tolerance:
                break
            goal *= np.clip(tolerance / (usual or tolerance), 0.25, 1.0) ** 0.5
            states = Misfits.joined([states, fresh, *[rare] * (unusual > tolerance)])
        assert best is not None
        self._result = replace(quadrature_of(best[1]).quadrature, error=best[0])
        yield self.total

    def _extremes(self, model: ModelData) -> np.ndarray:
        """The draws at which leading outputs, modes or parameters are least and largest."""
        points = self._full.parameters.sample(_RARE_DRAWS, seed=1, stream=_STREAM)

        def columns(part: slice) -> np.ndarray:
            modes, outputs = model.results(points[part])
            return np.hstack([each[:, :_RARE_COLUMNS] for each in (outputs, modes, points[part])])

        values = self._team.spread(columns, len(points))
        rows = [np.argsort(sign * values, axis=0, kind="stable")[0] for sign in (1, -1)]
        return points[np.unique(rows)]

    def _states(
        self, model: ModelData, points: np.ndarray, given: np.ndarray | None = None
    ) -> Generator[int, None, Misfits]:
        """The model's solutions, or `given` ones. Points at which it has none are left out."""
        parts, team = [], self._team
        for start in range(0, len(points), _STEP):
            own = points[start : start + _STEP]
            coordinates, outputs = team.agree(model.results(own))
            coordinates = coordinates if given is None else given[start : start + _STEP]
            sums = self._candidates.exact_sums(own, np.nan_to_num(coordinates)).swapaxes(0, 1)
            good = np.isfinite(sums).all(axis=(1, 2)) & np.isfinite(outputs).all(axis=1)
            found = own[good], coordinates[good], sums[good], outputs[good][:, self._fluxes]
            parts.append(team.agree(Misfits.measured(quadrature_of(model), *found)))
            yield self._done
        return Misfits.joined(parts)

    def _fitted(
        self, states: Misfits, weights: list[np.ndarray], goal: float
    ) -> Generator[int, None, ModelData]:
        candidates, size = self._candidates, len(self._basis)
        by_state, by_test = self._team.agree(states.factors(candidates.scale))
        tolerance = goal / np.sqrt(len(weights))
        while True:
            firmness = self._firmness * tolerance / _MATRIX_ERROR
            by_mode = np.full(size, firmness / (np.linalg.norm(by_test[:size]) or 1.0))
            scales, terms = (np.append(by_state, by_mode), by_test), []
            matrix = np.eye(size) - self._references[:, :, :size].sum(axis=0)
            for index, (pool, own) in enumerate(zip(candidates.pools, weights, strict=True)):
                target = np.vstack([states.sums[:, index], self._references[index]])
                terms.append((yield from self._fit(pool, own, states, target, scales, tolerance)))
                modes = self._tests(pool)[:size, :, own > 0] * own[own > 0]
                own_part = np.tensordot(modes, pool.reference[..., own > 0], axes=([1, 2], [1, 2]))
                matrix += total(self._team.world, own_part)
            least = self._team.agree(np.linalg.eigvalsh(matrix).min(initial=1.0))
            if least >= _LEAST_EIGENVALUE or self._firmness > 1e12:
                return candidates.with_terms(terms)
            self._firmness *= 8

    def _tests(self, pool: Pool) -> np.ndarray:
        return pool.term.tests(slice(self._full.coefficients.lifting.count, None))

    def _fit(
        self,
        pool: Pool,
        weights: np.ndarray,
        states: Misfits,
        target: np.ndarray,
        scales: tuple[np.ndarray, np.ndarray],
        tolerance: float,
    ) -> Generator[int, None, Term]:
        """One term. `weights` are those of this rank's candidates, and are improved in place."""
        full, world, term = self._full, self._team.world, pool.term
        known = term.known(full.equations.by_name(states.points))
        whole = np.hstack([full.coefficients.lifting(states.points), states.coordinates])
        flows = np.stack(term.at(term.integrand.flows, known, whole), axis=1)
        flows, tests = np.concatenate([flows, pool.reference]), self._tests(pool)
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
