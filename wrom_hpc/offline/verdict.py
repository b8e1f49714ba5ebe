"""The run's judgement of its own model. Every measure here is a ratio, free of units and origin."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.offline.noise_doubts import Moments, noise_doubts
from wrom_hpc.online import galerkin
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.mesh_error import is_noise, mesh_error
from wrom_hpc.online.uncertainty.statistics import is_constant, validation_differences
from wrom_hpc.reading.text import listing, show
from wrom_hpc.reduction.rounding import Noise
from wrom_hpc.report.convergence import relative_error
from wrom_hpc.report.words import finer_mesh_in_words
from wrom_hpc.study import Study

_MOST_MODEL_ERROR = 0.05  # of an output's deviation
_MOST_MESH_ERROR = 0.1  # likewise
_MOST_MISS = 10.0  # times reduction.tolerance
_DRAWS = 255
_MOST_NAMED = 5

_STOPS = {
    "size": "the size asked for",
    "tolerance": "the training set needs no more for reduction.tolerance",
    "rank": "the snapshots span no more, to solver.tolerance",
    "exhaustion": "the training set is exhausted, as no node adds anything",
}


@dataclass(frozen=True)
class Evidence:
    """What is known beside the model: earlier `doubts`, and the numerical `noise`."""

    study: Study
    doubts: Sequence[str]
    noise: Noise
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
    moments = cache(lambda: _moments(model, evidence))
    found = [
        *evidence.doubts,
        *_solution_doubts(model, evidence),
        *noise_doubts(model, evidence.noise, moments, evidence.study.solver.tolerance),
        *_output_doubts(model, evidence, moments),
        *_mesh_doubts(model, moments),
    ]
    return replace(model, warnings=(*found, *(evidence.statistics or {}).get("warnings", ())))


def _mend(model: ModelData, study: Study) -> str:
    """The keys that limit this model."""
    reason, training = model.metadata["stop_reason"], study.training
    size = next(
        (key for key in ("samples", "level", "points") if getattr(training, key) is not None),
        "file",
    )
    nodes = f'train on more nodes (training.{size}), or with training.rule = "monte-carlo"'
    if training.rule in ("monte-carlo", "sobol"):
        nodes = "raise training.samples"
    if study.reduction.method == "greedy" and study.reduction.weight != "none":
        nodes += ', or set reduction.weight = "none"'
    mend = {
        "size": f"raise reduction.size; if that does not help, {nodes}",
        "tolerance": f"lower reduction.tolerance; if that does not help, {nodes}",
    }.get(reason, nodes)
    if model.coefficients.interpolates:
        return f"lower problem.interpolation.tolerance, or {mend}"
    return mend


def _solution_doubts(model: ModelData, evidence: Evidence) -> Iterator[str]:
    study, error = evidence.study, relative_error(model)
    tolerance = study.reduction.tolerance
    if error is not None and tolerance is not None and error > _MOST_MISS * tolerance:
        yield (
            f"at fresh draws the relative error is {error:.1e}, {error / tolerance:,.0f} times "
            f"reduction.tolerance; {_mend(model, study)}"
        )
    if model.approximate and not study.validation.samples:
        yield (
            "the problem's terms are approximate, and nothing has measured the error of that; "
            "raise validation.samples"
        )


def _moments(model: ModelData, evidence: Evidence) -> np.ndarray:
    """The mean and the deviation of each output, (S, 2)."""
    if evidence.statistics is not None and evidence.statistics["samples"] >= _DRAWS:
        outputs = evidence.statistics["outputs"].values()
        return np.array([[each["mean"], each["std"]] for each in outputs], dtype=float)
    try:
        points = model.parameters.sample(_DRAWS, seed=0, stream=2)
        values = galerkin.outputs(model, points, model.operator.shape[1])
    except InputError:  # an interpolant or Newton's method that fails in the tails
        values = galerkin.outputs(model, model.parameters.mean[None], model.operator.shape[1])
        values = values if model.validation is None else model.validation.outputs
    return np.column_stack([values.mean(axis=0), values.std(axis=0)])


def _output_doubts(model: ModelData, evidence: Evidence, moments: Moments) -> Iterator[str]:
    if model.validation is None:
        return
    errors = np.sqrt(np.mean(validation_differences(model) ** 2, axis=0))
    poor = []
    for index, (mean, deviation) in enumerate(moments()):
        noise = 0.0 if model.resolution is None else model.resolution[index]
        too_large = errors[index] > max(_MOST_MODEL_ERROR * deviation, noise, 1e-14 * abs(mean))
        # An output that the full solves find constant has no deviation to compare with.
        if too_large and not (deviation > 0 and is_constant(model, index, mean, deviation)):
            poor.append((errors[index] / deviation if deviation else np.inf, index))
    for share, index in sorted(poor, reverse=True)[:_MOST_NAMED]:
        size = f"{share:.0%} of" if share < 100 else "far above"
        others = f", as for {len(poor) - 1} more outputs" if len(poor) > _MOST_NAMED else ""
        yield (
            f"the output {show(model.output_names[index])} has a measured model error of "
            f"{errors[index]:.2g}, {size} its deviation{others}; {_mend(model, evidence.study)}"
        )


def _mesh_doubts(model: ModelData, moments: Moments) -> Iterator[str]:
    """One sentence, for the output that the mesh changes most."""
    if model.mesh_outputs is None:
        return
    poor = []
    for index, (mean, deviation) in enumerate(moments()):
        error = mesh_error(model, index, mean)
        assert error is not None
        size = max(abs(error["mean"]), error["rms"])
        if size > _MOST_MESH_ERROR * deviation and not is_noise(model, index, mean, size):
            poor.append((size / deviation if deviation else np.inf, size, index))
    if poor:
        share, size, index = max(poor)
        names = [model.output_names[each[2]] for each in sorted(poor, reverse=True)[1:]]
        others = f", and over a tenth of that for {listing(names, _MOST_NAMED)}" * bool(names)
        yield (
            f"the output {show(model.output_names[index])} has a mesh error of about {size:.2g}, "
            f"{f'{share:.0%} of' if share < 100 else 'far above'} its deviation{others}; "
            f"{finer_mesh_in_words(model.metadata)}"
        )
