"""The independent truth: a case solved by scikit-fem, and sampled by scipy.stats.

It uses nothing of wrom-hpc. It works about the case's own origin and level, to keep its digits.
"""

from functools import partial

import numpy as np
import skfem
from scipy import sparse, stats
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from skfem.helpers import dot, grad

from scripts.trials.bodies import skfem_mesh

_ELEMENTS = {
    (2, 3): (skfem.ElementTriP1, skfem.ElementTriP2),
    (2, 4): (skfem.ElementQuad1, skfem.ElementQuad2),
    (3, 4): (skfem.ElementTetP1, skfem.ElementTetP2),
    (3, 8): (skfem.ElementHex1, skfem.ElementHex2),
}
_TINY = 1e-20
_FUNCTIONS = {"exp": np.exp, "cos": np.cos, "tanh": np.tanh, "__builtins__": {}}
_stiffness = skfem.BilinearForm(lambda u, v, w: dot(w.k * grad(u), grad(v)))
_mass = skfem.BilinearForm(lambda u, v, w: w.k * u * v)
_drift = skfem.BilinearForm(lambda u, v, w: u * dot(w.k, grad(v)))
_load = skfem.LinearForm(lambda v, w: w.k * v)


def quantile(table, u):
    """The inverse distribution function of a parameter's table."""
    low, high = table["bounds"]
    law = {
        "uniform": lambda: stats.uniform(low, high - low),
        "log-uniform": lambda: stats.loguniform(low, high),
        "beta": lambda: stats.beta(table["alpha"], table["beta"], low, high - low),
        "normal": lambda: stats.norm(table["mean"], table["std"]),
        "lognormal": lambda: stats.lognorm(table["log_std"], scale=np.exp(table["log_mean"])),
        "gamma": lambda: stats.gamma(table["shape"], scale=table["scale"]),
    }[table["distribution"]]()
    return np.clip(law.ppf(law.cdf(low) + u * (law.cdf(high) - law.cdf(low))), low, high)


def draws(case, names, count, seed):
    """Points (count, K). Twins get the same ones, each in its own units."""
    coefficient = {"distribution": "normal", "mean": 0, "std": 1, "bounds": [-4, 4]}
    tables = [case.tables["parameters"].get(name, coefficient) for name in names]
    unit = np.random.default_rng(seed).random((len(names), count))
    for first, row in case.tables.get("correlation", {}).items():
        ((second, r),) = row.items()
        z = stats.norm.ppf(unit[[names.index(first), names.index(second)]])
        unit[names.index(second)] = stats.norm.cdf(r * z[0] + np.sqrt(1 - r**2) * z[1])
    return np.column_stack([quantile(table, u) for table, u in zip(tables, unit, strict=True)])


