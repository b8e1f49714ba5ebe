"""A damped Newton method on a batch of reduced equations, each point at its own pace."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.quadrature.equations import ALL, Equations

_EVALUATIONS = 120
# Shares of the solution's norm: a step after which the error is negligible, since it is about the
# step's square; and one that may be all round-off.
_LAST_STEP, _NOISE = 1e-7, 1e-5
_LEAST_DAMPING = 1e-10
# Where Newton's method fails, springs tie the solution to its liftings, and are eased in turn.
SPRINGS = (*(8.0**power for power in range(5, -5, -1)), 0.0)
# A kink or a steep conductivity can trap it all the same. Then it starts after rounds of Picard's
# steps, each shortened by RELAXATION, which need not lessen the residual.
ROUNDS, PICARD_STEPS, RELAXATION = 4, 20, 0.5
_STARTS: WeakKeyDictionary[ModelData, np.ndarray] = WeakKeyDictionary()


def solutions(equations: Equations, sizes: Sequence[int]) -> Iterator[np.ndarray]:
    """The coordinates (B, n) for each of the falling `sizes`. A row of NaN has no solution."""
    guesses = np.zeros((equations.count, sizes[0]))
    if not equations.quadrature.nonlinear:
        if len(sizes) == 1 and equations.in_lanes(sizes[0]):
            yield equations.solve_in_lanes()
            return
        residuals, matrices = equations.linearised(guesses)
        yield from (steps(matrices[:, :n, :n], residuals[:, :n]) for n in sizes)
        return
    guesses += _start(equations.data)[: sizes[0]]
    for size in sizes:
        found = _any_way(equations, guesses[:, :size])
        guesses = np.nan_to_num(found)
        yield found


def _start(data: ModelData) -> np.ndarray:
    """The solution at the mean parameter. A reaction may have several, and so starts from rest."""
    if data not in _STARTS:
        equations = Equations(data, data.parameters.mean[None])
        start = np.zeros((1, data.operator.shape[1]))
        if all(term.conducts for term in equations.quadrature.terms):
            start = np.nan_to_num(_any_way(equations, start))
        _STARTS[data] = start[0]
    return _STARTS[data]


def _any_way(equations: Equations, guesses: np.ndarray) -> np.ndarray:
    found = _newton(equations, np.arange(equations.count), guesses, 0.0)
    for way in _with_springs, _after_picard:
        if len(failed := np.flatnonzero(np.isnan(found).any(axis=1))):
            found[failed] = way(equations, failed, 0 * guesses[failed])
    return found


def _with_springs(equations: Equations, rows: np.ndarray, current: np.ndarray) -> np.ndarray:
    for spring in SPRINGS:
        current = _newton(equations, rows, current, spring)
    return current


def _after_picard(equations: Equations, rows: np.ndarray, current: np.ndarray) -> np.ndarray:
    results, active = np.full(current.shape, np.nan), np.arange(len(rows))
    for _ in range(ROUNDS):
        for _ in range(PICARD_STEPS):
            residuals, matrices = equations.linearised(current[active], rows[active], definite=True)
            current[active] += RELAXATION * steps(matrices, residuals)
        results[active] = _newton(equations, rows[active], current[active], 0.0)
        active = np.flatnonzero(np.isnan(results).any(axis=1) & np.isfinite(current).all(axis=1))
        if not len(active):
            break
    return results


def steps(matrices: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Each solves matrix step = -residual; NaN where it is singular."""
    try:
        moves = np.linalg.solve(matrices, -residuals[..., None])[..., 0]
    except np.linalg.LinAlgError:
        moves = np.full(residuals.shape, np.nan)
        for matrix, residual, step in zip(matrices, residuals, moves, strict=True):
            with suppress(np.linalg.LinAlgError):
                step[:] = np.linalg.solve(matrix, -residual)
    moves[~np.isfinite(moves).all(axis=1)] = np.nan
    return moves


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("bi,bi->b", rows, rows))


def _newton(
    equations: Equations, rows: np.ndarray, guesses: np.ndarray, spring: float
) -> np.ndarray:
    """The modes are orthonormal, so a residual's length is its dual norm, and judges each step."""
    results, current, moves = np.full(guesses.shape, np.nan), guesses.copy(), 0 * guesses
    merits, damping = np.full(len(rows), np.inf), np.ones(len(rows))
    active = np.flatnonzero(np.isfinite(guesses).all(axis=1))
    with np.errstate(all="ignore"):
        for _ in range(_EVALUATIONS):
            if not len(active):
                break
            trials = current[active] + damping[active, None] * moves[active]
            chosen = ALL if len(active) == equations.count else rows[active]
            residuals, matrices = equations.linearised(trials, chosen)
            if spring:
                residuals += spring * trials
                matrices += spring * np.eye(trials.shape[1])
            found = _norms(residuals)
            better = found < (1 - 1e-4 * damping[active]) * merits[active]
            moved = active[better]
            current[moved], merits[moved] = trials[better], found[better]
            moves[moved] = steps(matrices[better], residuals[better])
            damping[active] = np.minimum(damping[active] * np.where(better, 4.0, 0.4), 1.0)
            lengths = _norms(moves[active])
            scales = _norms(current[active]) + equations.quadrature.scale
            started = np.isfinite(merits[active])
            done = started & (lengths <= np.where(better, _LAST_STEP, _NOISE) * scales)
            results[active[done]] = current[active[done]] + moves[active[done]]
            hopeful = started & np.isfinite(lengths) & (damping[active] > _LEAST_DAMPING)
            active = active[hopeful & ~done]
    return results
