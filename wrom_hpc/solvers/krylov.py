"""PETSc KSP solves that stop on the energy norm of the error."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import multiply, placed
from wrom_hpc.errors import InputError, WromError
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.options import default_options, is_given

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.count("_") > 0
}
_REFINEMENTS = 8
# Dofs up to which a sparse factor serves for many loads. MUMPS orders the matrix's graph on one
# rank, so in parallel (False) the limit keeps that to a few megabytes.
_FACTORISE_2D = {True: 1_000_000, False: 100_000}
_FACTORISE_3D = 30_000


class SolveFailed(WromError):
    """A linear solve did not reach its tolerance."""


def _multigrid(dimension: int) -> dict[str, Any]:
    return {
        "ksp_type": "cg",
        "ksp_max_it": 10000,
        "pc_type": "gamg",
        # Otherwise multigrid smooths with each node's matrix but the first one's eigenvalue
        # bounds, and turns indefinite.
        "pc_use_amat": False,
        # The set-up serves many solves, so a dearer one pays; but in 3-D a second smoothing
        # makes the coarse matrices too dense.
        "pc_gamg_agg_nsmooths": 2 if dimension < 3 else 1,
        "pc_gamg_coarse_eq_limit": 1000,
    }


def _cholesky(matrix: Any, dimension: int) -> dict[str, Any] | None:
    """Options for a sparse factor, where one is to be had and is cheaper than multigrid."""
    alone, flat = matrix.comm.size == 1, dimension < 3
    if matrix.getSize()[0] > (_FACTORISE_2D[alone] if flat else _FACTORISE_3D):
        return None
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return {**options, "pc_factor_mat_ordering_type": "nd"} if alone else None
    if flat:
        options["mat_mumps_icntl_7"] = 0  # minimum degree: as good here, and quicker to find
    return {**options, "pc_factor_mat_solver_type": "mumps"}


def _check(ksp: Any) -> None:
    if (reason := ksp.getConvergedReason()) <= 0:
        raise SolveFailed(f"{_REASONS[reason]} after {ksp.getIterationNumber()} iterations")


def _configured(matrix: Any, defaults: dict[str, Any], prefix: str) -> Any:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    with default_options(defaults, prefix):
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            lines = [line.partition("] ")[2] for line in str(error).splitlines()]
            raise InputError(f"solver.petsc: PETSc refuses an option: {lines[-1]}") from error
        ksp.setUp()
        ksp.setUpOnBlocks()
    return ksp


def attach_near_nullspace(matrix: Any, modes: np.ndarray) -> None:
    """Tell multigrid which vectors, (m, n), have little energy. Collective."""
    if len(modes):
        gram = total(matrix.comm.tompi4py(), modes @ modes.T)
        sizes, directions = np.linalg.eigh(gram)
        kept = sizes > 1e-12 * sizes[-1]
        vectors = [matrix.createVecRight() for _ in range(kept.sum())]
        for vec, row in zip(vectors, (directions[:, kept] / sizes[kept] ** 0.5).T, strict=True):
            vec.array[:] = row @ modes
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))


class EnergySolver:
    """Solves with any matrix A >= alpha * `reference`, by one preconditioner M of `reference`.

    If M <= reference / mu, the error of x obeys |e|_A^2 <= r . M^-1 r / (alpha mu). CG computes
    that product anyway, and mu comes from a Lanczos run, so the stopping test is free.
    All methods are collective.
    """

    def __init__(self, reference: Any, noise: np.ndarray, dimension: int) -> None:
        self.comm = reference.comm.tompi4py()
        self.reference = reference
        self.iterations = 0
        defaults = _multigrid(dimension)
        if not is_given("ksp_type"):  # not every method has this norm
            defaults["ksp_norm_type"] = "natural"
        self.ksp = _configured(reference, defaults, "")
        # A direct solver has to factorise each matrix; every other shares the preconditioner.
        self._direct = self.ksp.getType() == "preonly"
        self.ksp.getPC().setReusePreconditioner(not self._direct)
        self._left, self._right = reference.createVecs()
        self._natural = self.ksp.getNormType() == PETSc.KSP.NormType.NATURAL
        self._quality = self._lowest_eigenvalue(noise)

    def _lowest_eigenvalue(self, noise: np.ndarray) -> float:
        """mu, a little below the least eigenvalue of M^-1 `reference` that Lanczos finds."""
        lanczos = PETSc.KSP().create(self.reference.comm)
        lanczos.setType("cg")
        lanczos.setPC(self.ksp.getPC())
        lanczos.setNormType(PETSc.KSP.NormType.NATURAL)
        lanczos.setTolerances(rtol=1e-6, atol=0.0, max_it=20000)
        lanczos.setComputeSingularValues(True)
        with placed(self._right, noise):
            lanczos.solve(self._right, self._left)
        try:
            _check(lanczos)
        except SolveFailed as failure:
            raise SolveFailed(
                f"the solve at the mean parameter failed with {failure}; the problem must be "
                "coercive, and the preconditioner symmetric and positive definite"
            ) from None
        lowest = lanczos.computeExtremeSingularValues()[1] if lanczos.getIterationNumber() else 1.0
        lanczos.destroy()
        return 0.8 * lowest

    def _use(self, matrix: Any, alpha: float) -> float:
        """Make `matrix` the operator, and return the factor from residual size to error."""
        self.ksp.setOperators(matrix, matrix if self._direct else self.reference)
        return ((1.0 if self._direct else alpha) * self._quality) ** -0.5

    def _size(self, residual: np.ndarray) -> float:
        with placed(self._right, residual):
            self.ksp.getPC().apply(self._right, self._left)
            return abs(self._right.dot(self._left)) ** 0.5

    def _norm(self, load: np.ndarray, x: np.ndarray) -> float:
        """|x|_A of a Galerkin approximation or CG iterate, which is below the solution's."""
        return abs(float(total(self.comm, load @ x))) ** 0.5

    def error(self, matrix: Any, load: np.ndarray, x: np.ndarray, alpha: float) -> float:
        """A bound on the energy norm of the error of x, from its true residual."""
        return self._use(matrix, alpha) * self._size(load - multiply(matrix, x[None])[0])

    def solve(
        self,
        matrix: Any,
        load: np.ndarray,
        x: np.ndarray,
        alpha: float,
        tolerance: float,
        confirm: bool = False,
    ) -> float:
        """Improve x in place to a relative energy-norm error of `tolerance`; return that reached.

        With `confirm`, or with a method of the user's that measures another norm, the true
        residual has the last word; round-off may then keep the error above `tolerance`.
        """
        factor = self._use(matrix, alpha)
        norm = self._norm(load, x)
        residual = load - multiply(matrix, x[None])[0] if norm else load
        if not norm:
            x[:] = 0.0
        error = factor * self._size(residual) if norm and not self._natural else np.inf
        for _ in range(_REFINEMENTS):
            if error <= tolerance * norm:
                break
            if norm and self._natural:
                self.ksp.setTolerances(rtol=0.0, atol=0.9 * tolerance * norm / factor)
            else:
                needed = tolerance * norm / error if norm else tolerance / factor
                self.ksp.setTolerances(rtol=min(0.5 * needed, 0.1), atol=1e-300)
            with placed(self._right, residual):
                self.ksp.solve(self._right, self._left)
            self.iterations += self.ksp.getIterationNumber()
            _check(self.ksp)
            x += self._left.array_r
            previous, norm = error, self._norm(load, x)
            error = factor * self.ksp.getResidualNorm()
            if confirm or not self._natural or error > tolerance * norm:
                residual = load - multiply(matrix, x[None])[0]
                error = factor * self._size(residual)
                if error > 0.5 * previous:
                    break
        return error / norm if error else 0.0


class FixedSolver:
    """Solves with one matrix, many times and to round-off. Its PETSc prefix is `riesz_`."""

    def __init__(self, matrix: Any, dimension: int) -> None:
        self.matrix = matrix
        iterative = {**_multigrid(dimension), "ksp_norm_type": "natural", "ksp_rtol": 1e-13}
        self.ksp = _configured(matrix, _cholesky(matrix, dimension) or iterative, "riesz_")

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The solution for each row of `loads`. Collective."""
        solutions = np.zeros(loads.shape)
        if len(loads):
            size = (self.matrix.getSizes()[0], (None, len(loads)))
            right, left = (
                PETSc.Mat().createDense(size, array=block.ravel(), comm=self.matrix.comm)
                for block in (np.ascontiguousarray(loads), solutions)
            )
            self.ksp.matSolve(right, left)
            right.destroy()
            left.destroy()
            try:
                _check(self.ksp)
            except SolveFailed as failure:
                raise SolveFailed(
                    f"a solve with the inner product's matrix failed with {failure}; "
                    "is it positive definite?"
                ) from None
        return solutions
