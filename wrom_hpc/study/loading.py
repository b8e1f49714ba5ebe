"""Reading a study, and refusing a bad one before any work is done."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from wrom_hpc.errors import InputError
from wrom_hpc.reading.text import read_text, show
from wrom_hpc.study.messages import describe
from wrom_hpc.study.overrides import apply_overrides, parse_override
from wrom_hpc.study.parameters import DEFAULT, check_conductivities, check_names
from wrom_hpc.study.schema import Study
from wrom_hpc.study.settings import ThermalBlock

MAX_BYTES = 4 * 2**20
MAX_NESTING = 20

_BUILT_IN = Path(__file__).with_name("builtin.toml")
# Slips of people who know other formats, each with a pattern for the line that has it.
_SYNTAX_HINTS = {
    r"[“”‘’„]": 'use straight quotes, as in "beta"',  # noqa: RUF001
    r"[^\x00-\x7f]": "outside quotes and comments, use only plain ASCII characters",
    r'"[^"]*\\': "in a Windows path, write / for \\",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*-?\d+,\d": "write decimals with a point",
    r"[=,\[]\s*-?(\.\d|\d+\.(?!\d))": "write a digit on each side of the point, as in 0.5",
    r"=\s*\(": "write arrays in square brackets",
    r"=\s*[A-Za-z_]": "put text and expressions in quotes",
    r"^\s*[\w.-]+\s*:": "write key = value",
}


def load_study(
    source: str | Path | Mapping[str, Any] | Study | None, overrides: Sequence[str] = ()
) -> Study:
    """A study from a TOML file or from its data; None is the built-in one.

    Each of `overrides` is "table.key=value". Paths are relative to the study file, or to the
    current folder if there is none.
    """
    folder = Path.cwd()
    if isinstance(source, Study):
        label, data = source.label, source.to_data()
    elif isinstance(source, Mapping):
        label, data = "study", dict(source)
    elif source is None:
        label, data = "built-in study", _read_toml(_BUILT_IN)
    else:
        label, data = str(source), _read_toml(Path(source))
        folder = Path(source).absolute().parent
    data = _plain(data, label)
    apply_overrides(data, [parse_override(text) for text in overrides])
    data = _plain(data, label)
    try:
        study = Study.model_validate(data, context={"folder": folder, "label": label})
        check_names([name for name in study.parameters if name != DEFAULT])
        if isinstance(study.problem, ThermalBlock):
            check_conductivities(study.parameters, study.problem.parameter_names)
    except ValidationError as failure:
        raise InputError(f"{label}: {describe(failure, data)}") from None
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if study.problem is not None and study.parameters_known:
        study.parameter_space()
    return study


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, limit=MAX_BYTES)
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: nested deeper than the limit of {MAX_NESTING} levels") from None
    except ValueError as error:
        raise InputError(f"{path}: {_syntax_error(str(error), text)}") from None
    if not data:
        raise InputError(f"{path}: the study is empty; `wrom init` writes one to start from")
    return data


def _syntax_error(message: str, text: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)", message)
    if not place:
        return f"not valid TOML: {message}; check that every quote and bracket is closed"
    line = text.split("\n")[int(place[1]) - 1].strip()
    reason = message[: place.start()]
    if re.search("overwrite|twice", reason):
        hint = "; give each key and table only once"
    else:
        code = line.partition("#")[0]
        hints = (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, code))
        hint = next((f"; {hint}" for hint in hints), "")
    return f"line {place[1]}: {show(line)} is not valid TOML: {reason}{hint}"


def _plain(value: Any, label: str, depth: int = 0) -> Any:
    """A copy in the types that TOML gives, so that scripts may pass tuples, paths and NumPy."""
    if depth > MAX_NESTING:
        raise InputError(f"{label}: nested deeper than the limit of {MAX_NESTING} levels")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {
            str(key): _plain(item, label, depth + 1)
            for key, item in value.items()
            if item is not None
        }
    if isinstance(value, list | tuple):
        return [_plain(item, label, depth + 1) for item in value]
    return str(value) if isinstance(value, Path) else value
