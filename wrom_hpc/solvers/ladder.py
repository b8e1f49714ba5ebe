"""The choice among linear solvers: the cheapest first, and the next if that is slow or fails.

Cost is counted work and never time, so that a run repeats itself bit for bit on a busy machine.
Its unit is one Krylov iteration with PETSc's multigrid, on one vector.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from wrom_hpc.solvers.systems import SolveFailed

# A rung is given up when it has cost this many times the next one's estimate, within these limits
# of its iterations.
_PATIENCE, _LIMITS = 4, (200, 10_000)
_MEMORY = 0.9  # what is left of a failure's penalty after each further batch


def factor_work(dofs: int, dimension: int, ranks: int = 1) -> float:
    """That of a sparse factorisation, from nested dissection's growth and measured constants.

    On several ranks MUMPS adds in the order that messages come, so that its last bits differ from
    run to run. It is then made to look dear, and serves where the other rungs do badly.
    """
    return 2 + (dofs / 400 if dimension == 3 else np.sqrt(dofs) / 6) + 500 * (ranks > 1)


@dataclass(eq=False)
class Rung:
    """One way to solve.

    Attributes:
        setup: the work on up to `width` systems before their first iteration.
        step: that of one iteration on them.
        iterations: those of all systems so far.
    """

    name: str
    setup: float
    step: float
    width: int = 1
    iterations: int = 0
    _ratio = 1.0  # of the iterations that it took to those that were expected
    _penalty = 0.0
    _failures = 0  # in a row

    def work(self, count: int, iterations: float) -> float:
        return -(-count // self.width) * (self.setup + self.step * iterations)


R = TypeVar("R", bound=Rung)
T = TypeVar("T")


class Ladder(Generic[R]):
    """All ranks of a group count the same, and so choose alike.

    Attributes:
        solves: how many systems the rungs of each name have solved.
    """

    def __init__(self, rungs: Sequence[R]) -> None:
        self.rungs, self.solves = list(rungs), Counter[str]()

    @property
    def iterations(self) -> int:
        return sum(rung.iterations for rung in self.rungs)

    def ranked(self, count: int, expected: Mapping[R, float]) -> list[tuple[float, R]]:
        """The rungs with their costs for `count` systems, cheapest first.

        `expected` has those that suit the systems, each with the iterations that theory gives.
        """
        suited = (rung for rung in self.rungs if rung in expected)
        costs = ((r.work(count, r._ratio * expected[r]) + r._penalty, r) for r in suited)
        return sorted(costs, key=lambda each: each[0])

    def climb(
        self, count: int, expected: Mapping[R, float], attempt: Callable[[R, int | None], T]
    ) -> T:
        """The first `attempt` that succeeds. It gets a rung, and a limit for its iterations."""
        ranked = self.ranked(count, expected)
        for rung in self.rungs:
            rung._penalty *= _MEMORY
        for (_, rung), (following, _) in zip(ranked, [*ranked[1:], (np.inf, None)], strict=True):
            before, step = rung.iterations, rung.work(count, 1) - rung.work(count, 0)
            limit = (
                None
                if following == np.inf
                else int(np.clip(_PATIENCE * following / step, *_LIMITS))
            )
            try:
                result = attempt(rung, limit)
            except SolveFailed:
                if limit is None:
                    raise
                rung._failures += 1
                rung._penalty += following * 2.0 ** min(rung._failures, 30)
                continue
            if expected[rung]:
                ratio = (rung.iterations - before) / count / expected[rung]
                rung._ratio = (rung._ratio + max(ratio, 0.1)) / 2
            rung._failures = 0
            self.solves[rung.name] += count
            return result
        raise ValueError("no rung suits these systems")
