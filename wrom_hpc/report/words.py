"""A model and its study in words and rounded numbers, for the page and the terminal alike."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from wrom_hpc.online.model import ReducedModel, data_of
from wrom_hpc.online.quadrature.terms import Quadrature
from wrom_hpc.reading.text import listing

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


def quadrature_in_words(quadrature: Quadrature) -> str:
    method = ", for Newton's method" * quadrature.nonlinear
    return f"{quadrature.count:,} points{method}; its relative error is {quadrature.error:.1e}"


def stabilisation_in_words(share: float) -> str:
    if not share:
        return "no cell's Peclet number exceeds 1, so nothing is stabilised"
    return f"streamline stabilisation sets in on up to {max(share, 0.01):.0%} of the cells"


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
        "Affine terms": f"{len(data.operator)} in the operator, {len(data.load)} in the load"
        + ", some interpolated" * data.coefficients.interpolates,
        "Quadrature": data.quadrature and quadrature_in_words(data.quadrature),
        "Advection": None if share is None else stabilisation_in_words(share),
        "Method": _METHODS.get(metadata.get("method", ""), metadata.get("method")),
        "Training rule": study.get("training", {}).get("rule"),
        "Basis size": model.size,
        "Stopped on": metadata.get("stop_reason"),
        "Norm": metadata.get("norm"),
        "Error bound": _BOUNDS[model.bound_kind],
        "Corrected by duals": ", ".join(model.output_names[d.index] for d in data.duals) or None,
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


def finer_mesh_in_words(metadata: Mapping[str, Any]) -> str:
    """How to lessen the mesh error of a model with this metadata."""
    problem = metadata.get("study", {}).get("problem") or {}
    keys = {"diffusion": "problem.refine", "thermal-block": "problem.cells"}
    if problem.get("kind") not in keys:
        return "give the problem a finer mesh"
    return f"raise {keys[problem['kind']]}" + " or problem.degree" * (problem["degree"] == 1)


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


def advice(model: ReducedModel, statistics: Mapping[str, Any]) -> list[str]:
    """Sentences on which error to reduce first, and on a mesh error that is not known."""
    data = data_of(model)
    mends = {
        "mesh": finer_mesh_in_words(data.metadata),
        "model": "raise reduction.size, or train on more nodes",
        "sampling": "raise statistics.samples",
    }
    outputs, sentences = statistics["outputs"], []
    start = "Of the other two, reduce" if data.mesh_outputs is None else "Reduce"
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
