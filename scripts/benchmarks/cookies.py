"""The cookies problem of the UM-Bridge benchmarks: eight discs of conductivity 1 + y_n."""

import itertools

import firedrake as fd

import wrom_hpc


def problem(comm, cells=400):
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, quadrilateral=True, comm=comm), "Q", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    x, y = fd.SpatialCoordinate(space.mesh())
    energy = fd.inner(fd.grad(u), fd.grad(v))
    operator = [(1, energy * fd.dx)]
    centres = [c for c in itertools.product((0.2, 0.5, 0.8), repeat=2) if c != (0.5, 0.5)]
    for n, (b, a) in enumerate(centres, start=1):
        inside = fd.conditional(
            (x - fd.Constant(a)) ** 2 + (y - fd.Constant(b)) ** 2 < 0.13**2, 1, 0
        )
        operator.append((f"y{n}", inside * energy * fd.dx(degree=8)))
    middle = fd.conditional(fd.max_value(abs(x - 0.5), abs(y - 0.5)) < 0.1, 1, 0) * v * fd.dx
    return wrom_hpc.AffineProblem(
        space=space,
        operator=operator,
        load=[(100, middle)],
        dirichlet=[fd.DirichletBC(space, 0, "on_boundary")],
        outputs={"integral": middle},
    )
