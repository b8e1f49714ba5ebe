"""Inverses of one fixed matrix X: exact, or by multigrid with a known error.

The error bound needs only the dual norm r . X^-1 r. A fixed symmetric N with
X^-1 <= N <= (1 + small) X^-1 serves as well, and needs no solve.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from wrom_hpc.algebra import lanes
from wrom_hpc.algebra.vectors import as_columns, dots, multiply, placed
from wrom_hpc.runtime.collective import largest
from wrom_hpc.runtime.options import given_options
from wrom_hpc.solvers.multigrid import Cycle, lane_pc, suits_lanes
from wrom_hpc.solvers.preconditioners import (
    check_converged,
    cholesky_options,
    configured,
    lowest_eigenvalue,
    multigrid_options,
)
from wrom_hpc.solvers.systems import SolveFailed

# Lanczos steps: where a factor can step in, and where nothing can.
_FEW_STEPS, _MANY_STEPS = 150, 20_000


class FixedSolver:
    """Solves with one matrix, many times and to round-off. Its PETSc prefix is `riesz_`."""

    def __init__(self, matrix: Any, dimension: int) -> None:
        self.matrix = matrix
        iterative = {**multigrid_options(dimension), "ksp_norm_type": "natural"}
        iterative |= {"ksp_rtol": 1e-13, "ksp_atol": 0.0}
        direct = None if given_options("riesz_ksp_max_it") else cholesky_options(matrix, dimension)
        self.ksp = configured(matrix, direct or iterative, "riesz_")

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The solution for each row of `loads`. Collective."""
        loads, solutions = np.ascontiguousarray(loads), np.zeros(loads.shape)
        # Of several columns, an iterative method reports only the last one's reason.
        step = max(len(loads), 1) if self.ksp.getType() == "preonly" else 1
        for start in range(0, len(loads), step):
            part, layout = slice(start, start + step), (self.matrix.getSizes()[0], self.matrix.comm)
            with (
                as_columns(loads[part], *layout) as right,
                as_columns(solutions[part], *layout) as left,
            ):
                self.ksp.matSolve(right, left)
            try:
                check_converged(self.ksp)
            except SolveFailed as failure:
                raise SolveFailed(
                    f"a solve with the inner product's matrix failed with {failure}; is it "
                    "positive definite? The options -riesz_... choose its solver"
                ) from None
        return solutions


