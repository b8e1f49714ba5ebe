"""Setting up PETSc's solvers: our defaults under the user's options, and their quality."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from wrom_hpc.errors import InputError
from wrom_hpc.runtime.collective import total
from wrom_hpc.runtime.options import default_options, given_options
from wrom_hpc.solvers.systems import SolveFailed

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.count("_") > 0
}
# Dofs up to which a sparse factor may be used, by dimension. MUMPS orders the matrix's graph on
# one rank, so in parallel the limits keep that to a few megabytes.
_FACTOR_ALONE = {1: 10**8, 2: 1_000_000, 3: 120_000}
_FACTOR_SHARED = {1: 100_000, 2: 100_000, 3: 40_000}
# PETSc takes a pivot below 2e-14 for zero, whatever the units.
PIVOTS = {
    f"{prefix}pc_factor_zeropivot": 1e-300
    for prefix in ("", "sub_", "redundant_", "mg_coarse_", "mg_coarse_sub_", "mg_levels_sub_")
}
_LANCZOS_REDUCTION = 1e-6
# Lanczos approaches the least eigenvalue from above.
_CAUTION = 0.85


def multigrid_options(dimension: int, lean: bool = False) -> dict[str, Any]:
    return {
        "ksp_type": "cg",
        "ksp_max_it": 10000,
        # Not every method has this norm.
        **(
            {}
            if given_options("ksp_type").get("ksp_type", "cg") != "cg"
            else {"ksp_norm_type": "natural"}
        ),
        "pc_type": "gamg",
        # Otherwise multigrid smooths with each node's matrix but the first one's eigenvalue
        # bounds, and turns indefinite.
        "pc_use_amat": False,
        # The set-up serves many solves, so a dearer one pays; but in 3-D a second smoothing
        # makes the coarse matrices too dense.
        "pc_gamg_agg_nsmooths": 2 if dimension < 3 and not lean else 1,
        # Aggregates then stop at the jumps of the coefficient.
        "pc_gamg_threshold": 0.02,
        "pc_gamg_coarse_eq_limit": 200,
    }


def cholesky_options(matrix: Any, dimension: int) -> dict[str, Any] | None:
    """Options for a sparse factor; None if this PETSc has none, or the matrix is too large."""
    alone = matrix.comm.size == 1
    if matrix.getSize()[0] > (_FACTOR_ALONE if alone else _FACTOR_SHARED)[dimension]:
        return None
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return {**options, "pc_factor_mat_ordering_type": "nd"} if alone else None
    if dimension < 3:
        options["mat_mumps_icntl_7"] = 0  # minimum degree: as good here, and quicker to find
    return {**options, "pc_factor_mat_solver_type": "mumps"}


def repeatable_options(comm: Any) -> dict[str, Any]:
    """PETSc's usual coarse matrices add other ranks' shares as they come, which matters from 3.

    A user's preconditioner may hold sequential matrices, which refuse this option.
    """
    is_ours = not any(key.endswith("pc_type") for key in given_options(""))
    return {"matptap_via": "backend"} if comm.size > 2 and is_ours else {}


def has_users_solver() -> bool:
    """Whether the user's options ask for more than CG with a hierarchy of GAMG's."""
    ours = {"ksp_type": "cg", "ksp_norm_type": "natural", "pc_type": "gamg"}
    given = given_options("ksp_type", "ksp_norm_type", "ksp_pc_side", "pc_", "mg_")
    return any(ours.get(k, 0) != v and not k.startswith("pc_gamg_") for k, v in given.items())


def check_converged(ksp: Any) -> None:
    if (reason := ksp.getConvergedReason()) <= 0:
        raise SolveFailed(f"{_REASONS[reason]} after {ksp.getIterationNumber()} iterations")


@contextmanager
def refusing() -> Iterator[None]:
    """Blame the study for PETSc's errors in a block that reads options."""
    try:
        yield
    except PETSc.Error as error:
        lines = [line.partition("] ")[2] for line in str(error).splitlines()]
        raise InputError(f"solver.petsc: PETSc refuses an option: {lines[-1]}") from error


def configured(matrix: Any, defaults: dict[str, Any], prefix: str, ritz: bool = False) -> Any:
    """A KSP that is set up for `matrix`, and with `ritz` keeps CG's Ritz values. Collective."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    with default_options(repeatable_options(ksp.comm)), default_options(PIVOTS | defaults, prefix):
        with refusing():
            ksp.setFromOptions()
        if ritz:
            ksp.setComputeSingularValues(True)
        ksp.setUp()
        ksp.setUpOnBlocks()
    return ksp


def attach_near_nullspace(matrix: Any, modes: np.ndarray) -> None:
    """Tell multigrid which vectors, (m, n), have little energy. Collective."""
    if len(modes):
        gram = total(matrix.comm.tompi4py(), modes @ modes.T)
        lengths = np.sqrt(np.diag(gram)) + 1e-300  # a rotation's depends on the units
        modes, gram = modes / lengths[:, None], gram / lengths / lengths[:, None]
        sizes, directions = np.linalg.eigh(gram)
        kept = sizes > 1e-12 * sizes[-1]
        vectors = [matrix.createVecRight() for _ in range(kept.sum())]
        for vec, row in zip(vectors, (directions[:, kept] / sizes[kept] ** 0.5).T, strict=True):
            vec.array[:] = row @ modes
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))


def lowest_eigenvalue(pc: Any, noise: np.ndarray, limit: int, insist: bool) -> float:
    """A little below the least eigenvalue of a PC times its operator, by Lanczos. Collective.

    Unless `insist`, it is 0 if `limit` steps do not find it.
    """
    lanczos = PETSc.KSP().create(pc.comm)
    lanczos.setType("cg")
    lanczos.setPC(pc)
    lanczos.setNormType(PETSc.KSP.NormType.NATURAL)
    lanczos.setTolerances(rtol=_LANCZOS_REDUCTION, atol=0.0, divtol=1e300, max_it=limit)
    lanczos.setComputeSingularValues(True)
    solution, load = pc.getOperators()[0].createVecs()
    load.array_w[:] = noise.ravel()
    try:
        lanczos.solve(load, solution)
        check_converged(lanczos)
        return _CAUTION * least_ritz_value(lanczos)
    except SolveFailed as failure:
        if not insist:
            return 0.0
        raise SolveFailed(
            f"the solve at the mean parameter failed with {failure}; the problem must be "
            "coercive, and the preconditioner symmetric and positive definite"
        ) from None
    finally:
        for temporary in (lanczos, solution, load):
            temporary.destroy()


def least_ritz_value(ksp: Any) -> float:
    """What CG's last solve found of the least eigenvalue; 1 if it took no step."""
    return ksp.computeExtremeSingularValues()[1] if ksp.getIterationNumber() else 1.0
