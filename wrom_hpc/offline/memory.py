"""Whether a study fits into the memory of its nodes, and whether its bound is affordable."""

from __future__ import annotations

import math
import warnings
from typing import Any

from wrom_hpc.algebra.vectors import HUGE
from wrom_hpc.errors import InputError, WromWarning
from wrom_hpc.galerkin.sketched_table import MANY_TERMS
from wrom_hpc.machine import node_bytes
from wrom_hpc.meshes.files import rough_size
from wrom_hpc.meshes.plex import check_mesh_size
from wrom_hpc.problems.formulation import Formulation, forms_of
from wrom_hpc.runtime.collective import node_of, on_root
from wrom_hpc.study import Study, ThermalBlock
from wrom_hpc.study.diffusion import Diffusion
from wrom_hpc.study.settings import DEFAULT_SIZE

RANK_BYTES = 250e6
# By dimension: a vertex's share of the mesh, and a dof's share of matrices and work space.
_VERTEX_BYTES = {2: 1100.0, 3: 6000.0}
_DOF_BYTES = {2: 1600.0, 3: 2500.0}
_USUAL_SNAPSHOTS, _MOST_SNAPSHOTS = 130, 1000
# In vectors: the work space of a bound; and a flow's further terms, with their transposes; and
# its solver's lanes, where it has them.
_FOR_A_BOUND, _FOR_A_FLOW, _FOR_ITS_LANES = 50, 500, 700


def group_bytes(study: Study, ranks: int) -> tuple[float, float]:
    """About what a group of `ranks` needs for the mesh alone, and for the run; 0 if unknown."""
    problem = study.problem
    if isinstance(problem, ThermalBlock):
        dimension, terms = len(problem.blocks), math.prod(problem.blocks)
        cells = math.factorial(dimension) * problem.cells**dimension
        check_mesh_size(cells, dimension, f"problem.cells: {problem.cells}")
        vertices = float(problem.cells + 1) ** dimension
    elif isinstance(problem, Diffusion):
        vertices, dimension = rough_size(problem.mesh_source, problem.refine)
        terms = len(problem.used_parameters())
    else:
        return 0.0, 0.0
    dofs = vertices * problem.degree**dimension
    size, is_pod = study.reduction.size or 20, study.reduction.method == "pod"
    vectors = min(study.training.samples or _USUAL_SNAPSHOTS, _USUAL_SNAPSHOTS) * is_pod
    vectors += size + (_FOR_A_BOUND * study.reduction.certify if is_pod else 2 * size * (1 + terms))
    if isinstance(problem, Diffusion) and (problem.is_nonlinear or problem.fields):
        # Little compresses. The tables of the quadrature points, and the modes' values there, are
        # worth some vectors too.
        stored = min(study.training.samples or 0, _MOST_SNAPSHOTS)
        vectors = max(vectors, stored + 100 * dimension + 7 * size)
    if isinstance(problem, Diffusion) and problem.velocity:
        vectors += _FOR_A_FLOW + _FOR_ITS_LANES * (dofs <= HUGE * ranks)
    mesh = _VERTEX_BYTES[dimension] * vertices
    assembled = mesh + dofs * _DOF_BYTES[dimension] * problem.degree
    finer = assembled * 2**dimension * bool(study.validation.mesh_samples)
    return mesh, assembled + finer + 8 * vectors * dofs


def check_memory(study: Study, world: Any, groups: int) -> None:
    """Warn of a run that may not fit, and refuse one whose mesh alone cannot. Collective."""
    needs = on_root(world, lambda: group_bytes(study, world.size // groups))
    mesh, whole = (groups * each / world.size for each in needs)
    with node_of(world) as node:
        available, ranks = min(world.allgather((node_bytes(node.size) / node.size, node.size)))
    if RANK_BYTES + whole <= available:
        return
    room = max(0.85 * available - RANK_BYTES, 0.1 * available)
    message = (
        f"this study needs about {(RANK_BYTES + whole) / 1e9:.3g} GB of memory on each of its "
        f"{world.size} rank(s), and each has {available / 1e9:.3g} GB; "
        f"{math.ceil(whole * world.size / room / ranks)} nodes like this one would do, "
        f"with {ranks} rank(s) each{', or fewer groups' * (groups > 1)}"
    )
    if mesh > available and isinstance(study.problem, ThermalBlock):
        raise InputError(f"{study.label}: problem.cells: {message}")
    if mesh > available and getattr(study.problem, "refine", 0):  # else the size is a guess
        raise InputError(f"{study.label}: problem.refine: {message}")
    warnings.warn(message, WromWarning, stacklevel=2)


def check_bound_cost(study: Study, problem: Formulation) -> None:
    """Warn, before the assembly, of a greedy whose bound takes far longer than its snapshots."""
    if study.reduction.method != "greedy":
        return
    terms, loads = (len(forms_of(each)) for each in (problem.operator, problem.load))
    size = study.reduction.size or DEFAULT_SIZE
    count, dofs = loads + terms * size, problem.space.dim()
    if count < MANY_TERMS:
        return
    # The ranks share an orthonormal basis and its images; each has the table, and QR's two copies.
    needed = 8 * min(count, dofs) * (2 * dofs / problem.space.comm.size + 3 * count)
    warnings.warn(
        f"the error bound will be costly: for {terms:,} affine terms and {size} modes it takes "
        f"about {count:,} solves, dense algebra on as many vectors, and up to "
        f'{needed / 1e9:.2g} GB on each rank; reduction.method = "pod" has a cheap one, and a '
        "lower reduction.size cuts it",
        WromWarning,
        stacklevel=2,
    )
