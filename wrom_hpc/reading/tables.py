"""Tables of numbers in CSV files: read as people and spreadsheets save them, written plainly."""

import csv
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from wrom_hpc.errors import InputError, WromWarning
from wrom_hpc.reading.numerals import NumberReader, NumeralError
from wrom_hpc.reading.text import listing, read_text, show, suggestion

MAX_HEADER_LINE = 100

_DELIMITERS = (",", ";", "\t", "|", " ")
_TOTALS = ("total", "totals", "grand total", "sum")
_CHUNK_CELLS = 100_000
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\u00ad"))


@dataclass(frozen=True)
class _Header:
    line: int  # of its end, counted from 1
    delimiter: str
    cells: list[str]


def read_columns(path: str | Path, names: Sequence[str]) -> np.ndarray:
    """The columns `names` of a CSV file as finite numbers, (M, len(names)) with M >= 1.

    Names match in any order and letter case. What cannot be read for certain is an InputError
    that gives the line.
    """
    return np.column_stack(list(read_named_columns(path, names).values()))


def read_named_columns(
    path: str | Path, names: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Like `read_columns`, by name, each (M,); with those of `optional` that the file has."""
    lines = read_text(path, legacy=True).split("\n")
    try:
        header = _find_header(lines, names)
        positions = _positions(header, names, optional)
        values = _read_body(lines, header, positions)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    spare = [cell for index, cell in enumerate(header.cells) if index not in positions.values()]
    for name in optional:
        if name not in positions and (hint := suggestion(name, spare)):
            message = f"{path}: no column {show(name)}, so none is used{hint} Then rename it."
            warnings.warn(message, WromWarning, stacklevel=2)
    return dict(zip(positions, values.T, strict=True))


def read_other_columns(path: str | Path, names: Sequence[str]) -> list[tuple[str, list[str]]]:
    """The headings and cells, as text, of the columns that `read_columns` has left."""
    lines = read_text(path, legacy=True).split("\n")
    header = _find_header(lines, names)
    used, rows = _positions(header, names, ()).values(), [r for _, r in _data_rows(lines, header)]
    columns = (
        (heading.strip(), [row[index] if index < len(row) else "" for row in rows])
        for index, heading in enumerate(header.cells)
        if index not in used
    )
    kept = [(heading, cells) for heading, cells in columns if heading or "".join(cells).strip()]
    if any("\ufffd" in cell for heading, cells in kept for cell in (heading, *cells)):
        read_text(path)  # which names the byte of an unknown code page
    return kept


def write_csv(stream: TextIO, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write numbers so that they read back exactly, and text so that it stays text."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, header))
    if isinstance(rows, np.ndarray) and rows.dtype.kind == "f":
        step = max(1, _CHUNK_CELLS // len(header))
        for start in range(0, len(rows), step):
            chunk = rows[start : start + step].tolist()
            stream.write("".join(",".join(map(repr, row)) + "\n" for row in chunk))
    else:
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    # A spreadsheet would run such text as a formula.
    if isinstance(value, str) and not _is_numeric(value):
        first = unicodedata.normalize("NFKC", value).translate(_INVISIBLE).lstrip()[:1]
        if first in ("=", "+", "-", "@") or value.lstrip(" ").startswith(("\t", "\r")):
            return "'" + value
    return value


def _records(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _folded(cell: str) -> str:
    name = unicodedata.normalize("NFKC", cell).translate(_INVISIBLE)
    return name.strip().strip("'\"").strip().casefold()


def _candidate_headers(lines: list[str]) -> Iterator[_Header]:
    for number, line in enumerate(lines[:MAX_HEADER_LINE], start=1):
        # A header of one column has no delimiter, so those that it lacks are tried too, but last.
        for delimiter in sorted(_DELIMITERS, key=lambda delimiter: delimiter not in line):
            # numpy.savetxt writes its header as a comment.
            start = line.lstrip("#% ") if line.startswith(("#", "%")) else line
            for first in dict.fromkeys([start, line]) if start.strip() else ():
                records = _records([first, *lines[number : number + 20]], delimiter)
                try:
                    cells = next(records)
                except csv.Error:
                    continue
                yield _Header(number + records.line_num - 1, delimiter, cells)


def _find_header(lines: list[str], names: Sequence[str]) -> _Header:
    """The first line that has every name; but not a title that merely mentions them."""
    wanted = {_folded(name) for name in names}
    found: _Header | None = None
    nearest, most = None, (-1, 0)
    for header in _candidate_headers(lines):
        if found and header.line > found.line and any(map(_is_numeric, header.cells)):
            break
        matches = len(wanted.intersection(map(_folded, header.cells)))
        if matches == len(wanted) and (found is None or header.line > found.line):
            found = header
        score = (matches, len(header.cells) if header.delimiter != " " or matches else 0)
        if score > most:
            nearest, most = header, score
    if found:
        return found
    if nearest is None:
        raise InputError(f"the file is empty; it needs a header with {listing(names)}")
    present = set(map(_folded, nearest.cells))
    missing = [name for name in names if _folded(name) not in present]
    if all(map(_is_numeric, nearest.cells)):
        raise InputError(f"no header; add a first line that names the columns {listing(names)}")
    spare = [cell for cell in nearest.cells if _folded(cell) not in wanted]
    raise InputError(
        f"line {nearest.line}: no column {listing(missing)}; the header has "
        f"{listing(nearest.cells)}; rename or add columns{suggestion(missing[0], spare)}"
    )


def _is_numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*", cell))


def _positions(header: _Header, names: Sequence[str], optional: Sequence[str]) -> dict[str, int]:
    columns: dict[str, list[int]] = {}
    for index, cell in enumerate(header.cells):
        columns.setdefault(_folded(cell), []).append(index)
    positions = {}
    for name in (*names, *optional):
        indices = columns.get(_folded(name), [])
        if len(indices) > 1:
            raise InputError(
                f"line {header.line}: columns {indices[0] + 1} and {indices[1] + 1} are both "
                f"named {show(name)}; remove or rename one"
            )
        if indices:
            positions[name] = indices[0]
    return positions


def _data_rows(lines: list[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and cells, without blank lines, comments and repeats of the header."""
    records = _records((f"{line}\n" for line in islice(lines, header.line, None)), header.delimiter)
    width = max(index + 1 for index, cell in enumerate(header.cells) if cell.strip())
    end = header.line
    try:
        for cells in records:
            number, end = end + 1, header.line + records.line_num
            if end > number:
                _check_quotes(lines[number - 1 : end], header.delimiter, number)
            if not any(map(str.strip, cells)) or cells == header.cells:
                continue
            # The space tells a comment from a spreadsheet's #N/A.
            if cells[0][:2] in ("#", "# "):
                continue
            if len(cells) != width:
                _check_width(cells, width, header, number)
            yield number, cells
    except csv.Error:
        raise InputError(f'line {end + 1}: a cell has no end; look for a stray quote (")') from None


def _check_quotes(lines: list[str], delimiter: str, number: int) -> None:
    """A cell may span lines, but a stray quote must not swallow the rows after it."""
    try:
        next(_records(lines, delimiter, strict=True))
    except csv.Error:
        raise InputError(f'line {number}: a quote (") is not closed; close or remove it') from None


def _check_width(cells: list[str], width: int, header: _Header, number: int) -> None:
    """Beyond the `width` named columns, allow empty cells, and notes under an empty heading."""
    extra = [cell.strip() for cell in cells[width:] if cell.strip()]
    split_decimals = header.delimiter == "," and any(map(str.isdigit, extra))
    shifted = split_decimals and not any("." in cell for cell in cells)
    if len(cells) > width and not shifted and not "".join(cells[len(header.cells) :]).strip():
        return
    way_out = "give every row one cell for each column"
    if split_decimals:
        way_out = "if it has decimal commas, write points, or separate the cells by semicolons"
    raise InputError(
        f"line {number}: {show(header.delimiter.join(cells))} has {len(cells)} cell(s), but the "
        f"header in line {header.line} names {width}; {way_out}"
    )


def _read_body(lines: list[str], header: _Header, positions: dict[str, int]) -> np.ndarray:
    rows = _data_rows(lines, header)
    indices, names = list(positions.values()), list(positions)
    reader = NumberReader(header.delimiter)
    chunks = []
    try:
        while chunk := list(islice(rows, max(1, _CHUNK_CELLS // len(names)))):
            cells = [row[index] for _, row in chunk for index in indices]
            chunks.append(reader.read(cells, [number for number, _ in chunk]))
            last_line, last_row = chunk[-1]
        reader.finish()
    except NumeralError as error:
        raise InputError(f"line {error.line}, column {names[error.column]}: {error}") from None
    if not chunks:
        raise InputError(f"no rows of numbers below the header in line {header.line}; add some")
    if any(_folded(cell).rstrip(":") in _TOTALS for cell in last_row):
        raise InputError(f"line {last_line}: this row holds totals, not a point; remove it")
    return np.concatenate(chunks)
