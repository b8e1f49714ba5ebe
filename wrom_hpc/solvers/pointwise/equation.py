"""The residual and the matrices of the true problem at one parameter point."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.online.quadrature.continuation import ON_THE_WAY
from wrom_hpc.reading.derivatives import differentiate
from wrom_hpc.runtime.collective import bounding_box, largest

if TYPE_CHECKING:
    from wrom_hpc.coefficients.pointwise import Pointwise
    from wrom_hpc.solvers.truth import Truth


class Assembler:
    """Adds the cells' matrices of the pointwise terms to the affine ones. Collective."""

    def __init__(self, truth: Truth, pointwise: Pointwise) -> None:
        mean, halo = truth.mean_matrix, pointwise.halo
        starts, columns, _ = mean.getValuesCSR()
        rows = np.repeat(halo.numbers[: halo.size], np.diff(starts))
        free = halo.spread(1.0 * truth.terms.free[None])[:, 0] > 0
        numbers = np.where(free, halo.numbers, -1)  # PETSc skips what is negative
        cells = np.concatenate([numbers[term.nodes] for term in pointwise.terms])
        size = cells.shape[1]
        self._matrix = PETSc.Mat().create(truth.comm)
        self._matrix.setSizes(mean.getSizes())
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(
            np.concatenate([rows, np.repeat(cells, size, axis=1).ravel()]),
            np.concatenate([columns, np.tile(cells, size).ravel()]),
        )

    def entries(self, affine: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        """Those of the sum, for `Terms.filled`."""
        self._matrix.setValuesCOO(np.concatenate([affine, *(each.ravel() for each in matrices)]))
        return self._matrix.getValuesCSR()[2]


def whole_solutions(
    truth: Truth, liftings: np.ndarray, solutions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From rows of liftings and of u_0 to u, and to u less its level, with the halo. Collective."""
    assert truth.discretisation.pointwise is not None
    levels = np.mean(bounding_box(truth.comm, liftings.T), axis=0)
    varying = truth.discretisation.pointwise.halo.spread(liftings - levels[:, None] + solutions)
    return varying + levels, varying


class Equation:
    """F(u_0) = 0 at `point`. It is linearised about the u_0 of the last `move`. Collective.

    Attributes:
        rest: the u_0 from which time starts.
        has_own_start: that is not 0, since something grows with u on the way from it.
    """

    def __init__(self, truth: Truth, point: np.ndarray) -> None:
        assert truth.discretisation.pointwise is not None
        self._truth, self._pointwise, self._point = truth, truth.discretisation.pointwise, point
        self.theta = truth.coefficients.operator(point[None])[0]
        self.lifting = truth.coefficients.lifting(point[None]) @ truth.lifting
        values = dict(zip(truth.parameters.names, point[:, None], strict=True))
        self._known = [term.known(values) for term in self._pointwise.terms]
        rise = 0.0 if self._pointwise.rest is None else self._pointwise.rest.evaluate(values)
        self.rest, self.has_own_start = rise * truth.terms.free, self._pointwise.rest is not None

    @cached_property
    def _load(self) -> np.ndarray:
        truth, discretisation = self._truth, self._truth.discretisation
        factors = truth.coefficients.load(self._point[None])[0]
        if discretisation.problem.exact is None:
            return factors @ truth.loads
        factors[: len(discretisation.sources)] = 0.0
        return factors @ truth.loads + discretisation.exact_source(self._point)

    def move(self, solution: np.ndarray) -> str:
        """Returns the key of a formula that is not finite there, or no conductivity; else ""."""
        self._solution, terms = solution, self._pointwise.terms
        whole, self._varying = whole_solutions(self._truth, self.lifting, solution[None])
        self._values = [
            term.evaluate(known, self._pointwise.solution, whole)
            for term, known in zip(terms, self._known, strict=True)
        ]
        faults = (
            index
            for index, (term, (value, _)) in enumerate(zip(terms, self._values, strict=True))
            if not np.isfinite(value).all() or (term.conducts and not (value > 0).all())
        )
        first = self._truth.comm.allreduce(next(faults, len(terms)), op=MPI.MIN)
        return terms[first].key if first < len(terms) else ""

    def _flows(self) -> list[tuple[Any, np.ndarray]]:
        pairs = zip(self._pointwise.terms, self._values, strict=True)
        return [(term, term.flows(value, self._varying)) for term, (value, _) in pairs]

    def residual(self) -> np.ndarray:
        truth, halo = self._truth, self._pointwise.halo
        with np.errstate(all="ignore"):
            sums = np.sum([term.tests.T @ flows for term, flows in self._flows()], axis=0)
        residual = np.where(truth.terms.free, halo.summed(sums)[0], 0.0) - self._load
        if self.theta.any() and self._pointwise.nonlinear:
            residual += multiply(truth.matrix(self.theta), self._solution[None])[0]
        return residual

    def fluxes(self) -> np.ndarray:
        """This rank's share of what the pointwise terms add to each flux."""
        return np.sum([term.flux_tests @ flows[:, 0] for term, flows in self._flows()], axis=0)

    def _stiffness(self, definite: bool) -> list[np.ndarray]:
        return [
            value if term.conducts else np.maximum(-slope, 0.0 if definite else -np.inf)
            for term, (value, slope) in zip(self._pointwise.terms, self._values, strict=True)
        ]

    def _growths(self) -> list[tuple[Any, np.ndarray]]:
        """The sources and fluxes, each with its slope (E, P, 1) where that is positive."""
        pairs = zip(self._pointwise.terms, self._values, strict=True)
        return [(term, np.fmax(slope, 0.0)) for term, (_, slope) in pairs if not term.conducts]

    def grows(self) -> bool:
        """Whether a source or a flux grows with u at any point."""
        return self._truth.comm.allreduce(any(s.any() for _, s in self._growths()), op=MPI.LOR)

    def grows_between(self, start: np.ndarray, end: np.ndarray) -> bool:
        """The like, anywhere on the way between two u_0. The equation stays where it is."""
        name, found = self._pointwise.solution, False
        pairs = zip(self._pointwise.terms, self._known, strict=True)
        if not (reacting := [(term, known) for term, known in pairs if not term.conducts]):
            return False
        ends = whole_solutions(self._truth, self.lifting.repeat(2, axis=0), np.array([start, end]))[
            0
        ]
        for term, known in reacting:
            first, last = np.split(term.values @ ends, 2, axis=1)
            for share in ON_THE_WAY if start is not end else (0.0,):
                values = known | {name: first + share * (last - first)}
                found = found or bool(np.any(differentiate(term.formula, values, name)[1] > 0))
        return self._truth.comm.allreduce(found, op=MPI.LOR)

    def gains(self) -> np.ndarray:
        """The load that a uniform rise of u by 1 adds, through those that grow."""
        sums = sum(-term.tests.T @ term.flows(slope, slope) for term, slope in self._growths())
        return self._pointwise.halo.summed(np.asarray(sums))[0] * self._truth.terms.free

    def range_where_growing(self, vector: np.ndarray) -> tuple[float, float]:
        """The least and the largest value of a function at the points where they do, and 0."""
        spread = self._pointwise.halo.spread(vector[None])
        values = np.concatenate(
            [(term.values @ spread)[slope.ravel() > 0, 0] for term, slope in self._growths()]
        )
        negated, high = largest(self._truth.comm, [(-values).max(initial=0), values.max(initial=0)])
        return -negated, high

    def entries(self, assembler: Assembler, definite: bool, shift: float = 0.0) -> np.ndarray:
        """The Jacobian's; or those of its `definite` part, which is all of a linear problem's.

        `shift` times the stand-in's mean operator is added.
        """
        matrices = []
        parts = zip(self._pointwise.terms, self._stiffness(definite), self._values, strict=True)
        for term, stiffness, (_, slope) in parts:
            matrices.append(term.matrices(stiffness))
            if term.conducts and not definite and self._pointwise.solution in term.formula.names:
                matrices[-1] += term.drift_matrices(slope, self._varying)
        theta = self.theta + shift * self._truth.mean_theta * self._truth.symmetric.in_norm
        return assembler.entries(self._truth.terms.entries(theta), matrices)

    def ends(self) -> tuple[float, float]:
        """alpha and beta, as in `Systems`, for the definite part."""
        truth, low, high = self._truth, 1.0, 1.0
        for term, stiffness in zip(self._pointwise.terms, self._stiffness(True), strict=True):
            ratios = stiffness[term.reference > 0] / term.reference[term.reference > 0, None, None]
            low, high = ratios.min(initial=low), ratios.max(initial=high)
        negated, high = largest(truth.comm, [-low, high])
        alphas, betas = truth.ends(self.theta[None])
        return max(-negated, 1e-12 * high) * alphas[0], high * betas[0]
