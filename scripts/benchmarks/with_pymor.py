"""The pyMOR baselines: `with_pymor.py TASK pod|greedy|online`.

pyMOR's own grid cuts a square in four, so scikit-fem assembles the matrices of our mesh. Two
forked workers share the snapshots and the greedy's sweeps, which leaves both cores to BLAS in
between; the workers of pyMOR's MPI pool would spin on one of them.
"""

import multiprocessing
import sys
import time
from importlib.metadata import version

import numpy as np
import skfem
from pymor.algorithms.greedy import WeakGreedySurrogate, weak_greedy
from pymor.algorithms.pod import pod
from pymor.bindings.scipy import ScipyLinearSolver, ScipySpSolveSolver
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import (
    ExpressionParameterFunctional,
    ProjectionParameterFunctional,
)
from pymor.reductors.basic import StationaryRBReductor
from pymor.reductors.coercive import CoerciveRBReductor, SimpleCoerciveRBReductor
from scipy.sparse.linalg import cg
from skfem.models.poisson import laplace, unit_load
from task import Clock, block_of, read_task, write_result
from threadpoolctl import threadpool_limits

WORKERS = 2


class MultigridSolver(ScipyLinearSolver):
    """No part of pyMOR: CG with one PyAMG hierarchy for all nodes, as an expert could add."""

    def __init__(self, matrix, tolerance):
        import pyamg

        super().__init__()
        self.matrix, self.tolerance = matrix, tolerance
        self._cycle = pyamg.ruge_stuben_solver(matrix.tocsr()).aspreconditioner()

    def _solve_impl(self, matrix, loads, initial_guess, promoted_type):
        # SciPy tests the Euclidean residual. On W, 3e-6 of it is an energy error of 8e-9.
        solution, failure = cg(matrix, loads[:, 0], rtol=300 * self.tolerance, M=self._cycle)
        if failure:
            raise RuntimeError("CG did not converge")
        return solution[:, None]


def full_model(task):
    axis = np.linspace(0, 1, task.cells + 1)
    mesh = skfem.MeshTri.init_tensor(axis, axis)
    element = skfem.ElementTriP1()
    block = block_of(mesh.p[:, mesh.t].mean(axis=1).T, task.blocks)
    free = np.flatnonzero(((mesh.p > 0) & (mesh.p < 1)).all(axis=0))
    count = task.nodes.shape[1]
    matrices, load = [], 0
    for index in range(count):
        basis = skfem.Basis(mesh, element, elements=np.flatnonzero(block == index), intorder=1)
        matrices.append(laplace.assemble(basis)[free][:, free].tocsc())
        load = load + unit_load.assemble(basis)[free]
    laplacian = sum(matrices)
    # On W this ordering makes SuperLU 1.8 times faster than pyMOR's default, COLAMD.
    # pyMOR would take scikit-umfpack instead, but 0.4.2 does not build on Debian 12.
    direct = ScipySpSolveSolver(permc_spec="MMD_AT_PLUS_A")
    solver = MultigridSolver(laplacian, task.tolerance) if task.solver == "multigrid" else direct
    operator = LincombOperator(
        [NumpyMatrixOperator(matrix) for matrix in matrices],
        [ProjectionParameterFunctional("y", count, index) for index in range(count)],
        solver=solver,
    )
    source = VectorOperator(operator.range.from_numpy(load[:, None]))
    product = NumpyMatrixOperator(laplacian, solver=direct)
    return StationaryModel(operator, source, output_functional=source.H, products={"h1": product})


def workers():
    return multiprocessing.get_context("fork").Pool(WORKERS, threadpool_limits, (1,))


def snapshot(node):
    return model.solve(model.parameters.parse(node)).to_numpy()[:, 0]


