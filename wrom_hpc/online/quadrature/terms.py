"""The terms of an empirical quadrature: formulas at M points of the mesh, with positive weights.

L liftings, N modes, R fluxes, d axes, B parameter points.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wrom_hpc.reading.derivatives import differentiate
from wrom_hpc.reading.expressions import Expression

ARRAYS = ("weights", "offsets", "slopes", "values", "gradients")
_OPTIONAL = ("indicator", "uniform")
FINEST = 3e-8  # the least relative error that the fit of a quadrature resolves
# A table of products pays for a batch of this many points, if it has at most so many entries.
_TABLE_POINTS, _TABLE_ENTRIES = 32, 2**25


@dataclass(frozen=True, eq=False)
class Term:
    """sum of weights * formula * grad u . grad v; or, without gradients, of -weights * formula * v.

    Attributes:
        key: the formula's key in the study.
        variables: the V names in it that vary in space: coordinates and random fields.
        parameters: the J coefficients of those fields.
        offsets, slopes: (V, M) and (V, J, M), as in `Interpolated`.
        values: (L + N + R, M), the liftings, the modes and the fluxes' test functions.
        gradients: (L + N + R, d, M), theirs; d = 0 for what flows in, and 1 along one axis.
    """

    key: str
    formula: Expression
    variables: tuple[str, ...]
    parameters: tuple[str, ...]
    weights: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    @property
    def conducts(self) -> bool:
        return self.gradients.shape[1] > 0

    @property
    def tests(self) -> np.ndarray:
        """(L + N + R, d or 1, M): what the term's flows multiply."""
        return self.gradients if self.conducts else self.values[:, None]

    def subset(self, points: np.ndarray, weights: np.ndarray) -> Term:
        arrays: dict[str, Any] = {
            name: getattr(self, name).take(points, axis=-1) for name in ARRAYS
        }
        arrays["weights"] = weights
        return replace(self, **arrays)

    def known(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The formula's names but the solution, each (B, M) or (B, 1), from parameters (B,)."""
        known = {name: values[name][:, None] for name in self.formula.names if name in values}
        count = len(next(iter(values.values())))
        draws = np.reshape([values[name] for name in self.parameters], (-1, count)).T
        for name, offset, slope in zip(self.variables, self.offsets, self.slopes, strict=True):
            known[name] = np.broadcast_to(offset, (count, len(offset)))
            if slope.any():
                known[name] = offset + draws @ slope
        return known

    def at(self, known: Mapping[str, np.ndarray], solution: str, states: np.ndarray) -> Local:
        """The term for `states` (B, L + n), the coefficients of the liftings and of n modes."""
        width, shape = states.shape[1], (len(states), len(self.weights))
        if solution in self.formula.names:
            known = {**known, solution: states @ self.values[:width]}
        value, slope = differentiate(self.formula, known, solution)
        value = np.broadcast_to(value, shape)
        if not self.conducts:
            return Local(-value[:, None], np.broadcast_to(-slope, shape), None)
        rows = self.gradients.reshape(len(self.gradients), np.prod(self.gradients.shape[1:]))
        gradients = (states @ rows[:width]).reshape(len(states), *self.gradients.shape[1:])
        drift = None
        if solution in self.formula.names:
            drift = np.broadcast_to(slope, shape)[:, None] * gradients
        return Local(value[:, None] * gradients, value, drift)

    @cached_property
    def _tables(self) -> dict[Any, np.ndarray]:
        return {}

    def tabulates(self, count: int, size: int, drifts: bool) -> bool:
        """Whether so many points with all `size` modes are worth a table of their products."""
        entries = len(self.weights) * size**2 * (0.5 + self.gradients.shape[1] * drifts)
        return (bool(self._tables) or count >= _TABLE_POINTS) and 0 < entries <= _TABLE_ENTRIES

    def triangles(self, local: Local, modes: slice) -> np.ndarray:
        """(N (N + 1) / 2, B): the Jacobians' symmetric parts, as upper triangles packed by rows."""
        if "upper" not in self._tables:
            tests = self.tests[modes]
            rows = (
                np.einsum("dm,jdm->jm", row * self.weights, tests[k:])
                for k, row in enumerate(tests)
            )
            self._tables["upper"] = np.concatenate(list(rows))
        return self._tables["upper"] @ local.stiffness.T

    def jacobians(self, local: Local, modes: slice, is_whole: bool) -> np.ndarray:
        """(B, n, n), of the term tested with `modes`. Tables are kept only for the whole basis."""
        tests, values = self.tests[modes], self.values[modes]
        (size, axes, points), count = tests.shape, len(local.stiffness)
        if is_whole and self.tabulates(count, size, local.drift is not None):
            places = np.zeros((size, size), dtype=int)
            places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
            entries = self.triangles(local, modes)[np.maximum(places, places.T).ravel()]
            if local.drift is not None:
                if "drift" not in self._tables:
                    products = (tests * self.weights)[:, None] * values[None, :, None]
                    self._tables["drift"] = products.reshape(size**2, -1)
                entries += self._tables["drift"] @ local.drift.reshape(count, -1).T
            return entries.T.reshape(count, size, size)
        rows, matrices = (
            (tests * self.weights).reshape(size, axes * points),
            np.empty((count, size, size)),
        )
        for index, matrix in enumerate(matrices):
            flows = tests * local.stiffness[index]
            if local.drift is not None:
                flows += values[:, None] * local.drift[index]
            matrix[:] = rows @ flows.reshape(rows.shape).T
        return matrices


@dataclass(frozen=True)
class Local:
    """A term at its points, without the weights.

    flows: (B, d or 1, M), which multiply the tests.
    stiffness: (B, M), their derivative by the gradient; or by the value, for what flows in.
    drift: (B, d, M), their derivative by the value, for a conductivity that depends on it.
    """

    flows: np.ndarray
    stiffness: np.ndarray
    drift: np.ndarray | None


def joined(parts: Sequence[Term]) -> Term:
    """One term with the points of all."""
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in parts], axis=-1) for name in ARRAYS
    }
    return replace(parts[0], **arrays)


