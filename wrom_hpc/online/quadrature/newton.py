"""A batch of reduced equations, solved for the stable states, each point at its own pace.

Only a source or a flux that grows with the solution can make a root unstable, or give a second
one. Where none does, a damped Newton method is enough. Elsewhere time decides.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.quadrature.continuation import follow
from wrom_hpc.online.quadrature.dynamics import ReducedDynamics, are_stable, norms
from wrom_hpc.online.quadrature.equations import ALL, Equations, steps

# Newton's method gets so many evaluations; fewer where it has time to fall back on.
_EVALUATIONS, _FIRST_EVALUATIONS = 120, 30
_FAR = 100.0  # times a typical solution: where time has led so far, the model has nothing to find
# Shares of the solution's norm: a step after which the error is negligible, since it is about the
# step's square; and one that may be all round-off.
_LAST_STEP, _NOISE = 1e-7, 1e-5
_LEAST_DAMPING = 1e-10
# A kink or a steep conductivity can trap both methods. Then Newton's starts after rounds of
# Picard's steps, each shortened by RELAXATION, which need not lessen the residual.
ROUNDS, PICARD_STEPS, RELAXATION = 4, 20, 0.5
_STARTS: WeakKeyDictionary[ModelData, np.ndarray] = WeakKeyDictionary()


def solutions(equations: Equations, sizes: Sequence[int]) -> Iterator[np.ndarray]:
    """The coordinates (B, n) for each of the falling `sizes`. NaN where none is stable."""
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
    roots, rest = np.full(guesses.shape, np.nan), equations.rest[:, : guesses.shape[1]]
    # A start of its own is there only if something grows on the way from it.
    rows = np.flatnonzero(~equations.grows(rest) & (equations.quadrature.rest is None))
    roots[rows] = _newton(equations, rows, guesses[rows], _FIRST_EVALUATIONS)
    found = np.where(equations.grows_between(rest, roots)[:, None], np.nan, roots)
    if not len(rows := np.flatnonzero(np.isnan(found).any(axis=1))):
        return found
    with np.errstate(all="ignore"):
        outcome = follow(ReducedDynamics(equations, rows), rest[rows])
        settled = rows[outcome.settled]
        found[settled] = _newton(equations, settled, outcome.states[outcome.settled])
        # Where time gives no verdict, any root will do that is stable.
        gone = outcome.run_away | (
            norms(outcome.states - rest[rows]) > _FAR * equations.quadrature.scale
        )
        if len(rows := rows[np.isnan(found[rows]).any(axis=1) & ~gone]):
            if len(lacking := rows[np.isnan(roots[rows]).any(axis=1)]):
                roots[lacking] = _after_picard(equations, lacking, 0 * guesses[lacking])
            jacobians = equations.linearised(roots[rows], rows)[1]
            stable = rows[are_stable(equations, rows, roots[rows], jacobians)]
            found[stable] = roots[stable]
    return found


def _after_picard(equations: Equations, rows: np.ndarray, current: np.ndarray) -> np.ndarray:
    results, active = np.full(current.shape, np.nan), np.arange(len(rows))
    for _ in range(ROUNDS):
        for _ in range(PICARD_STEPS):
            residuals, matrices = equations.linearised(current[active], rows[active], definite=True)
            current[active] += RELAXATION * steps(matrices, residuals)
        results[active] = _newton(equations, rows[active], current[active])
        active = np.flatnonzero(np.isnan(results).any(axis=1) & np.isfinite(current).all(axis=1))
        if not len(active):
            break
    return results


def _newton(
    equations: Equations, rows: np.ndarray, guesses: np.ndarray, most: int = _EVALUATIONS
) -> np.ndarray:
    """The modes are orthonormal, so a residual's length is its dual norm, and judges each step."""
    results, current, moves = np.full(guesses.shape, np.nan), guesses.copy(), 0 * guesses
    merits, damping = np.full(len(rows), np.inf), np.ones(len(rows))
    active = np.flatnonzero(np.isfinite(guesses).all(axis=1))
    with np.errstate(all="ignore"):
        for _ in range(most):
            if not len(active):
                break
            trials = current[active] + damping[active, None] * moves[active]
            chosen = ALL if len(active) == equations.count else rows[active]
            residuals, matrices = equations.linearised(trials, chosen)
            found = norms(residuals)
            better = found < (1 - 1e-4 * damping[active]) * merits[active]
            moved = active[better]
            current[moved], merits[moved] = trials[better], found[better]
            moves[moved] = steps(matrices[better], residuals[better])
            damping[active] = np.minimum(damping[active] * np.where(better, 4.0, 0.4), 1.0)
            lengths = norms(moves[active])
            scales = norms(current[active]) + equations.quadrature.scale
            started = np.isfinite(merits[active])
            done = started & (lengths <= np.where(better, _LAST_STEP, _NOISE) * scales)
            results[active[done]] = current[active[done]] + moves[active[done]]
            hopeful = started & np.isfinite(lengths) & (damping[active] > _LEAST_DAMPING)
            active = active[hopeful & ~done]
    return results