def weighted_pod():
    columns = np.empty((model.solution_space.dim, len(task.nodes)), order="F")
    with workers() as pool, clock.per_node():
        for index, column in enumerate(pool.imap(snapshot, task.nodes)):
            columns[:, index] = np.sqrt(task.weights[index]) * column
    modes, singular_values = pod(
        model.solution_space.from_numpy(columns),
        product=model.h1_product,
        modes=task.size,
        rtol=0,
        method="method_of_snapshots",
    )
    if len(modes) != task.size:
        raise RuntimeError(f"pyMOR returned {len(modes)} of {task.size} modes")
    return modes, singular_values**2


def certified(reductor, modes=None):
    min_theta = ExpressionParameterFunctional("min(y)", model.parameters)
    return reductor(model, modes, product=model.h1_product, coercivity_estimator=min_theta)


def estimates(reduced, points):
    return [reduced.estimate_error(point).item() for point in points]


class WeightedSurrogate(WeakGreedySurrogate):
    """pyMOR's RBSurrogate has no weights; this is its counterpart with them."""

    def __init__(self, reductor, weights, pool):
        self.reductor, self.weights, self.pool = reductor, weights, pool
        self.points = [model.parameters.parse(node) for node in task.nodes]

    def evaluate(self, mus, return_all_values=False):
        share = -(-len(self.points) // WORKERS)
        shares = [self.points[start : start + share] for start in range(0, len(self.points), share)]
        parts = self.pool.starmap(estimates, [(self.reduced, points) for points in shares])
        weighted = self.weights * np.concatenate(parts)
        return weighted.max(), self.points[weighted.argmax()]

    def extend(self, mu):
        self.reductor.extend_basis(model.solve(mu))
        self.reduced = self.reductor.reduce()


def run_pod():
    modes, eigenvalues = weighted_pod()
    reduced = StationaryRBReductor(model, modes, product=model.h1_product).reduce()
    return reduced, {"eigenvalues": eigenvalues}


def run_greedy():
    with workers() as pool:
        # The simple reductor's bound stalls near 1e-8, which 30 modes do not reach, and it is
        # the faster of the two.
        reductor = certified(SimpleCoerciveRBReductor)
        surrogate = WeightedSurrogate(reductor, np.array(task.greedy_weights), pool)
        surrogate.extend(model.parameters.parse(task.first_point))
        weak_greedy(surrogate, surrogate.points, max_extensions=task.size - 1)
    return surrogate.reduced, {}


def seconds_per_sample(function, points):
    def once():
        start = time.perf_counter()
        for point in points:
            function(point)
        return (time.perf_counter() - start) / len(points)

    return min(once() for _ in range(3))


def run_online():
    modes, eigenvalues = weighted_pod()
    models = [
        certified(kind, modes).reduce() for kind in (CoerciveRBReductor, SimpleCoerciveRBReductor)
    ]
    points = [model.parameters.parse(node) for node in task.nodes]
    tests = [model.parameters.parse(point) for point in task.test_points]
    with threadpool_limits(1):
        return models[0], {
            "eigenvalues": eigenvalues,
            "solve": min(seconds_per_sample(reduced.solve, points) for reduced in models),
            # estimate_error solves once by itself, as our error_bound does.
            "bound": min(seconds_per_sample(reduced.estimate_error, points) for reduced in models),
            "bounds": estimates(models[0], tests),
        }


def outputs(reduced):
    full_outputs, reduced_outputs = [], []
    for point in map(model.parameters.parse, task.test_points):
        field = model.solve(point)
        # 2 f(u) - a(u, u) is the integral with the square of the solver's error.
        integral = model.output_functional.apply(field).to_numpy().item()
        full_outputs.append(2 * integral - model.operator.apply2(field, field, mu=point).item())
        reduced_outputs.append(reduced.output(point).item())
    return {"full_outputs": full_outputs, "reduced_outputs": reduced_outputs}


set_log_levels({"pymor": "WARNING"})
task, clock = read_task(), Clock()
model = full_model(task)
reduced, findings = {"pod": run_pod, "greedy": run_greedy, "online": run_online}[sys.argv[2]]()
clock.stop()
write_result(**vars(clock), **findings, **outputs(reduced), version=version("pymor"))
