"""An assembled problem: the matrices and vectors that the solvers see."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import firedrake
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms.analysis import has_type

from wrom_hpc.algebra.dof_keys import dof_keys
from wrom_hpc.algebra.terms import Terms
from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.errors import InputError
from wrom_hpc.online.coefficients import AffineCoefficients, Coefficients
from wrom_hpc.problems.formulation import Formulation, Role, coefficients_of, forms_of
from wrom_hpc.problems.matrices import (
    CELLWISE,
    constrained,
    is_symmetric,
    matrices_of,
    own_values,
    symmetry_probes,
    transpose,
    vectors_of,
    with_one,
)
from wrom_hpc.runtime.collective import middles, total

_SUM_TO_ONE = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ", "Crouzeix-Raviart")
# A mass stands apart, since on a thin cell it may be less than the round-off of the stiffness.
CELL_KINDS = (*CELLWISE, "mass")


class Discretisation:
    """Vectors are rows of this rank's n dofs. Everything is collective.

    There are T `terms`: the equation's Q, which have `coefficients`, and then any reference term.

    Attributes:
        keys: (n,), see `dof_keys`.
        forms, roles: each term's.
        transposed: the terms' transposes; the same object if all are symmetric.
        nonsymmetric: (T,), true for a term that is not.
        sources: (F, n), zero on the Dirichlet dofs.
        boundary_values: (L, n), zero on the free dofs.
        norm: a PETSc Mat, or the coefficients of an energy norm, or None for the mean's.
    """

    def __init__(self, problem: Formulation, names: tuple[str, ...]) -> None:
        self.problem, self.comm, self.keys = problem, problem.space.comm, dof_keys(problem.space)
        self.forms = forms_of(problem.operator)
        self.roles = np.array([term.role for term in problem.operator for _ in term.forms])
        operator, source = (
            coefficients_of(each, names) for each in (problem.operator, problem.load)
        )
        lifting, self.boundary_values, self.free = _dirichlet(problem, names)
        self.coefficients = AffineCoefficients(operator, source, lifting)
        self.terms, self.transposed, self.nonsymmetric = self._terms()
        loads = forms_of(problem.load)
        self.sources = self.vectors(loads, [f"load term {p + 1}" for p in range(len(loads))])
        self.sources *= self.free
        self._require_finite(self.boundary_values, ["the Dirichlet data"] * lifting.count)
        self.norm = self._norm(problem.inner_product)
        modes = [own_values(mode) * self.free for mode in problem.near_nullspace]
        self.near_nullspace = np.reshape(modes, (len(modes), len(self.keys)))

    def _require_finite(self, rows: np.ndarray, labels: Sequence[str]) -> None:
        for label in np.array(labels)[~np.isfinite(total(self.comm, rows.sum(axis=1)))]:
            raise InputError(f"{label} has values that are not finite; check its functions")

    def vectors(self, forms: Sequence[Any], labels: Sequence[str]) -> np.ndarray:
        """Of linear forms. One that is not finite is refused by its label."""
        self._require_finite(rows := vectors_of(forms, len(self.keys)), labels)
        return rows

    def matrices(self, forms: Iterable[Any] | None = None) -> Iterator[Any]:
        """The terms' matrices, or those of other forms, in a pattern that holds them all."""
        others = self.problem.nonaffine.terms if self.problem.nonaffine else ()
        places = [term.integral(ufl.inner(term.symbols.u, term.symbols.v)) for term in others]
        return matrices_of(self.forms if forms is None else forms, [*self.forms, *places])

    def _terms(self) -> tuple[Terms, Terms, np.ndarray]:
        """The terms, their transposes, and which differ. If any may, both keep the pattern."""
        differs = list[bool]()

        def checked() -> Iterator[Any]:
            vectors = symmetry_probes(self.keys)
            for index, matrix in enumerate(self.matrices()):
                differs.append(not is_symmetric(matrix, vectors, f"operator term {index + 1}"))
                yield matrix

        whole = self.problem.nonaffine is not None or self.advects
        terms = Terms(checked(), self.free, self.comm, whole)
        if not (any(differs) or self.advects):
            return terms, terms, np.array(differs)
        if not whole:
            terms = Terms(self.matrices(), self.free, self.comm, whole=True)
        transposed = Terms(map(transpose, self.matrices()), self.free, self.comm, whole=True)
        return terms, transposed, np.array(differs)

    def _norm(self, given: Any) -> Any:
        if isinstance(given, Mapping):
            operator = self.coefficients.operator
            point = np.array([[given[name] for name in operator.names]], dtype=float)
            return self.weights(operator(point)[0])
        if given is None:
            return None
        matrix = next(matrices_of([given]))
        if not is_symmetric(matrix, symmetry_probes(self.keys), "the inner product"):
            raise InputError("the inner product is not symmetric: it needs a(u, v) = a(v, u)")
        return constrained(matrix, self.free)

    @property
    def in_norm(self) -> np.ndarray:
        """(T,), true for the terms whose role is in the energy norm."""
        return np.isin(self.roles, [Role.STIFFNESS, Role.REFERENCE])

    @property
    def advects(self) -> bool:
        return not self.in_norm.all()

    @property
    def is_symmetric(self) -> bool:
        return self.transposed is self.terms

    def weights(self, thetas: np.ndarray, reference: float = 1.0) -> np.ndarray:
        """From the equation's coefficients (..., Q) to those of all terms, (..., T)."""
        others = np.full((*thetas.shape[:-1], len(self.roles) - thetas.shape[-1]), reference)
        return np.concatenate([thetas, others], axis=-1)

    def symmetric_parts(self, kept: np.ndarray) -> Terms:
        """(A_q + A_q^T) / 2 for the terms that are `kept`, and zero for the others."""

        def parts() -> Iterator[Any]:
            for is_kept, matrix in zip(kept, self.matrices(), strict=True):
                part = transpose(matrix)
                part.axpy(1.0, matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                part.scale(0.5 * is_kept)
                yield part

        return Terms(parts(), self.free, self.comm, whole=True)

    def constant_images(self) -> np.ndarray | None:
        """A_q applied to the constant 1, (T, n), on the free dofs; None if the space lacks it.

        The forms give these exactly. The matrices' row sums would leave round-off of the size of
        the stiffness, which can outweigh a weak convection.
        """
        if not self._has_constants(self.forms):
            return None
        return vectors_of([with_one(form) for form in self.forms], len(self.keys)) * self.free

    def _has_constants(self, forms: Sequence[Any]) -> bool:
        space = self.problem.space
        nodal = space.ufl_element().family() in _SUM_TO_ONE and not space.value_shape
        return nodal and not space.extruded and all(isinstance(f, ufl.Form) for f in forms)

    def cell_matrices(self, kind: str, term: int) -> np.ndarray | None:
        """Each own cell's matrix, (cells, m, m), from a term's integrals of one of `CELL_KINDS`.

        None if it has no such integrals, or no part in the norm.
        """
        form, broken = self.forms[term], _broken(self.problem.space)
        integrals = [each for each in form.integrals() if _kind(each) == kind]
        if not (self.in_norm[term] and integrals):
            return None
        arguments = firedrake.TestFunction(broken), firedrake.TrialFunction(broken)
        apart = ufl.replace(
            ufl.Form(integrals), dict(zip(form.arguments(), arguments, strict=True))
        )
        # No two cells of the broken space share a dof, and each cell's dofs lie together.
        matrix = next(matrices_of([apart]))
        entries, size = matrix.getValuesCSR()[2], broken.cell_node_map().arity * broken.block_size
        matrix.destroy()
        return entries.reshape(-1, size, size)

    @property
    def is_cellwise(self) -> bool:
        """Whether the norm's terms are sums over single cells, which `cell_matrices` can give."""
        space = self.problem.space
        return (
            (self.is_symmetric or self.advects)
            and hasattr(space, "broken_space")
            and not space.extruded
            and all(isinstance(form, ufl.Form) for form in self.forms)
            and all(i.integral_type() in CELLWISE for f in self.forms for i in f.integrals())
        )

    def by_name(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.coefficients.operator.names, map(float, point), strict=True))

    def exact(self, point: np.ndarray, lifting: np.ndarray) -> tuple[Any, np.ndarray]:
        """The uninterpolated matrix, and the load for the solution less `lifting`."""
        assert self.problem.exact is not None
        bilinear, linear = self.problem.exact(self.by_name(point))
        matrix, load = next(matrices_of([bilinear])), vectors_of([linear], len(lifting))[0]
        # The lifting's level must not meet the stiffness; see `constant_images`.
        if level := float(middles(self.comm, lifting[None])[0]) * self._has_constants([bilinear]):
            load -= level * vectors_of([with_one(bilinear)], len(lifting))[0]
        load -= multiply(matrix, lifting[None] - level)[0]
        return constrained(matrix, self.free), load * self.free

    def exact_source(self, point: np.ndarray) -> np.ndarray:
        """The sum of the sources without interpolation, on the free dofs."""
        if self.problem.exact is None:
            return self.coefficients.source(point[None])[0] @ self.sources
        return (
            vectors_of([self.problem.exact(self.by_name(point))[1]], len(self.keys))[0] * self.free
        )


