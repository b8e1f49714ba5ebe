"""Pseudo-transient continuation: the steady state that time leads to, for a batch of problems.

Newton's method takes any root of F(u) = 0, also an unstable one, and cannot pass a fold. Here
implicit Euler steps  (J + shift A) move = -F  follow  A du/dt = -F(u)  from rest, with J the
Jacobian and A the matrix of the problem's norm. A shift is the inverse of a time step, and with
none the step is Newton's. A step counts only if J + shift A is stable, so that it leads away from
unstable roots, and if F stays nearly linear along it, so that it passes over no stable one.

The full problem and the reduced model both use this, each with its own `Dynamics`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

_ATTEMPTS, _REFUSALS = 250, 25  # in all, and in a row
# What F's curvature may add to a step, as a share of it: at most, and for F to count as linear.
# Newton's method has 0.25 at a fold, and at 0.5 a step can pass two roots that lie close together.
_CURVED, _STRAIGHT = 0.35, 1e-3
# Shares of the state: a long step, and one after which Newton's method is sure to converge.
_LONG, _SETTLED = 0.5, 1e-5
# A blow-up: the rate of growth has risen by this factor. Ignition stays below 1e7 up to a
# dimensionless activation energy of 20.
_BLOW_UP = 1e8
# Multiples of a step at which F is probed, to leap over a linear growth. A nudge has no natural
# size, so it tries any that units might give.
_LEAPS, _NUDGES = 100.0 ** np.arange(13), 100.0 ** np.arange(-30, 31)


class Tangent(Protocol):
    """B problems, linearised and shifted. `which` are indices among them.

    Attributes:
        moves: (B, n), the implicit Euler steps; NaN where J + shift A is not stable.
        rates: (B,), move . J move / move . A move: how fast a move decays; negative if it grows.
        noises: (B,), the length of a move that may be all round-off.
    """

    moves: np.ndarray
    rates: np.ndarray
    noises: np.ndarray

    def misses(self, which: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The length of what F's curvature would add to any `moves`; NaN outside its domain."""

    def upward(self, which: np.ndarray) -> np.ndarray:
        """The response to a uniform rise of u, through the sources that grow with it."""


class Dynamics(Protocol):
    """A batch of problems, whose states are rows."""

    def tangent(self, rows: np.ndarray, states: np.ndarray, shifts: np.ndarray) -> Tangent: ...

    def norms(self, vectors: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Outcome:
    """The last `states`; whether each has `settled` beside a stable root, or has `run_away`."""

    states: np.ndarray
    settled: np.ndarray
    run_away: np.ndarray


def follow(dynamics: Dynamics, rest: np.ndarray) -> Outcome:
    """From the states `rest`, (B, n). Each problem goes at its own pace."""
    count, states = len(rest), rest.copy()
    settled, run_away, unstable = np.zeros((3, count), dtype=bool)
    shifts, refusals = np.zeros((2, count))
    paces, limits = np.ones(count), np.full(count, np.inf)  # the last |rate|, and a blow-up's
    active = np.arange(count)
    for _ in range(_ATTEMPTS):
        if not len(active):
            break
        shift = shifts[active]
        tangent = dynamics.tangent(active, states[active], shift)
        moves, rates, lengths = tangent.moves, tangent.rates, dynamics.norms(tangent.moves)
        stable, is_noise = np.isfinite(lengths), lengths <= tangent.noises
        sizes = dynamics.norms(states[active])
        small = is_noise | (lengths <= _SETTLED * sizes)
        unstable[active] = ~stable | (unstable[active] & (shift > 0))
        settled[active] = small & (shift == 0)

        misses, tried = np.where(stable, 0.0, np.nan), np.flatnonzero(stable & ~is_noise)
        # Curvatures of both signs may cancel at the end of a long step, but then show half-way.
        long = tried[lengths[tried] > _LONG * sizes[tried]]
        misses[long] = 2 * tangent.misses(long, moves[long] / 2) / lengths[long]
        whole = tangent.misses(tried, moves[tried]) / lengths[tried]
        misses[tried] = np.maximum(misses[tried], whole)
        taken, growing = misses <= _CURVED, unstable[active] & (rates < 0)
        # Where nothing moves an unstable state, a disturbance would: take it to be a rise.
        if len(which := np.flatnonzero(unstable[active] & is_noise)):
            moves[which] = _leap(dynamics, tangent, which, tangent.upward(which), _NUDGES)
        if len(which := np.flatnonzero(growing & ~is_noise & (misses <= _STRAIGHT))):
            moves[which] = _leap(dynamics, tangent, which, moves[which], _LEAPS)
        states[active[taken]] += moves[taken]

        pace = paces[active] = np.where(np.abs(rates) > 0, np.abs(rates), paces[active])
        eased = np.fmax(np.where(misses <= _CURVED / 2, shift / 4, shift), -1.5 * rates * growing)
        eased[(eased < 0.3 * rates) | (small & ~growing)] = 0.0
        shifts[active] = np.where(taken, eased, np.maximum(3 * shift, pace))
        refusals[active] = (refusals[active] + 1) * ~taken
        own = active[growing]
        limits[own] = np.minimum(limits[own], _BLOW_UP * np.maximum(pace[growing], 1.0))
        run_away[active] = growing & (pace > limits[active])
        run_away[active] |= ~np.isfinite(dynamics.norms(states[active]))
        active = active[~(settled | run_away | (refusals > _REFUSALS))[active]]
    return Outcome(states, settled, run_away)


def _leap(
    dynamics: Dynamics, tangent: Tangent, which: np.ndarray, moves: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """The longest multiple of each move over which F is linear; NaN if it is so for all of them.

    Round-off may hide that F is linear for the shortest ones.
    """
    lengths, chosen, going = dynamics.norms(moves), np.zeros(len(which)), np.arange(len(which))
    for factor in factors:
        misses = tangent.misses(which[going], factor * moves[going])
        straight = misses < _STRAIGHT * factor * lengths[going]
        chosen[going[straight]] = factor
        if not len(going := going[straight | (chosen[going] == 0)]):
            break
    chosen[chosen == factors[-1]] = np.nan
    return chosen[:, None] * moves
