"""The residual and the matrices of a problem that is not affine. Everything is collective.

Both are the quadrature with all of the mesh's points, so a formula and its domain are the same
offline and online.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from wrom_hpc.algebra.assembly import Assembly
from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.coefficients.lowering import Operand
from wrom_hpc.coefficients.mesh_terms import MeshTerm, NonAffine, Values
from wrom_hpc.full.lifting import Lifting
from wrom_hpc.online.quadrature.continuation import ON_THE_WAY
from wrom_hpc.runtime.collective import largest, middles, total
from wrom_hpc.solvers.operator import Operator

_SLIGHT = 1e-6  # of the largest load: one that may be round-off


class Equations:
    """What the equations at all parameter points share."""

    def __init__(self, operator: Operator, lifting: Lifting, nonaffine: NonAffine) -> None:
        self.operator, self.lifting, self.nonaffine = operator, lifting, nonaffine
        pattern, numbers = operator.energy.mean_matrix, nonaffine.halo.numbers
        self._assemblies = [
            {
                pair: Assembly(pattern, *(numbers[term.dofs(each)] for each in pair))
                for pair in term.couplings
            }
            for term in nonaffine.terms
        ]

    def by_name(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.operator.energy.parameters.names, points.T, strict=True))

    def columns(self, liftings: np.ndarray, solutions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From rows of liftings and of u_0 to u, and to u less its level, with the halo."""
        levels = middles(self.operator.comm, liftings)
        varying = self.nonaffine.halo.spread(liftings - levels[:, None] + solutions)
        return varying + levels, varying

    def entries(self, weights: np.ndarray, stiffnesses: list[Values]) -> np.ndarray:
        """For `Terms.filled`: of the affine terms, and of the others with these blocks."""
        affine, terms = self.operator.terms, self.nonaffine.terms
        room = max((each.room for own in self._assemblies for each in own.values()), default=0)
        entries = np.zeros((count := affine.shares.getSize()[1]) + room)
        if weights.any():
            entries[:count] = affine.entries(weights)
        for term, own, blocks in zip(terms, self._assemblies, stiffnesses, strict=True):
            products = term.products(blocks)
            for pair, assembly in own.items():
                assembly.add(entries, products[pair])
        entries[affine.fixed_entries] = 1.0
        return entries[:count]


