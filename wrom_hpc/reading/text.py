"""Reading users' text files, and quoting their words in messages."""

import codecs
import difflib
import json
from collections.abc import Iterable
from pathlib import Path

from wrom_hpc.errors import InputError

MAX_BYTES = 2**30
_SHOWN_CHARACTERS = 80

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV or plain text",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x89HDF": "an HDF5 file, not text; check the order of the arguments",
    b"\x1f\x8b": "compressed; unpack it with gunzip",
}


def read_text(path: str | Path, *, limit: int = MAX_BYTES, legacy: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file of at most `limit` bytes, with "\\n" line ends.

    With `legacy`, bytes of an unknown code page become U+FFFD rather than an error. That suits
    files of which only the ASCII parts count.
    """
    content = _read_bytes(Path(path), limit)
    for signature, description in _BINARY_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"{path}: this file is {description}")
    encoding = _encoding(content)
    try:
        text = content.decode(encoding, "replace" if legacy and encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}: line {line}: byte 0x{content[error.start]:02x} is not {encoding.upper()}; "
            "save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file; save it as UTF-8 text")
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        too_large = path.stat().st_size > limit
        content = bytearray()
        with path.open("rb") as stream:
            # A pipe has no size, so count while reading too.
            while not too_large and (chunk := stream.read(2**20)):
                content += chunk
                too_large = len(content) > limit
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if too_large:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MiB for such a file")
    return bytes(content)


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    start = content[:400]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def show(value: object) -> str:
    """A user's value as a study file would spell it, shortened and safe to print."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    return text if len(text) <= _SHOWN_CHARACTERS else text[: _SHOWN_CHARACTERS - 3] + "..."


def listing(words: Iterable[object], most: int = 12) -> str:
    """The first few words, quoted and separated by commas."""
    shown = [show(word) for word in words]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """'; did you mean "..."?' for the choice that is close to `word`, or "" if none is."""
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word[:_SHOWN_CHARACTERS].casefold(), folded, n=1, cutoff=0.7)
    return f"; did you mean {show(folded[close[0]])}?" if close else ""


def show_point(point: Iterable[float]) -> str:
    """Coordinates for a message."""
    texts = (format(value, ".6g" if abs(value) < 1e4 else ".10g") for value in point)
    return f"({', '.join(texts)})"
