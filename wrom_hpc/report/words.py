"""A model and its study in words and rounded numbers, for the page and the terminal alike."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from wrom_hpc.online.model import ReducedModel, data_of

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
    study = metadata.get("study", {})
    facts = {
        "Problem": (study.get("problem") or {}).get("kind"),
        "Degrees of freedom": f"{metadata['dofs']:,}" if "dofs" in metadata else None,
        "Affine terms": f"{len(data.operator)} in the operator, {len(data.load)} in the load"
        + (", some interpolated" if data.approximate else ""),
        "Method": _METHODS.get(metadata.get("method", ""), metadata.get("method")),
        "Training rule": study.get("training", {}).get("rule"),
        "Basis size": model.size,
        "Stopped on": metadata.get("stop_reason"),
        "Norm": metadata.get("norm"),
        "Error bound": _BOUNDS[model.bound_kind],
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


def statistics_rows(statistics: Mapping[str, Any]) -> list[list[str]]:
    """A header, then each output's mean and deviation, with the mean's two kinds of error."""
    rows = [
        [
            "output",
            "mean",
            "std",
            "sampling error",
            "model error: measured",
            "bound",
            "measured / std",
        ]
    ]
    for name, output in statistics["outputs"].items():
        model_error = output["model_error"]
        errors = [(model_error[key] or {}).get("mean") for key in ("measured", "bound")]
        rows.append(
            [
                name,
                number(output["mean"], ".8g"),
                number(output["std"], ".5g"),
                *(
                    number(error, ".1e")
                    for error in (output["standard_error"], *errors, model_error.get("relative"))
                ),
            ]
        )
    return rows


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    """Rows of a dotted key and its value, for nested tables."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        elif value is not None:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield [f"{prefix}{key}", text]