class Equation:
    """F(u_0) = 0 at `point`. It is linearised about the u_0 of the last `move`.

    Attributes:
        rest: the u_0 from which time starts.
        has_grown: whether any source has been seen to grow with u.
    """

    has_grown = False

    def __init__(self, equations: Equations, point: np.ndarray) -> None:
        self._shared, self._point, self._operator = equations, point, equations.operator
        self._terms, self.halo = equations.nonaffine.terms, equations.nonaffine.halo
        self._comm, self._free = self._operator.comm, self._operator.terms.free
        self._theta = equations.lifting.coefficients.operator(point[None])
        self._weights = self._operator.discretisation.weights(self._theta[0], reference=0.0)
        self._lifting, values = equations.lifting.at(point[None]), equations.by_name(point[None])
        self._known = [term.known(values) for term in self._terms]
        rest = equations.nonaffine.rest
        self.rest = (0.0 if rest is None else rest.evaluate(values)) * self._free

    @cached_property
    def _load(self) -> np.ndarray:
        lifting, discretisation = self._shared.lifting, self._operator.discretisation
        factors = lifting.coefficients.load(self._point[None])[0]
        first = len(discretisation.sources)
        return factors[first:] @ lifting.loads[first:] + discretisation.exact_source(self._point)

    def move(self, solution: np.ndarray) -> str:
        """Returns the key of a term that is not finite there; else ""."""
        self._solution, terms = solution, self._terms
        columns = self._shared.columns(self._lifting, solution[None])
        self._leaves = [t.leaves(k, *columns) for t, k in zip(terms, self._known, strict=True)]
        flows, self._blocks = [], []
        for term, leaves in zip(terms, self._leaves, strict=True):
            # A linear problem's blocks are a part of its flows, and are always wanted.
            own, is_linear = term.integrand, not self._shared.nonaffine.nonlinear
            found = term.at(own.flows + own.stiffness * is_linear, leaves)
            flows.append(found[: len(own.flows)])
            self._blocks += [found[len(own.flows) :]] * is_linear
        self._sums, self._fluxes = zip(*map(MeshTerm.tested, terms, flows), strict=True)
        faults = (index for index, each in enumerate(self._sums) if not np.isfinite(each).all())
        first = self._comm.allreduce(next(faults, len(terms)), op=MPI.MIN)
        return terms[first].key if first < len(terms) else ""

    def residual(self) -> np.ndarray:
        residual = (
            np.where(self._free, self.halo.summed(np.sum(self._sums, axis=0))[0], 0.0) - self._load
        )
        if self._weights.any() and self._shared.nonaffine.nonlinear:
            residual += multiply(self._operator.matrix(self._weights), self._solution[None])[0]
        return residual

    def fluxes(self) -> np.ndarray:
        """What the terms that are not affine add to each flux."""
        return total(self._comm, np.sum(self._fluxes, axis=0).ravel())

    def _growths(
        self, leaves: list[dict[str, Any]]
    ) -> Iterator[tuple[MeshTerm, Operand, np.ndarray]]:
        """Each reaction with the value that it acts on, and its growth (E, P, 1), if positive."""
        for term, own in zip(self._terms, leaves, strict=True):
            blocks = term.integrand.reactions
            for block, rate in zip(blocks, term.at([b.node for b in blocks], own), strict=True):
                yield from (
                    (term, term.lowered.operands[i], np.fmax(-rate, 0.0)) for i, _ in block.pairs
                )

    def _grows(self, leaves: list[dict[str, Any]]) -> bool:
        return any(growth.any() for *_, growth in self._growths(leaves))

    def grows(self) -> bool:
        """Whether a source or a flux grows with u at any point."""
        return self._anywhere(self._grows(self._leaves))

    def _anywhere(self, grows: bool) -> bool:
        self.has_grown |= (grows := self._comm.allreduce(grows, op=MPI.LOR))
        return grows

    def grows_between(self, start: np.ndarray, end: np.ndarray) -> bool:
        """The like, anywhere on the way between two u_0, each (1, n). The equation stays put."""
        if not any(term.integrand.reactions for term in self._terms):
            return False
        ends = (self._shared.columns(self._lifting, each) for each in (start, end))
        first, last = (
            [t.leaves({}, *columns) if t.integrand.reactions else {} for t in self._terms]
            for columns in ends
        )
        ways = (
            [
                known | {name: a[name] + share * (b[name] - a[name]) for name in a}
                for known, a, b in zip(self._known, first, last, strict=True)
            ]
            for share in (ON_THE_WAY if start is not end else (0.0,))
        )
        return self._anywhere(any(map(self._grows, ways)))

    def growth(self) -> tuple[Any, np.ndarray]:
        """A sparse matrix from a function to its values where a source grows with u, and the
        load that a rise of 1 adds at each of those points.
        """
        matrices, gains = [], []
        for term, operand, growth in self._growths(self._leaves):
            rows = np.flatnonzero(weighted := term.weighted(operand, growth)[:, 0])
            matrices.append(term.matrix(operand)[rows])
            gains.append(weighted[rows])
        return sparse.vstack(matrices, "csr"), np.concatenate(gains)

    def pushes_both_ways(self) -> bool:
        """Whether, at the last `move`, sources raise u in some places and lower it in others."""
        pairs = zip(self._terms, self._sums, strict=True)
        loads = [
            -self.halo.summed(sums.copy())[0] for term, sums in pairs if term.integrand.reactions
        ]
        loads = (
            np.array([*loads, self._operator.discretisation.exact_source(self._point)]) * self._free
        )
        down, up = largest(self._comm, [(-loads).max(initial=0.0), loads.max(initial=0.0)])
        return min(down, up) > _SLIGHT * max(down, up)

    def entries(self, definite: bool, shift: float = 0.0) -> np.ndarray:
        """The Jacobian's; or those of its `definite` part, which is all of a linear problem's.

        `shift` times the matrix of the energy norm at the mean is added.
        """
        energy = self._operator.energy
        affine = self._weights + shift * energy.mean_weights * energy.symmetric.in_norm
        return self._shared.entries(affine, self._stiffnesses(definite))

    def _stiffnesses(self, definite: bool) -> list[Values]:
        terms = self._terms
        self._blocks = self._blocks or [
            t.at(t.integrand.stiffness, each) for t, each in zip(terms, self._leaves, strict=True)
        ]
        pairs = zip(terms, self._blocks, strict=True)
        return [term.integrand.definite(own) if definite else own for term, own in pairs]

    def ends(self) -> tuple[float, float]:
        """alpha and beta, as in `Systems`, for the definite part."""
        low, high = 1.0, 1.0
        for term, stiffness in zip(self._terms, self._stiffnesses(True), strict=True):
            for ratios in term.ratios(stiffness):
                low, high = ratios.min(initial=low), ratios.max(initial=high)
        negated, high = largest(self._comm, [-low, high])
        alphas, betas = self._operator.energy.ends(self._theta)
        return max(-negated, 1e-12 * high) * alphas[0], high * betas[0]
