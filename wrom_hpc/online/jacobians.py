"""Exact derivatives of a model's outputs by its parameters, from one adjoint solve for each.

For an output s(y, c), with R(y, c) = 0 and z solving (dR/dc)^T z = ds/dc, the derivative is that
of s - z . R at fixed c and z. It is first taken by the coefficients, and then by the chain rule.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.online import dense, galerkin
from wrom_hpc.online.coefficients import Coefficients, Interpolated, describe_point
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.quadrature import newton, results
from wrom_hpc.online.quadrature.equations import Equations, batches, steps
from wrom_hpc.online.quadrature.terms import Local, Term
from wrom_hpc.reading.derivatives import differentiate
from wrom_hpc.reading.expressions import Expression

_ROWS = 512


@dataclass
class _Slopes:
    """An output's derivatives by the coefficients of the operator, the load and the liftings."""

    theta: np.ndarray
    load: np.ndarray
    gammas: np.ndarray


def _products(left: np.ndarray, terms: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left . terms_q right, (M, Q), a few rows at a time so that they stay in the cache."""
    terms, products = terms[:, : left.shape[1], : right.shape[1]], np.empty((len(left), len(terms)))
    flat = terms.reshape(len(terms) * left.shape[1], right.shape[1]).T
    for start in range(0, len(left), _ROWS):
        rows = slice(start, start + _ROWS)
        images = (right[rows] @ flat).reshape(len(left[rows]), len(terms), left.shape[1])
        products[rows] = (images @ left[rows, :, None])[..., 0]
    return products


class _ChainRule:
    """From derivatives by coefficients to those by the parameters, (K, M)."""

    def __init__(self, data: ModelData, points: np.ndarray) -> None:
        self._data, self._place = data, {name: k for k, name in enumerate(data.parameters.names)}
        self.values = dict(zip(data.parameters.names, points.T, strict=True))
        self._slopes: dict[tuple[int, str], Any] = {}

    def _slope(
        self, owner: object, formula: Expression, known: Mapping[str, Any], name: str
    ) -> Any:
        if (id(owner), name) not in self._slopes:
            self._slopes[id(owner), name] = differentiate(formula, known, name)[1]
        return self._slopes[id(owner), name]

    def at_points(
        self,
        result: np.ndarray,
        owner: Interpolated | Term,
        formula: Expression,
        known: Mapping[str, Any],
        slopes: np.ndarray,
    ) -> None:
        """Add the part of a formula at some points, given the derivatives by its values there."""
        for name in formula.names.intersection(self._place):
            result[self._place[name]] += (slopes * self._slope(owner, formula, known, name)).sum(1)
        axes = [self._place[name] for name in owner.parameters]
        for name, modes in zip(owner.variables, owner.slopes, strict=True):
            if modes.any():
                result[axes] += modes @ (slopes * self._slope(owner, formula, known, name)).T

    def _add(self, result: np.ndarray, coefficients: Coefficients, slopes: np.ndarray) -> None:
        start = 0
        for block in coefficients.blocks:
            if isinstance(block, Expression):
                for name in block.names:
                    slope = self._slope(block, block, self.values, name)
                    result[self._place[name]] += slopes[:, start] * slope
                start += 1
            else:
                own, start = slopes[:, start : start + block.count], start + block.count
                self.at_points(result, block, block.expression, block.known(self.values), own)

    def add(
        self, result: np.ndarray, slopes: _Slopes, theta: np.ndarray, gammas: np.ndarray
    ) -> None:
        coefficients, sources = self._data.coefficients, self._data.coefficients.source.count
        if gammas.size:
            lifted = slopes.load[:, sources:].reshape(*theta.shape, gammas.shape[1])
            slopes.theta -= np.einsum("mql,ml->mq", lifted, gammas)
            slopes.gammas -= np.einsum("mql,mq->ml", lifted, theta)
        self._add(result, coefficients.operator, slopes.theta)
        self._add(result, coefficients.source, slopes.load)
        self._add(result, coefficients.lifting, slopes.gammas)


def _flux_number(data: ModelData, index: int) -> int | None:
    indices = [] if data.fluxes is None else list(data.fluxes.indices)
    return indices.index(index) if index in indices else None


def _direct(
    data: ModelData, index: int, theta: np.ndarray, reduced: np.ndarray
) -> tuple[_Slopes, np.ndarray]:
    """The affine part's derivatives at fixed c, and those by c."""
    count, size = reduced.shape
    gammas = np.tile(data.lifting_outputs[index], (count, 1))
    if (flux := _flux_number(data, index)) is None or data.fluxes is None:
        slopes = _Slopes(np.zeros(theta.shape), np.zeros((count, len(data.load))), gammas)
        return slopes, np.tile(data.outputs[index, :size], (count, 1))
    terms, load = data.fluxes.operator[flux, :, :size], np.tile(data.fluxes.load[flux], (count, 1))
    return _Slopes(reduced @ terms.T, load, gammas), theta @ terms


def _less_residual(data: ModelData, slopes: _Slopes, z: np.ndarray, reduced: np.ndarray) -> None:
    slopes.theta -= _products(z, data.operator, reduced)
    slopes.load += z @ data.load[:, : z.shape[1]].T


def _affine(data: ModelData, points: np.ndarray, size: int) -> Iterator[np.ndarray]:
    theta, load, reduced = galerkin.solved(data, points, size)
    chain, gammas = _ChainRule(data, points), data.coefficients.lifting(points)

    def adjoint(operator: np.ndarray, rights: np.ndarray) -> np.ndarray:
        transposed = operator[:, : rights.shape[1], : rights.shape[1]].transpose(0, 2, 1)
        return dense.solve_for(transposed, theta, rights, data.symmetric)

    for index in range(len(data.output_names)):
        slopes, rights = _direct(data, index, theta, reduced)
        for dual in (each for each in data.duals if each.index == index):
            z = galerkin.dual_solutions(data, dual, points, theta, size)
            modes = z.shape[1]
            w = adjoint(dual.operator, dual.residuals(theta, load, reduced, modes))
            slopes.theta -= _products(z, dual.coupling, reduced) + _products(w, dual.operator, z)
            slopes.theta += w @ dual.load[:, :modes].T if dual.is_flux else 0.0
            slopes.load += z @ dual.coupled_load[:, :modes].T
            images = np.tensordot(z, dual.coupling[:, :modes, :size], axes=(1, 1))
            rights -= np.einsum("mq,mqn->mn", theta, images)
        _less_residual(data, slopes, adjoint(data.operator, rights), reduced)
        chain.add(result := np.zeros(points.shape[::-1]), slopes, theta, gammas)
        yield result


def _by_states(term: Term, local: Local, test: np.ndarray, functions: slice) -> np.ndarray:
    """The derivatives of a term, tested with `test` (B, d, M), by some functions' coefficients."""
    weighted, axes = test * term.weights, ([1, 2], [1, 2])
    slopes = np.tensordot(weighted * local.stiffness[:, None], term.tests[functions], axes)
    if local.drift is not None:
        slopes += (weighted * local.drift).sum(axis=1) @ term.values[functions].T
    return slopes


def _transposed_solver(equations: Equations, reduced: np.ndarray) -> Callable[..., np.ndarray]:
    if equations.in_lanes(reduced.shape[1]):
        return equations.solve_in_lanes
    return partial(steps, -equations.linearised(reduced)[1].transpose(0, 2, 1))


def _with_quadrature(data: ModelData, points: np.ndarray, size: int) -> Iterator[np.ndarray]:
    equations, chain = Equations(data, points), _ChainRule(data, points)
    reduced, solution = next(newton.solutions(equations, [size])), equations.quadrature.solution
    results.require_solutions(data, points, reduced)
    first, solve = equations.gammas.shape[1], _transposed_solver(equations, reduced)
    modes, states = slice(first, first + size), np.hstack([equations.gammas, reduced])
    pairs = list(equations.locals(reduced))
    for index in range(len(data.output_names)):
        slopes, rights = _direct(data, index, equations.theta, reduced)
        tests: list[Any] = [0.0] * len(pairs)
        if (flux := _flux_number(data, index)) is not None:
            tests = [term.tests[None, first + data.operator.shape[1] + flux] for term, _ in pairs]
            rights += sum(_by_states(*a, b, modes) for a, b in zip(pairs, tests, strict=True))
        _less_residual(data, slopes, z := solve(rights), reduced)
        result = np.zeros(points.shape[::-1])
        for (term, local), known, test in zip(pairs, equations.known, tests, strict=True):
            test = test - np.tensordot(z, term.tests[modes], 1)
            if data.coefficients.lifting.count:
                slopes.gammas += _by_states(term, local, test, slice(first))
            along = -test[:, 0]
            if term.conducts:
                along = np.einsum("bdm,bdm->bm", test, local.flows) / local.stiffness
            if solution in term.formula.names:
                known = known | {solution: states @ term.values[: states.shape[1]]}
            chain.at_points(result, term, term.formula, known, along * term.weights)
        chain.add(result, slopes, equations.theta, equations.gammas)
        yield result


def jacobians(data: ModelData, points: np.ndarray, size: int) -> np.ndarray:
    """(M, K, S)."""
    found = np.empty((len(data.output_names), *points.shape[::-1]))
    method = _with_quadrature if data.quadrature else _affine
    with np.errstate(all="ignore"):
        for part in batches(data, len(points)) if data.quadrature else [slice(None)]:
            for rows, result in zip(found, method(data, points[part], size), strict=True):
                rows[:, part] = result
    if not np.isfinite(found).all():
        _, axis, row = np.argwhere(~np.isfinite(found))[0]
        raise InputError(
            f"the outputs have no finite derivative by {data.parameters.names[axis]} at "
            f"{describe_point(data.parameters.names, points[row])}"
        )
    return found.T
