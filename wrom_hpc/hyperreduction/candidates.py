"""The points among which a quadrature chooses, and the exact sums that it has to match.

The candidates are a bounded random sample of the mesh's quadrature points, denser where the modes
vary more. They stay on their own ranks, and the groups share them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.coefficients.empirical import lottery
from wrom_hpc.coefficients.pointwise import PointwiseTerm
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.quadrature.terms import Quadrature, Term, joined
from wrom_hpc.reduction.projection import project
from wrom_hpc.runtime.collective import bounding_box, total
from wrom_hpc.solvers.pointwise.equation import whole_solutions
from wrom_hpc.solvers.truth import Truth

_BLOCK = 8
_SCALINGS = 12


@dataclass(frozen=True)
class Pool:
    """This rank's candidates for one term.

    Attributes:
        term: with the weights of the mesh's own rule.
        lots, shares: (M,). A sample of about c points takes those with lots <= c shares.
        reference: (M,), the stand-in's coefficient.
        count: the points of the mesh's rule, on all ranks.
    """

    term: Term
    lots: np.ndarray
    shares: np.ndarray
    reference: np.ndarray
    count: int


class Candidates:
    """About `count` for each term, as `pools`. `model` has the affine terms. Collective."""

    def __init__(self, truth: Truth, basis: np.ndarray, scale: float, count: int) -> None:
        assert truth.discretisation.pointwise is not None
        self._truth, self._basis, self._pointwise = truth, basis, truth.discretisation.pointwise
        self._duals = truth.flux_duals
        self.model, self.scale = project(truth, basis), scale
        self._levels = (
            np.mean(bounding_box(truth.comm, truth.lifting.T), axis=0)
            if len(truth.lifting)
            else np.zeros(0)
        )
        self._uniform = None
        if self._pointwise.rest is not None:
            image = multiply(truth.norm, 1.0 * truth.terms.free[None])[0]
            self._uniform = truth.team.agree(total(truth.comm, basis @ image))
        self.pools = [self._pool(term, count) for term in self._pointwise.terms]

    def _functions(self) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
        """Blocks of the liftings less their levels, the modes and the fluxes' test functions.

        Each comes as columns, with those levels, and whether it is the last, the fluxes'.
        """
        halo = self._pointwise.halo
        yield halo.spread(self._truth.lifting - self._levels[:, None]), self._levels, False
        for start in range(0, len(self._basis), _BLOCK):
            modes = self._basis[start : start + _BLOCK]
            yield halo.spread(modes), np.zeros(len(modes)), False
        yield halo.spread(-self._duals), np.zeros(len(self._duals)), True

    def _shares(self, term: PointwiseTerm) -> np.ndarray:
        """Each point's share of the functions' squares, and of the measure."""
        comm, weights = self._truth.comm, term.points.weights
        shares = np.zeros((3, *weights.shape))
        shares[0] = weights
        for columns, _, are_fluxes in self._functions():
            tests = term.tests @ columns
            if are_fluxes:
                tests += term.flux_tests.T.toarray()
            tests = tests.reshape(*term.shape, columns.shape[1])
            squares = np.einsum("epdb,epdb->epb", tests, tests)
            sums = total(
                comm, np.tensordot(term.weighted(np.ones((*weights.shape, 1)))[..., 0], squares, 2)
            )
            shares[1] += weights * (squares @ np.divide(1.0, sums, out=0 * sums, where=sums > 0))
        shares[2] = shares[1] * term.reference[:, None]
        sums = total(comm, shares.sum(axis=(1, 2)))
        return np.tensordot(1 / sums[sums > 0], shares[sums > 0], 1).ravel() / np.sum(sums > 0)

    def _pool(self, term: PointwiseTerm, count: int) -> Pool:
        team, comm = self._truth.team, self._truth.comm
        shares, lots = self._shares(term), lottery(term.positions, comm)
        team.adopt(shares)
        whole = comm.allreduce(len(shares))
        sites = np.flatnonzero(lots <= _chances(comm, shares, count, whole))
        sites = sites[team.mine(len(sites))]
        rows = term.rows_of(sites)
        to_values, to_tests = term.values[sites], term.tests[rows.ravel()]
        values, tests = [], []
        for columns, levels, are_fluxes in self._functions():
            values.append((to_values @ columns + levels).T)
            tests.append((to_tests @ columns + levels * (not term.conducts)).T)
            if are_fluxes:
                tests[-1] += term.flux_tests[:, rows.ravel()].toarray()
        tested = np.concatenate(tests).reshape(sum(map(len, tests)), *rows.shape)
        variables = (*term.coordinates, *term.fields)
        parameters = tuple(name for _, names, _ in term.fields.values() for name in names)
        offsets = np.zeros((len(variables), len(sites)))
        slopes = np.zeros((len(variables), len(parameters), len(sites)))
        for index, name in enumerate(variables):
            if name in term.fields:
                offsets[index], names, modes = term.fields[name]
                slopes[index, list(map(parameters.index, names))] = (term.linear[sites] @ modes).T
            else:
                offsets[index] = term.coordinates[name][sites]
        weights = term.points.weights
        own = Term(
            *(term.key, term.formula, variables, parameters, weights.ravel()[sites]),
            *(offsets, slopes),
            np.concatenate(values) if term.conducts else tested[:, 0],
            tested if term.conducts else tested[:, :0],
        )
        reference = term.reference[sites // weights.shape[1]]
        return Pool(own, lots[sites], shares[sites], reference, whole)

    def with_terms(self, terms: list[Term]) -> ModelData:
        """The model with these terms as its quadrature."""
        facts = self._pointwise.solution, self._pointwise.nonlinear, self.scale
        own = Quadrature(tuple(terms), *facts, rest=self._pointwise.rest, uniform=self._uniform)
        return replace(self.model, quadrature=own)

    def sampled(self, count: int) -> ModelData:
        """A rough model: about `count` of each term's candidates, weighted to have no bias."""
        return self.with_terms([self.sample(pool, count) for pool in self.pools])

    def sample(self, pool: Pool, count: int) -> Term:
        """All points of the mesh's rule, if there are no more than `count`."""
        chances = np.ones(len(pool.lots))
        if pool.count > count:
            chances = np.minimum(count * pool.shares, 1.0)
        taken = np.flatnonzero(pool.lots <= chances)
        own = pool.term.subset(taken, pool.term.weights[taken] / chances[taken])
        return joined(self._truth.team.world.allgather(own))

    def _tested(self, term: PointwiseTerm, flows: np.ndarray) -> np.ndarray:
        """This rank's share of the term, with the modes and the fluxes' functions as v."""
        rows = self._pointwise.halo.summed(term.tests.T @ flows)
        return np.hstack([rows @ self._basis.T, (term.flux_tests @ flows).T - rows @ self._duals.T])

    def _shared(self, count: int) -> tuple[np.ndarray, list[slice]]:
        """Zeros (terms, count, N + R), and the blocks of them that fall to this group."""
        blocks = [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]
        shape = len(self.pools), count, len(self._basis) + len(self._duals)
        return np.zeros(shape), [blocks[index] for index in self._truth.team.mine(len(blocks))]

    def exact_sums(self, points: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """(terms, B, N + R), over the whole mesh. NaN where a formula is not finite."""
        truth, (sums, blocks) = self._truth, self._shared(len(points))
        for block in blocks:
            liftings = truth.coefficients.lifting(points[block]) @ truth.lifting
            whole, varying = whole_solutions(truth, liftings, coordinates[block] @ self._basis)
            values = dict(zip(truth.parameters.names, points[block].T, strict=True))
            for term, own in zip(self._pointwise.terms, sums, strict=True):
                with np.errstate(all="ignore"):
                    value = term.evaluate(term.known(values), self._pointwise.solution, whole)[0]
                    own[block] = self._tested(term, term.flows(value, varying))
        return total(truth.team.world, sums)

    def reference_sums(self) -> np.ndarray:
        """(terms, N, N + R): the like for the stand-in's coefficient, with each mode as u."""
        sums, blocks = self._shared(len(self._basis))
        for block in blocks:
            modes = self._pointwise.halo.spread(self._basis[block])
            for term, own in zip(self._pointwise.terms, sums, strict=True):
                shape = *term.points.weights.shape, 1
                value = np.broadcast_to(term.reference[:, None, None], shape)
                own[block] = self._tested(term, term.products(value, modes))
        return total(self._truth.team.world, sums)


def _chances(comm: Any, shares: np.ndarray, count: int, whole: int) -> np.ndarray:
    """Chances in proportion to the shares, but at most 1, that add up to about `count`."""
    factor = float(count)
    for _ in range(_SCALINGS if whole > count else 0):
        factor *= count / total(comm, np.minimum(factor * shares, 1.0).sum())
    return np.minimum(factor * shares, 1.0) if whole > count else np.ones(len(shares))
