"""An assembled problem: the matrices and vectors that the algorithms see."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms.analysis import has_type

from wrom_hpc.algebra.terms import Terms
from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.coefficients.pointwise import STAND_IN, Pointwise
from wrom_hpc.online.coefficients import AffineCoefficients
from wrom_hpc.problems.affine import AffineProblem, background_of
from wrom_hpc.problems.matrices import (
    CELLWISE,
    constrained,
    matrices_of,
    number_of,
    split_pairs,
    transpose,
    vectors_of,
    with_one,
)
from wrom_hpc.runtime.collective import bounding_box, total

_SUM_TO_ONE = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ", "Crouzeix-Raviart")
# A mass stands apart, since on a thin cell it may be less than the round-off of the stiffness.
CELL_KINDS = (*CELLWISE, "mass")


@dataclass(frozen=True)
class FluxVectors:
    """The R outputs that are a `Flux`, at the places `indices` among all outputs.

    Attributes:
        rows: for each, its l_q as the rows of a sparse matrix (Q, n).
        at_one: (R, Q), the l_q of the constant 1, without the round-off of the conduction.
        sources: (R, F), the c_p.
    """

    indices: list[int]
    rows: list[Any]
    at_one: np.ndarray
    sources: np.ndarray

    def apply(self, vectors: np.ndarray, comm: Any) -> np.ndarray:
        """Each l_q of each of B vectors, (R, Q, B). Collective."""
        products = np.array([rows @ vectors.T for rows in self.rows])
        return total(comm, products.reshape(*self.at_one.shape, len(vectors)))


@dataclass(frozen=True)
class Discretisation:
    """A problem as linear algebra. Vectors are rows of this rank's n dofs."""

    problem: AffineProblem
    coefficients: AffineCoefficients
    terms: Terms
    transposed: Terms  # the same object, if all are symmetric
    turned: np.ndarray  # (Q,), true for a term that is not
    sources: np.ndarray  # (F, n), zero on the Dirichlet dofs
    boundary_values: np.ndarray  # (L, n), zero on the free dofs
    outputs: np.ndarray  # (S, n)
    fluxes: FluxVectors  # their rows of `outputs` are zero
    norm: Any  # a PETSc Mat, or the coefficients of an energy norm, or None for the mean's
    near_nullspace: np.ndarray  # (modes, n)
    keys: np.ndarray  # (n,), see `dof_keys`

    @cached_property
    def forms(self) -> list[Any]:
        """The bilinear form of each term."""
        return split_pairs(self.problem.operator, self.coefficients.operator.names, "operator")[1]

    @property
    def pointwise(self) -> Pointwise | None:
        return background_of(self.problem).pointwise

    @property
    def is_symmetric(self) -> bool:
        return self.transposed is self.terms

    def symmetric_parts(self, kept: np.ndarray) -> Terms:
        """(A_q + A_q^T) / 2 for the terms that are `kept`, and zero for the others. Collective."""

        def parts() -> Iterator[Any]:
            for is_kept, matrix in zip(kept, matrices_of(self.forms), strict=True):
                part = transpose(matrix)
                part.axpy(1.0, matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                part.scale(0.5 * is_kept)
                yield part

        return Terms(parts(), self.terms.free, self.terms.comm, whole=True)

    def with_stand_in(self, thetas: np.ndarray) -> np.ndarray:
        """Coefficients (..., Q) of the affine operator that stands in for the whole one.

        The stand-in for the pointwise terms is a term whose own coefficient is zero.
        """
        if self.pointwise is None:
            return thetas
        return thetas + np.array([each == STAND_IN for each in self.coefficients.operator.blocks])

    def constant_images(self) -> np.ndarray | None:
        """A_q applied to the constant 1, (Q, n), on the free dofs; None if the space lacks it.

        The forms give these exactly. The matrices' row sums would leave round-off of the size of
        the stiffness, which can outweigh a weak convection.
        """
        if not self._has_constants(self.forms):
            return None
        return vectors_of([with_one(form) for form in self.forms], len(self.keys)) * self.terms.free

    def _has_constants(self, forms: Sequence[Any]) -> bool:
        space = self.problem.space
        nodal = space.ufl_element().family() in _SUM_TO_ONE and not space.value_shape
        return nodal and not space.extruded and all(isinstance(f, ufl.Form) for f in forms)

    def _middle(self, values: np.ndarray) -> float:
        return float(np.mean(bounding_box(self.terms.comm, values[:, None])))

    def cell_matrices(self, kind: str, term: int) -> np.ndarray | None:
        """Each own cell's matrix, (cells, m, m), from a term's integrals of one of `CELL_KINDS`.

        None if it has no such integrals, or belongs to a built-in advection.
        """
        form, broken = self.forms[term], _broken(self.problem.space)
        is_advective = term >= len(self.forms) - sum(background_of(self.problem).advection)
        integrals = [each for each in form.integrals() if _kind(each) == kind]
        if is_advective or not integrals:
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
        """Whether the operator is a sum over single cells, which `cell_matrices` can give."""
        space = self.problem.space
        return (
            (self.is_symmetric or any(background_of(self.problem).advection))
            and hasattr(space, "broken_space")
            and not space.extruded
            and all(isinstance(form, ufl.Form) for form in self.forms)
            and all(i.integral_type() in CELLWISE for f in self.forms for i in f.integrals())
        )

    def exact(self, point: np.ndarray, lifting: np.ndarray) -> tuple[Any, np.ndarray]:
        """The uninterpolated matrix, and the load for the solution less `lifting`."""
        assert self.problem.exact is not None
        names = self.coefficients.operator.names
        bilinear, linear = self.problem.exact(dict(zip(names, map(float, point), strict=True)))
        matrix, load = next(matrices_of([bilinear])), vectors_of([linear], len(lifting))[0]
        # The lifting's level must not meet the stiffness; see `constant_images`.
        if level := self._middle(lifting) * self._has_constants([bilinear]):
            load -= level * vectors_of([with_one(bilinear)], len(lifting))[0]
        load -= multiply(matrix, lifting[None] - level)[0]
        return constrained(matrix, self.terms.free), load * self.terms.free

    def exact_source(self, point: np.ndarray) -> np.ndarray:
        """The uninterpolated linear form, on the free dofs."""
        assert self.problem.exact is not None
        values = dict(zip(self.coefficients.operator.names, map(float, point), strict=True))
        return vectors_of([self.problem.exact(values)[1]], len(self.keys))[0] * self.terms.free

    def exact_fluxes(self, point: np.ndarray, solution: np.ndarray) -> list[float]:
        """The fluxes of one solution, without interpolation."""
        values = dict(zip(self.coefficients.operator.names, map(float, point), strict=True))
        level, fluxes = self._middle(solution), []
        for flux in background_of(self.problem).fluxes.values():
            linear, given = flux.exact(values)
            rest = total(
                self.terms.comm, vectors_of([linear], len(solution))[0] @ (solution - level)
            )
            fluxes.append(rest + level * number_of(with_one(linear)) - number_of(given))
        return fluxes


def _kind(integral: Any) -> str:
    is_mass = not has_type(integral.integrand(), ufl.classes.Derivative)
    return "mass" if is_mass and integral.integral_type() == "cell" else integral.integral_type()


def _broken(space: Any) -> Any:
    """The same polynomials in each cell, without continuity."""
    if space.mesh().ufl_cell().cellname == "hexahedron":  # which have no broken elements
        return space.reconstruct(element=space.ufl_element().reconstruct(family="DQ"))
    return space.broken_space()
