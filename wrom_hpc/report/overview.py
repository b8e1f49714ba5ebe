"""The short form of the report, as plain text."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from wrom_hpc.errors import WromWarning
from wrom_hpc.online.model import load
from wrom_hpc.report import words
from wrom_hpc.report.convergence import error_table


def overview(path: Path) -> str:
    """Describe the model at `path`; for a run's folder, its statistics and timings too."""
    model = load(path)
    parts = [
        words.warning_lines(model.warnings),
        words.aligned(words.model_facts(model), text_columns=2),
        words.aligned(words.parameter_rows(model), text_columns=3),
        error_table(model),
        _stored_table(path / "statistics.json", words.statistics_rows),
        _stored_table(path / "summary.json", _timing_rows),
    ]
    return "\n\n".join(filter(None, parts))


def _timing_rows(summary: dict[str, Any]) -> list[list[str]]:
    rows = [[phase, words.number(value, ".2f")] for phase, value in summary["seconds"].items()]
    return [["phase", "seconds"], *rows]


def _stored_table(path: Path, rows: Callable[[Any], list[list[str]]]) -> str:
    if not path.is_file():
        return ""
    try:
        return words.aligned(rows(json.loads(path.read_bytes())), text_columns=1)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        message = f"{path}: left out, as it is unreadable or not what `wrom run` wrote"
        warnings.warn(message, WromWarning, stacklevel=1)
        return ""
