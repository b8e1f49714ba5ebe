"""Features of the data that are too narrow for the mesh's quadrature rule.

An affine load gets its true moments, and so does a mass term where that keeps it semidefinite.
Everything else is watched, and named if the rule gets it wrong: see `blind_spots`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import firedrake
import numpy as np

from wrom_hpc.coefficients.cubature import Cubature, Integrands, may_hide
from wrom_hpc.coefficients.formulas import Formulas
from wrom_hpc.coefficients.moment_fitting import Fit, Terms, fitted
from wrom_hpc.coefficients.patches import Patches, cell_patches, facet_patches, gauss_rule
from wrom_hpc.coefficients.separation import mode_name
from wrom_hpc.coefficients.sites import Sites
from wrom_hpc.meshes.domain import WHOLE_BOUNDARY, Boundary, Domain
from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.problems.diffusion.blind_spots import (
    BlindSpot,
    Examined,
    Watched,
    doubt_blind_spots,
    examined,
    shaping_parts,
    switched_parts,
    that_matter,
    unsettled,
)
from wrom_hpc.reading.expressions import COORDINATES, Expression
from wrom_hpc.runtime.collective import bounding_box, total

# The mesh's own rule stands while it errs by less than these shares of a factor: in its whole
# integral, and cell by cell, where errors of both signs count. That is below any mesh's own error.
_NET, _GROSS = 1e-3, 1e-2
# The finer meshes that measure the mesh error must not add one of that size.
_FINER = 0.03
# The tolerances of the cubature: to judge the rule, and to replace it.
_JUDGING, _FITTING = 1e-3, 1e-5
# Its pieces: those of a Gaussian in 3-D, at that tolerance, are about half of these.
_BUDGET = 2**17
# A formula is also searched at these normal scores, for 0.001, of up to so many parameters.
_TAIL, _MOST_SHAPING = 3.09, 12
_RARE = 1000  # draws, of which those are taken that make a part with several of them extreme

Values = Mapping[str, float]
# The cells of a source or a conductivity, or a group of facets.
Place = np.ndarray | Boundary


class CannotFit(Exception):
    """The rule misses a mass term that it cannot be made exact for."""


@dataclass
class Features:
    """Those of one problem. Everything is collective."""

    domain: Domain
    formulas: Formulas
    _watched: list[tuple[Watched, Place]] = field(default_factory=list)
    _spots: list[BlindSpot] = field(default_factory=list)

    @cached_property
    def vertices(self) -> Sites:
        space = firedrake.FunctionSpace(self.domain.mesh, "CG", 1)
        return Sites(space, self.formulas.fields, self.domain.legend.plane)

    @cached_property
    def _outer(self) -> np.ndarray:
        whole = Boundary(self.domain.mesh, WHOLE_BOUNDARY, outer=True, inner=False)
        return np.isin(np.arange(len(self.vertices.points)), whole.nodes(self.vertices.space))

    def _patches(self, place: Place) -> Patches:
        if isinstance(place, Boundary):
            return facet_patches(self.vertices, self.domain, place)
        return cell_patches(self.vertices, place)

    def fit(
        self,
        key: str,
        place: Place,
        rule_degree: int,
        loads: Terms,
        masses: Terms | None = None,
        fits_masses: bool = False,
    ) -> Fit | None:
        """The fit of the terms of a study `key`; None if the rule sees them well as they are.

        Loads and masses are fitted alike, or 293 K would not cancel in h * (293 - T).
        """
        comm, of_masses = self.formulas.comm, [*(masses or {}).values()]
        factors = [*dict.fromkeys([*loads.values(), *of_masses])]
        if not (factors := [each for each in factors if each.names.intersection(COORDINATES)]):
            return None
        names = frozenset().union(*(each.names for each in factors))
        names |= {
            name
            for name, each in self.formulas.fields.items()
            if names.intersection(map(mode_name, each.modes))
        }
        values = self.vertices.variables(names, np.arange(len(self.vertices.points)))
        if not (factors := [each for each in factors if may_hide(each, values, comm)]):
            return None
        cubature = Cubature(self._patches(place), Integrands(factors, values), comm, centred=True)
        if not cubature.count:
            return None
        strictness = _FINER if self.formulas.sketching else 1.0
        cubature.refine(_JUDGING, _BUDGET)
        net, gross = _errors(cubature, rule_degree)
        is_missed = ((net > strictness * _NET) | (gross > strictness * _GROSS)).any()
        if not (is_missed or unsettled(key, cubature)):
            return None
        is_mass = np.array([each in of_masses for each in factors])
        if not fits_masses and (gross[is_mass] > _FITTING).any():
            raise CannotFit
        cubature.refine(_FITTING, _BUDGET)
        self._spots += filter(None, [unsettled(key, cubature)])
        return fitted(cubature, rule_degree, but=[] if fits_masses else of_masses)

    def watch(self, watched: Watched, place: Place) -> None:
        """Note a formula that the mesh takes as it finds it, for `name_blind_spots`."""
        if watched.formula.names.intersection(COORDINATES):
            self._watched.append((watched, place))

    def name_blind_spots(self, typical: float) -> None:
        """Doubt what the rule gets wrong, once. `typical` is a value of the solution."""
        if self.formulas.sketching:
            return
        comm, found = self.formulas.comm, list[Examined]()
        for watched, place in self._watched:
            draws = self._draws(watched.formula, typical)
            for part in watched, *switched_parts(watched, self.formulas.solution, draws):
                varies = not part.formula.names.issubset(COORDINATES)
                own = [(each, "") for each in (draws if varies else draws[:1])]
                own += self._tails(part.formula, draws[0])
                if own := [each for each in own if may_hide(part.formula, each[0], comm)]:
                    patches = self._patches(place)
                    found += (examined(part, patches, self._outer, comm, *each) for each in own)
        doubt_blind_spots([*self._spots, *that_matter(found)])

    def _tails(self, formula: Expression, usual: Values) -> Iterator[tuple[Values, str]]:
        """Both tails of whatever moves or narrows a feature, with that in words."""
        space, parts = self.formulas.parameters, [*shaping_parts(formula)]
        names = frozenset().union(*(each.names for each in parts))
        axes = [axis for axis, name in enumerate(space.names) if name in names]
        if len(axes) > _MOST_SHAPING:  # they make a field, of which the usual draws show enough
            return
        for axis, points in zip(axes, space.tails(axes, [-_TAIL, _TAIL]), strict=True):
            for point in points:
                values = dict(zip(space.names, point, strict=True))
                yield {**usual, **values}, f", where {space.names[axis]} = {point[axis]:.3g}"
        if len(axes) < 2:
            return
        points = space.sample(_RARE, seed=0, stream=3)
        middle = np.mean(bounding_box(self.formulas.comm, self.vertices.points), axis=0)
        drawn = {**usual, **dict(zip(COORDINATES, middle, strict=False))}
        drawn |= dict(zip(space.names, points.T, strict=True))
        with np.errstate(all="ignore"):
            joint = [p.evaluate(drawn) for p in parts if len(p.names.intersection(space.names)) > 1]
        rows = dict.fromkeys(int(find(each)) for each in joint for find in (np.argmin, np.argmax))
        for point in points[[*rows][: 2 * _MOST_SHAPING]]:
            place = describe_point(tuple(space.names[axis] for axis in axes), point[axes])
            yield {**usual, **dict(zip(space.names, point, strict=True))}, f", where {place}"

    def _draws(self, formula: Expression, typical: float) -> Sequence[Values]:
        """Values of its names: the typical ones; and others, at which a feature may lie elsewhere.

        A random field counts as uniform, since it has a check of its own.
        """
        formulas, space = self.formulas, self.formulas.parameters
        places = dict(zip(COORDINATES, self.vertices.points.T, strict=False))
        points = np.vstack([space.mean, space.sample(2, seed=0, stream=3)])
        draws = []
        for point, step in zip(points, (0.0, 1.0, -1.0), strict=True):
            values = places | dict(zip(space.names, point, strict=True))
            values[formulas.solution] = typical
            for name in formula.names.intersection(formulas.fields):
                values[name] = formulas.fields[name].mean + step * self._deviation(name)
            draws.append(values)
        return draws

    def _deviation(self, name: str) -> float:
        modes = self.formulas.fields[name].modes.values()
        own = [sum(mode @ mode for mode in modes), self.vertices.space.node_set.size]
        squares, count = total(self.formulas.comm, own)
        return float(np.sqrt(squares / count))


def _errors(cubature: Cubature, rule_degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The relative errors (J,) that the rule makes in a load of linear elements: net, and gross."""
    patches = cubature.rough
    shape = patches.shape
    errors = cubature.moments_by(gauss_rule(shape, rule_degree), 1) - cubature.moments(1)
    by_corner = np.linalg.inv(shape.monomials(shape.corners, 1)).T @ errors
    by_corner *= patches.shares[:, None, None]
    sums = total(cubature.comm, [each.sum(axis=(0, 1)) for each in (by_corner, abs(by_corner))])
    net, gross = np.abs(sums) / cubature.scales
    return net, gross
