"""The independent truth: a case solved with scikit-fem's elements and SuperLU.

It uses nothing of wrom-hpc. It works about the case's own origin and level, to keep its digits.
"""

from functools import cache, lru_cache, partial

import numpy as np
import skfem
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from scripts.trials import steady
from scripts.trials.assembly import Block, Pattern, Rule
from scripts.trials.bodies import skfem_mesh
from scripts.trials.cases import SHAPED
from scripts.trials.loads import Box, Pieces

_ELEMENTS = {
    (2, 3): (skfem.ElementTriP1, skfem.ElementTriP2),
    (2, 4): (skfem.ElementQuad1, skfem.ElementQuad2),
    (3, 4): (skfem.ElementTetP1, skfem.ElementTetP2),
    (3, 8): (skfem.ElementHex1, skfem.ElementHex2),
}
_TINY = 1e-20
# The solution has a tiny imaginary part, which gives each formula's derivative.
_FUNCTIONS = {
    "exp": np.exp,
    "cos": np.cos,
    "tanh": np.tanh,
    "max": lambda a, b: np.where(np.real(a) > np.real(b), a, b),
    "min": lambda a, b: np.where(np.real(a) < np.real(b), a, b),
    "abs": lambda a: np.where(np.real(a) < 0, -a, a),
    "__builtins__": {},
}
_unit_load = skfem.LinearForm(lambda v, w: v)


@cache
def _compiled(formula):
    return compile(formula.replace("^", "**"), "formula", "eval")


def _value(formula, values):
    return eval(_compiled(formula), _FUNCTIONS, values)


