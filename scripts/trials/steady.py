"""The steady state of du/dt = residual(u), for a `Reference` at one point.

`state(solution)` gives a `Linearised`. Each function changes `solution` in place, and returns the
residual there, which at held dofs is the flux; or None if there is no stable state.
"""

from dataclasses import dataclass

import numpy as np

_SETTLED, _POLISHING = 1e-6, 3  # a step, as a share of the solution; and how many follow it
# A state that is still unstable at so many swings, or whose growth has quickened by the square of
# this, runs away: the sources that the trial draws have saturated long before, if they ever do.
_RUNAWAY = 1e3


@dataclass(frozen=True)
class Linearised:
    """The Jacobian is `stiffness + rest + drift`; the last is from the conductivity's slope."""

    stiffness: np.ndarray
    rest: np.ndarray
    drift: np.ndarray
    load: np.ndarray


def refined(space, state, solution):
    """Of a linear problem, by iterative refinement."""
    own, start, pattern = state(solution), solution.copy(), space.pattern
    factor = space.block.factor(own.stiffness + own.rest)
    for _ in range(5):
        residual = own.load - pattern.times(own.rest, solution - start)
        residual -= pattern.flows(own.stiffness, solution)
        solution[space.free] += factor.solve(residual[space.free])
    return residual


def newton(space, state, solution, swing):
    """Of a problem with one solution. From afar, and if Newton's steps cycle, they are Picard's."""
    last, settled = np.inf, 0
    for turn in range(500):
        own, size = state(solution), swing + abs(solution).max()
        residual = own.load - space.pattern.flows(own.stiffness, solution)
        matrix = own.stiffness + own.rest + own.drift * (last < 0.05 * size and turn < 40)
        step = space.block.factor(matrix).solve(residual[space.free])
        last = abs(step).max(initial=0.0)
        solution[space.free] += step * min(1 if turn < 20 else 0.5, size / (last or 1))
        if (settled := settled + (last < _SETTLED * size)) == (_POLISHING if turn < 20 else 20):
            return residual
    raise ArithmeticError("Newton's method does not converge")


def _definite(space, matrix):
    factor = space.block.factor(matrix)
    return factor if (factor.U.diagonal() > 0).all() else None


def from_rest(space, state, solution, swing, rate):
    """Of a symmetric problem whose sources grow: linearly implicit Euler steps with a lumped mass.

    A step is short enough for mass / step + Jacobian to be positive definite, so a growing mode
    grows. It ends only with infinite steps, where the leftmost eigenvalue is thus positive. No
    value changes by more than half its size at once. `rate` is a first guess of 1 / step.
    """
    settled, start = 0, None
    for _ in range(3000):
        own = state(solution)
        start = start or abs(own.rest).max()
        residual = own.load - space.pattern.flows(own.stiffness, solution)
        jacobian = own.stiffness + own.rest
        if not (is_stable := bool(factor := _definite(space, jacobian))):
            if abs(solution).max() > _RUNAWAY * swing or -own.rest.min() > _RUNAWAY**2 * start:
                return None
            rate /= 2
            while not (factor := _definite(space, jacobian + rate * space.lumped)):
                rate *= 2
        step = factor.solve(residual[space.free])
        change = (abs(step) / (swing + abs(solution[space.free]))).max()
        solution[space.free] += step * 0.5 / max(change, 0.5)
        if (settled := (settled + 1) * (is_stable and change < _SETTLED)) == _POLISHING:
            return residual
    raise ArithmeticError("time leads to no steady state")
