"""One integral of a weak form with its expanded coefficient, and sums of such."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake
from firedrake import grad, inner

from wrom_hpc.coefficients.formulas import Expanded
from wrom_hpc.meshes.domain import Boundary
from wrom_hpc.reading.expressions import Expression

# A coefficient, what makes a form of one of its factors, and its family.
Term = tuple[Expanded, Callable[[Any], Any], int]
# The terms of these families come last, in this order, and are merged only among themselves.
ADVECTING, STABILISING = 1, 2


@dataclass(frozen=True)
class Part:
    """One integral, over the cells by a UFL measure, or `over` a boundary.

    `density` makes of a factor and u what multiplies v, or its gradient if it is a vector.
    """

    coefficient: Expanded
    density: Callable[[Any, Any], Any]
    over: Any
    family: int = 0

    def form(self, factor: Any, u: Any, v: Any, gradient: Any = None) -> Any:
        density = self.density(factor, u)
        if isinstance(self.over, Boundary):
            return self.over.integral(density * v)
        if density.ufl_shape:
            return inner(density, grad(v) if gradient is None else gradient) * self.over
        return density * v * self.over


def pairs_of(terms: Sequence[Term]) -> list[tuple[Any, Any]]:
    """The pairs (coefficient, form), with one form for each distinct theta of each family."""
    pairs: list[tuple[Any, Any]] = []
    for family in sorted({term[2] for term in terms}):
        affine: dict[Expression, list[Any]] = {}
        interpolated = []
        for expanded, form, _ in (term for term in terms if term[2] == family):
            for theta, factor in expanded.affine.items():
                affine.setdefault(theta, []).append(form(factor))
            interpolated += [(own, list(map(form, each))) for own, each in expanded.interpolated]
        pairs += [*((theta, _total(forms)) for theta, forms in affine.items()), *interpolated]
    return pairs


def exact_form(terms: Sequence[Term], point: Mapping[str, float]) -> Any:
    """The sum of the terms at parameter values, without interpolation."""
    return _total([form(coefficient.exact(point)) for coefficient, form, _ in terms])


def _total(forms: Sequence[Any]) -> Any:
    return sum(forms[1:], forms[0])


def times_u(factor: Any, u: Any) -> Any:
    return factor * u


def given(factor: Any, _: Any) -> Any:
    return factor


def flow(axis: int | None, conductivity: Any, u: Any) -> Any:
    if axis is None:
        return conductivity * grad(u)
    return conductivity * u.dx(axis) * firedrake.unit_vector(axis, len(grad(u)))
