"""Snapshots of the radiating plate by SNES, each from the one before. Only they are timed."""

import firedrake as fd
from task import Clock, read_task, write_result

task, clock = read_task(), Clock()
mesh = fd.UnitSquareMesh(task.cells, task.cells, diagonal="left")
space = fd.FunctionSpace(mesh, "CG", 1)
v, temperature = fd.TestFunction(space), fd.Function(space).assign(700)
parameters = k300, h, coolant, emissivity = [fd.Constant(1.0) for _ in range(4)]
conductivity = k300 + 0.014 * (temperature - 300)
residual = conductivity * fd.inner(fd.grad(temperature), fd.grad(v)) * fd.dx
residual += h * (temperature - coolant) * v * fd.ds(1)
residual += emissivity * 5.670e-8 * (temperature**4 - 250**4) * v * (fd.ds(2) + fd.ds(4))
solver = fd.NonlinearVariationalSolver(
    fd.NonlinearVariationalProblem(residual, temperature),
    solver_parameters={
        "snes_rtol": task.tolerance,
        "snes_ksp_ew": True,
        "ksp_type": "gmres",
        "pc_type": "gamg",
    },
)
volumes = fd.assemble(v * fd.dx).dat.data_ro


def solve(node):
    for parameter, value in zip(parameters, node, strict=True):
        parameter.assign(value)
    solver.solve()
    return temperature.dat.data_ro


snapshots = clock.snapshots(solve, task.nodes)
clock.stop()
integrals = mesh.comm.allreduce(snapshots[:4] @ volumes)
if mesh.comm.rank == 0:
    write_result(**vars(clock), points=task.nodes[:4], full_outputs=integrals)
