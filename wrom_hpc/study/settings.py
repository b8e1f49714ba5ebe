"""The plain tables of a study, with their defaults and limits."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, JsonValue, field_validator, model_validator

from wrom_hpc.online.uncertainty.replicates import DEFAULTS, MOST_SAMPLES
from wrom_hpc.reading.text import show
from wrom_hpc.study.base import Array, KeyProblem, StudyPath, Table

MAX_PARAMETERS = 10_000
DEFAULT_SIZE = 20

Seed = Annotated[int, Field(ge=0, lt=2**63)]


class ThermalBlock(Table):
    """The unit square or cube, in a grid of blocks with one conductivity each."""

    kind: Literal["thermal-block"]
    blocks: Array[Annotated[int, Field(ge=1)]] = (3, 3)
    cells: int = Field(default=36, ge=2, le=100_000)
    degree: int = Field(default=1, ge=1, le=2)

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        if len(self.blocks) not in (2, 3):
            raise KeyProblem(
                "blocks", f"{show(self.blocks)} needs two entries for a square, or three for a cube"
            )
        if math.prod(self.blocks) > MAX_PARAMETERS:
            raise KeyProblem(
                "blocks", f"{show(self.blocks)} is above the limit of {MAX_PARAMETERS:,} blocks"
            )
        step = math.lcm(*self.blocks)
        if self.cells % step:
            below = self.cells // step * step
            choices = " or ".join(str(cells) for cells in (below, below + step) if cells)
            raise KeyProblem(
                "cells",
                f"{self.cells} is not a multiple of the blocks per side, {show(self.blocks)}; "
                f"use {choices}",
            )
        return self

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(f"y{block + 1}" for block in range(math.prod(self.blocks)))


class PythonProblem(Table):
    """A function in the user's file that returns an `AffineProblem`."""

    kind: Literal["python"]
    file: StudyPath
    function: str = "problem"
    options: dict[str, JsonValue] = Field(default_factory=dict)

    @field_validator("function")
    @classmethod
    def _check_function(cls, name: str) -> str:
        if not name.isidentifier():
            raise ValueError(f'{show(name)} is not the name of a function, such as "problem"')
        return name


class Reduction(Table):
    """The basis stops at `size` or at `tolerance`, whichever comes first.

    `tolerance` is, for POD, the root of the discarded share of the sum of |eigenvalue|; for the
    greedy, the largest weighted error bound relative to the solution's norm.

    With an `accuracy`, the run finds the basis itself: no smaller than `tolerance` asks, and no
    larger than `size`.
    """

    method: Literal["pod", "greedy"] = "pod"
    size: int | None = Field(default=None, ge=1, le=10_000)
    tolerance: float | None = Field(default=None, gt=0, lt=1)
    accuracy: float | None = Field(default=None, gt=0, lt=1)
    weight: Literal["sqrt-density", "density", "none"] = "sqrt-density"
    certify: bool = True
    duals: Array[str] | None = None

    @model_validator(mode="before")
    @classmethod
    def _default_size(cls, data: Any) -> Any:
        if isinstance(data, dict) and not data.keys() & {"size", "tolerance", "accuracy"}:
            return {**data, "size": DEFAULT_SIZE}
        return data

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        if self.method == "pod" and "weight" in self.model_fields_set:
            raise KeyProblem(
                "weight",
                f'{show(self.weight)} is for method = "greedy"; remove it, since a POD takes its '
                "weights from training.rule",
            )
        if self.method == "greedy" and not self.certify:
            raise KeyProblem(
                "certify",
                'false is for method = "pod"; remove it, since the greedy needs the bound',
            )
        return self


class Solver(Table):
    """`tolerance` is the relative energy-norm error of every snapshot."""

    tolerance: float = Field(default=1e-8, ge=1e-13, le=1e-2)
    recycle: bool = True
    petsc: dict[str, str | int | float | bool] = Field(default_factory=dict)

    @field_validator("petsc", mode="before")
    @classmethod
    def _check_options(cls, options: Any) -> Any:
        if not isinstance(options, dict):
            return options
        for name, value in options.items():
            if not re.fullmatch(r"-?[A-Za-z][\w-]*", name, re.ASCII):
                raise KeyProblem(name, "not the name of a PETSc option, such as pc_type")
            finite = isinstance(value, float) and math.isfinite(value)
            if not (finite or isinstance(value, str | int)):
                raise KeyProblem(
                    name, f'{show(value)} is not a string, a number or true; write a list as "a,b"'
                )
        return {name.removeprefix("-"): value for name, value in options.items()}


class Validation(Table):
    """Full solves at fresh draws from the distribution; `mesh_samples` also on finer meshes."""

    samples: int = Field(default=100, ge=0, le=1_000_000)
    seed: Seed = 1
    mesh_samples: int | None = Field(default=None, ge=0, le=10_000)


class Statistics(Table):
    """Statistics of the outputs; `thresholds` lists, by output, the levels to exceed."""

    samples: int = Field(default=DEFAULTS["samples"], ge=0, le=MOST_SAMPLES)
    seed: Seed = DEFAULTS["seed"]
    method: Literal["sobol", "monte-carlo"] = DEFAULTS["method"]
    quantiles: Array[Annotated[float, Field(gt=0, lt=1)]] = DEFAULTS["quantiles"]
    thresholds: dict[str, list[float]] = Field(default_factory=dict)


class Checkpoint(Table):
    """`seconds` of work between checkpoints; with 0, one is written at every opportunity."""

    seconds: float = Field(default=300.0, ge=0)
