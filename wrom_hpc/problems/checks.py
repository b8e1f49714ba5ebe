"""What can be checked of a user's AffineProblem without assembling it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import isfinite
from numbers import Real
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import known_tags
from wrom_hpc.meshes.plex import CELL_LABEL, FACET_LABEL
from wrom_hpc.problems.affine import AffineProblem
from wrom_hpc.reading.expressions import COORDINATES, Expression
from wrom_hpc.reading.text import listing, show

_FORMS = (
    "a number, with no test function",
    "a linear form, with a test function only",
    "a bilinear form, with a trial and a test function",
)


def _error(key: str, message: str) -> InputError:
    return InputError(f"AffineProblem.{key}: {message}")


def _is_pair(entry: object) -> bool:
    return isinstance(entry, tuple | list) and len(entry) == 2


def check_problem(problem: AffineProblem) -> None:
    """Raise an InputError for a part of the wrong type, rank, space or tag. Collective."""
    if not isinstance(problem, AffineProblem):
        raise InputError(
            f"the problem must be a wrom_hpc.AffineProblem, not {type(problem).__name__}"
        )
    space = problem.space
    if not isinstance(space, firedrake.functionspaceimpl.WithGeometry):
        raise _error("space", f"expected a Firedrake function space, not {type(space).__name__}")
    if len(space) > 1:
        raise _error("space", "mixed spaces are not supported; use a VectorFunctionSpace")
    for key in ("operator", "load", "dirichlet", "near_nullspace"):
        if not isinstance(value := getattr(problem, key), tuple | list):
            raise _error(key, f"expected a list, not {type(value).__name__}; put it in [ ]")
    if not problem.operator:
        raise _error("operator", "it is empty; give at least one (coefficient, bilinear form)")
    for key, rank in (("operator", 2), ("load", 1)):
        for index, entry in enumerate(getattr(problem, key)):
            if not _is_pair(entry) or isinstance(entry[0], ufl.BaseForm):
                raise _error(
                    f"{key}[{index}]", 'expected a pair (coefficient, form), such as ("k", form)'
                )
            _check_form(entry[1], rank, space, f"{key}[{index}]")
    for index, entry in enumerate(problem.dirichlet):
        _check_condition(entry[1] if _is_pair(entry) else entry, space, f"dirichlet[{index}]")
    if not isinstance(problem.outputs, Mapping):
        raise _error("outputs", 'expected linear forms by name, such as {"mean": v * dx}')
    for name, form in problem.outputs.items():
        _check_form(form, 1, space, f"outputs[{show(name)}]")
    if not (problem.inner_product is None or isinstance(problem.inner_product, Mapping)):
        _check_form(problem.inner_product, 2, space, "inner_product")
    for index, vector in enumerate(problem.near_nullspace):
        if not isinstance(vector, firedrake.Function) or vector.function_space() != space:
            raise _error(
                f"near_nullspace[{index}]",
                "expected a Function in `space`, such as Function(space).interpolate(...)",
            )
    if not (problem.exact is None or callable(problem.exact)):
        raise _error("exact", "expected a function from parameter values to two forms")
    if not (problem.refined is None or callable(problem.refined)):
        raise _error("refined", "expected a function, such as lambda: problem(comm, 2 * cells)")


def _check_form(form: Any, rank: int, space: Any, key: str) -> None:
    if not isinstance(form, ufl.BaseForm):
        hint = "; multiply it by dx or ds" if isinstance(form, ufl.core.expr.Expr) else ""
        raise _error(key, f"expected {_FORMS[rank]}, not {type(form).__name__}{hint}")
    arguments = form.arguments()
    if len(arguments) != rank:
        found = _FORMS[len(arguments)] if len(arguments) < len(_FORMS) else "of a higher rank"
        raise _error(key, f"expected {_FORMS[rank]}, but this is {found} (or it is zero)")
    if any(argument.function_space() != space for argument in arguments):
        raise _error(key, "its trial and test functions must be those of `space`")
    if isinstance(form, ufl.Form):
        # `inner` conjugates its test function and `*` does not, which is the same for real numbers.
        real = remove_complex_nodes(ufl.algorithms.expand_derivatives(form))
        try:
            ufl.algorithms.check_arities.check_form_arity(real, arguments)
        except ufl.algorithms.check_arities.ArityMismatch as error:
            raise _error(key, f"every part of it must be {_FORMS[rank]}: {error}") from None
        for integral in form.integrals():
            label = CELL_LABEL if integral.integral_type() == "cell" else FACET_LABEL
            _check_tags(integral.ufl_domain(), label, integral.subdomain_id(), key)


def _check_tags(mesh: Any, label: str, tags: Any, key: str) -> None:
    """Firedrake only warns of an unknown tag, and integrates over nothing."""
    for tag in tags if isinstance(tags, tuple | list) else [tags]:
        if (
            isinstance(tag, int | np.integer)
            and tag >= 0
            and tag not in (known := known_tags(mesh, label))
        ):
            kind = "cell" if label == CELL_LABEL else "boundary"
            found = listing(known, 30) or "none"
            raise _error(key, f"the mesh has no {kind} tag {tag}; it has {found}")


def _check_condition(condition: Any, space: Any, key: str) -> None:
    if not isinstance(condition, firedrake.DirichletBC):
        raise _error(key, "expected a DirichletBC, or a pair (coefficient, DirichletBC)")
    own = condition.function_space()
    if (own if own.parent is None else own.parent) != space:
        raise _error(key, "it must be a condition on `space`, or on a component space.sub(i)")
    _check_tags(space.mesh(), FACET_LABEL, condition.sub_domain, key)


def _coefficients(problem: AffineProblem) -> Iterator[tuple[str, Any]]:
    for key in ("operator", "load", "dirichlet"):
        for index, entry in enumerate(getattr(problem, key)):
            if _is_pair(entry):
                yield f"{key}[{index}]", entry[0]


def used_names(problem: AffineProblem) -> frozenset[str]:
    """The parameters in the coefficients of a problem that has passed `check_problem`."""
    names: set[str] = set()
    for key, coefficient in _coefficients(problem):
        if not isinstance(coefficient, str | Real | Expression):
            raise _error(
                key,
                'a coefficient is a number or a formula in quotes, such as "E / (1 + nu)", '
                f"not {type(coefficient).__name__}; what does not depend on the parameters "
                "belongs in the form",
            )
        if not isinstance(coefficient, Expression):
            coefficient = Expression(coefficient, f"AffineProblem.{key}")  # type: ignore[arg-type]
        if spatial := coefficient.names.intersection(COORDINATES):
            raise _error(
                key,
                f"{show(coefficient.text)}: {min(spatial)} is a coordinate, and a coefficient "
                "depends only on parameters; move that factor into the form",
            )
        names |= coefficient.names
    if isinstance(point := problem.inner_product, Mapping):
        for name, value in point.items():
            if name not in names:
                known = listing(sorted(names))
                raise _error("inner_product", f"no parameter {show(name)}; there are {known}")
            if not isinstance(value, Real) or not isfinite(value):
                raise _error("inner_product", f"{name} = {show(value)} is not a finite number")
        if missing := names.difference(point):
            raise _error("inner_product", f"{show(min(missing))} has no value; give every one")
    return frozenset(names)


def check_output_names(names: Iterable[object], parameters: Sequence[str], where: str) -> None:
    """Outputs share the columns of a CSV file with the parameters and the error bound."""
    for name in names:
        if not (isinstance(name, str) and name.isprintable() and name and name == name.strip()):
            raise InputError(f"{where}: {show(name)} is no name; use printable text, not padded")
        if name in parameters or name == "error_bound":
            owner = "the error bound" if name == "error_bound" else "a parameter"
            raise InputError(f"{where}: {show(name)} is the name of {owner}; choose another")
