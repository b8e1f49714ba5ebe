"""The syntax of an input file: comments, included files, keyword lines and data lines."""

import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PureWindowsPath

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.access import content_of, referred_file
from wrom_hpc.meshfiles.contents import MeshSource
from wrom_hpc.meshfiles.legend import decoded, legible
from wrom_hpc.meshfiles.readers.abaqus.parameters import Value, parameter_values, substituted
from wrom_hpc.reading.text import show

# The options that are read, by keyword. Both may be cut short, as in "*Elset, elset=a, gen".
_OPTIONS = {
    "INCLUDE": "INPUT",
    "NODE": "NSET INPUT SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL",
    "SURFACE": "NAME TYPE COMBINE CROP",
    "PART": "NAME",
    "INSTANCE": "NAME PART",
    "PARAMETER": "",
    "EQUATION": "",
}
_SHORTENED = {name[:size]: name for name in _OPTIONS for size in range(4, len(name))}
# After a comma the next line goes on with options, unless it is data: some programs end every
# line with a comma.
_FURTHER = r"[^\n*]*=|[ \t]*(?:gen|generate|internal|unsorted|tied)[ \t]*(?:,|$)"
_HEAD = rf"(?:[^\n]*,[ \t]*\n(?={_FURTHER}))*[^\n]*"
_KEYWORD = re.compile(rf"\n[ \t]*\*({_HEAD})", re.I | re.M)
_COMMENT = re.compile(r"\n[ \t]*\*\*[^\n]*")
_FIELD = re.compile(r'(?:"[^"]*"|[^,])*')
_WORD = re.compile(r'(?:"[^"]*"|\S)+')


def folded(name: str) -> str:
    """A name as Abaqus compares it. A letter after a byte of a code page may be half a sign."""
    if name.isascii():
        return name.upper()
    return re.sub("(?<![\udc80-\udcff])[a-z]", lambda letter: letter[0].upper(), name)


def quoted(name: str) -> str:
    """A name of the file, for a message."""
    return show(legible(name))


def _fields(line: str) -> list[str]:
    """What the commas of a line separate, except those within quotes."""
    if '"' not in line:
        return line.split(",")
    fields, position = [], 0
    while position <= len(line) and (match := _FIELD.match(line, position)):
        fields.append(match[0])
        position = match.end() + 1
    return fields


@dataclass(frozen=True)
class Card:
    """A keyword line and its data lines. Parameters are put in when either is first read.

    Attributes:
        keyword: in capitals, without blanks.
        title: the keyword as the file spells it, with its star.
        head: the rest of the keyword line.
    """

    keyword: str
    title: str
    head: str
    text: str = ""
    parameters: Mapping[str, Value] = field(default_factory=dict)

    @cached_property
    def options(self) -> dict[str, str]:
        known, options = _OPTIONS.get(self.keyword, "").split(), {}
        for item in _fields(substituted(self.head, self.parameters)):
            key, _, value = item.partition("=")
            key = "".join(key.split()).upper()
            fitting = [each for each in known if each.startswith(key)]
            options[fitting[0] if key and len(fitting) == 1 else key] = value.strip().strip('"')
        return options

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise InputError(f"its {self.title} lacks the option {option}=; add it")
        return self.options[option]

    @cached_property
    def data(self) -> str:
        return substituted(self.text, self.parameters).strip()

    @cached_property
    def rows(self) -> list[list[str]]:
        """The fields of each line, with "" for a blank one. Names keep their quotes."""
        rows = []
        for line in filter(str.strip, self.data.split("\n")):
            row = [word for each in _fields(line) for word in _WORD.findall(each) or [""]]
            while row and not row[-1]:
                row.pop()
            rows.append(row)
        return rows

    def number(self, word: str) -> float:
        """A blank field is 0."""
        try:
            return float(word.upper().replace("D", "E") or 0)
        except ValueError:
            raise InputError(
                f"its {self.title} has {quoted(word)} where a number belongs; correct it"
            ) from None

    def table(self, kind: type, joined: bool = False) -> np.ndarray | None:
        """The data at once, if every line has as many numbers; else None.

        `joined`: a line that ends with a comma goes on in the next.
        """
        text = re.sub(r",[ \t]*(\n|\Z)", r"," if joined else r"\1", self.data).removesuffix(",")
        try:
            return np.loadtxt(io.StringIO(text), kind, comments=None, delimiter=",", ndmin=2)
        except ValueError:
            return None


def _card(head: str, text: str = "", parameters: Mapping[str, Value] | None = None) -> Card:
    title, _, options = head.partition(",")
    keyword = "".join(title.split()).upper()
    keyword = _SHORTENED.get(keyword, keyword)
    return Card(
        keyword,
        f"*{legible(title.strip())}",
        options,
        text,
        {} if parameters is None else parameters,
    )


def _text(chain: list[Path], included: list[Path]) -> str:
    """The last file of a chain of includes, with its own, after a line end and without comments.

    Abaqus seeks a file from the folder of the job; other programs from that of the including file.
    """

    def expanded(match: re.Match[str]) -> str:
        if "inp" not in match[1].lower():
            return match[0]
        card = _card(match[1])
        if card.keyword not in ("INCLUDE", "NODE", "ELEMENT") or "INPUT" not in card.options:
            return match[0]
        name = card.required("INPUT")
        other = referred_file(name, chain[0].parent, chain[-1].parent)
        if other and any(map(other.samefile, chain)):
            other = referred_file(name, chain[-1].parent) or other
        if other is None or any(map(other.samefile, chain)):
            trouble = "includes itself" if other else "is missing; put it beside it"
            shown = quoted(PureWindowsPath(name).name if other else name)
            raise InputError(f"the file {shown}, which it includes, {trouble}")
        included.append(other)
        return match[0] * (card.keyword != "INCLUDE") + _text([*chain, other], included)

    content = content_of(chain[-1]).removeprefix(b"\xef\xbb\xbf").rstrip(b"\x1a")
    if content.endswith(b"\0" * 8):  # what a crash or an interrupted copy leaves
        raise ValueError(f"{chain[-1].name} ends in zero bytes")
    text = content.decode("ascii", "surrogateescape").replace("\r\n", "\n").replace("\r", "\n")
    return _KEYWORD.sub(expanded, _COMMENT.sub("", "\n" + text))


def included_files(source: MeshSource) -> list[Path]:
    _text([source.path], included := list[Path]())
    return included


def cards_of(path: Path) -> list[Card]:
    text = _text([path], [])
    parts = _KEYWORD.split(
        text if text.isascii() else decoded(text.encode(errors="surrogateescape"))
    )
    parameters: dict[str, Value] = {}
    cards = [_card(*pair, parameters) for pair in zip(parts[1::2], parts[2::2], strict=True)]
    parameters |= parameter_values(card.text for card in cards if card.keyword == "PARAMETER")
    for card in cards:
        if card.keyword == "INCLUDE":
            card.required("INPUT")
    return cards