class Reference:
    """The case on its own mesh; or on a finer `body`, without the probe."""

    def __init__(self, case, body=None):
        self.case, self.problem = case, case.tables["problem"]
        self.body = body = body or case.body
        elements = _ELEMENTS[body.dimension, body.cells.shape[1]]
        points = case.frame.place(body.points) - case.frame.origin
        self.mesh = mesh = skfem_mesh(points, body.cells)
        element = elements[self.problem["degree"] - 1]()
        self.basis = skfem.Basis(mesh, element, intorder=5)
        self.linear = skfem.Basis(mesh, elements[0](), quadrature=self.basis.quadrature)
        numbers = {tuple(sorted(mesh.facets[:, k])): k for k in mesh.boundary_facets()}
        self.facets = {
            tag: np.array([numbers[tuple(each)] for each in corners])
            for tag, corners in body.boundary().items()
        }
        mapping = self.basis.mapping
        if (
            body.cells.shape[1] > body.dimension + 1
        ):  # its own tolerance is too tight for thin cells
            mapping.invF = partial(mapping.invF, newton_tol=1e-9)
        self.sides = {tag: self.basis.boundary(at, intorder=5) for tag, at in self.facets.items()}
        outputs = self.problem["outputs"]
        part = self._in_cells({outputs["part"]["region"]: "1"}, {})
        self.functionals = {
            "integral": _load.assemble(self.basis, k=1.0),
            "probe": self._probe(np.array(outputs["probe"]["at"]) - case.frame.origin),
            "part": (weights := _load.assemble(self.basis, k=part)) / weights.sum(),
            "skin": (weights := _load.assemble(self.sides[outputs["skin"]["boundary"]], k=1.0))
            / weights.sum(),
        }
        self.volume = self.functionals["integral"].sum()
        self.share = self.modes = None
        if field := self.problem.get("fields", {}).get("g"):
            self._expand(field, points)

    def _probe(self, point):
        """A case's probe is the mean of a cell's corners."""
        cell = cKDTree(self.mesh.p[:, self.mesh.t].mean(axis=1).T).query(point)[1]
        centre = self.mesh.refdom.p.mean(axis=1, keepdims=True)
        row = np.zeros(self.basis.N)
        for k, dof in enumerate(self.basis.element_dofs[:, cell]):
            row[dof] = self.basis.elem.lbasis(centre, k)[0][0]
        return row

    def _expand(self, field, points):
        distances = cdist(points, points) / field["length"]
        kernel = np.exp(-(distances**2) / 2 if field["covariance"] == "gaussian" else -distances)
        roots = np.sqrt(_load.assemble(self.linear, k=1.0))
        values, vectors = np.linalg.eigh(kernel * roots * roots[:, None])
        values, vectors = values[::-1][: field["terms"]], vectors[:, ::-1][:, : field["terms"]]
        self.share, self.modes = (
            values.sum() / self.volume,
            vectors * np.sqrt(abs(values)) * field.get("std", 1) / roots[:, None],
        )

    def _value(self, formula, values, places):
        coordinates = dict(
            zip(
                "xyz",
                np.asarray(places)
                + self.case.frame.origin.reshape(-1, *[1] * (np.ndim(places) - 1)),
                strict=False,
            )
        )
        result = eval(formula.replace("^", "**"), _FUNCTIONS, values | coordinates)
        return result + np.zeros(np.shape(places)[1:])

    def _in_cells(self, table, values):
        places = self.basis.global_coordinates()
        if isinstance(table, list):
            return np.array([self._value(each, values, places) for each in table])
        if isinstance(table, str):
            return self._value(table, values, places)
        return sum(
            self._in_cells(formula, values) * (self.body.regions == tag)[:, None]
            for tag, formula in table.items()
        )

    def _with_solution(self, values, basis, solution):
        """T has a tiny imaginary part, which gives each formula's derivative."""
        if "solution" not in self.problem:
            return values
        rise = np.asarray(basis.interpolate(solution))
        return values | {"T": self.case.level + rise + 1j * _TINY * self.case.swing}

    def _linearised(self, values, solution):
        """The stiffness, the Jacobian's other parts, the source, and the inflow by boundary."""
        problem, basis, step = self.problem, self.basis, _TINY * self.case.swing
        inside, shape = (
            self._with_solution(values, basis, solution),
            basis.global_coordinates().shape,
        )
        conductivity = np.broadcast_to(self._in_cells(problem["conductivity"], inside), shape)
        source = self._in_cells(problem.get("source", "0"), inside)
        stiffness = _stiffness.assemble(basis, k=conductivity.real.copy())
        (rest, inflows), drift = self._boundaries(values, solution), 0 * stiffness
        if "velocity" in problem:
            rest += _drift.assemble(basis, k=self._in_cells(problem["velocity"], values)).T
            source = source - dot(
                self._in_cells(problem["velocity"], values), basis.interpolate(solution).grad
            )
        if "solution" in problem:
            rest -= _mass.assemble(basis, k=source.imag / step)
            drift = _drift.assemble(
                basis, k=conductivity.imag / step * basis.interpolate(solution).grad
            )
        return stiffness, rest, drift, _load.assemble(basis, k=source.real.copy()), inflows

    def _boundaries(self, values, solution):
        """Their part of the Jacobian, and what flows in through each."""
        problem, step, inflows = self.problem, _TINY * self.case.swing, {}
        rest = sparse.csr_matrix((self.basis.N,) * 2)
        for tag, side in self.sides.items():
            places, own = side.global_coordinates(), self._with_solution(values, side, solution)
            inflow = self._value(problem.get("flux", {}).get(tag, "0"), own, places) + 0j
            if cooling := problem.get("convection", {}).get(tag):
                h, ambient = (self._value(each, own, places) for each in cooling.values())
                rise = np.asarray(side.interpolate(solution)) + 1j * step
                inflow += h * (ambient - self.case.level - rise)
            if inflow.any():
                rest -= _mass.assemble(side, k=inflow.imag / step)
            inflows[tag] = _load.assemble(side, k=inflow.real.copy())
        return rest, inflows

    def solve(self, names, point):
        """The outputs at one point, by name, each less the level's part."""
        problem, basis, level = self.problem, self.basis, self.case.level
        values = dict(zip(names, point, strict=True))
        if self.modes is not None:
            coefficients = [values[f"g_{k + 1}"] for k in range(self.modes.shape[1])]
            values["g"] = np.asarray(self.linear.interpolate(self.modes @ coefficients))
        solution, free, held = np.zeros(basis.N), np.ones(basis.N, dtype=bool), {}
        for tag, formula in problem.get("dirichlet", {}).items():
            held[tag] = dofs = basis.get_dofs(self.facets[tag]).all()
            solution[dofs] = self._value(formula, values, basis.doflocs[:, dofs]) - level
            free[dofs] = False
        is_nonlinear, last, settled = "solution" in problem, np.inf, 0
        for _ in range(300):
            if is_nonlinear or last == np.inf:
                stiffness, rest, drift, source, inflows = self._linearised(values, solution)
                size = self.case.swing + np.abs(solution).max()
                matrix = stiffness + rest + drift * (last < 0.05 * size)  # Picard's way, from afar
                options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
                factor = splu(matrix.tocsr()[free][:, free].tocsc(), "MMD_AT_PLUS_A", **options)
                entries, start = stiffness.tocoo(), solution.copy()
            # In differences, so that a stiff part's round-off meets no level.
            flows = entries.data * (solution[entries.col] - solution[entries.row])
            residual = source + sum(inflows.values()) - rest @ (solution - start)
            residual -= np.bincount(entries.row, flows, basis.N)
            last = np.abs(step := factor.solve(residual[free])).max(initial=0.0)
            solution[free] += step * (min(1, size / (last or 1)) if is_nonlinear else 1)
            settled += last < 1e-6 * size or not is_nonlinear
            if settled == (3 if is_nonlinear else 5):
                break
        else:
            raise ArithmeticError(f"the reference does not converge at {values}")
        inflows = self._boundaries(values, solution)[1]
        fluxes = {
            name: inflows[tag].sum() - residual[held.get(tag, [])].sum()
            for name, output in problem["outputs"].items()
            if output["kind"] == "flux" and (tag := output["boundary"])
        }
        return {name: row @ solution for name, row in self.functionals.items()} | fluxes
