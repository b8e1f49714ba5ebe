"""The RBniCS baseline: its POD-Galerkin method on DOLFIN, under mpiexec."""

from importlib.metadata import version

import dolfin as fe
import numpy as np
import rbnics
from rbnics.utils.config import config
from task import Clock, block_of, read_task, write_result

task, clock = read_task(), Clock()
count = task.nodes.shape[1]
# By default every snapshot is written to disk, which a run that is not restarted can spare.
config.set("problems", "cache", {"RAM"})

mesh = fe.UnitSquareMesh(task.cells, task.cells)
space = fe.FunctionSpace(mesh, "Lagrange", 1)
blocks = fe.MeshFunction("size_t", mesh, 2)
blocks.array()[:] = block_of(mesh.coordinates()[mesh.cells()].mean(axis=1), task.blocks)
dx = fe.Measure("dx", subdomain_data=blocks)
u, v = fe.TrialFunction(space), fe.TestFunction(space)
gradients = fe.inner(fe.grad(u), fe.grad(v))
boundary = fe.DirichletBC(space, fe.Constant(0), "on_boundary")


class ThermalBlock(rbnics.EllipticCoerciveCompliantProblem):
    def __init__(self, space):
        super().__init__(space)
        # Of DOLFIN's two parallel LU solvers, MUMPS is 1.2 times faster on W than SuperLU_DIST.
        self._linear_solver_parameters["linear_solver"] = "mumps"

    def name(self):
        return "ThermalBlock"

    def compute_theta(self, term):
        if term == "a":
            return tuple(self.mu)
        if term == "f":
            return (1.0,)
        raise ValueError(term)

    def assemble_operator(self, term):
        forms = {
            "a": tuple(gradients * dx(index) for index in range(count)),
            "f": (v * dx,),
            "dirichlet_bc": ([boundary],),
            "inner_product": (gradients * dx,),
        }
        if term not in forms:
            raise ValueError(term)
        return forms[term]

    def export_solution(self, *arguments, **options):
        """Spare the ParaView file of each snapshot."""


class MultigridThermalBlock(ThermalBlock):
    """RBniCS offers only LU. This puts in CG with BoomerAMG, as an expert could."""

    class ProblemSolver(ThermalBlock.ProblemSolver):
        def solve(self):
            matrix, load = self.matrix_eval(), self.vector_eval()
            for condition in self.bc_eval():
                condition.apply(matrix, load)
            solver = fe.PETScKrylovSolver("cg", "hypre_amg")
            solver.parameters["relative_tolerance"] = task.tolerance
            solver.set_norm_type(fe.PETScKrylovSolver.norm_type.natural)
            solver.solve(matrix, self.problem._solution.vector(), load)
            self.monitor(self.problem._solution)


class Nodes:
    """Our nodes in the role of an RBniCS distribution."""

    def sample(self, box, size):
        return [tuple(map(float, node)) for node in task.nodes]


def timed_per_node(function):
    def timed(*arguments, **options):
        with clock.per_node():
            return function(*arguments, **options)

    return timed


problem = (MultigridThermalBlock if task.solver == "multigrid" else ThermalBlock)(space)
problem.set_mu_range([(1.0, 3.0)] * count)
problem._solve = timed_per_node(problem._solve)
method = rbnics.PODGalerkin(problem)
method.set_Nmax(task.size)
method.initialize_training_set(len(task.nodes), sampling=Nodes())
reduced = method.offline()
clock.stop()
timing = dict(vars(clock))

load = fe.assemble(v * dx)
full_outputs, reduced_outputs = [], []
for point in task.test_points:
    reduced.set_mu(tuple(map(float, point)))
    reduced.solve()
    reduced_outputs.append(float(reduced.compute_output()))
    field = problem.solve().vector()
    # 2 f(u) - a(u, u) is the integral with the square of the solver's error.
    energy = sum(
        y * field.inner(term * field) for y, term in zip(point, problem.operator["a"], strict=True)
    )
    full_outputs.append(2 * load.inner(field) - energy)
if mesh.mpi_comm().rank == 0:
    write_result(
        **timing,
        # The nodes are Monte-Carlo draws, whose equal weights RBniCS leaves out.
        eigenvalues=np.array(method.POD.eigenvalues[: task.size]) / len(task.nodes),
        full_outputs=full_outputs,
        reduced_outputs=reduced_outputs,
        version=version("rbnics"),
    )