class Reference:
    """The case on its own mesh; or on a finer `body`, without the probe.

    A box holds whole facets or cells, as the documentation says, unless `exact_boxes`. Its
    quadrature has that `order`.
    """

    def __init__(self, case, body=None, exact_boxes=False, order=5):
        self.case, self.problem = case, case.tables["problem"]
        self.body = body = body or case.body
        elements = _ELEMENTS[body.dimension, body.cells.shape[1]]
        points = case.frame.place(body.points) - case.frame.origin
        mesh = skfem_mesh(points, body.cells)
        self.basis = basis = skfem.Basis(
            mesh, elements[self.problem["degree"] - 1](), intorder=order
        )
        numbers = {tuple(sorted(mesh.facets[:, k])): k for k in mesh.boundary_facets()}
        facets = {
            tag: np.array([numbers[tuple(each)] for each in corners])
            for tag, corners in body.boundary().items()
        }
        if body.cells.shape[1] > body.dimension + 1:  # its tolerance is too tight for thin cells
            basis.mapping.invF = partial(basis.mapping.invF, newton_tol=1e-9)
        self.pattern = pattern = Pattern(basis)
        self.cells = Rule(basis, pattern)
        self.sides = {
            tag: Rule(basis.boundary(at, intorder=order), pattern) for tag, at in facets.items()
        }
        self._places = {
            rule: self._coordinates(rule.points) for rule in (self.cells, *self.sides.values())
        }
        self._held = {
            tag: basis.get_dofs(facets[tag]).all() for tag in self.problem.get("dirichlet", {})
        }
        self.free = ~np.isin(range(basis.N), np.concatenate([[], *self._held.values()]))
        self.block = Block(pattern, self.free)
        # The diagonal of the mass matrix, since the row sums of quadratic elements may vanish.
        self.lumped = self.cells.mass(1.0) * (pattern.rows == pattern.columns)

        outputs = self.problem["outputs"]
        whole, part = (self.cells.load(each) for each in (1.0, self._in(outputs["part"]["region"])))
        skin, self.volume = self.sides[outputs["skin"]["boundary"]].load(1.0), whole.sum()
        self._functionals = {
            "total": whole,
            "probe": self._probe(np.array(outputs["probe"]["at"]) - case.frame.origin),
            "part": part / part.sum(),
            "skin": skin / skin.sum(),
        }
        self.share = self._modes = None
        if field := self.problem.get("fields", {}).get("g"):
            self._expand(field, skfem.Basis(mesh, elements[0](), quadrature=basis.quadrature))
        if load := case.load:
            pieces = Pieces(basis, body.points, case.frame.sides, facets.get(load.side))
            is_whole = isinstance(load.shape, Box) and not exact_boxes
            self.integrated = lru_cache(1)(pieces.as_meshed if is_whole else pieces.exact)

    @property
    def cost(self):
        """About the milliseconds of a solve, from sizes alone, so that a seed's verdict repeats."""
        entries, dimension = len(self.pattern.rows), self.body.dimension
        step = 0.6 + entries / 2500 + (entries / 12_000) ** 1.6 * (dimension == 3)
        step += self.cells.points.size * len(self.basis.basis) / 150_000
        turns = 8 if "solution" in self.problem else 1
        return step * turns + 3 * (self.case.traits["extra"] in SHAPED)

    def _coordinates(self, points):
        origin = self.case.frame.origin
        return {"xyz"[axis]: each + origin[axis] for axis, each in enumerate(points)}

    def _in(self, region):
        return (self.body.regions == region)[:, None]

    def _probe(self, point):
        """A case's probe is the mean of a cell's corners."""
        mesh, row = self.basis.mesh, np.zeros(self.basis.N)
        cell = cKDTree(mesh.p[:, mesh.t].mean(axis=1).T).query(point)[1]
        centre = mesh.refdom.p.mean(axis=1, keepdims=True)
        for k, dof in enumerate(self.basis.element_dofs[:, cell]):
            row[dof] = self.basis.elem.lbasis(centre, k)[0][0]
        return row

    def _expand(self, field, linear):
        points, roots = linear.mesh.p.T, np.sqrt(_unit_load.assemble(linear))
        distances = cdist(points, points) / field["length"]
        kernel = np.exp(-(distances**2) / 2 if field["covariance"] == "gaussian" else -distances)
        values, vectors = np.linalg.eigh(kernel * roots * roots[:, None])
        values, vectors = values[::-1][: field["terms"]], vectors[:, ::-1][:, : field["terms"]]
        modes = vectors * np.sqrt(abs(values)) * field.get("std", 1) / roots[:, None]
        self.share = values.sum() / self.volume
        self._modes = np.stack([np.asarray(linear.interpolate(each)) for each in modes.T], axis=-1)

    def _in_cells(self, table, values):
        if isinstance(table, list):
            zero = np.zeros(self.cells.points.shape[1:])
            return np.array([_value(each, values) + zero for each in table])
        if isinstance(table, str):
            return np.asarray(_value(table, values))
        return sum(self._in_cells(each, values) * self._in(tag) for tag, each in table.items())

    def _variables(self, rule, values, solution):
        """Those at a rule's points, and the solution's rise above the level there."""
        rise = rule.value(solution) + 1j * _TINY * self.case.swing
        seen = rise
        if self.case.traits["extra"] == "ignition":
            # A step may undershoot past the source's pole, before which that is all but nil.
            seen = np.where(rise.real < -4.4 * self.case.swing, -4.4 * self.case.swing, rise)
        return values | self._places[rule] | {"T": self.case.level + seen}, rise

    def _inflows(self, values, solution):
        """The density of what flows in through each boundary that has any."""
        fluxes, cooled = (self.problem.get(key, {}) for key in ("flux", "convection"))
        for tag in sorted({*fluxes, *cooled}):
            own, rise = self._variables(self.sides[tag], values, solution)
            inflow = _value(fluxes.get(tag, "0"), own) + 0j
            if tag in cooled:
                h, ambient = (_value(each, own) for each in cooled[tag].values())
                inflow = inflow + h * (ambient - self.case.level - rise)
            yield tag, np.asarray(inflow)

    def _linearised(self, values, extra, solution):
        problem, cells, step = self.problem, self.cells, _TINY * self.case.swing
        inside = self._variables(cells, values, solution)[0]
        conductivity = self._in_cells(problem["conductivity"], inside)
        source = self._in_cells(problem.get("source", "0"), inside)
        stiffness = cells.stiffness(conductivity.real)
        rest, drift, load = 0 * stiffness, 0 * stiffness, cells.load(source.real) + extra
        if "velocity" in problem:
            rest += cells.advection(self._in_cells(problem["velocity"], inside))
            load -= self.pattern.flows(rest, solution)
        if source.imag.any():
            rest -= cells.mass(source.imag / step)
        if conductivity.imag.any():
            drift = cells.drift(conductivity.imag / step * cells.gradient(solution))
        for tag, inflow in self._inflows(values, solution):
            rest -= self.sides[tag].mass(inflow.imag / step)
            load += self.sides[tag].load(inflow.real)
        return steady.Linearised(stiffness, rest, drift, load)

    def leftmost(self, values, mass):
        """The least eigenvalue of the Jacobian at rest against a `mass`, by inverse iteration."""
        own, mode = self._linearised(values, 0.0, np.zeros(self.basis.N)), 1.0 * self.free
        factor = self.block.factor(own.stiffness + own.rest)
        for _ in range(40):
            weighed = self.pattern.times(mass, mode)[self.free]
            image = factor.solve(weighed)
            value = weighed @ mode[self.free] / (weighed @ image)
            mode[self.free] = image / abs(image).max()
        return value

    def state(self, values):
        """The solution less the level, and the outputs by name. Both are None in a runaway."""
        case, load, solution = self.case, self.case.load, np.zeros(self.basis.N)
        if self._modes is not None:
            coefficients = [values[f"g_{k + 1}"] for k in range(self._modes.shape[-1])]
            values = values | {"g": self._modes @ coefficients}
        for tag, dofs in self._held.items():
            own = values | self._coordinates(self.basis.doflocs[:, dofs])
            solution[dofs] = _value(self.problem["dirichlet"][tag], own) - case.level
        extra = _value(load.amount, values) * self.integrated(load.shape.at(values)) if load else 0
        state = partial(self._linearised, values, extra)
        if case.grows:
            solution[self.free] = case.traits["rest"] * case.swing
            residual = steady.from_rest(
                self, state, solution, case.swing, case.conductance / self.volume
            )
        elif "solution" in self.problem:
            residual = steady.newton(self, state, solution, case.swing)
        else:
            residual = steady.refined(self, state, solution)
        if residual is None:
            return None, None
        flows = {tag: -residual[dofs].sum() for tag, dofs in self._held.items()}
        for tag, inflow in self._inflows(values, solution):
            flows[tag] = flows.get(tag, 0.0) + self.sides[tag].load(inflow.real).sum()
        if load and load.side:
            flows[load.side] = flows.get(load.side, 0.0) + extra.sum()
        return solution, {name: row @ solution for name, row in self._functionals.items()} | {
            name: flows.get(output["boundary"], 0.0)
            for name, output in self.problem["outputs"].items()
            if output["kind"] == "flux"
        }

    def outputs(self, names, points):
        """(M, S), in the order of the case's outputs and less the level's part; or NaN."""
        rows = [self.state(dict(zip(names, point, strict=True)))[1] for point in points]
        wanted = self.problem["outputs"]
        table = [[row[name] if row else np.nan for name in wanted] for row in rows]
        return np.reshape(table, (len(points), len(wanted)))
