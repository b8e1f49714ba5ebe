"""A model and its study in words and rounded numbers, for the page and the terminal alike."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from wrom_hpc.online.model import ReducedModel, data_of
from wrom_hpc.online.uncertainty.advice import better_model, finer_mesh
from wrom_hpc.reading.text import listing

_MOST_SHOWN = 12  # parameters of a likeliest point
_METHODS = {"pod": "weighted POD", "greedy": "greedy"}
_BOUNDS = {
    "rigorous": "rigorous",
    "indicator": "an indicator, not a proof",
    None: "none (reduction.certify = false)",
}


def number(value: float | None, form: str = ".6g") -> str:
    """A rounded number, or a dash for one that is not known."""
    return "-" if value is None or math.isnan(value) else format(value, form).removesuffix(".")


def aligned(rows: Sequence[Sequence[str]], text_columns: int) -> str:
    """A plain table: the first `text_columns` flush left, the others flush right."""
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def field_in_words(field: Mapping[str, float]) -> str:
    return f"{field['terms']} terms hold {field['variance_share']:.1%} of its variance"


def stabilisation_in_words(share: float) -> str:
    if not share:
        return "no cell's Peclet number exceeds 1, so nothing is stabilised"
    return f"streamline stabilisation (SUPG) sets in on up to {max(share, 0.01):.0%} of the cells"


def warning_lines(sentences: Sequence[str]) -> str:
    """A line for each of a model's warnings, safe to print."""
    return "\n".join(f"warning: {printable(sentence)}" for sentence in sentences)


def printable(text: str) -> str:
    """Text from a file must not send control codes to the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def model_facts(model: ReducedModel) -> list[list[str]]:
    """Rows of a label and its value."""
    data = data_of(model)
    metadata = data.metadata
    study, share = metadata.get("study", {}), metadata.get("stabilised_share")
    names = data.parameters.names
    pairs = [f"{names[i]}.{names[j]} = {r:g}" for i, j, r in data.parameters.copula.pairs]
    facts = {
        "Problem": (study.get("problem") or {}).get("kind"),
        "Degrees of freedom": f"{metadata['dofs']:,}" if "dofs" in metadata else None,
        **data.system.facts(),
        "Advection": None if share is None else stabilisation_in_words(share),
        "Method": _METHODS.get(metadata.get("method", ""), metadata.get("method")),
        "Training rule": study.get("training", {}).get("rule"),
        "Accuracy asked for": study.get("reduction", {}).get("accuracy"),
        "Basis size": model.size,
        "Stopped on": metadata.get("stop_reason"),
        "Norm": metadata.get("norm"),
        "Error bound": _BOUNDS[model.bound_kind],
        "Corrected by duals": ", ".join(study.get("reduction", {}).get("duals") or ()) or None,
        "Correlations": ", ".join(pairs[:12] + ["..."] * (len(pairs) > 12)) or None,
        "Validation solves": len(data.validation.points) if data.validation else "none",
        "Outputs": ", ".join(model.output_names) or "none",
    }
    for name, field in metadata.get("random_fields", {}).items():
        facts[f"Random field {name}"] = field_in_words(field)
    return [[label, str(value)] for label, value in facts.items() if value is not None]


def parameter_rows(model: ReducedModel) -> list[list[str]]:
    """A header, then a row for each run of parameters that share a distribution."""
    space = data_of(model).parameters
    runs: list[tuple[list[str], list[str]]] = []
    for name, distribution in zip(space.names, space.distributions, strict=True):
        table = distribution.to_data()
        shape = ", ".join(
            f"{key} = {number(value)}"
            for key, value in table.items()
            if key not in ("distribution", "bounds")
        )
        cells = [
            table["distribution"] + (f" ({shape})" if shape else ""),
            f"[{', '.join(map(number, distribution.bounds))}]",
        ]
        if not runs or runs[-1][1] != cells:
            runs.append(([], cells))
        runs[-1][0].append(name)
    return [["parameters", "distribution", "bounds"]] + [
        [", ".join(names if len(names) < 10 else [*names[:2], "...", names[-1]]), *cells]
        for names, cells in runs
    ]


def _errors(output: Mapping[str, Any]) -> dict[str, float | None]:
    """The three errors of an output's mean."""
    return {
        "sampling": output["standard_error"],
        "model": (output["model_error"]["measured"] or {}).get("mean"),
        "mesh": (output.get("mesh_error") or {}).get("mean"),
    }


def _largest(output: Mapping[str, Any]) -> str:
    sizes = {kind: abs(error) for kind, error in _errors(output).items() if error}
    return max(sizes, key=sizes.__getitem__, default="-")


def statistics_rows(statistics: Mapping[str, Any]) -> list[list[str]]:
    """A header, then each output's mean and deviation, with the mean's three kinds of error."""
    errors = ["sampling error", "model error", "mesh error"]
    rows = [["output", "mean", "std", *errors, "largest", "model bound", "model error / std"]]
    for name, output in statistics["outputs"].items():
        sampling, model, mesh = _errors(output).values()
        rows.append(
            [
                name,
                number(output["mean"], ".8g"),
                number(output["std"], ".5g"),
                *(number(sampling, ".1e"), number(model, ".1e"), number(mesh, "+.1e")),
                _largest(output),
                number((output["model_error"]["bound"] or {}).get("mean"), ".1e"),
                number(output["model_error"].get("relative"), ".1e"),
            ]
        )
    return rows


