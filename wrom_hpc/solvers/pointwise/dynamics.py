"""The stable solution of the true problem at one point. Everything here is collective."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from wrom_hpc.algebra.vectors import dots, multiply
from wrom_hpc.online.quadrature.continuation import follow, stays_up
from wrom_hpc.solvers.pointwise.equation import Equation
from wrom_hpc.solvers.pointwise.newton import Newton
from wrom_hpc.solvers.systems import SolveFailed

if TYPE_CHECKING:
    from wrom_hpc.solvers.truth import Truth

_NOISE = 100.0  # times the liftings' own, which a source's slope magnifies


def stable_solution(
    truth: Truth, newton: Newton, equation: Equation, solution: np.ndarray, tolerance: float
) -> float:
    """Turn a guess into u_0, and return its relative error. `equation` is left there."""
    newton.begin(equation)
    dynamics, rest = _FullDynamics(truth, newton, equation), equation.rest
    with np.errstate(all="ignore"):
        may_grow = equation.has_own_start or equation.grows_between(rest, rest)
        has_root = not may_grow and newton.converges(solution, tolerance)
        if has_root and not equation.grows_between(rest, solution):
            return newton.finish(solution)
        outcome = follow(dynamics, rest[None])
    if outcome.run_away[0]:
        raise SolveFailed("the solution grows without limit")
    if outcome.settled[0] and newton.converges(outcome.states[0], tolerance):
        solution[:] = outcome.states[0]
        return newton.finish(solution)
    # Where time gives no verdict, any root will do that is stable.
    if not (has_root and newton.converges(solution, tolerance)):
        solution[:] = 0.0
        newton.after_picard(solution, tolerance)
    if not dynamics.is_stable(solution, 0.0):
        raise SolveFailed("the only solution that was found is unstable")
    return newton.finish(solution)


class _FullDynamics:
    """As `Dynamics`, for a batch of one."""

    def __init__(self, truth: Truth, newton: Newton, equation: Equation) -> None:
        self.truth, self.newton, self._equation = truth, newton, equation

    def is_stable(self, state: np.ndarray, shift: float) -> bool:
        """Linearise there, and keep w as `rise`. A matrix that defeats the solver is not stable."""
        self.rise = np.zeros(len(state))
        if not self.newton.linearise(state, shift):
            return False
        if not self._equation.grows():
            return True
        with suppress(SolveFailed):
            self.rise = self.newton.response(self._equation.gains())
            return bool(stays_up(*self._equation.range_where_growing(self.rise)))
        return False

    def tangent(self, _: np.ndarray, states: np.ndarray, shifts: np.ndarray) -> _FullTangent:
        return _FullTangent(self, states[0].copy(), float(shifts[0]))

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        return self.truth.norms(vectors)


class _FullTangent:
    """As `Tangent`. It lasts until the next one is made."""

    def __init__(self, dynamics: _FullDynamics, state: np.ndarray, shift: float) -> None:
        self._dynamics, self._state, self._shift = dynamics, state, shift
        truth, newton = dynamics.truth, dynamics.newton
        self.moves = np.full((1, len(state)), np.nan)
        self.rates, self.noises = np.full((2, 1), np.nan)
        if dynamics.is_stable(state, shift):
            self._residual = newton.residual(state)
            assert self._residual is not None
            with suppress(SolveFailed):
                self.moves = moves = newton.response(-self._residual)[None]
                work = -dots(truth.comm, self._residual[None], moves)
                self.rates = work / truth.norms(moves) ** 2 - shift
                self.noises[0] = max(_NOISE * newton.noise, newton.floor(state))

    def misses(self, which: np.ndarray, moves: np.ndarray) -> np.ndarray:
        truth, newton = self._dynamics.truth, self._dynamics.newton
        if (moved := newton.residual(self._state + moves[0])) is not None:
            linear = multiply(newton.jacobian, moves) - self._shift * multiply(truth.norm, moves)
            with suppress(SolveFailed):
                return truth.norms(newton.response(moved - self._residual - linear[0])[None])
        return np.full(len(which), np.nan)

    def upward(self, _: np.ndarray) -> np.ndarray:
        return self._dynamics.rise[None]
