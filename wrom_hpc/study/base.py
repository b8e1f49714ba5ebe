"""What the tables of a study have in common.

A validator reports bad input by raising `ValueError`; the loader adds the file and the key.
"""

from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    ValidationInfo,
)

from wrom_hpc.reading.text import show, suggestion


class Table(BaseModel):
    """An immutable table. Types are strict: "3" and `true` are not numbers."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True
    )


class KeyProblem(ValueError):
    """Raised by a table's validator to blame one of its keys."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(reason)
        self.key = key


def _as_tuple(value: object) -> object:
    return tuple(value) if isinstance(value, list) else value


def _existing_file(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value).isprintable():
        raise ValueError(f"{show(value)} is not a file name; in a Windows path, write / for \\")
    folder = (info.context or {}).get("folder", Path.cwd())
    try:
        path = (folder / Path(value).expanduser()).resolve()
        if path.is_file():
            return path
        neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    except (OSError, RuntimeError) as error:
        raise ValueError(f"cannot reach {show(value)}: {error}") from error
    if path.is_dir():
        raise ValueError(f"{show(value)} is a folder; name a file")
    hint = suggestion(path.name, neighbours) or "; paths are relative to the study file"
    raise ValueError(f"no file {show(value)} (looked for {path}){hint}")


Item = TypeVar("Item")

# A TOML array, held immutably. A bare `tuple[...]` would refuse the list that TOML gives.
Array = Annotated[tuple[Item, ...], BeforeValidator(_as_tuple)]

# An existing file, named relative to the study file and held as an absolute path.
StudyPath = Annotated[Path, BeforeValidator(_existing_file), PlainSerializer(str, return_type=str)]
