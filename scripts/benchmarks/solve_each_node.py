"""The baseline for high contrast: GAMG, or a Cholesky factor, set up at each node.

Only the nodes are timed. The factor is MUMPS's, and its ordering is found once.
"""

import firedrake as fd
import numpy as np
from task import Clock, block_of, read_task, write_result

task, clock = read_task(), Clock()
dimension = len(task.blocks)
mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*[task.cells] * dimension)
space = fd.FunctionSpace(mesh, "CG", 1)
centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
block = block_of(centres.dat.data_ro, task.blocks)
conductivity, solution = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Function(space)
u, v = fd.TrialFunction(space), fd.TestFunction(space)
options = {
    "gamg": {
        "ksp_type": "cg",
        "pc_type": "gamg",
        "pc_gamg_reuse_interpolation": False,
        "ksp_norm_type": "natural",
        "ksp_rtol": task.tolerance,
    },
    "cholesky": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
    },
}[task.solver]
energy = conductivity * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
problem = fd.LinearVariationalProblem(
    energy, v * fd.dx, solution, fd.DirichletBC(space, 0, "on_boundary")
)
solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
load, integrals = fd.assemble(v * fd.dx).dat.data_ro, []

with clock.per_node():
    for node in task.nodes:
        conductivity.dat.data[:] = node[block]
        solution.zero()
        solver.solve()
        integrals.append(mesh.comm.allreduce(load @ solution.dat.data_ro))
clock.stop()
if mesh.comm.rank == 0:
    # The model holds each node's solution only as well as the largest solution lets it.
    largest = np.argsort(integrals)[-4:]
    write_result(
        **vars(clock), points=task.nodes[largest], full_outputs=np.take(integrals, largest)
    )