def _dirichlet(
    problem: Formulation, names: tuple[str, ...]
) -> tuple[Coefficients, np.ndarray, np.ndarray]:
    """Coefficients and values of the boundary data that is not zero, and the free dofs."""
    conditions, work = forms_of(problem.dirichlet), firedrake.Function(problem.space)
    values = np.zeros((len(conditions), len(own_values(work))))
    for index, condition in enumerate(conditions):
        work.zero()
        condition.apply(work)
        for later in conditions[index + 1 :]:
            if later.sub_domain != condition.sub_domain:
                later.zero(work)
        values[index] = own_values(work)
    work.assign(1.0)
    for condition in conditions:
        condition.zero(work)
    owners = np.array([n for n, term in enumerate(problem.dirichlet) for _ in term.forms], int)
    needed = np.unique(owners[total(problem.space.comm, np.abs(values).sum(axis=1)) != 0])
    coefficients = coefficients_of([problem.dirichlet[n] for n in needed], names)
    return coefficients, values[np.isin(owners, needed)], own_values(work) != 0


def _kind(integral: Any) -> str:
    is_mass = not has_type(integral.integrand(), ufl.classes.Derivative)
    return "mass" if is_mass and integral.integral_type() == "cell" else integral.integral_type()


def _broken(space: Any) -> Any:
    """The same polynomials in each cell, without continuity."""
    if space.mesh().ufl_cell().cellname == "hexahedron":  # which have no broken elements
        return space.reconstruct(element=space.ufl_element().reconstruct(family="DQ"))
    return space.broken_space()
