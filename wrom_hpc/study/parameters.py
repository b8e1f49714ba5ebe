"""The tables [parameters.NAME] and [correlation], matched with the names that a problem uses."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import Field, PlainSerializer, PlainValidator

from wrom_hpc.errors import InputError
from wrom_hpc.reading.expressions import name_problem
from wrom_hpc.reading.text import listing, show, suggestion
from wrom_hpc.sampling import Distribution, ParameterSpace, distribution_from_data
from wrom_hpc.sampling.copula import Copula
from wrom_hpc.sampling.families import DistributionError
from wrom_hpc.study.base import KeyProblem
from wrom_hpc.study.settings import MAX_PARAMETERS

DEFAULT = "default"
# Columns that stand beside the parameters in CSV files, where letter case is ignored.
_RESERVED = ("weight", "error_bound")


def _distribution(table: object) -> Distribution:
    if not isinstance(table, dict):
        raise ValueError(
            f"{show(table)} is not a table; give each parameter one, such as [parameters.default] "
            'with distribution = "uniform" and bounds = [1, 3]'
        )
    try:
        return distribution_from_data(table)
    except DistributionError as error:
        raise KeyProblem(error.key, error.reason) from None


ParameterTable = Annotated[
    Distribution, PlainValidator(_distribution), PlainSerializer(Distribution.to_data)
]
Correlations = dict[str, dict[str, Annotated[float, Field(gt=-1, lt=1)]]]


def check_names(names: Collection[str]) -> None:
    """Refuse names that could not be told apart in an expression or a CSV header."""
    if len(names) > MAX_PARAMETERS:
        raise InputError(f"parameters: {len(names):,} are above the limit of {MAX_PARAMETERS:,}")
    seen: dict[str, str] = {}
    for name in names:
        problem = name_problem(name)
        if name.lower() in _RESERVED:
            problem = f'the CSV files have a column of that name; use a name such as "{name}_1"'
        if name.lower() in seen:
            problem = f"CSV headers could not tell it from {show(seen[name.lower()])}; rename one"
        if problem:
            raise InputError(f"parameters: {show(name)} cannot name a parameter: {problem}")
        seen[name.lower()] = name


def check_conductivities(tables: Mapping[str, Distribution], names: Sequence[str]) -> None:
    """Refuse bounds that let one of the parameters `names` be zero or negative."""
    for name in names:
        key = name if name in tables else DEFAULT
        if key in tables and tables[key].bounds[0] <= 0:
            raise InputError(
                f"parameters.{key}.bounds: {show(tables[key].bounds)} lets the conductivity "
                f"{name} reach zero; give bounds with a positive lower end"
            )


def natural_order(names: Collection[str]) -> list[str]:
    """Sorted so that k2 comes before k10."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda m: m[0].zfill(20), name), name))


def match_tables(
    tables: Mapping[str, Distribution], names: Sequence[str], extra: Mapping[str, Distribution]
) -> ParameterSpace:
    """The parameters `names`, each from its table or the default one, followed by `extra`."""
    for name in tables:
        if name in extra:
            raise InputError(
                f"parameters.{name}: the problem defines {show(name)} itself; remove this table"
            )
    unused = [name for name in tables if name != DEFAULT and name not in names]
    undefined = [name for name in names if name not in tables and DEFAULT not in tables]
    if undefined:
        name = undefined[0]
        raise InputError(
            f"parameters.{name}: the problem uses {show(name)}, which is not defined; add a table "
            f"[parameters.{name}] or [parameters.default]{suggestion(name, unused or tables)}"
        )
    if unused:
        spare = [DEFAULT, *(name for name in names if name not in tables)]
        raise InputError(
            f"parameters.{unused[0]}: unused, as the problem's parameters are "
            f"{listing([*names, *extra]) or 'none'}; remove or rename this table"
            f"{suggestion(unused[0], spare)}"
        )
    if not names and not extra:
        raise InputError(
            "parameters: nothing in the problem is random; replace one of its numbers by a name "
            "such as k, and add a table [parameters.k]"
        )
    check_names([*names, *extra])
    distributions = (tables[name if name in tables else DEFAULT] for name in names)
    return ParameterSpace((*names, *extra), (*distributions, *extra.values()))


def correlated(space: ParameterSpace, table: Correlations) -> ParameterSpace:
    """`space` with the copula of a [correlation] table."""
    values: dict[tuple[int, int], float] = {}
    place = {name: axis for axis, name in enumerate(space.names)}
    for first, second, value in ((a, *each) for a, row in table.items() for each in row.items()):
        for name in {first, second} - place.keys():
            hint = suggestion(name, space.names) or f"; there are {listing(space.names)}"
            raise InputError(f"correlation: {show(name)} is no parameter{hint}")
        if first == second:
            raise InputError(f"correlation.{first}.{second}: name two different parameters")
        i, j = sorted([place[first], place[second]])
        if values.setdefault((i, j), value) != value:
            raise InputError(
                f"correlation.{first}.{second}: {value} contradicts {second}.{first} = "
                f"{values[i, j]}; keep one"
            )
    copula = Copula(tuple((*pair, value) for pair, value in sorted(values.items()) if value))
    copula.check(space.names)
    return replace(space, copula=copula)
