"""Snapshots of the flow through a lognormal square, in the manner of plain_firedrake.py.

Only they are timed. The field's modes are wrom-hpc's, so that both solve the same problems.
A formula's modes are evaluated once, at the vertices.
"""

import firedrake as fd
import numpy as np
from task import Clock, read_task, write_result
from workloads import COSINES

from wrom_hpc.coefficients.random_fields import expand_field
from wrom_hpc.study import load_study

task, clock = read_task(), Clock()
mesh = fd.UnitSquareMesh(task.cells, task.cells, diagonal="left")
if task.problem == "formula":
    x, y = np.pi * mesh.coordinates.dat.data_ro.T
    modes = np.array([a * np.cos(i * x) * np.cos(j * y) for i, j, a in COSINES])
else:
    field = expand_field("g", load_study("study.toml").problem.fields["g"], mesh, "")
    modes = np.array([*field.modes.values()])
space = fd.FunctionSpace(mesh, "CG", 1)
u, v, g, solution = fd.TrialFunction(space), fd.TestFunction(space), *map(fd.Function, [space] * 2)
energy = fd.exp(g) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx(degree=1)
ends = [fd.DirichletBC(space, 1, 1), fd.DirichletBC(space, 0, 2)]
solver = fd.LinearVariationalSolver(
    fd.LinearVariationalProblem(energy, fd.Constant(0) * v * fd.dx, solution, bcs=ends),
    solver_parameters={
        "ksp_type": "cg",
        "pc_type": "gamg",
        "ksp_norm_type": "natural",
        "ksp_rtol": task.tolerance,
    },
)


def solve(node):
    g.dat.data[:] = node @ modes
    solver.solve()
    return solution.dat.data_ro


snapshots = clock.snapshots(solve, task.nodes)
clock.stop()
flows = []
for node in task.nodes[:4]:
    solve(node)
    flows.append(fd.assemble(fd.action(fd.action(energy, solution), solution)))
if mesh.comm.rank == 0:
    write_result(
        **vars(clock), points=task.nodes[:4], full_outputs=flows, output="flow", accuracy=1e-3
    )
