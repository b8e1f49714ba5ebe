"""The parts of a diffusion problem that are not affine, and their part of the reference operator.

That is their linearisation at the mean parameter and at a typical uniform value of u. It gives the
problem its norm, its liftings and its preconditioner, and has no part in its solutions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import firedrake
import numpy as np
import ufl
from scipy import sparse

from wrom_hpc.coefficients import gauss_points
from wrom_hpc.coefficients.formulas import Expanded, Piece
from wrom_hpc.coefficients.mesh_terms import MeshTerm, NonAffine
from wrom_hpc.coefficients.patches import gauss_rule
from wrom_hpc.coefficients.sites import Sites
from wrom_hpc.coefficients.symbols import Symbols, if_positive
from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import QUADRATURE_DEGREE, Boundary
from wrom_hpc.online.quadrature.continuation import ON_THE_WAY
from wrom_hpc.problems.diffusion.blind_spots import Watched
from wrom_hpc.problems.diffusion.features import Features
from wrom_hpc.problems.diffusion.parts import Part, flow
from wrom_hpc.problems.formulation import Role
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.reading.poles import fenced
from wrom_hpc.reading.text import show
from wrom_hpc.runtime.collective import collectively, total

_SHARES = np.union1d(ON_THE_WAY, np.linspace(0, 1, 33))
_COARSE = 100_000  # cells


@dataclass(frozen=True)
class Placed:
    """A formula with its term: a conductivity along an `axis` or all, or what flows in."""

    formula: Expression
    term: MeshTerm
    over: Boundary | None
    conducts: bool
    axis: int | None


class NonAffineParts:
    """Collects the terms, as `placed`. Everything is collective."""

    def __init__(self, features: Features, space: Any, cells: Sites) -> None:
        self._domain, self._formulas, self._features = features.domain, features.formulas, features
        self._space, self._cells = space, cells
        self.placed: list[Placed] = []

    @cached_property
    def _symbols(self) -> Symbols:
        names = self._formulas.solution, self._formulas.parameters.names
        return Symbols(self._space, *names, self._features.vertices)

    def _degree(self, piece: Piece, conducts: bool) -> int:
        """A linear element keeps its order with a low rule; a coarse mesh gains from more."""
        mesh = self._domain.mesh
        if self._space.ufl_element().degree() > 1:
            return QUADRATURE_DEGREE
        if self._formulas.is_random_field(piece.formula):
            is_linear = not self._formulas.uses_solution(piece.formula)
            return 1 if conducts and is_linear and mesh.ufl_cell().is_simplex else 2
        return QUADRATURE_DEGREE if mesh.comm.allreduce(mesh.cell_set.size) <= _COARSE else 2

    def _integrand(self, formula: Expression, conducts: bool, axis: int | None) -> Any:
        value, u, v = self._symbols.of(formula), self._symbols.u, self._symbols.v
        return ufl.inner(flow(axis, if_positive(value), u), ufl.grad(v)) if conducts else -value * v

    def place(
        self, piece: Piece, over: Boundary | None, conducts: bool = False, axis: int | None = None
    ) -> Placed:
        """`over` a boundary, or in the cells that are the piece's rows."""
        if over is None:
            degree = self._degree(piece, conducts)
            points = gauss_points.in_cells(self._space, piece.rows, degree)
            integral = firedrake.dx.__rmul__
        else:
            points = gauss_points.on_facets(self._space, self._domain, over)
            integral = over.integral
        integrand = self._integrand(piece.formula, conducts, axis)
        term = MeshTerm(piece.key, integrand, self._symbols, points, integral)
        return Placed(piece.formula, term, over, conducts, axis)

    def _in_cells(self, cells: np.ndarray, values: Any) -> Any:
        return self._cells.function([(self._cells.space.cell_node_map().values[cells, 0], values)])

    def add_conduction(self, piece: Piece, axis: int | None) -> None:
        self.placed.append(self.place(piece, None, True, axis))
        rule = partial(gauss_rule, degree=self._degree(piece, True))
        self._features.watch(Watched(piece.key, piece.formula, rule, "conductivity"), piece.rows)

    def add_inflow(self, piece: Piece, over: Boundary | None = None) -> None:
        self.placed.append(self.place(piece, over))
        rule = partial(gauss_rule, degree=QUADRATURE_DEGREE if over else self._degree(piece, False))
        self._features.watch(Watched(piece.key, piece.formula, rule), over or piece.rows)

    def _known(self, each: Placed, point: np.ndarray | None = None) -> dict[str, Any]:
        """At a parameter point, or else at the mean."""
        space = self._formulas.parameters
        point = space.mean if point is None else point
        return each.term.named(
            each.formula.names, dict(zip(space.names, point[:, None], strict=True))
        )

    def inflow(self, placed: Iterable[Placed], point: np.ndarray) -> Callable[[float], float]:
        """From a uniform u to all that flows in by these terms, at a parameter point."""
        parts, name = [], self._formulas.solution
        for each in placed:
            weights = each.term.points.weights[..., None]
            if not self._formulas.varies_in_space(each.formula):
                weights = weights.sum(keepdims=True)[: len(weights)]
            parts.append((weights, each.formula, self._known(each, point)))

        def at(level: float) -> float:
            with np.errstate(all="ignore"):
                own = sum(np.sum(w * f.evaluate(known | {name: level})) for w, f, known in parts)
                return float(total(self._formulas.comm, own))

        return at

    def cold_start(self, ends: tuple[float, float], typical: float) -> float | None:
        """A uniform u at the start of the way from `ends` to `typical`, where the terms are finite.

        None if nothing grows with u on that way, at the mean parameter: the start is then all one.
        """
        levels = np.ravel([end + _SHARES * (typical - end) for end in sorted({*ends})])
        counts = np.zeros((len(levels), 2))
        for each in (each for each in self.placed if not each.conducts):
            term, known = each.term, self._known(each)
            for row, level in zip(counts, levels, strict=True):
                nodes = term.integrand.flows + term.integrand.stiffness
                value, *rates = term.at(nodes, term.uniform(known, level))
                row += np.sum(~np.isfinite(value)), np.sum(np.less(rates, 0))
        faults, growths = total(self._formulas.comm, counts).T
        return float(levels[np.argmin(faults > 0)]) if growths.any() else None

    def reference(self, level: float) -> list[Part]:
        """Give the terms their `reference` at u = `level`, and return the parts that have it."""
        parts, name = list[Part](), self._formulas.solution
        for index, each in enumerate(self.placed):
            known = self._known(each) | {name: level}
            with collectively(self._formulas.comm):
                self._check(each, self._at_points(each, each.formula, known), level)
            # Beyond a pole, as of c / (K + c), Newton's method would find false solutions.
            formula = fenced(each.formula, name, partial(self._sign, each, known))
            term = replace(each.term, expression=self._integrand(formula, each.conducts, each.axis))
            self.placed[index] = replace(each, term=term)
            term.linearise(term.uniform(known, level))
            parts += self._parts(term, each.over)
        return parts

    def _parts(self, term: MeshTerm, over: Boundary | None) -> Iterator[Part]:
        """Those of a linearised term. On a boundary its coefficient is the mean over all of it."""
        measures, zero = term.points.weights.sum(axis=1), firedrake.Constant(0.0)
        for number, density in term.reference_densities():
            own = term.reference[number]
            amount, measure = total(self._formulas.comm, [own @ measures, measures.sum()])
            if over is None:
                factor = self._in_cells(term.points.cells, own)
            else:
                factor, own[:] = firedrake.Constant(amount / measure), amount / measure
            if amount:
                expanded = Expanded({Expression(1): factor}, [], True, lambda _: zero)
                yield Part(expanded, density, over or firedrake.dx, Role.REFERENCE)

    def _at_points(self, each: Placed, formula: Expression, known: dict[str, Any]) -> np.ndarray:
        return np.broadcast_to(formula.evaluate(known), (*each.term.points.weights.shape, 1))

    def _sign(self, each: Placed, known: dict[str, Any], part: Expression) -> int:
        """That of a part of the formula; 0 if it varies."""
        values = self._at_points(each, part, known)
        others = total(self._formulas.comm, [np.sum(~(values > 0)), np.sum(~(values < 0))])
        return int(not others[0]) - int(not others[1])

    def _check(self, each: Placed, value: np.ndarray, level: float) -> None:
        if not (np.isfinite(value).all() and (not each.conducts or (value > 0).all())):
            formulas = self._formulas
            typical = f", with {formulas.solution} = {level:.6g} as its boundary data suggest"
            raise InputError(
                f"{formulas.label}: problem.{each.term.key}: {show(each.formula.text)} is not "
                f"{'positive and ' * each.conducts}finite at the mean parameter"
                f"{typical * formulas.uses_solution(each.formula)}; change the formula"
            )

    def finished(
        self, nonlinear: bool, tests: Sequence[Callable[..., Any]], rest: Expression | None
    ) -> NonAffine | None:
        """`tests` give, for a term and an operand, each flux's row of its `flux_tests`."""
        terms = tuple(each.term for each in self.placed)
        for term in terms if tests else ():
            rows = ([sparse.csr_array(f(term, each)[None]) for f in tests] for each in term.tests)
            term.flux_tests = [sparse.vstack(each, "csc") for each in rows]
        return NonAffine(terms, nonlinear, rest) if terms else None
