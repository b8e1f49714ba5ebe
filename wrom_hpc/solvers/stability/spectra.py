"""Extreme eigenvalues of A v = lambda X v by SLEPc, where X is the operator at the mean."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from wrom_hpc.errors import InputError, WromError
from wrom_hpc.runtime.collective import total
from wrom_hpc.solvers.systems import SolveFailed

if TYPE_CHECKING:
    from wrom_hpc.algebra.terms import Terms
    from wrom_hpc.solvers.riesz import FixedSolver

# Lanczos approaches an end of the spectrum from inside. It stops at a residual of _TOLERANCE,
# and the end is then moved outwards by _PADDING; both are relative to the spectral radius.
_TOLERANCE = 1e-3
_PADDING = 5e-3
_ESTIMATE_TOLERANCE = 0.05
_SUBSPACE = 40
_RESTARTS = 100
_INVERSE_ITERATIONS = 8
_CHUNK = 4096

_NOT_COERCIVE = (
    "the problem is not coercive at the mean of its parameters; check the signs of the terms, "
    "that the boundary conditions hold every part of the mesh in place, and that nothing is "
    "carried in through a free boundary"
)


class _Inverse:
    """X^-1 as a PETSc preconditioner, so that SLEPc sets up no solver of its own."""

    def __init__(self, solver: FixedSolver) -> None:
        self.solver = solver

    def apply(self, _: Any, load: Any, solution: Any) -> None:
        solution.array_w[:] = self.solver.solve(load.array_r[None])[0]


class Pencils:
    """Spectra against X on the free dofs. Everything is collective.

    The constructor refuses an X that is not positive definite.
    """

    def __init__(
        self, terms: Terms, mean_theta: np.ndarray, mean_solver: Callable[[], FixedSolver]
    ) -> None:
        self._terms, self.comm = terms, terms.comm
        self._work = terms.matrix(mean_theta)
        self._diagonal = self._free_diagonal(self._work)
        if terms.comm.allreduce(self._diagonal.min(initial=np.inf), op=MPI.MIN) <= 0:
            raise InputError(_NOT_COERCIVE)
        self._random = np.random.default_rng(terms.comm.rank)
        try:
            self._solver = mean_solver()
            definite = self._seems_definite()
        except InputError:
            raise
        except WromError as error:
            raise InputError(f"{_NOT_COERCIVE} (the solver says: {error})") from error
        if not definite:
            raise InputError(_NOT_COERCIVE)

    def _free_diagonal(self, matrix: Any) -> np.ndarray:
        return matrix.getDiagonal().array_r[self._terms.free]

    def _noise(self) -> np.ndarray:
        return self._random.standard_normal(len(self._terms.free)) * self._terms.free

    def _seems_definite(self) -> bool:
        """Whether X is positive on a Krylov space of X^-1, which holds its lowest modes."""
        comm, matrix = self._terms.comm, self._solver.matrix
        count = min(_INVERSE_ITERATIONS, comm.allreduce(len(self._diagonal)))
        basis, images = np.zeros((2, count, len(self._terms.free)))
        vector, image = matrix.createVecs()
        direction = self._noise()
        for step in range(count):
            direction = self._solver.solve(direction[None])[0]
            before = np.sqrt(total(comm, direction @ direction))
            for _ in range(2):
                direction = direction - total(comm, basis @ direction) @ basis
            length = np.sqrt(total(comm, direction @ direction))
            if not length > 1e-8 * before:
                count = step
                break
            basis[step] = vector.array_w[:] = direction = direction / length
            matrix.mult(vector, image)
            images[step] = image.array_r
        projection = total(comm, basis[:count] @ images[:count].T)
        return count > 0 and bool(np.linalg.eigvalsh(projection)[0] > 0)

    def _matrix(self, theta: np.ndarray) -> Any:
        """A(theta), whose Dirichlet rows add an eigenvalue well inside the spectrum."""
        ratios = self._ratios(self._terms.matrix(theta, out=self._work))
        ratio_sum, count = total(self._terms.comm, [ratios.sum(), len(ratios)])
        return self._terms.matrix(theta, out=self._work, diagonal=ratio_sum / count)

    def _ratios(self, matrix: Any) -> np.ndarray:
        return self._free_diagonal(matrix) / self._diagonal

    def least_diagonal_ratios(self, thetas: np.ndarray) -> np.ndarray:
        """min_i A(theta)_ii / X_ii, (M, Q) -> (M,)."""
        units = np.eye(self._terms.count)
        ratios = np.array([self._ratios(self._terms.matrix(row, out=self._work)) for row in units])
        least = np.full(len(thetas), np.inf)
        for start in range(0, ratios.shape[1], _CHUNK):
            least = np.minimum(least, (thetas @ ratios[:, start : start + _CHUNK]).min(axis=1))
        self._terms.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        return least

    def extent(self, theta: np.ndarray) -> tuple[float, float]:
        """An interval around the spectrum of A(theta)."""
        matrix, which = self._matrix(theta), SLEPc.EPS.Which
        if matrix.norm() == 0:
            return 0.0, 0.0
        outer = self._eigenvalue(matrix, which.LARGEST_MAGNITUDE, _TOLERANCE)
        radius = abs(outer)
        other = which.SMALLEST_REAL if outer > 0 else which.LARGEST_REAL
        low, high = sorted([outer, self._eigenvalue(matrix, other, _TOLERANCE, scale=radius)])
        return low - _PADDING * radius, high + _PADDING * radius

    def largest(self, matrix: Any) -> float:
        """An upper bound of the spectrum of a positive semidefinite matrix."""
        ratios, work = self._ratios(matrix), matrix.copy()
        if self._terms.comm.allreduce(ratios.min(initial=np.inf), op=MPI.MIN) <= 0:
            return 0.0
        fixed = np.flatnonzero(~self._terms.free) + work.getOwnershipRange()[0]
        work.zeroRowsColumns(fixed.astype(PETSc.IntType), diag=0.0)
        return (1 + _PADDING) * self._eigenvalue(work, SLEPc.EPS.Which.LARGEST_REAL, _TOLERANCE)

    def smallest(self, theta: np.ndarray) -> float:
        """An estimate, from above, of the least eigenvalue of A(theta); 0 if it is that small."""
        matrix, which = self._matrix(theta), SLEPc.EPS.Which.SMALLEST_REAL
        # An eigenvalue near zero never meets a relative tolerance, so each round takes the
        # last one's result as its scale.
        scale = 1.0
        while scale > 1e-10:
            value = self._eigenvalue(matrix, which, _ESTIMATE_TOLERANCE**2, scale=scale)
            if value <= 0 or value > _ESTIMATE_TOLERANCE * scale:
                return value
            scale = value
        return 0.0

    def _eigenvalue(
        self, matrix: Any, which: Any, tolerance: float, scale: float | None = None
    ) -> float:
        """One extreme eigenvalue, to a residual of `tolerance` times `scale` or its own size."""
        solver = SLEPc.EPS().create(matrix.comm)
        solver.setOperators(matrix, self._solver.matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(which)
        solver.setDimensions(1, min(_SUBSPACE, matrix.getSize()[0]))
        solver.setConvergenceTest(SLEPc.EPS.Conv.REL if scale is None else SLEPc.EPS.Conv.ABS)
        solver.setTolerances(tolerance * (scale or 1.0), _RESTARTS)
        solver.setPurify(False)
        start = matrix.createVecRight()
        start.array_w[:] = self._noise()
        solver.setInitialSpace([start])
        inverse = solver.getST().getKSP()
        inverse.setType("preonly")
        inverse.getPC().setType("python")
        inverse.getPC().setPythonContext(_Inverse(self._solver))
        try:
            solver.solve()
            reason = solver.getConvergedReason()
            if reason <= 0 or solver.getConverged() < 1:
                raise SolveFailed(
                    f"SLEPc did not find an eigenvalue for the coercivity bound (reason {reason}); "
                    "if every term is positive semidefinite, say so with semidefinite=True"
                )
            return float(solver.getEigenvalue(0).real)
        except PETSc.Error as error:
            if "inner product is not well defined" in str(error):
                raise InputError(_NOT_COERCIVE) from error
            raise
        finally:
            solver.destroy()
