"""The [training] table, and the training set that it asks for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from wrom_hpc.errors import InputError
from wrom_hpc.reading.tables import read_named_columns
from wrom_hpc.reading.text import listing, show
from wrom_hpc.sampling import ParameterSpace, TrainingSet, rules
from wrom_hpc.sampling.weighting import CANCELLATION, equal_weights
from wrom_hpc.study.base import KeyProblem, StudyPath, Table
from wrom_hpc.study.settings import Seed

DEFAULT_RULE = "monte-carlo"
DEFAULT_SAMPLES = 500

# One of these settles how many nodes a rule has.
SIZE_KEYS = ("level", "points", "samples", "file")
RULE_KEYS: Mapping[str, tuple[str, ...]] = {
    **dict.fromkeys(rules.SAMPLING_RULES, ("samples", "seed")),
    **dict.fromkeys(rules.SPARSE_RULES, ("level", "points")),
    "equispaced": ("points", "samples"),
    "file": ("file",),
}
_EXAMPLES = {
    "level": "level = 2 (a sparse rule)",
    "points": "points = 3 (a tensor rule)",
    "samples": "samples = 500",
    "file": 'file = "nodes.csv"',
}


class Training(Table):
    """A rule and its size. The keys that the rule does not take are None."""

    rule: Literal[
        "uniform",
        "monte-carlo",
        "uniform-monte-carlo",
        "equispaced",
        "sobol",
        "clenshaw-curtis",
        "gauss-legendre",
        "gauss-jacobi",
        "gauss",
        "file",
    ]
    level: int | None = Field(default=None, ge=0)
    points: int | None = Field(default=None, ge=1, le=rules.MAX_NODES)
    samples: int | None = Field(default=None, ge=1, le=rules.MAX_NODES)
    seed: Seed | None = None
    file: StudyPath | None = None

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        data = {"rule": DEFAULT_RULE, **data}
        if data["rule"] in rules.SAMPLING_RULES:
            return {"samples": DEFAULT_SAMPLES, "seed": 0, **data}
        return data

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        given = self.model_dump(exclude={"rule"}, exclude_none=True)
        for key, value in given.items():
            if key not in RULE_KEYS[self.rule]:
                others = listing(rule for rule, keys in RULE_KEYS.items() if key in keys)
                raise KeyProblem(
                    key,
                    f'{show(value)} does not apply to rule = "{self.rule}", which takes '
                    f"{listing(RULE_KEYS[self.rule])}; remove it, or choose one of {others}",
                )
        sizes = [key for key in SIZE_KEYS if key in given]
        if not sizes:
            choices = " or ".join(_EXAMPLES[key] for key in RULE_KEYS[self.rule])
            raise ValueError(f'rule = "{self.rule}" needs a key such as {choices}')
        if len(sizes) > 1:
            both = " and ".join(f"{key} = {given[key]}" for key in sizes)
            raise ValueError(f"{both} each set the size of the rule; keep one of them")
        return self

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        gauss = self.rule in rules.GAUSS_RULES
        limits = {
            "level": rules.MAX_GAUSS_LEVEL if gauss else rules.MAX_NESTED_LEVEL,
            "points": rules.MAX_GAUSS_POINTS if gauss else rules.MAX_NODES,
        }
        for key, limit in limits.items():
            if (value := getattr(self, key) or 0) > limit:
                raise KeyProblem(key, f'{value} must be at most {limit} for rule = "{self.rule}"')
        return self

    def build(self, space: ParameterSpace, weighted: bool) -> TrainingSet:
        """The training set. Without `weighted`, flaws of its weights pass in silence."""
        if self.file is not None:
            return _read_nodes(self.file, space)
        if self.level is not None:
            return rules.smolyak(self.rule, space, self.level, weighted)
        samples = self.samples or 0
        if self.rule in rules.SAMPLING_RULES:
            return rules.sampled(self.rule, space, samples, self.seed or 0, weighted)
        points = self.points or rules.grid_points(samples, space.dimension)
        return rules.tensor(self.rule, space, points, weighted)


def _read_nodes(path: Path, space: ParameterSpace) -> TrainingSet:
    try:
        columns = read_named_columns(path, space.names, optional=["weight"])
    except InputError as error:
        raise InputError(f"training.file: {error}") from None
    where = f"training.file: {path}"
    nodes = np.column_stack([columns[name] for name in space.names])
    rules.check_size(space, len(nodes), where, "keep fewer rows")
    # A spreadsheet may round a node on the bounds to just outside them.
    slack = 1e-9 * (space.upper - space.lower)
    outside = np.argwhere((nodes < space.lower - slack) | (nodes > space.upper + slack))
    if len(outside):
        row, axis = outside[0]
        raise InputError(
            f"{where}: node {row + 1} has {space.names[axis]} = {nodes[row, axis]}, outside the "
            f"bounds {show(space.distributions[axis].bounds)}; remove it or widen the bounds"
        )
    nodes = nodes.clip(space.lower, space.upper)
    if "weight" not in columns:
        return equal_weights(nodes)
    weights = columns["weight"] / (np.abs(columns["weight"]).max() or 1)
    if weights.sum() <= CANCELLATION * np.abs(weights).sum():
        raise InputError(
            f"{where}: the weights sum to {columns['weight'].sum():.3g}; make their sum positive, "
            "or remove the column for equal weights"
        )
    return TrainingSet(nodes, weights / weights.sum())
