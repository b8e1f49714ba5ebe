"""The table `[problem]` of a study with kind = "diffusion"."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from wrom_hpc.meshfiles.contents import MeshSource
from wrom_hpc.reading.expressions import COORDINATES, Expression, name_problem
from wrom_hpc.reading.text import show
from wrom_hpc.sampling import Distribution, distribution_from_data
from wrom_hpc.study.base import Array, KeyProblem, StudyPath, Table

MAX_FIELD_TERMS = 500
# Where the normal coefficients of a random field are cut off, in standard deviations.
NORMAL_CUTOFF = 4.0
# One conductivity, or one for each axis.
Material = Expression | tuple[Expression, ...]


def _formula(value: Any) -> Expression:
    return value if isinstance(value, Expression) else Expression(value)


def _group(value: object) -> object:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _regional(value: Any) -> Expression | dict[str, Expression]:
    if not isinstance(value, Mapping):
        return _formula(value)
    return {str(group): Expression(item, f"group {show(group)}") for group, item in value.items()}


def _material(value: Any, where: str = "") -> Material:
    if not isinstance(value, list | tuple):
        return Expression(value, where) if where else _formula(value)
    if len(value) not in (2, 3):
        raise ValueError(
            f"{where}{where and ': '}{show(value)} needs a formula for each axis, as in [1, 0.5]"
        )
    return tuple(Expression(item, f"{where} entry {k + 1}".strip()) for k, item in enumerate(value))


def _materials(value: Any) -> Material | dict[str, Material]:
    if not isinstance(value, Mapping):
        return _material(value)
    return {str(group): _material(item, f"group {show(group)}") for group, item in value.items()}


def _as_text(value: Material | Mapping[str, Material]) -> Any:
    if isinstance(value, Mapping):
        return {group: _as_text(item) for group, item in value.items()}
    return value.text if isinstance(value, Expression) else [item.text for item in value]


def keyed(key: str, value: Material | Mapping[str, Material]) -> Iterator[tuple[str, Expression]]:
    """Each formula within `value`, with its own key."""
    if isinstance(value, Mapping):
        for group, item in value.items():
            yield from keyed(f"{key}.{group}", item)
    elif isinstance(value, Expression):
        yield key, value
    else:
        yield from ((f"{key}[{index}]", item) for index, item in enumerate(value))


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else (value,)


Group = Annotated[str, BeforeValidator(_group)]
Formula = Annotated[Expression, PlainValidator(_formula), PlainSerializer(_as_text)]
# One formula for the whole domain, or one for each cell group.
Regional = Annotated[
    Expression | dict[str, Expression], PlainValidator(_regional), PlainSerializer(_as_text)
]
Materials = Annotated[
    Material | dict[str, Material], PlainValidator(_materials), PlainSerializer(_as_text)
]
Positive = Annotated[float, Field(gt=0)]


class Convection(Table):
    """The heat flowing out is coefficient * (u - ambient)."""

    coefficient: Formula
    ambient: Formula = Expression(0)


class Box(Table):
    """A group by position: what lies between two opposite corners."""

    box: Array[Array[float]]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [len(corner) for corner in self.box] not in ([2, 2], [3, 3]):
            raise KeyProblem("box", "give two opposite corners, as in [[x0, y0], [x1, y1]]")
        return self


class Output(Table):
    """The integral or mean of u somewhere, its value `at` a point, or the flux into a boundary."""

    kind: Literal["integral", "mean", "point", "flux"]
    region: Group | None = None
    boundary: Group | None = None
    at: Array[float] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        places = [key for key in ("region", "boundary", "at") if getattr(self, key) is not None]
        if self.kind == "point" and places != ["at"]:
            raise ValueError('kind = "point" takes at = [x, y] or [x, y, z], and no other key')
        if self.kind == "flux" and places != ["boundary"]:
            raise ValueError('kind = "flux" takes boundary = GROUP, and no other key')
        if self.kind != "point" and ("at" in places or len(places) > 1):
            raise ValueError(
                f"kind = {show(self.kind)} takes either region or boundary, "
                "or neither for the whole domain"
            )
        return self


class RandomField(Table):
    """mean + sum_k sqrt(lambda_k) phi_k(x) xi_k, with the eigenpairs of a covariance."""

    covariance: Literal["exponential", "separable-exponential", "matern", "gaussian"]
    length: Annotated[Array[Positive], BeforeValidator(_as_list), Field(min_length=1, max_length=3)]
    mean: float = 0.0
    std: Positive = 1.0
    smoothness: Annotated[float, Field(gt=0, le=30)] | None = None
    terms: Annotated[int, Field(ge=1, le=MAX_FIELD_TERMS)] | None = None
    variance: Annotated[float, Field(gt=0, lt=1)] | None = None
    distribution: Literal["normal", "uniform"] = "normal"
    cutoff: Annotated[float, Field(ge=1, le=10)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.terms is None) == (self.variance is None):
            raise ValueError(
                "give either terms (a count) or variance (the share to keep, such as 0.95)"
            )
        if self.covariance == "matern" and self.smoothness is None:
            raise ValueError('covariance = "matern" needs its smoothness, such as 1.5')
        if self.covariance != "matern" and self.smoothness is not None:
            raise ValueError('smoothness belongs to covariance = "matern"; remove it')
        if self.distribution != "normal" and self.cutoff is not None:
            raise ValueError('cutoff belongs to distribution = "normal"; remove it')
        return self

    def parameters(self, name: str, count: int) -> dict[str, Distribution]:
        """The coefficients xi_k of the field `name`, which are called name_1, name_2, ..."""
        data: dict[str, Any] = {"distribution": self.distribution}
        if self.distribution == "normal":
            cutoff = self.cutoff or NORMAL_CUTOFF
            data |= {"mean": 0.0, "std": 1.0, "bounds": [-cutoff, cutoff]}
        else:
            data |= {"bounds": [-math.sqrt(3), math.sqrt(3)]}
        distribution = distribution_from_data(data)
        return {f"{name}_{index + 1}": distribution for index in range(count)}


class Interpolation(Table):
    """The empirical interpolation of each formula that is not affine."""

    tolerance: Annotated[float, Field(ge=1e-10, lt=1)] = 1e-3
    max_terms: Annotated[int, Field(ge=1, le=2000)] = 200
    samples: Annotated[int, Field(ge=10, le=20_000)] = 1000
    weight: Literal["sqrt-density", "density", "none"] = "sqrt-density"


class Diffusion(Table):
    """-div(conductivity grad u) + velocity . grad u = source on a mesh from a file."""

    kind: Literal["diffusion"]
    mesh: StudyPath
    cell_tags: str | None = None
    facet_tags: str | None = None
    facet_file: StudyPath | None = None
    refine: Annotated[int, Field(ge=0, le=20)] = 0
    regions: dict[Group, Box] = Field(default_factory=dict)
    boundaries: dict[Group, Box] = Field(default_factory=dict)
    degree: Annotated[int, Field(ge=1, le=2)] = 1
    solution: str | None = None
    conductivity: Materials
    velocity: Materials | None = None
    source: Regional = Expression(0)
    dirichlet: dict[Group, Formula] = Field(default_factory=dict)
    flux: dict[Group, Formula] = Field(default_factory=dict)
    convection: dict[Group, Convection] = Field(default_factory=dict)
    outputs: dict[str, Output] = Field(default_factory=dict)
    fields: dict[str, RandomField] = Field(default_factory=dict)
    interpolation: Interpolation | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_solution()
        if any(not key.endswith("]") for key, _ in keyed("velocity", self.velocity or {})):
            raise KeyProblem("velocity", "it needs a formula for each axis, as in [vx, vy]")
        inflows = [*keyed("", self.source), *keyed("", self.flux)]
        if not (
            self.dirichlet or self.convection or any(self.solution in f.names for _, f in inflows)
        ):
            raise ValueError(
                "nothing fixes the level of u, so the solution is not unique; give a boundary "
                "a value in [problem.dirichlet], or a coefficient in [problem.convection]"
            )
        if "integral" in self.outputs:
            raise ValueError('the output "integral" is always there; give yours another name')
        names = self._names()
        for name in self.fields:
            reason = "that is a coordinate" if name in COORDINATES else name_problem(f"{name}_1")
            if reason := reason or name_problem(name):
                raise ValueError(f"a field cannot be called {show(name)}: {reason}")
            if name not in names:
                raise ValueError(
                    f"the field {show(name)} is in no formula; use it, as in "
                    f'conductivity = "exp({name})", or remove it'
                )
            if taken := sorted(other for other in names if re.fullmatch(rf"{name}_\d+", other)):
                raise ValueError(
                    f"{show(taken[0])} names a coefficient of the field {show(name)}; "
                    "choose another name"
                )
        return self

    def _check_solution(self) -> None:
        if (name := self.solution) is None:
            return
        reason = "that is a coordinate" if name in COORDINATES else name_problem(name)
        if any(re.fullmatch(rf"{re.escape(field)}(_\d+)?", name) for field in self.fields):
            reason = "that belongs to a random field"
        if reason:
            raise KeyProblem("solution", f"it cannot be called {show(name)}: {reason}")
        for key, formula in [
            *keyed("dirichlet", self.dirichlet),
            *keyed("velocity", self.velocity or {}),
        ]:
            if name in formula.names:
                raise ValueError(
                    f"{key} uses the solution {name}, which boundary values and velocities cannot"
                )

    @property
    def is_nonlinear(self) -> bool:
        return self.solution in self._names()

    @property
    def unknown(self) -> str:
        """The name of u: `solution`, or else one that no formula has."""
        free = (f"u{count or ''}" for count in itertools.count())
        return self.solution or next(name for name in free if name not in self._names())

    def formulas(self) -> Iterator[tuple[str, Expression]]:
        """Every formula, with its key under `problem`."""
        for key in ("conductivity", "velocity", "source", "dirichlet", "flux"):
            yield from keyed(key, getattr(self, key) or {})
        for group, convection in self.convection.items():
            yield f"convection.{group}.coefficient", convection.coefficient
            yield f"convection.{group}.ambient", convection.ambient

    def _names(self) -> frozenset[str]:
        return frozenset(name for _, formula in self.formulas() for name in formula.names)

    def used_parameters(self) -> frozenset[str]:
        """The names in the formulas that are not coordinates, random fields or the solution."""
        return self._names().difference(COORDINATES, self.fields, [self.solution])

    def field_parameters(self) -> dict[str, Distribution] | None:
        """The coefficients of the random fields; None if their number depends on the mesh."""
        parameters: dict[str, Distribution] = {}
        for name, field in self.fields.items():
            if field.terms is None:
                return None
            parameters |= field.parameters(name, field.terms)
        return parameters

    @property
    def mesh_source(self) -> MeshSource:
        return MeshSource(self.mesh, self.cell_tags, self.facet_tags, self.facet_file)

    def input_files(self) -> dict[str, Path]:
        """The files that the problem reads, by study key."""
        from wrom_hpc.meshfiles.formats import companions

        further = enumerate(companions(self.mesh_source), 2)
        files = {"problem.mesh": self.mesh} | {f"problem.mesh, file {n}": p for n, p in further}
        return files | ({"problem.facet_file": self.facet_file} if self.facet_file else {})
