"""The points among which a quadrature chooses, and the exact sums that it has to match.

The candidates are a bounded random sample of the mesh's quadrature points, denser where the modes
vary more. They stay on their own ranks, and the groups share them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wrom_hpc.coefficients.empirical import lottery
from wrom_hpc.coefficients.mesh_terms import MeshTerm, Values
from wrom_hpc.full.nonaffine import NonAffineModel
from wrom_hpc.galerkin.projection import project
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.quadrature.system import QuadratureSystem
from wrom_hpc.online.quadrature.terms import Quadrature, Term, joined
from wrom_hpc.reading.expressions import COORDINATES
from wrom_hpc.runtime.collective import middles, total

_BLOCK = 8
_SCALINGS = 12


@dataclass(frozen=True)
class Pool:
    """This rank's candidates for one term.

    Attributes:
        term: with the weights of the mesh's own rule.
        lots, shares: (M,). A sample of about c points takes those with lots <= c shares.
        reference: (modes, tests, M), the reference operator's flows for each mode as u.
        count: the points of the mesh's rule, on all ranks.
    """

    term: Term
    lots: np.ndarray
    shares: np.ndarray
    reference: np.ndarray
    count: int


class Candidates:
    """About `count` for each term, as `pools`. `model` has the affine terms. Collective."""

    def __init__(self, full: NonAffineModel, basis: np.ndarray, scale: float, count: int) -> None:
        self._full, self._basis, self._nonaffine = full, basis, full.equations.nonaffine
        self._team, self._duals = full.space.team, full.flux_duals()
        self.model, self.scale = project(full, basis), scale
        self._levels = middles(self._team.comm, full.lifting.vectors)
        ones = full.space.images(1.0 * full.space.free[None])[0]
        self._uniform = self._team.agree(full.space.products(basis, ones))
        self.pools = [self._pool(term, count) for term in self._nonaffine.terms]

    def _functions(self) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
        """Blocks of the liftings less their levels, the modes and the fluxes' test functions.

        Each comes as columns, with those levels, and whether it is the last, the fluxes'.
        """
        halo = self._nonaffine.halo
        yield halo.spread(self._full.lifting.vectors - self._levels[:, None]), self._levels, False
        for start in range(0, len(self._basis), _BLOCK):
            modes = self._basis[start : start + _BLOCK]
            yield halo.spread(modes), np.zeros(len(modes)), False
        yield halo.spread(-self._duals), np.zeros(len(self._duals)), True

    def _shares(self, term: MeshTerm) -> np.ndarray:
        """Each point's share of the functions' squares, and of the measure."""
        comm, weights = self._team.comm, term.points.weights
        shares = np.zeros((3, *weights.shape))
        shares[0] = weights
        for columns, _, are_fluxes in self._functions():
            tests = [term.sampled(operand, columns) for operand in term.tests]
            for own, given in zip(tests, term.flux_tests if are_fluxes else (), strict=False):
                own += given.T.toarray().reshape(own.shape)
            squares = sum(map(np.square, tests))
            sums = total(comm, np.einsum("ep,epb->b", weights, squares))
            shares[1] += weights * (squares @ np.divide(1.0, sums, out=0 * sums, where=sums > 0))
        shares[2] = shares[1] * np.abs(term.reference).sum(axis=0)[..., None]
        sums = total(comm, shares.sum(axis=(1, 2)))
        return np.tensordot(1 / sums[sums > 0], shares[sums > 0], 1).ravel() / np.sum(sums > 0)

    def _table(self, term: MeshTerm, sites: np.ndarray) -> np.ndarray:
        """That of a `Term` at some of the E P points."""
        operands, count = term.lowered.operands, term.points.weights.shape[1]
        rows = [sites // (count // term.shape(each)[1]) for each in operands]
        matrices, blocks = [term.matrix(o)[own] for o, own in zip(operands, rows, strict=True)], []
        for columns, levels, are_fluxes in self._functions():
            pairs = zip(matrices, operands, strict=True)
            blocks.append(np.array([(m @ columns + levels * (o.axis is None)).T for m, o in pairs]))
            for i, given in zip(
                term.integrand.tests, term.flux_tests if are_fluxes else (), strict=False
            ):
                blocks[-1][i] += given[:, rows[i]].toarray()
        return np.concatenate(blocks, axis=1)

    def _pool(self, term: MeshTerm, count: int) -> Pool:
        team, vertices, weights = self._team, term.symbols.vertices, term.points.weights
        shares, lots = self._shares(term), lottery(term.linear @ vertices.points, team.comm)
        team.adopt(shares)
        whole = team.comm.allreduce(len(shares))
        sites = np.flatnonzero(lots <= _chances(team.comm, shares, count, whole))
        sites = sites[team.mine(len(sites))]
        fields, linear = vertices.stacked(term.integrand.names), term.linear[sites]
        variables = (*(name for name in COORDINATES if name in term.integrand.names), *fields)
        parameters = tuple(name for _, names, _ in fields.values() for name in names)
        offsets = np.zeros((len(variables), len(sites)))
        slopes = np.zeros((len(variables), len(parameters), len(sites)))
        for index, name in enumerate(variables):
            if name in fields:
                offsets[index], names, modes = fields[name]
                slopes[index, list(map(parameters.index, names))] = (linear @ modes).T
            else:
                offsets[index] = linear @ vertices.points[:, COORDINATES.index(name)]
        arrays = weights.ravel()[sites], offsets, slopes, self._table(term, sites)
        own = Term(term.key, term.lowered.differentiable, variables, parameters, *arrays)
        stiffness = [each[None, sites // weights.shape[1]] for each in term.reference]
        functions = slice(len(self._levels), len(self._levels) + len(self._basis))
        return Pool(own, lots[sites], shares[sites], own.images(stiffness, functions)[0], whole)

    def with_terms(self, terms: list[Term]) -> ModelData:
        """The model with these terms as its quadrature."""
        own = Quadrature(
            tuple(terms),
            self._nonaffine.nonlinear,
            self.scale,
            0.0,
            self._nonaffine.rest,
            self._uniform,
        )
        return with_quadrature(self.model, own)

    def sampled(self, count: int) -> ModelData:
        """A rough model: about `count` of each term's candidates, weighted to have no bias."""
        return self.with_terms([self._sample(pool, count) for pool in self.pools])

    def _sample(self, pool: Pool, count: int) -> Term:
        """All points of the mesh's rule, if there are no more than `count`."""
        chances = np.ones(len(pool.lots))
        if pool.count > count:
            chances = np.minimum(count * pool.shares, 1.0)
        taken = np.flatnonzero(pool.lots <= chances)
        own = pool.term.subset(taken, pool.term.weights[taken] / chances[taken])
        return joined(self._team.world.allgather(own))

    def _tested(self, term: MeshTerm, flows: Values) -> np.ndarray:
        """This rank's share of the term, with the modes and the fluxes' functions as v."""
        sums, fluxes = term.tested(flows)
        rows = self._nonaffine.halo.summed(sums)
        return np.hstack([rows @ self._basis.T, fluxes.T - rows @ self._duals.T])

    def _shared(self, count: int) -> tuple[np.ndarray, list[slice]]:
        """Zeros (terms, count, N + R), and the blocks of them that fall to this group."""
        blocks = [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]
        shape = len(self.pools), count, len(self._basis) + len(self._duals)
        return np.zeros(shape), [blocks[index] for index in self._team.mine(len(blocks))]

    def exact_sums(self, points: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """(terms, B, N + R), over the whole mesh. NaN outside an integrand's domain."""
        equations, (sums, blocks) = self._full.equations, self._shared(len(points))
        for block in blocks:
            columns = equations.columns(
                self._full.lifting.at(points[block]), coordinates[block] @ self._basis
            )
            for term, own in zip(self._nonaffine.terms, sums, strict=True):
                known = term.known(equations.by_name(points[block]))
                with np.errstate(all="ignore"):
                    own[block] = self._tested(
                        term, term.at(term.integrand.flows, term.leaves(known, *columns))
                    )
        return total(self._team.world, sums)

    def reference_sums(self) -> np.ndarray:
        """(terms, N, N + R): the like for the reference operator, with each mode as u."""
        sums, blocks = self._shared(len(self._basis))
        for block in blocks:
            modes = self._nonaffine.halo.spread(self._basis[block])
            for term, own in zip(self._nonaffine.terms, sums, strict=True):
                own[block] = self._tested(term, term.reference_flows(modes))
        return total(self._team.world, sums)


def with_quadrature(model: ModelData, quadrature: Quadrature) -> ModelData:
    system = QuadratureSystem(model.system.affine, quadrature, model.parameters.mean)
    return replace(model, system=system, approximate=True)


def quadrature_of(model: ModelData) -> QuadratureSystem:
    assert isinstance(model.system, QuadratureSystem)
    return model.system


def _chances(comm: Any, shares: np.ndarray, count: int, whole: int) -> np.ndarray:
    """Chances in proportion to the shares, but at most 1, that add up to about `count`."""
    factor = float(count)
    for _ in range(_SCALINGS if whole > count else 0):
        factor *= count / total(comm, np.minimum(factor * shares, 1.0).sum())
    return np.minimum(factor * shares, 1.0) if whole > count else np.ones(len(shares))
