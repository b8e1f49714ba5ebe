"""A whole study."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PrivateAttr

from wrom_hpc.errors import InputError
from wrom_hpc.findings import doubt
from wrom_hpc.sampling import Distribution, ParameterSpace, TrainingSet
from wrom_hpc.study.base import Table
from wrom_hpc.study.diffusion import Diffusion
from wrom_hpc.study.parameters import (
    DEFAULT,
    Correlations,
    ParameterTable,
    correlated,
    match_tables,
    natural_order,
)
from wrom_hpc.study.settings import (
    Checkpoint,
    PythonProblem,
    Reduction,
    Solver,
    Statistics,
    ThermalBlock,
    Validation,
)
from wrom_hpc.study.training import Training

Problem = Annotated[ThermalBlock | Diffusion | PythonProblem, Field(discriminator="kind")]


class Study(Table):
    """Everything that a run needs to know. `problem` is None when a script supplies it."""

    problem: Problem | None = None
    parameters: dict[str, ParameterTable] = Field(default_factory=dict)
    correlation: Correlations | None = None
    training: Training = Field(default_factory=lambda: Training.model_validate({}))
    reduction: Reduction = Field(default_factory=Reduction)
    solver: Solver = Field(default_factory=Solver)
    validation: Validation = Field(default_factory=Validation)
    statistics: Statistics = Field(default_factory=Statistics)
    checkpoint: Checkpoint = Field(default_factory=Checkpoint)

    _label: str = PrivateAttr(default="study")

    def model_post_init(self, context: Any, /) -> None:
        self._label = (context or {}).get("label", self._label)

    @property
    def label(self) -> str:
        """What messages call this study: its file name, if it has one."""
        return self._label

    @property
    def parameters_known(self) -> bool:
        """Whether the study alone names the parameters, without its mesh or the user's Python."""
        if isinstance(self.problem, ThermalBlock):
            return True
        if isinstance(self.problem, Diffusion):
            return self.problem.field_parameters() is not None
        return bool(self.parameters) and DEFAULT not in self.parameters

    def parameter_space(
        self, used: Iterable[str] | None = None, extra: Mapping[str, Distribution] | None = None
    ) -> ParameterSpace:
        """The parameters, given the names that the problem uses and those it defines (`extra`).

        Their order is: named tables as in the file, names that only [parameters.default] covers,
        `extra`. The thermal block's are y1..yK. What is not given is asked of the problem table.
        """
        with self._labelled():
            if isinstance(self.problem, ThermalBlock) and used is None:
                space = match_tables(self.parameters, self.problem.parameter_names, {})
                return correlated(space, self.correlation or {})
            if used is None and extra is None and not self.parameters_known:
                raise InputError(
                    "parameters: only a run can tell which parameters this problem has; give "
                    "each a table of its own, and each random field a number of terms"
                )
            if isinstance(self.problem, Diffusion):
                if self.problem.solution in self.parameters.keys() - {DEFAULT}:
                    raise InputError(
                        f"parameters.{self.problem.solution}: problem.solution has that name too; "
                        "rename one of them"
                    )
                used = self.problem.used_parameters() if used is None else used
                extra = self.problem.field_parameters() if extra is None else extra
            named = [name for name in self.parameters if name != DEFAULT]
            wanted = set(named if used is None else used).difference(extra or {})
            names = [name for name in named if name in wanted]
            names += natural_order(wanted.difference(names))
            space = match_tables(self.parameters, names, extra or {})
            return correlated(space, self.correlation or {})

    def training_set(self, space: ParameterSpace) -> TrainingSet:
        """The nodes and weights of [training]; the same on every rank, with no communication."""
        with self._labelled():
            # With an accuracy, the run mends what the rule misses.
            counts, is_pod = self.reduction.accuracy is None, self.reduction.method == "pod"
            training_set = self.training.build(space, weighted=counts and is_pod)
            if counts and not is_pod and self.reduction.weight != "none":
                self._check_greedy_density(space, training_set)
        return training_set

    def to_data(self) -> dict[str, Any]:
        """JSON data with every default filled in and absolute paths, which `load_study` takes."""
        data = self.model_dump(mode="json", exclude_none=True)
        if self.reduction.method == "pod":
            del data["reduction"]["weight"]
        return data

    def input_files(self) -> dict[str, Path]:
        """The files that the study names, by key."""
        files = {}
        if isinstance(self.problem, Diffusion):
            files.update(self.problem.input_files())
        if isinstance(self.problem, PythonProblem):
            files["problem.file"] = self.problem.file
        if self.training.file is not None:
            files["training.file"] = self.training.file
        return files

    def _check_greedy_density(self, space: ParameterSpace, training_set: TrainingSet) -> None:
        """A weighted greedy never picks a node of density zero, and cannot rank infinite ones."""
        log_density = space.log_density(training_set.nodes)
        start = f'training.rule: with "{self.training.rule}" the density is'
        way_out = 'use rule = "monte-carlo", or reduction.weight = "none"'
        if self.training.rule in ("equispaced", "clenshaw-curtis", "file"):
            if log_density.max() == float("inf"):
                raise InputError(f"{start} infinite at a node on the bounds; {way_out}")
            usable = int((log_density > -float("inf")).sum())
            if usable == 0:
                raise InputError(f"{start} zero at every node; {way_out}")
            if usable < min(len(log_density), self.reduction.size or 2):
                doubt(
                    f"{start} zero at all but {usable} of {len(log_density):,} nodes, and the "
                    f"weighted greedy picks none of those; {way_out}"
                )

    @contextmanager
    def _labelled(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None
