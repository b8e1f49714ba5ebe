"""From pydantic's list of errors to one message with the key, the value and the way out."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from wrom_hpc.reading.text import listing, show, suggestion
from wrom_hpc.study.base import KeyProblem
from wrom_hpc.study.schema import Study

_EXPECTED = {
    "int_type": "a whole number, without quotes or a decimal point",
    "float_type": "a number, without quotes",
    "finite_number": "a finite number",
    "bool_type": "true or false, in lower case and without quotes",
    "string_type": "text in quotes",
    "tuple_type": "an array, such as [1, 2]",
    "list_type": "an array, such as [1, 2]",
    "dict_type": "a table of keys",
    "model_type": "a table of keys",
    "model_attributes_type": "a table of keys",
    "greater_than": "above {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than": "below {lt:g}",
    "less_than_equal": "at most {le:,}",
}


def describe(failure: ValidationError, data: Mapping[str, Any]) -> str:
    """The key and the reason of the error that is most likely the cause of the others."""
    errors: list[Any] = failure.errors(include_url=False)
    # A misspelt key also shows as a missing one.
    error = min(errors, key=lambda error: error["type"] != "extra_forbidden")
    path, table = _locate(error, data)
    context = error.get("ctx", {})
    if isinstance(context.get("error"), KeyProblem):
        path.append(context["error"].key)
    if error["type"].startswith("union_tag"):
        path.append("kind")
    if error["type"] == "union_tag_not_found":
        for key in error["input"]:
            if hint := suggestion(key, ["kind"]):
                return f"{_dotted([*path[:-1], key])}: unknown key{hint}"
    return f"{_dotted(path)}: {_reason(error, path, table)}"


def _dotted(path: list[str | int]) -> str:
    """A key as a study file spells it, such as problem.blocks[0]."""
    text = ""
    for part in path:
        if isinstance(part, int):
            text += f"[{part}]"
        else:
            text += "." + (part if re.fullmatch(r"[\w-]{1,80}", part) else show(part))
    return text.removeprefix(".")


def _tables(annotation: Any) -> Iterator[type[BaseModel]]:
    """The tables that a type mentions."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables(argument)


def _keys(table: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in table.model_fields.items()}


def _locate(error: Any, data: Any) -> tuple[list[str | int], type[BaseModel]]:
    """The user's keys in an error's location, which also names union members, and their table."""
    path: list[str | int] = []
    candidates: list[type[BaseModel]] = [Study]
    table = candidates[0]
    for depth, part in enumerate(error["loc"], start=1):
        tagged = [each for each in candidates if part in get_args(_keys(each).get("kind"))]
        if tagged and len(candidates) > 1:
            candidates = tagged
            continue
        table = candidates[0] if candidates else table
        if isinstance(data, list) and isinstance(part, int):
            path.append(part)
            data = data[part]
        elif isinstance(data, dict) and part in data:
            path.append(part)
            data = data[part]
            if part in _keys(table):
                candidates = list(_tables(_keys(table)[part]))
        elif error["type"] == "missing" and depth == len(error["loc"]):
            path.append(part)
    return path, table


def _reason(error: Any, path: list[str | int], table: type[BaseModel]) -> str:
    kind, value, context = error["type"], error["input"], error.get("ctx", {})
    if kind == "extra_forbidden":
        return _unknown_key(str(path[-1]), table)
    if kind == "missing":
        return "missing; add this key"
    if kind == "value_error":
        return str(context["error"])
    if kind == "union_tag_not_found":
        return 'missing; choose "thermal-block", "diffusion" or "python"'
    if kind in ("literal_error", "union_tag_invalid"):
        value = value[path[-1]] if kind == "union_tag_invalid" else value
        choices = re.findall(r"'([^']*)'", context.get("expected") or context["expected_tags"])
        if choices:
            hint = suggestion(str(value), choices) or f"; choose one of {listing(choices)}"
            return f"{show(value)} is not known{hint}"
    if kind in _EXPECTED:
        return f"{show(value)} must be {_EXPECTED[kind].format(**context)}"
    return f"{show(value)}: {error['msg'][0].lower()}{error['msg'][1:]}"


def _unknown_key(key: str, table: type[BaseModel]) -> str:
    homes = [
        f"[{name}]"
        for name, annotation in _keys(Study).items()
        if any(
            key in _keys(other)
            for other in _tables(annotation)
            if name != "problem" or table is Study
        )
    ]
    hint = suggestion(key, _keys(table))
    if not hint:
        hint = (
            f"; {'a study' if table is Study else 'this table'} takes {listing(_keys(table), 20)}"
        )
        hint += f"; {show(key)} belongs under {' or '.join(homes)}" if homes else ""
    return f"unknown key{hint}"
