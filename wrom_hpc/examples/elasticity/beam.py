"""A clamped beam of three segments with random Young's moduli, in plane strain."""

import firedrake as fd
from firedrake import div, dot, ds, dx, grad, inner, sym
from mpi4py import MPI

import wrom_hpc


def problem(comm: MPI.Comm, cells: int = 6) -> wrom_hpc.AffineProblem:
    """The beam is 6 long and 1 high, with `cells` squares across."""
    mesh = fd.RectangleMesh(6 * cells, cells, 6.0, 1.0, comm=comm)
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    x, y = fd.SpatialCoordinate(mesh)

    # The energy is 2 mu eps(u) : eps(v) + lambda div u div v, with Lame's mu and lambda.
    operator = []
    for k in (1, 2, 3):
        segment = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        segment.interpolate(fd.conditional(abs(x - fd.Constant(2 * k - 1)) < 1, 1, 0))
        operator += [
            (f"E{k} / (1 + nu)", segment * inner(sym(grad(u)), sym(grad(v))) * dx),
            (f"E{k} * nu / ((1 + nu) * (1 - 2 * nu))", segment * div(u) * div(v) * dx),
        ]

    down = fd.Constant((0, -1))
    tip = dot(down, v) * ds(2)
    rigid_motions = [fd.Constant((1, 0)), fd.Constant((0, 1)), fd.as_vector((-y, x))]
    return wrom_hpc.AffineProblem(
        space=space,
        operator=operator,
        load=[("force", tip), (0.001, dot(down, v) * dx)],
        dirichlet=[fd.DirichletBC(space, 0, 1)],
        outputs={"deflection": tip},
        semidefinite=True,
        near_nullspace=[fd.Function(space).interpolate(motion) for motion in rigid_motions],
        refined=lambda: problem(comm, 2 * cells),
    )
