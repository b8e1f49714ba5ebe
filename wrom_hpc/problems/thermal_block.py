"""The paper's test problem: -div(a grad u) = 1, u = 0 on the boundary, a = y_k on block k."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from firedrake import DirichletBC, FunctionSpace, TestFunction, TrialFunction, dx, grad, inner

from wrom_hpc.meshes.box import box_mesh
from wrom_hpc.problems.affine import AffineProblem

if TYPE_CHECKING:
    from wrom_hpc.study import ThermalBlock


def thermal_block(table: ThermalBlock, comm: Any) -> AffineProblem:
    """The problem of a `thermal-block` table, with the H1 seminorm. Collective."""
    space = FunctionSpace(box_mesh(table.cells, tuple(table.blocks), comm), "CG", table.degree)
    u, v = TrialFunction(space), TestFunction(space)
    names = [f"y{k + 1}" for k in range(math.prod(table.blocks))]
    return AffineProblem(
        space=space,
        operator=[(name, inner(grad(u), grad(v)) * dx(k + 1)) for k, name in enumerate(names)],
        load=[(1, v * dx)],
        dirichlet=[DirichletBC(space, 0, "on_boundary")],
        outputs={"integral": v * dx},
        inner_product=dict.fromkeys(names, 1.0),
        semidefinite=True,
        refined=lambda: thermal_block(table.model_copy(update={"cells": 2 * table.cells}), comm),
    )