class Approximation:
    """A preconditioner B of `matrix`, in lanes if it can be. Everything is collective.

    Attributes:
        lowest: just below the spectrum of B times the matrix. Unless `insist`, it is 0 for a
            preconditioner that is of no use.
    """

    def __init__(
        self,
        matrix: Any,
        probes: Callable[[], np.ndarray],
        options: dict[str, Any],
        prefix: str,
        in_lanes: bool,
        insist: bool,
    ) -> None:
        """`probes` gives 8 random vectors."""
        self.matrix, self._insist, self._probes = matrix, insist, probes
        self._configured = partial(configured, matrix, options, prefix)
        pc = self.ksp.getPC()
        self.cycle = Cycle(pc) if in_lanes and suits_lanes(pc) else None
        if self.cycle is None:
            self.lowest = self._lowest_of_petsc
            return
        # The cycle has its own copy of the hierarchy, and few problems will want PETSc's again.
        pc.destroy()
        vars(self).pop("ksp").destroy()
        pc = lane_pc(self.cycle.matrices[0], self.cycle.apply, self.cycle.comm)
        self.lowest = self._lanczos(pc, self._noise().T)
        for each in *pc.getOperators(), pc:
            each.destroy()

    @cached_property
    def ksp(self) -> Any:
        return self._configured()

    def _noise(self) -> np.ndarray:
        """Scaled so that stiff and soft parts of the mesh are probed alike."""
        noise = self._probes()
        noise *= np.sqrt(self.matrix.getDiagonal().array_r)
        return noise

    def _lanczos(self, pc: Any, noise: np.ndarray) -> float:
        return lowest_eigenvalue(
            pc, noise, _MANY_STEPS if self._insist else _FEW_STEPS, self._insist
        )

    @cached_property
    def _lowest_of_petsc(self) -> float:
        return self._lanczos(self.ksp.getPC(), self._noise()[0])

    @property
    def lowest_of_petsc(self) -> float:
        """`lowest` for PETSc's own cycle, whose smoother is not that of the lanes."""
        return self._lowest_of_petsc or 1e-12

    @cached_property
    def conditioning(self) -> tuple[float, float]:
        """The size of the matrix's entries, and about its condition once the diagonal is 1.

        That takes two steps of inverse iteration, with the cycle for the inverse.
        """
        assert self.cycle is not None
        comm, diagonal = self.cycle.comm, self.matrix.getDiagonal().array_r[:, None].copy()
        load, x = (lanes.new_block(len(diagonal)) for _ in range(2))
        lanes.interleave(self._noise(), load)
        unit = float(largest(comm, diagonal[load[:, 0] != 0].max(initial=0.0)))
        self.cycle.apply(load, x)
        np.multiply(diagonal, x, out=load)
        self.cycle.apply(load, x)
        energies = lanes.lane_dots(comm, load, x)
        np.multiply(diagonal, x, out=load)
        return unit, float((lanes.lane_dots(comm, load, x) / energies).max())

    def degree(self, accuracy: float) -> float:
        """How many Chebyshev steps leave a relative error of `accuracy`; infinite if none do."""
        if not 0 < self.lowest < 1:
            return np.inf
        return np.ceil(np.arccosh(1 / accuracy) / np.arccosh((1 + self.lowest) / (1 - self.lowest)))

    def upper_inverse(self, rows: np.ndarray, degree: int, factor: float = 1.0) -> np.ndarray:
        """`factor` N times each row, with N above the inverse, by `degree` Chebyshev steps."""
        centre, radius = (1 + self.lowest) / 2, (1 - self.lowest) / 2
        factor /= centre * (1 - 1 / np.cosh(degree * np.arccosh(centre / radius)))
        results = np.empty(rows.shape)
        if self.cycle is None:
            for row, result in zip(rows, results, strict=True):
                result[:] = factor * self._chebyshev(row, degree, *np.empty((4, len(row))))
            return results
        load, *work = (lanes.new_block(rows.shape[1]) for _ in range(5))
        for start in range(0, len(rows), lanes.LANES):
            part = rows[start : start + lanes.LANES]
            lanes.interleave(part, load, np.full(len(part), factor))
            lanes.separate(
                self._chebyshev(load, degree, *work),
                len(part),
                out=results[start : start + len(part)],
            )
        return results

    def _chebyshev(self, load: np.ndarray, degree: int, *work: np.ndarray) -> np.ndarray:
        """x_k+1 = w_k (x_k + B r_k / centre) + (1 - w_k) x_k-1, kept as centre times x."""
        x, older, residual, step = work
        centre, ratio = (1 + self.lowest) / 2, (1 - self.lowest) / (1 + self.lowest)
        self._precondition(load, x)
        weight = 2.0
        for k in range(1, degree):
            weight = 1 / (1 - ratio**2 * weight / 4)
            kept = 1 - weight if k > 1 else 0.0
            if self.cycle is None:
                self._precondition(load - multiply(self.matrix, x[None])[0] / centre, step)
                older[:] = weight * (x + step) + (kept * older if kept else 0.0)
            else:
                self.cycle.matrices[0].multiply(x, residual, load, -1 / centre)
                self._precondition(residual, step)
                lanes.mix(weight, x, kept, older, weight, step)
            x, older = older, x
        return x

    def _precondition(self, load: np.ndarray, x: np.ndarray) -> None:
        if self.cycle is not None:
            self.cycle.apply(load, x)
            return
        left, right = self.matrix.createVecs()
        with placed(right, np.ascontiguousarray(load)), placed(left, x):
            self.ksp.getPC().apply(right, left)
        left.destroy()
        right.destroy()


@dataclass(frozen=True)
class DualNorm:
    """`apply` gives N times each row, collectively. If `exact`, N is the inverse itself."""

    apply: Callable[[np.ndarray], np.ndarray]
    exact: bool
    comm: Any

    def norms(self, rows: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(dots(self.comm, rows, self.apply(rows))))
