"""The first baseline: one LinearVariationalSolver, then the method of snapshots.

CG with GAMG solves each node, starting from the previous solution. The clock stops at the
modes, so this script is spared the projection and the files that `wrom run` goes on to.
"""

import firedrake as fd
import numpy as np
from task import Clock, block_of, gramian, read_task, write_result

task = read_task()
clock = Clock()
dimension = len(task.blocks)
mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*[task.cells] * dimension)
comm = mesh.comm
space = fd.FunctionSpace(mesh, "CG", 1)
centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
block = block_of(centres.dat.data_ro, task.blocks)
conductivity = fd.Function(fd.FunctionSpace(mesh, "DG", 0))

u, v = fd.TrialFunction(space), fd.TestFunction(space)
energy = conductivity * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
boundary = fd.DirichletBC(space, 0, "on_boundary")
solution = fd.Function(space)
solver = fd.LinearVariationalSolver(
    fd.LinearVariationalProblem(energy, v * fd.dx, solution, bcs=boundary),
    # The natural norm of the residual stands for the energy norm of the error.
    solver_parameters={
        "ksp_type": "cg",
        "pc_type": "gamg",
        "ksp_norm_type": "natural",
        "ksp_rtol": task.tolerance,
    },
)
load = fd.assemble(v * fd.dx).dat.data_ro


def solve(point):
    # Firedrake solves for the change from the previous solution, so a relative tolerance alone
    # would ask for more digits than the study does. The integral is the squared energy norm.
    norm = np.sqrt(comm.allreduce(load @ solution.dat.data_ro))
    solver.snes.ksp.setTolerances(atol=task.tolerance * norm)
    conductivity.dat.data[:] = point[block]
    solver.solve()
    return solution.dat.data_ro


snapshots = np.empty((len(task.nodes), len(load)))
iterations = 0
with clock.per_node():
    for index, node in enumerate(task.nodes):
        snapshots[index] = solve(node)
        iterations += solver.snes.getLinearSolveIterations()

roots = np.sqrt(task.weights)
correlation = gramian(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, snapshots) * np.outer(roots, roots)
eigenvalues, vectors = np.linalg.eigh(correlation)
eigenvalues, vectors = eigenvalues[::-1][: task.size], vectors[:, ::-1][:, : task.size]
modes = (vectors * roots[:, None] / np.sqrt(eigenvalues)).T @ snapshots
clock.stop()

reduced_load = comm.allreduce(modes @ load)
full_outputs, reduced_outputs = [], []
for point in task.test_points:
    field = solve(point)
    # 2 f(u) - a(u, u) is the integral with the square of the solver's error.
    full_outputs.append(2 * comm.allreduce(load @ field) - gramian(energy, field[None])[0, 0])
    reduced_outputs.append(reduced_load @ np.linalg.solve(gramian(energy, modes), reduced_load))
if comm.rank == 0:
    write_result(
        **vars(clock),
        eigenvalues=eigenvalues,
        full_outputs=full_outputs,
        reduced_outputs=reduced_outputs,
        iterations=iterations,
    )
