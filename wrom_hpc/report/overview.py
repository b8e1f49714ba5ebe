"""The short form of the report, as plain text."""

import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from wrom_hpc.errors import WromWarning
from wrom_hpc.online.model import ReducedModel, load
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
        _stored_text(path / "statistics.json", partial(_statistics, model)),
        _stored_text(path / "summary.json", _timings),
    ]
    return "\n\n".join(filter(None, parts))


def _statistics(model: ReducedModel, statistics: dict[str, Any]) -> str:
    table = words.aligned(words.statistics_rows(statistics), text_columns=1)
    lines = [*words.probability_lines(statistics), *words.advice(model, statistics)]
    return "\n".join([table, *map(words.printable, lines)])


def _timings(summary: dict[str, Any]) -> str:
    rows = [[phase, words.number(value, ".2f")] for phase, value in summary["seconds"].items()]
    return words.aligned([["phase", "seconds"], *rows], text_columns=1)


def _stored_text(path: Path, text: Callable[[Any], str]) -> str:
    if not path.is_file():
        return ""
    try:
        return text(json.loads(path.read_bytes()))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        message = f"{path}: left out, as it is unreadable or not what `wrom run` wrote"
        warnings.warn(message, WromWarning, stacklevel=1)
        return ""
