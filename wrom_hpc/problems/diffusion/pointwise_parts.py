"""The parts of a diffusion problem that are evaluated pointwise, and their affine stand-in.

The stand-in is their linearisation at the mean parameter and at a typical uniform value of u. It
gives the problem its norm, its liftings and its preconditioner, and has no part in its solutions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import firedrake
import numpy as np
from scipy import sparse

from wrom_hpc.algebra.halo import Halo
from wrom_hpc.coefficients import gauss_points
from wrom_hpc.coefficients.formulas import Expanded, Piece
from wrom_hpc.coefficients.patches import gauss_rule
from wrom_hpc.coefficients.pointwise import STAND_IN, Pointwise, PointwiseTerm
from wrom_hpc.coefficients.sites import Sites
from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import QUADRATURE_DEGREE, Boundary
from wrom_hpc.online.quadrature.continuation import ON_THE_WAY
from wrom_hpc.problems.diffusion.blind_spots import Watched
from wrom_hpc.problems.diffusion.features import Features
from wrom_hpc.problems.diffusion.parts import Part, flow, times_u
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.reading.poles import fenced
from wrom_hpc.reading.text import show
from wrom_hpc.runtime.collective import collectively, total

_SHARES = np.union1d(ON_THE_WAY, np.linspace(0, 1, 33))
_COARSE = 100_000  # cells


class PointwiseParts:
    """Collects the terms. Everything is collective."""

    def __init__(self, features: Features, nodes: Sites, cells: Sites) -> None:
        self._domain, self._formulas, self._features = features.domain, features.formulas, features
        self._nodes, self._cells = nodes, cells
        self.terms: list[PointwiseTerm] = []
        # For each, the density of its stand-in, and its boundary if it has one.
        self._places: list[tuple[Callable[[Any, Any], Any], Boundary | None]] = []

    def _degree(self, piece: Piece, conducts: bool) -> int:
        """A linear element keeps its order with a low rule; a coarse mesh gains from more."""
        mesh, space = self._domain.mesh, self._nodes.space
        if space.ufl_element().degree() > 1:
            return QUADRATURE_DEGREE
        if self._formulas.is_random_field(piece.formula):
            is_linear = not self._formulas.uses_solution(piece.formula)
            return 1 if conducts and is_linear and mesh.ufl_cell().is_simplex else 2
        return QUADRATURE_DEGREE if mesh.comm.allreduce(mesh.cell_set.size) <= _COARSE else 2

    def term(
        self, piece: Piece, over: Boundary | None, conducts: bool = False, axis: int | None = None
    ) -> PointwiseTerm:
        """A term `over` a boundary, or in the cells that are the piece's rows."""
        space = self._nodes.space
        if over is None:
            points = gauss_points.in_cells(space, piece.rows, self._degree(piece, conducts))
        else:
            points = gauss_points.on_facets(space, self._domain, over)
        return PointwiseTerm(
            piece.key, piece.formula, points, space, self._features.vertices, conducts, axis
        )

    def add_conduction(self, piece: Piece, axis: int | None) -> None:
        self.terms.append(self.term(piece, None, True, axis))
        self._places.append((partial(flow, axis), None))
        rule = partial(gauss_rule, degree=self._degree(piece, True))
        self._features.watch(Watched(piece.key, piece.formula, rule, "conductivity"), piece.rows)

    def add_inflow(self, piece: Piece, over: Boundary | None = None) -> None:
        self.terms.append(self.term(piece, over))
        self._places.append((times_u, over))
        rule = partial(gauss_rule, degree=QUADRATURE_DEGREE if over else self._degree(piece, False))
        self._features.watch(Watched(piece.key, piece.formula, rule), over or piece.rows)

    def _at_mean(self, term: PointwiseTerm) -> Callable[[float], tuple[np.ndarray, np.ndarray]]:
        """From a uniform u to the formula and its slope, each (E, P, 1)."""
        space, ones = self._formulas.parameters, np.ones((term.tests.shape[1], 1))
        known = term.known(dict(zip(space.names, space.mean[:, None], strict=True)))
        return lambda level: term.evaluate(known, self._formulas.solution, level * ones)

    def _uniform_integral(self, term: PointwiseTerm, point: np.ndarray) -> Callable[[float], float]:
        """From a uniform u to this rank's integral of the formula, at a parameter point."""
        space, weights = self._formulas.parameters, term.points.weights.reshape(-1, 1)
        known = term.known(dict(zip(space.names, point[:, None], strict=True)))
        if not self._formulas.varies_in_space(term.formula):
            weights = weights.sum(keepdims=True)[: len(weights)]
        name = self._formulas.solution
        return lambda level: np.sum(weights * term.formula.evaluate(known | {name: level}))

    def inflow(self, terms: Iterable[PointwiseTerm], point: np.ndarray) -> Callable[[float], float]:
        """From a uniform u to all that flows in by these terms."""
        functions = [self._uniform_integral(term, point) for term in terms]

        def at(level: float) -> float:
            with np.errstate(all="ignore"):
                return float(total(self._formulas.comm, sum(each(level) for each in functions)))

        return at

    def cold_start(self, ends: tuple[float, float], typical: float) -> float | None:
        """A uniform u at the start of the way from `ends` to `typical`, where the terms are finite.

        None if nothing grows with u on that way, at the mean parameter: the start is then all one.
        """
        functions = [self._at_mean(term) for term in self.terms if not term.conducts]
        levels = np.array([end + _SHARES * (typical - end) for end in sorted({*ends})])
        with np.errstate(all="ignore"):
            counts = [
                [np.sum(~np.isfinite(value)), np.sum(slope > 0)]
                for level in levels.ravel()
                for value, slope in (each(level) for each in functions)
            ]
        own = np.reshape(counts, (levels.size, len(functions), 2)).sum(axis=1)
        faults, growths = total(self._formulas.comm, own).T
        return float(levels.ravel()[np.argmin(faults > 0)]) if growths.any() else None

    def stand_ins(self, level: float) -> list[Part]:
        """Give the terms their `reference` at u = `level`, and return the parts that have it."""
        parts = []
        for term, (density, over) in zip(self.terms, self._places, strict=True):
            value, slope = self._at_mean(term)(level)
            with collectively(self._formulas.comm):
                self._check(term, value, level)
            # Beyond a pole, as of c / (K + c), Newton's method would find false solutions.
            sign_of = partial(self._sign, term, level)
            term.formula = fenced(term.formula, self._formulas.solution, sign_of)
            coefficient = value if term.conducts else np.nan_to_num(-slope, posinf=0.0).clip(0.0)
            weights = term.points.weights
            sums = np.array([(weights * coefficient[..., 0]).sum(axis=1), weights.sum(axis=1)])
            amount, measure = total(self._formulas.comm, sums.sum(axis=1))
            if over is None:
                term.reference = sums[0] / sums[1]
                rows = self._cells.space.cell_node_map().values[term.points.cells, 0]
                factor = self._cells.function([(rows, term.reference)])
            else:
                term.reference[:] = amount / measure
                factor = firedrake.Constant(amount / measure)
            if amount:
                none = firedrake.Constant(0.0)
                expanded = Expanded({STAND_IN: factor}, [], True, partial(_given, none))
                parts.append(Part(expanded, density, over or firedrake.dx))
        return parts

    def _sign(self, term: PointwiseTerm, level: float, part: Expression) -> int:
        """That of a part of the formula, at the mean parameter and u = `level`; 0 if it varies."""
        space = self._formulas.parameters
        known = term.known(dict(zip(space.names, space.mean[:, None], strict=True)))
        values = np.broadcast_to(
            part.evaluate(known | {self._formulas.solution: level}), (term.points.weights.size, 1)
        )
        others = total(self._formulas.comm, [np.sum(~(values > 0)), np.sum(~(values < 0))])
        return int(not others[0]) - int(not others[1])

    def _check(self, term: PointwiseTerm, value: np.ndarray, level: float) -> None:
        if not (np.isfinite(value).all() and (not term.conducts or (value > 0).all())):
            formulas = self._formulas
            typical = f", with {formulas.solution} = {level:.6g} as its boundary data suggest"
            raise InputError(
                f"{formulas.label}: problem.{term.key}: {show(term.formula.text)} is not "
                f"{'positive and ' * term.conducts}finite at the mean parameter"
                f"{typical * formulas.uses_solution(term.formula)}; change the formula"
            )

    def finished(
        self, nonlinear: bool, tests: Sequence[Callable[..., Any]], rest: Expression | None
    ) -> Pointwise | None:
        """`tests` give, for a term, each flux's row of its `flux_tests`."""
        if not self.terms:
            return None
        for term in self.terms if tests else ():
            term.flux_tests = sparse.vstack([sparse.csr_array(f(term)[None]) for f in tests], "csc")
        halo = Halo(self._nodes.space)
        return Pointwise(tuple(self.terms), self._formulas.solution, nonlinear, halo, rest)


def _given(value: Any, _: Any) -> Any:
    return value
