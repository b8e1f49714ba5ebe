"""From a study to its problem and its parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from wrom_hpc.errors import InputError
from wrom_hpc.problems.affine import AffineProblem

if TYPE_CHECKING:
    from wrom_hpc.sampling import ParameterSpace
    from wrom_hpc.study import Study

LATEST = 4


def build_problem(
    study: Study, comm: Any, version: int = LATEST
) -> tuple[AffineProblem, ParameterSpace]:
    """The problem that `study` describes, distributed over `comm`. Collective.

    `version` is that of the run's folder, whose checkpoints need the problem as they knew it.
    Version 1 expands formulas and fields in the user's own origin and axes. Up to version 2 every
    formula that is not affine is interpolated, to an error relative to its largest value.
    Up to version 3 advection has a quadrature of degree 5 on quadratic hexahedra too.
    """
    table = study.problem
    if table is None:
        raise InputError(
            f"{study.label}: there is no [problem] table; add one, or pass problem= to wrom_hpc.run"
        )
    if table.kind == "thermal-block":
        from wrom_hpc.problems.thermal_block import thermal_block

        space = study.parameter_space()
        return thermal_block(table, comm), space
    if table.kind == "diffusion":
        from wrom_hpc.problems.diffusion.problem import diffusion

        return diffusion(study, table, comm, version)
    from wrom_hpc.problems.python_file import call_problem_file

    problem = call_problem_file(table, comm, study.label)
    return problem, resolve_problem(study, problem)


def resolve_problem(study: Study, problem: AffineProblem) -> ParameterSpace:
    """Check a problem that a user wrote, and find its parameters. Collective."""
    from wrom_hpc.problems.checks import check_output_names, check_problem, used_names

    check_problem(problem)
    used = used_names(problem)
    space = study.parameter_space(used)
    check_output_names(problem.outputs, space.names, "AffineProblem.outputs")
    return space
