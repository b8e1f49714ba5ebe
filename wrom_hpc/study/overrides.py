"""Changes to a study's data from the command line: `--set table.key=value`."""

import copy
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from wrom_hpc.errors import InputError
from wrom_hpc.reading.text import show
from wrom_hpc.sampling.families import FAMILIES
from wrom_hpc.study.training import RULE_KEYS, SIZE_KEYS


@dataclass(frozen=True)
class Override:
    """The value for the key at `path`, which starts with the names of its tables."""

    path: tuple[str, ...]
    value: Any


def parse_override(text: str) -> Override:
    """Key and value are as in TOML, except that a word needs no quotes."""
    key, equals, value = (part.strip() for part in text.partition("="))
    try:
        tables: Any = tomllib.loads(f"{key} = 0")
    except (ValueError, RecursionError):
        tables = None
    path: list[str] = []
    while isinstance(tables, dict) and len(tables) == 1:
        ((name, tables),) = tables.items()
        path.append(name)
    if not (equals and value and len(path) >= 2):
        raise InputError(f"--set {show(text)}: write table.key=value, such as reduction.size=30")
    return Override(tuple(path), _value(value, text))


def _value(value: str, text: str) -> Any:
    try:
        # Inside a table on one line, neither a comment nor a second key can hide in the value.
        (parsed,) = tomllib.loads(f"table = {{value = {value} }}")["table"].values()
    except (ValueError, RecursionError):
        if value[0] in "[{\"'":
            raise InputError(
                f"--set {show(text)}: not a TOML value; check its brackets and quotes, and quote "
                "the whole argument for the shell"
            ) from None
        return value
    return parsed


def apply_overrides(data: dict[str, Any], overrides: Sequence[Override]) -> None:
    """Change `data` in place; then drop its own keys that the changes have made inapplicable."""
    changed: dict[tuple[str, ...], set[str]] = {}
    for override in overrides:
        *tables, key = override.path
        if len(tables) == 2 and tables[0] == "parameters":
            # A parameter's first key of its own changes what the default table gave it.
            parameters = _table(data, tables[:1])
            parameters.setdefault(tables[1], copy.copy(parameters.get("default", {})))
        _table(data, tables)[key] = override.value
        changed.setdefault(tuple(tables), set()).add(key)
    for path, keys in changed.items():
        table = _table(data, path)
        for key in _inapplicable(path, table, keys) - keys:
            table.pop(key, None)


def _table(data: dict[str, Any], path: Sequence[str]) -> dict[str, Any]:
    for depth, name in enumerate(path, start=1):
        data = data.setdefault(name, {})
        if not isinstance(data, dict):
            raise InputError(
                f"--set: {'.'.join(path[:depth])} is {show(data)}, not a table of keys"
            )
    return data


def _inapplicable(path: tuple[str, ...], table: dict[str, Any], changed: set[str]) -> set[str]:
    stale: set[str] = set()
    if path == ("training",):
        if changed.intersection(SIZE_KEYS):
            stale.update(SIZE_KEYS)
        if "rule" in changed:
            known = {key for keys in RULE_KEYS.values() for key in keys}
            stale.update(known.difference(RULE_KEYS.get(str(table["rule"]), known)))
    elif path == ("reduction",) and "method" in changed:
        stale.add("weight" if table["method"] == "pod" else "certify")
    elif path[0] == "parameters" and "distribution" in changed:
        for name, family in FAMILIES.items():
            if name != table["distribution"]:
                stale.update(family.shape_keys)
    return stale
