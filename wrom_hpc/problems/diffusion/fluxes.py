"""The flux into a boundary, from the residual, so that all fluxes and the source balance.

Where u is given, the flux is the residual tested with a function w that is 1 there and 0 on the
other facets where u is given. Elsewhere it is what the boundary's conditions say.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import firedrake
import numpy as np
import ufl

from wrom_hpc.coefficients.pointwise import PointwiseTerm
from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import WHOLE_BOUNDARY, Boundary, Domain
from wrom_hpc.problems.affine import Flux
from wrom_hpc.problems.diffusion.parts import Part, exact_form, pairs_of
from wrom_hpc.reading.text import show
from wrom_hpc.study.diffusion import Diffusion


class Passage:
    """The facets of one flux output, sorted by their conditions. Everything is collective."""

    def __init__(
        self,
        key: str,
        table: Diffusion,
        domain: Domain,
        space: Any,
        known: Mapping[str, Boundary],
        where: str,
    ) -> None:
        own, none = domain.facets(domain.boundary(key, where).tag), np.zeros(0, dtype=int)
        facets = {name: domain.facets(each.tag) for name, each in known.items()}
        bounded = np.concatenate([domain.facets(WHOLE_BOUNDARY), *facets.values()])
        if domain.mesh.comm.allreduce(len(np.setdiff1d(own, bounded))):
            raise InputError(
                f"{where}: the group {show(key)} has facets inside {domain.label} that have no "
                "condition, so nothing flows into the body there; name a group on its outside"
            )
        held = np.concatenate([none, *(facets[name] for name in table.dirichlet)])
        self._facets, self._space = own, space
        self._own_held = domain.boundary_of(np.intersect1d(own, held))
        self._other_held = self._own_held and domain.boundary_of(np.setdiff1d(held, own))
        self._shared = {
            known[name].tag: domain.boundary_of(np.intersect1d(own, facets[name]))
            for name in {**table.flux, **table.convection}
        }

    @cached_property
    def _weights(self) -> tuple[Any, Any]:
        """w, and what is added to its gradient in the conduction, if anything is.

        A node that this group shares with another has its residual split by their areas. The
        neighbouring cells' own fluxes then set the split right, exactly so for a linear u.
        """
        space = self._space
        mesh, own, other = space.mesh(), self._own_held, self._other_held
        linear = firedrake.Function(firedrake.FunctionSpace(mesh, "CG", 1))
        v = firedrake.Constant(1.0) * firedrake.TestFunction(linear.function_space())
        assert own is not None
        mine = firedrake.assemble(own.integral(v)).dat.data_ro
        whole = mine + (firedrake.assemble(other.integral(v)).dat.data_ro if other else 0.0)
        linear.dat.data_wo[:] = np.divide(mine, whole, out=np.zeros(len(mine)), where=mine > 0)
        w = firedrake.Function(space).interpolate(linear)
        if other is None or not mesh.comm.allreduce(int(((mine > 0) & (whole > mine)).sum())):
            return w, None
        shift = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "DG", 0))
        test = firedrake.TestFunction(shift.function_space())
        outward = firedrake.inner(firedrake.FacetNormal(mesh), test)
        missing = own.from_all_sides((1 - w) * outward) - other.from_all_sides(w * outward)
        volumes = firedrake.assemble(sum(test) * firedrake.dx).dat.data_ro
        shift.dat.data_wo[:] = firedrake.assemble(missing).dat.data_ro / volumes
        return w, shift

    def tests(self, term: PointwiseTerm) -> np.ndarray:
        """What multiplies a pointwise term's flows to give this flux."""
        tests, (w, shift) = np.zeros(term.shape), self._weights if self._own_held else (None, None)
        if w is not None:
            tests += (term.tests @ w.dat.data_ro_with_halos).reshape(term.shape)
        if shift is not None and term.conducts:
            rows = shift.cell_node_map().values[term.points.cells]
            tests += shift.dat.data_ro[rows][..., term.axes]
        if term.points.facets is not None:
            tests -= np.isin(term.points.facets, self._facets)[:, None, None]
        return tests.ravel()

    def flux(self, operator: Sequence[Part], load: Sequence[Part]) -> Flux:
        u, weights = firedrake.TestFunction(self._space), None
        if self._own_held:
            w, shift = self._weights
            weights = w, firedrake.grad(w) if shift is None else firedrake.grad(w) + shift

        def form(part: Part, factor: Any) -> Any:
            total = part.form(factor, u, *weights) if weights else ufl.Form([])
            if isinstance(part.over, Boundary) and (shared := self._shared[part.over.tag]):
                total -= shared.integral(ufl.as_ufl(part.density(factor, u)))
            return total

        left, right = (
            [(part.coefficient, partial(form, part), part.family) for part in parts]
            for parts in (operator, load)
        )
        return Flux(
            pairs_of(left),
            pairs_of(right),
            lambda point: (exact_form(left, point), exact_form(right, point)),
        )
