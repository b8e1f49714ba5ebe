"""The run's judgement of its own model. Every measure here is a ratio, free of units and origin."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from wrom_hpc.offline.noise_doubts import noise_doubts
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.assessment import Assessment
from wrom_hpc.online.uncertainty.doubts import Findings, doubts
from wrom_hpc.online.uncertainty.model_error import Comparison, relative_error
from wrom_hpc.online.uncertainty.questions import answers_of
from wrom_hpc.study import Study

_DRAWS = 255  # that stand in for the statistics, where those have fewer samples

_STOPS = {
    "size": "the size asked for",
    "tolerance": "the training set needs no more for reduction.tolerance",
    "rank": "the snapshots span no more, to solver.tolerance",
    "exhaustion": "the training set is exhausted, as no node adds anything",
    "accuracy": "the fewest that reach reduction.accuracy",
    "tail": "as many as the small probabilities need",
    "stall": "more of them hardly lessen the error",
    "mesh": "the mesh's error is by now far larger than theirs",
}


@dataclass(frozen=True)
class Evidence:
    """What is known beside the model.

    Attributes:
        may_cancel: for each output, whether it is a small difference of large terms.
        doubts: the reasons for a warning that the run has found on its way.
    """

    study: Study
    may_cancel: Sequence[bool]
    doubts: Sequence[str] = ()
    statistics: dict[str, Any] | None = None


def basis_in_words(size: int, stop_reason: str) -> str:
    return f"basis: {size} modes; {_STOPS[stop_reason]}"


def tolerance_in_words(model: ModelData, study: Study) -> str:
    """What validation measured, and whether that meets the study's tolerance."""
    error, tolerance = relative_error(model), study.reduction.tolerance
    if error is None and model.validation is not None:
        return "validation: without modes, only the outputs' errors are measured"
    if error is None:
        return "" if tolerance is None else "no validation has measured the error at fresh draws"
    if error == 0:
        return "validation: the error is too small for the full solves to measure"
    words = f"validation: the relative error is {error:.1e}"
    if tolerance is None:
        return words
    return words + (
        "; the tolerance is met" if error <= tolerance else f", above the {tolerance:.1e} asked for"
    )


def judged(model: ModelData, evidence: Evidence) -> ModelData:
    """The model with its warnings."""
    study, statistics = evidence.study, evidence.statistics
    cloud = cache(lambda: _cloud(model))
    is_sampled = statistics is not None and statistics["samples"] >= _DRAWS

    def moments() -> np.ndarray:
        if statistics is not None and is_sampled:
            return np.array([[o["mean"], o["std"]] for o in statistics["outputs"].values()], float)
        return np.column_stack([np.nanmean(cloud(), axis=0), np.nanstd(cloud(), axis=0)])

    found = [
        *evidence.doubts,
        *noise_doubts(model, evidence.may_cancel, moments, study.solver.tolerance),
    ]
    if model.approximate and not study.validation.samples:
        found.append(
            "the problem's terms are approximate, and nothing has measured the error of that; "
            "raise validation.samples"
        )
    if statistics is not None:
        found += statistics["warnings"]
    elif model.validation or model.mesh_outputs is not None or model.approximate:
        found += doubts(_findings(replace(model, warnings=()), cloud()))
    return replace(model, warnings=tuple(dict.fromkeys(found)))


def _cloud(model: ModelData) -> np.ndarray:
    """The outputs at a few draws, (M, S), of which at least one has a solution."""
    if np.isnan(values := model.values(model.parameters.sample(_DRAWS, seed=0, stream=2))).all():
        values[0] = model.values(model.typical_point())
    return values


def _findings(model: ModelData, cloud: np.ndarray) -> Findings:
    solved, comparison = ~np.isnan(cloud).any(axis=1), Comparison.of(model)
    outputs = [
        Assessment(model, comparison, index, answers_of([cloud[solved, index]]))
        for index in model.asked
    ]
    for each in outputs:
        each.tail_count = None  # no statistics were asked for
    return Findings(model, comparison, outputs, float(1 - solved.mean()))