@dataclass(frozen=True, eq=False)
class Quadrature:
    """What a model has beside its affine terms.

    Attributes:
        solution: the name of u in the formulas.
        nonlinear: False if they are all affine in it.
        scale: the typical norm of a solution less its liftings, unless that is tiny beside them.
        error: what the quadrature changes of a solution, relative to `scale`, at fresh draws.
        indicator: (2, 3), smaller sizes, and what multiplies their distances to the whole
            model to give its error. None if the study asked for no bound.
        rest, uniform: time starts from the liftings, plus this formula of the parameters times
            these coordinates (N,) of the function 1.
    """

    terms: tuple[Term, ...]
    solution: str
    nonlinear: bool
    scale: float
    error: float = 0.0
    indicator: np.ndarray | None = None
    rest: Expression | None = None
    uniform: np.ndarray | None = None

    @property
    def count(self) -> int:
        return sum(len(term.weights) for term in self.terms)

    def to_data(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """JSON data and arrays, which `from_data` takes back."""
        texts = [
            {"key": t.key, "formula": t.formula.text}
            | {"variables": t.variables, "parameters": t.parameters}
            for t in self.terms
        ]
        arrays = {f"{i}/{n}": getattr(t, n) for i, t in enumerate(self.terms) for n in ARRAYS}
        arrays |= {n: getattr(self, n) for n in _OPTIONAL if getattr(self, n) is not None}
        facts = {key: getattr(self, key) for key in ("solution", "nonlinear", "scale", "error")}
        facts |= {"rest": self.rest.text} if self.rest else {}
        return facts | {"terms": texts}, arrays

    @classmethod
    def from_data(cls, data: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Quadrature:
        terms = tuple(
            Term(
                each["key"],
                Expression(each["formula"]),
                tuple(each["variables"]),
                tuple(each["parameters"]),
                *(arrays[f"{index}/{name}"] for name in ARRAYS),
            )
            for index, each in enumerate(data["terms"])
        )
        facts = {key: data[key] for key in ("solution", "nonlinear", "scale", "error")}
        facts |= {name: arrays.get(name) for name in _OPTIONAL}
        return cls(terms, **facts, rest=Expression(data["rest"]) if "rest" in data else None)
