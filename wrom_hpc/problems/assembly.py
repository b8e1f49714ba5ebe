"""From the forms of an AffineProblem to the matrices and vectors that the algorithms see."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from wrom_hpc.algebra.dof_keys import dof_keys, probes
from wrom_hpc.algebra.terms import Terms
from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.coefficients.pointwise import STAND_IN, Pointwise
from wrom_hpc.errors import InputError
from wrom_hpc.online.coefficients import AffineCoefficients, Coefficients, Interpolated
from wrom_hpc.problems.affine import AffineProblem, background_of
from wrom_hpc.reading.expressions import Expression
from wrom_hpc.runtime.collective import bounding_box, total

CELLWISE = ("cell", "exterior_facet")
_SUM_TO_ONE = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ", "Crouzeix-Raviart")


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
        return _split(self.problem.operator, self.coefficients.operator.names, "operator")[1]

    @property
    def pointwise(self) -> Pointwise | None:
        return background_of(self.problem).pointwise

    @property
    def is_symmetric(self) -> bool:
        return self.transposed is self.terms

    def symmetric_parts(self, kept: np.ndarray) -> Terms:
        """(A_q + A_q^T) / 2 for the terms that are `kept`, and zero for the others. Collective."""

        def parts() -> Iterator[Any]:
            for is_kept, matrix in zip(kept, _matrices(self.forms), strict=True):
                part = _transposed(matrix)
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
        return _vectors([_at_one(form) for form in self.forms], len(self.keys)) * self.terms.free

    def _has_constants(self, forms: Sequence[Any]) -> bool:
        space = self.problem.space
        nodal = space.ufl_element().family() in _SUM_TO_ONE and not space.value_shape
        return nodal and not space.extruded and all(isinstance(f, ufl.Form) for f in forms)

    def _middle(self, values: np.ndarray) -> float:
        return float(np.mean(bounding_box(self.terms.comm, values[:, None])))

    def cell_matrices(self, kind: str, term: int) -> np.ndarray | None:
        """Each own cell's matrix, (cells, m, m), from a term's integrals of one kind.

        None if it has no such integrals, or belongs to a built-in advection.
        """
        form, broken = self.forms[term], _broken(self.problem.space)
        is_advective = term >= len(self.forms) - sum(background_of(self.problem).advection)
        if is_advective or not (integrals := form.integrals_by_type(kind)):
            return None
        arguments = firedrake.TestFunction(broken), firedrake.TrialFunction(broken)
        apart = ufl.replace(
            ufl.Form(integrals), dict(zip(form.arguments(), arguments, strict=True))
        )
        # No two cells of the broken space share a dof, and each cell's dofs lie together.
        matrix = next(_matrices([apart]))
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
        matrix, load = next(_matrices([bilinear])), _vectors([linear], len(lifting))[0]
        # The lifting's level must not meet the stiffness; see `constant_images`.
        if level := self._middle(lifting) * self._has_constants([bilinear]):
            load -= level * _vectors([_at_one(bilinear)], len(lifting))[0]
        load -= multiply(matrix, lifting[None] - level)[0]
        return _constrained(matrix, self.terms.free), load * self.terms.free

    def exact_source(self, point: np.ndarray) -> np.ndarray:
        """The uninterpolated linear form, on the free dofs."""
        assert self.problem.exact is not None
        values = dict(zip(self.coefficients.operator.names, map(float, point), strict=True))
        return _vectors([self.problem.exact(values)[1]], len(self.keys))[0] * self.terms.free

    def exact_fluxes(self, point: np.ndarray, solution: np.ndarray) -> list[float]:
        """The fluxes of one solution, without interpolation."""
        values = dict(zip(self.coefficients.operator.names, map(float, point), strict=True))
        level, fluxes = self._middle(solution), []
        for flux in background_of(self.problem).fluxes.values():
            linear, given = flux.exact(values)
            rest = total(self.terms.comm, _vectors([linear], len(solution))[0] @ (solution - level))
            fluxes.append(rest + level * _number(_at_one(linear)) - _number(given))
        return fluxes


def _at_one(form: Any) -> Any:
    """A form with the constant 1 in place of its last argument."""
    if form.empty():
        return form
    last = form.arguments()[-1]
    one = firedrake.Function(firedrake.FunctionSpace(last.function_space().mesh(), "DG", 0))
    return ufl.replace(form, {last: one.assign(1.0)})


def _broken(space: Any) -> Any:
    """The same polynomials in each cell, without continuity."""
    if space.mesh().ufl_cell().cellname == "hexahedron":  # which have no broken elements
        return space.reconstruct(element=space.ufl_element().reconstruct(family="DQ"))
    return space.broken_space()


def _split(
    pairs: Sequence[Sequence[Any]], names: tuple[str, ...], where: str
) -> tuple[Coefficients, list[Any]]:
    blocks, forms = [], []
    for coefficient, form in pairs:
        parsed = isinstance(coefficient, Expression | Interpolated)
        blocks.append(coefficient if parsed else Expression(coefficient, where))
        forms += list(form) if isinstance(coefficient, Interpolated) else [form]
    return Coefficients(names, tuple(blocks)), forms


def _values(function: Any) -> np.ndarray:
    return function.dat.data_ro.ravel()


def _vectors(forms: Sequence[Any], size: int) -> np.ndarray:
    rows = np.zeros((len(forms), size))
    for row, form in zip(rows, forms, strict=True):
        if not (isinstance(form, ufl.Form) and form.empty()) and form is not None:
            row[:] = _values(firedrake.assemble(form))
    return rows


def _number(form: Any) -> float:
    return 0.0 if form.empty() else float(firedrake.assemble(form))


def _fluxes(problem: AffineProblem, coefficients: AffineCoefficients, size: int) -> FluxVectors:
    fluxes, names = background_of(problem).fluxes, coefficients.operator.names
    rows, at_one, sources = [], [], list[float]()
    for flux in fluxes.values():
        forms = _split(flux.operator, names, "flux")[1]
        rows.append(sparse.vstack([sparse.csr_array(_vectors([form], size)) for form in forms]))
        at_one += [_number(_at_one(form)) for form in forms]
        sources += map(_number, _split(flux.load, names, "flux")[1])
    return FluxVectors(
        [list(problem.outputs).index(name) for name in fluxes],
        rows,
        np.reshape(at_one, (len(fluxes), coefficients.operator.count)),
        np.reshape(sources, (len(fluxes), coefficients.source.count)),
    )


def _matrices(forms: Sequence[Any]) -> Iterator[Any]:
    """Assemble the forms one after another into the same PETSc matrix."""
    kinds = {integral.integral_type() for form in forms for integral in form.integrals()}
    pattern = ("cell", *sorted(kinds - {*CELLWISE}))
    matrix = None
    for form in forms:
        matrix = firedrake.assemble(
            form, tensor=matrix, mat_type="aij", allocation_integral_types=pattern
        )
        yield matrix.petscmat


def _constrained(matrix: Any, free: np.ndarray) -> Any:
    copy = matrix.copy()
    copy.zeroRowsColumns((np.flatnonzero(~free) + copy.getOwnershipRange()[0]).tolist(), 1.0)
    return copy


def _transposed(matrix: Any) -> Any:
    return matrix.transpose(PETSc.Mat())


def _is_symmetric(matrix: Any, keys: np.ndarray, name: str) -> bool:
    """As two probes show. A matrix that is not finite is refused."""
    images = multiply(matrix, pair := probes(keys, 2))
    products = [pair[0] @ images[1], pair[1] @ images[0], images[0] @ images[0]]
    one, other, size = total(matrix.comm.tompi4py(), products)
    if not np.isfinite(size):
        raise InputError(f"{name} has entries that are not finite; check its functions")
    return bool(abs(one - other) <= 1e-9 * np.sqrt(size))


def _terms(
    problem: AffineProblem, forms: Sequence[Any], keys: np.ndarray, free: np.ndarray
) -> tuple[Terms, Terms]:
    """The terms, and their transposes. Unless those are the same, both keep the whole pattern."""
    comm, background = problem.space.comm, background_of(problem)
    symmetric = [not any(background.advection)]

    def checked() -> Iterator[Any]:
        for index, matrix in enumerate(_matrices(forms)):
            symmetric.append(_is_symmetric(matrix, keys, f"operator term {index + 1}"))
            yield matrix

    whole = background.pointwise is not None or not symmetric[0]
    terms = Terms(checked(), free, comm, whole)
    if all(symmetric):
        return terms, terms
    if not whole:
        terms = Terms(_matrices(forms), free, comm, whole=True)
    return terms, Terms(map(_transposed, _matrices(forms)), free, comm, whole=True)


def _dirichlet(
    problem: AffineProblem, names: tuple[str, ...]
) -> tuple[Coefficients, np.ndarray, np.ndarray]:
    """Coefficients and values of the boundary data that is not zero, and the free dofs."""
    pairs = [item if isinstance(item, tuple | list) else (1, item) for item in problem.dirichlet]
    coefficients, conditions = _split(pairs, names, "dirichlet")
    work = firedrake.Function(problem.space)
    values = np.zeros((len(conditions), len(_values(work))))
    for index, condition in enumerate(conditions):
        work.zero()
        condition.apply(work)
        for later in conditions[index + 1 :]:
            if later.sub_domain != condition.sub_domain:
                later.zero(work)
        values[index] = _values(work)
    work.assign(1.0)
    for condition in conditions:
        condition.zero(work)
    needed = total(problem.space.comm, np.abs(values).sum(axis=1)) != 0
    rows: list[int] = []
    blocks, start = [], 0
    for block in coefficients.blocks:
        span = range(start, start + (block.count if isinstance(block, Interpolated) else 1))
        start = span.stop
        if needed[span].any():
            blocks.append(block)
            rows += span
    return Coefficients(names, tuple(blocks)), values[rows], _values(work) != 0


def assemble(problem: AffineProblem, names: tuple[str, ...]) -> Discretisation:
    """Assemble every term of a problem whose parameters are `names`. Collective."""
    comm = problem.space.comm
    keys = dof_keys(problem.space)
    operator, bilinear = _split(problem.operator, names, "operator")
    source, linear = _split(problem.load, names, "load")
    lifting, boundary_values, free = _dirichlet(problem, names)
    terms, transposed = _terms(problem, bilinear, keys, free)
    vectors = _vectors([*linear, *problem.outputs.values()], len(keys))
    labels = [f"load term {p + 1}" for p in range(len(linear))]
    labels += [f"output {name}" for name in problem.outputs]
    labels += ["the Dirichlet data"] * len(boundary_values)
    sums = total(comm, np.concatenate([vectors.sum(axis=1), boundary_values.sum(axis=1)]))
    for label in np.array(labels)[~np.isfinite(sums)]:
        raise InputError(f"{label} has values that are not finite; check its functions")

    norm = problem.inner_product
    if isinstance(norm, Mapping):
        norm = operator(np.array([[norm[name] for name in names]], dtype=float))[0]
    elif norm is not None:
        if not _is_symmetric(matrix := next(_matrices([norm])), keys, "the inner product"):
            raise InputError("the inner product is not symmetric: it needs a(u, v) = a(v, u)")
        norm = _constrained(matrix, free)
    modes = np.array([_values(mode) * free for mode in problem.near_nullspace])
    coefficients = AffineCoefficients(operator, source, lifting)
    return Discretisation(
        problem=problem,
        coefficients=coefficients,
        terms=terms,
        transposed=transposed,
        sources=vectors[: len(linear)] * free,
        boundary_values=boundary_values,
        outputs=vectors[len(linear) :],
        fluxes=_fluxes(problem, coefficients, len(keys)),
        norm=norm,
        near_nullspace=modes.reshape(len(modes), len(keys)),
        keys=keys,
    )
