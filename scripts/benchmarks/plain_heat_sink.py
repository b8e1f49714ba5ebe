"""The heat-sink example as a plain script, in the manner of plain_firedrake.py."""

import firedrake as fd
import numpy as np
from task import Clock, gramian, read_task, write_result

task, clock = read_task(), Clock()
mesh = fd.Mesh(task.mesh)
space = fd.FunctionSpace(mesh, "CG", 1)
u, v, solution = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
parameters = k_paste, k_sink, power, h_fins, h_board, air = [fd.Constant(1.0) for _ in range(6)]
fins = h_fins * (1 - 15 * fd.SpatialCoordinate(mesh)[1])
gradients = fd.inner(fd.grad(u), fd.grad(v))
energy = 130 * gradients * fd.dx(1) + k_paste * gradients * fd.dx(2) + k_sink * gradients * fd.dx(3)
energy += fins * u * v * fd.ds(4) + h_board * u * v * fd.ds(5)
load = power / (0.016 * 0.016 * 0.002) * v * fd.dx(1)
load += air * fins * v * fd.ds(4) + air * h_board * v * fd.ds(5)
solver = fd.LinearVariationalSolver(
    fd.LinearVariationalProblem(energy, load, solution),
    solver_parameters={
        "ksp_type": "cg",
        "pc_type": "gamg",
        "ksp_norm_type": "natural",
        "ksp_rtol": task.tolerance,
        **({"pc_gamg_threshold": 0.02} if task.solver == "ours" else {}),
    },
)
volumes = fd.assemble(v * fd.dx).dat.data_ro


def assign(point):
    for parameter, value in zip(parameters, point, strict=True):
        parameter.assign(value)


def solve(node):
    assign(node)
    solver.solve()
    return solution.dat.data_ro


def set_tolerance(first):
    """Later solves are for a change; see plain_firedrake.py."""
    work = mesh.comm.allreduce(fd.assemble(load).dat.data_ro @ first)
    solver.snes.ksp.setTolerances(atol=task.tolerance * np.sqrt(work))


snapshots = clock.snapshots(solve, task.nodes, set_tolerance)

assign(task.weights @ task.nodes)
eigenvalues, vectors = np.linalg.eigh(gramian(energy, snapshots))
modes = (vectors[:, -task.size :] / np.sqrt(np.abs(eigenvalues[-task.size :]))).T @ snapshots
clock.stop()
integrals = mesh.comm.allreduce(snapshots[:4] @ volumes)
if mesh.comm.rank == 0:
    write_result(**vars(clock), points=task.nodes[:4], full_outputs=integrals)
