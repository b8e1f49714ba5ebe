"""From the forms of an AffineProblem to its `Discretisation`."""

from __future__ import annotations

from collections.abc import Mapping

import firedrake
import numpy as np
from scipy import sparse

from wrom_hpc.algebra.dof_keys import dof_keys
from wrom_hpc.errors import InputError
from wrom_hpc.online.coefficients import AffineCoefficients, Coefficients, Interpolated
from wrom_hpc.problems.affine import AffineProblem, background_of
from wrom_hpc.problems.discretisation import Discretisation, FluxVectors
from wrom_hpc.problems.matrices import (
    constrained,
    is_symmetric,
    matrices_of,
    number_of,
    own_values,
    split_pairs,
    symmetry_probes,
    terms_of,
    vectors_of,
    with_one,
)
from wrom_hpc.runtime.collective import total


def _fluxes(problem: AffineProblem, coefficients: AffineCoefficients, size: int) -> FluxVectors:
    fluxes, names = background_of(problem).fluxes, coefficients.operator.names
    rows, at_one, sources = [], [], list[float]()
    for flux in fluxes.values():
        forms = split_pairs(flux.operator, names, "flux")[1]
        rows.append(sparse.vstack([sparse.csr_array(vectors_of([form], size)) for form in forms]))
        at_one += [number_of(with_one(form)) for form in forms]
        sources += map(number_of, split_pairs(flux.load, names, "flux")[1])
    return FluxVectors(
        [list(problem.outputs).index(name) for name in fluxes],
        rows,
        np.reshape(at_one, (len(fluxes), coefficients.operator.count)),
        np.reshape(sources, (len(fluxes), coefficients.source.count)),
    )


def _dirichlet(
    problem: AffineProblem, names: tuple[str, ...]
) -> tuple[Coefficients, np.ndarray, np.ndarray]:
    """Coefficients and values of the boundary data that is not zero, and the free dofs."""
    pairs = [item if isinstance(item, tuple | list) else (1, item) for item in problem.dirichlet]
    coefficients, conditions = split_pairs(pairs, names, "dirichlet")
    work = firedrake.Function(problem.space)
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
    needed = total(problem.space.comm, np.abs(values).sum(axis=1)) != 0
    rows: list[int] = []
    blocks, start = [], 0
    for block in coefficients.blocks:
        span = range(start, start + (block.count if isinstance(block, Interpolated) else 1))
        start = span.stop
        if needed[span].any():
            blocks.append(block)
            rows += span
    return Coefficients(names, tuple(blocks)), values[rows], own_values(work) != 0


def assemble(problem: AffineProblem, names: tuple[str, ...]) -> Discretisation:
    """Assemble every term of a problem whose parameters are `names`. Collective."""
    comm = problem.space.comm
    keys = dof_keys(problem.space)
    operator, bilinear = split_pairs(problem.operator, names, "operator")
    source, linear = split_pairs(problem.load, names, "load")
    lifting, boundary_values, free = _dirichlet(problem, names)
    terms, transposed, turned = terms_of(problem, bilinear, keys, free)
    vectors = vectors_of([*linear, *problem.outputs.values()], len(keys))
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
        matrix = next(matrices_of([norm]))
        if not is_symmetric(matrix, symmetry_probes(keys), "the inner product"):
            raise InputError("the inner product is not symmetric: it needs a(u, v) = a(v, u)")
        norm = constrained(matrix, free)
    modes = np.array([own_values(mode) * free for mode in problem.near_nullspace])
    coefficients = AffineCoefficients(operator, source, lifting)
    return Discretisation(
        problem=problem,
        coefficients=coefficients,
        terms=terms,
        transposed=transposed,
        turned=turned,
        sources=vectors[: len(linear)] * free,
        boundary_values=boundary_values,
        outputs=vectors[len(linear) :],
        fluxes=_fluxes(problem, coefficients, len(keys)),
        norm=norm,
        near_nullspace=modes.reshape(len(modes), len(keys)),
        keys=keys,
    )