def _probability(output: Mapping[str, Any], limit: str) -> str:
    """A probability that nothing tells from 0 or 1 is known only by its interval."""
    value, (low, high) = output["exceedance"][limit], output["exceedance_interval"][limit]
    if value in (0, 1):
        return f"below {high:.0e}" if value == 0 else f"above 1 - {1 - low:.0e}"
    return f"1 - {1 - value:.4g}" if value > 0.999 else number(value, ".5g")


def _interval(output: Mapping[str, Any], limit: str) -> str:
    low, high = output["exceedance_interval"][limit]
    if low > 0.999:
        return f"1 - {1 - low:.3g} to 1 - {1 - high:.3g}"
    return f"{low:.4g} to {high:.4g}"


def probability_lines(statistics: Mapping[str, Any]) -> list[str]:
    """For a terminal. Statistics that were stored without intervals have none."""
    given = ", if there is a stable solution" * bool(statistics.get("failed_share"))
    return [
        f"probability of {name} above {limit}{given}: {_probability(output, limit)}"
        + f" ({_interval(output, limit)})" * (output["exceedance"][limit] not in (0, 1))
        for name, output in statistics["outputs"].items()
        for limit in output.get("exceedance_interval", ())
    ]


def estimate_rows(output: Mapping[str, Any]) -> list[list[str]]:
    """A header, then each statistic of one output with its three kinds of error."""
    sampling = output["sampling_error"]
    model = output["model_error"]
    mesh = output["mesh_error"] or {}
    measured = model["measured"] or {}
    rows = [["", "estimate", "standard error", "model error", "mesh error"]]

    def add(label: str, value: str, *errors: float | None) -> None:
        forms = ".1e", ".1e", "+.1e"
        rows.append([label, value, *map(number, [*errors, None, None], forms)])

    add(
        "mean",
        number(output["mean"], ".8g"),
        sampling["mean"],
        measured.get("mean"),
        mesh.get("mean"),
    )
    if mesh and output["mean"] is not None:
        error = math.hypot(sampling["mean"] or 0.0, mesh["standard_error"] or 0.0)
        add("mean with its mesh error added", number(output["mean"] + mesh["mean"], ".8g"), error)
    if corrected := output["multi_fidelity"]:
        add("multi-fidelity mean", number(corrected["mean"], ".8g"), corrected["standard_error"])
    errors = sampling["std"], measured.get("rms"), mesh.get("std")
    add("standard deviation", number(output["std"], ".8g"), *errors)
    for level, value in output["quantiles"].items():
        at_level = (each.get("quantiles", {}).get(level) for each in (sampling, model, mesh))
        add(f"quantile {level}", number(value, ".8g"), *at_level)
    for limit in output["exceedance"]:
        at_limit = (each.get("exceedance", {}).get(limit) for each in (sampling, model, mesh))
        add(f"probability above {limit}", _probability(output, limit), *at_limit)
    return rows


def probability_notes(model: ReducedModel, output: Mapping[str, Any]) -> list[str]:
    """Each one's interval, its mesh error if that is larger, and where it is likeliest."""
    space, notes = data_of(model).parameters, []
    how = "a proved bracket" if model.bound_kind == "rigorous" else "an estimate"
    for limit, (low, high) in output["exceedance_interval"].items():
        note = f"Above {limit}: {_interval(output, limit)} at 95%, with {how} of the model error."
        if (
            abs(moved := (output["mesh_error"] or {}).get("exceedance", {}).get(limit) or 0)
            > high - low
        ):
            note += f" The mesh error moves it by more than that, {moved:+.2g}."
        if point := output["likeliest_point"][limit]:
            scores = space.scores_of(np.array([[*point.values()]]))[0]
            names = [space.names[axis] for axis in np.argsort(-np.abs(scores))[:_MOST_SHOWN]]
            shown = ", ".join(f"{name} = {point[name]:.7g}" for name in names)
            note += f" It is likeliest reached at {shown}{', ...' * (len(point) > _MOST_SHOWN)}."
        notes.append(note)
    return notes


def mesh_notes(output: Mapping[str, Any]) -> list[str]:
    """How sure the mesh error is."""
    if not (mesh := output["mesh_error"]):
        return []
    order = (
        "an assumed order of 2"
        if mesh["order"] is None
        else f"the measured order {mesh['order']:.2g}"
    )
    low, high = (number(each, "+.1e") for each in mesh["interval"])
    return [f"The mesh errors rest on {order}. That of the mean may lie between {low} and {high}."]


def advice(model: ReducedModel, statistics: Mapping[str, Any]) -> list[str]:
    """Sentences on which error to reduce first, and on a mesh error that is not known."""
    data = data_of(model)
    is_aimed = data.metadata.get("stop_reason") == "accuracy"
    mends = {
        "mesh": finer_mesh(data),
        "model": "lower reduction.accuracy" if is_aimed else better_model(data),
        "sampling": "raise statistics.samples",
    }
    outputs, sentences = statistics["outputs"], []
    start = "Of the other two, reduce" if data.mesh_outputs is None else "Reduce"
    outputs = {name: outputs[name] for name in (data.output_names[index] for index in data.asked)}
    for kind, mend in mends.items():
        if names := [name for name, output in outputs.items() if _largest(output) == kind]:
            which = "" if len(names) == len(outputs) else f" for {listing(names, 6)}"
            sentences.append(f"{start} the {kind} error first{which}: {mend}.")
    if data.mesh_outputs is None:
        reason = data.metadata.get("no_mesh_error") or "set validation.mesh_samples = 8"
        sentences.insert(0, f"The mesh error was not measured, and may be the largest: {reason}.")
    return sentences


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    """Rows of a dotted key and its value, for nested tables."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        elif value is not None:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield [f"{prefix}{key}", text]
