"""Numbers as spreadsheets spell them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wrom_hpc.reading.text import show

_NAMES = {".": "point", ",": "comma"}
_TIDY = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'", "\u200b": None}
)
_PLAIN_CHARACTERS = str.maketrans("", "", "0123456789+-eE \n")
_NUMBER = re.compile(r"[-+]?(?:\d+([.,])?\d*|([.,])\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ '.,])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?", re.ASCII)
# Either 1234 with a thousands separator, or a little over 1 with three decimals.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_MARKED_LINE = re.compile(r"^.*[.,]", re.MULTILINE)
_PROVING_LINE = re.compile(rf"^(?! *{_AMBIGUOUS.pattern} *$).*[.,]", re.MULTILINE)


class NumeralError(ValueError):
    """The cell in this line, and this column of those read, is not certainly a number."""

    def __init__(self, reason: str, line: int, column: int) -> None:
        super().__init__(reason)
        self.line, self.column = line, column


@dataclass(frozen=True)
class _Cell:
    text: str
    line: int
    column: int

    def error(self, reason: str) -> NumeralError:
        return NumeralError(f"{show(self.text)} {reason}", self.line, self.column)


class NumberReader:
    """Reads the cells of one file, chunk by chunk, and holds it to one decimal mark.

    A cell such as 1,234 is read as a decimal. `finish` accepts that only if another cell proves
    the mark, or if the mark is the usual one beside the file's delimiter.
    """

    def __init__(self, delimiter: str) -> None:
        self._usual = "," if delimiter == ";" else "."
        self._proof: tuple[str, _Cell] | None = None
        self._doubts: dict[str, _Cell] = {}

    def read(self, cells: list[str], lines: Sequence[int]) -> np.ndarray:
        """The cells of the rows at `lines`, given row after row, as (rows, columns)."""
        width = len(cells) // len(lines)

        def careful(index: int) -> float:
            return self._read_cell(_Cell(cells[index], lines[index // width], index % width))

        text = "\n".join(cells)
        mark = "," if "," in text else "."
        values = _read_plain(text, mark)
        if values is None or len(values) != len(cells):
            return np.array([careful(index) for index in range(len(cells))]).reshape(-1, width)
        # Among plain numbers, the first of each kind tells all there is about the mark.
        for kind in (_MARKED_LINE, _PROVING_LINE):
            if match := kind.search(text):
                careful(text.count("\n", 0, match.start()))
        return values.reshape(-1, width)

    def finish(self) -> None:
        """Refuse the cells that the whole file has left in doubt."""
        for mark, cell in self._doubts.items():
            if mark != (self._proof[0] if self._proof else self._usual):
                raise cell.error(
                    f"is ambiguous: its {_NAMES[mark]} may mark decimals or thousands; save the "
                    "numbers without thousands separators, with decimal points, separated by commas"
                )

    def _read_cell(self, cell: _Cell) -> float:
        text = cell.text.translate(_TIDY).strip()
        mark: str | None
        if match := _NUMBER.fullmatch(text):
            mark = match[1] or match[2]
        elif match := _GROUPED.fullmatch(text):
            mark = match[2] or {".": ",", ",": "."}.get(match[1])
        elif text:
            raise cell.error("is not a number; write a plain one such as 1.5, or remove the row")
        else:
            raise NumeralError(
                "the cell is empty; fill it or remove the row", cell.line, cell.column
            )
        if mark and _AMBIGUOUS.fullmatch(text):
            self._doubts.setdefault(mark, cell)
        elif mark:
            self._proof = self._proof or (mark, cell)
            proven, witness = self._proof
            if mark != proven:
                raise cell.error(
                    f"goes with a decimal {_NAMES[mark]}, but {show(witness.text)} in line "
                    f"{witness.line} with a decimal {_NAMES[proven]}; use one mark throughout"
                )
        if match.re is _GROUPED:
            text = text.replace(match[1], "")
        value = float(text.replace(",", ".").lower().replace("d", "e"))
        if not math.isfinite(value):
            raise cell.error("is too large for a floating-point number")
        return value


def _read_plain(text: str, mark: str) -> np.ndarray | None:
    """The values, quickly, if every line is a plain finite number with this decimal mark."""
    if text.translate(_PLAIN_CHARACTERS).strip(mark):
        return None
    try:
        values = np.array(text.replace(",", ".").split("\n"), dtype=float)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None
