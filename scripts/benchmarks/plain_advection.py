"""The advection workload as a plain script, with the usual streamline stabilisation."""

import firedrake as fd
import numpy as np
from task import Clock, gramian, read_task, write_result

task, clock = read_task(), Clock()
mesh = fd.UnitSquareMesh(task.cells, task.cells, diagonal="left")
space = fd.FunctionSpace(mesh, "CG", 1)
u, v, solution = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
parameters = k, w, s = [fd.Constant(1.0) for _ in range(3)]
x, y = fd.SpatialCoordinate(mesh)
flow = fd.as_vector([w * (2 * y - 1) * x * (1 - x) + 1, -w * (2 * x - 1) * y * (1 - y)])
speed = fd.sqrt(fd.dot(flow, flow))
test = v + fd.max_value(0, 0.5 / task.cells / speed - k / speed**2) * fd.dot(flow, fd.grad(v))
form = k * fd.inner(fd.grad(u), fd.grad(v)) + fd.dot(flow, fd.grad(u)) * test
solvers = {
    "lu": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "gamg": {"ksp_type": "gmres", "ksp_rtol": task.tolerance, "pc_type": "gamg"}
    | {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "bjacobi"}
    | {"mg_levels_ksp_max_it": 1, "pc_gamg_coarse_eq_limit": 1000, "mg_coarse_sub_pc_type": "lu"},
}
solvers["ours"] = solvers["gamg"] | {"pc_gamg_threshold": 0.06, "pc_gamg_threshold_scale": 0.5}
measure, walls = fd.dx(degree=3), fd.DirichletBC(space, 0, "on_boundary")
solver = fd.LinearVariationalSolver(
    fd.LinearVariationalProblem(form * measure, (1 + s * x) * test * measure, solution, bcs=walls),
    solver_parameters=solvers[task.solver],
)
volumes = fd.assemble(v * fd.dx).dat.data_ro


def solve(node):
    for parameter, value in zip(parameters, node, strict=True):
        parameter.assign(value)
    solver.solve()
    return solution.dat.data_ro


snapshots = clock.snapshots(solve, task.nodes)

eigenvalues, vectors = np.linalg.eigh(gramian(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, snapshots))
modes = (vectors[:, -task.size :] / np.sqrt(np.abs(eigenvalues[-task.size :]))).T @ snapshots
clock.stop()
integrals = mesh.comm.allreduce(snapshots[:4] @ volumes)
if mesh.comm.rank == 0:
    write_result(**vars(clock), points=task.nodes[:4], full_outputs=integrals, accuracy=2e-3)
