"""What a run says about itself, in its model's metadata and in summary.json."""

from __future__ import annotations

import platform
import time
from collections import Counter
from dataclasses import asdict
from typing import Any

from petsc4py import PETSc
from slepc4py import SLEPc

from wrom_hpc.offline.session import Session
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.model_error import relative_error
from wrom_hpc.problems.affine import AffineProblem, background_of
from wrom_hpc.solvers.truth import Truth
from wrom_hpc.stack import version_of
from wrom_hpc.study import Study
from wrom_hpc.version import __version__


def _versions() -> dict[str, str]:
    found = {"wrom-hpc": __version__, "python": platform.python_version()}
    found["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    found["slepc"] = ".".join(map(str, SLEPc.Sys.getVersion()))
    return found | {name: version_of(name) for name in ("firedrake", "numpy", "scipy")}


def _norm_in_words(study: Study, problem: AffineProblem) -> str:
    if study.problem is not None and study.problem.kind == "thermal-block":
        return "H1 seminorm"
    if any(background_of(problem).advection):
        return "energy norm at the mean parameter, without the advection"
    if (pointwise := background_of(problem).pointwise) and pointwise.nonlinear:
        return f"energy norm at the mean parameter and a typical uniform {pointwise.solution}"
    if problem.inner_product is None:
        return "energy norm at the mean parameter"
    return "norm of the problem's inner product"


def metadata_of(study: Study, problem: AffineProblem, facts: dict[str, Any]) -> dict[str, Any]:
    """How the model was built. `facts` are those of its basis."""
    plane, (advecting, _) = background_of(problem).plane, background_of(problem).advection
    return {
        **({"stabilised_share": background_of(problem).stabilised} if advecting else {}),
        **({"plane": asdict(plane)} if plane else {}),
        "method": study.reduction.method,
        "dofs": problem.space.dim(),
        "norm": _norm_in_words(study, problem),
        "random_fields": dict(background_of(problem).random_fields),
        "eigenvalues": facts["eigenvalues"],
        "stop_reason": facts["stop_reason"],
        "snapshot_rank": facts["snapshot_rank"],
        "versions": _versions(),
        "study": study.to_data(),
    }


def summary_of(
    session: Session, truth: Truth, model: ModelData, facts: dict[str, Any]
) -> dict[str, Any]:
    """summary.json, with the times so far. Collective."""
    team, solver = session.team, truth.solver
    solves = team.world.allreduce(solver.solves if team.comm.rank == 0 else Counter())
    return {
        "warnings": list(model.warnings),
        "ranks": team.world.size,
        "groups": team.groups,
        "basis_size": model.operator.shape[1],
        "bound": model.bound_kind,
        "relative_error": relative_error(model),
        "solver": {
            "path": solver.path,
            "routes": dict(solves),
        },
        **facts,
        **model.metadata,
        "seconds": {**session.progress.seconds, "total": time.perf_counter() - session.started},
    }
