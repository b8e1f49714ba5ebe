"""The words and arrays of a legacy VTK file."""

import re

import numpy as np

from wrom_hpc.meshfiles.access import numbers_in
from wrom_hpc.reading.text import show

_TYPES = {
    "char": "i1",
    "signed_char": "i1",
    "unsigned_char": "u1",
    "short": "i2",
    "unsigned_short": "u2",
    "int": "i4",
    "unsigned_int": "u4",
    "long": "i8",
    "unsigned_long": "u8",
    "vtkidtype": "i4",
    "float": "f4",
    "double": "f8",
    **{f"vtktype{sign}int{8 * n}": f"{sign or 'i'}{n}" for sign in ("", "u") for n in (1, 2, 4, 8)},
}
_WORD = re.compile(rb"\s*+(\S{1,1024})")


class Cursor:
    """Words, and the arrays between them. Binary arrays are big-endian, and begin a line."""

    def __init__(self, content: bytes) -> None:
        self.content, self.position, self.is_binary = content, 0, False

    def line(self) -> bytes:
        start, end = self.position, self.content.find(b"\n", self.position)
        if start >= len(self.content):
            raise ValueError("it ends early")
        self.position = end + 1 or len(self.content)
        return self.content[start : self.position].strip()

    def peek(self) -> str:
        """The next word in capitals; "" at the end."""
        match = _WORD.match(self.content, self.position)
        return match[1].upper().decode("latin-1") if match else ""

    def word(self) -> str:
        match = _WORD.match(self.content, self.position)
        if match is None:
            raise ValueError("it ends early")
        self.position = match.end()
        return match[1].decode(errors="replace")

    def count(self) -> int:
        if not (word := self.word()).isdigit():
            raise ValueError(f"it has {show(word)} where a count belongs")
        return int(word)

    def _bytes(self, count: int) -> bytes:
        self.position += count
        if self.position > len(self.content):
            raise ValueError("an array ends early")
        return self.content[self.position - count : self.position]

    def _words(self, count: int) -> bytes:
        """The text of so many words. It is searched in pieces that grow with what is left."""
        start = self.position
        while count:
            stop = min(self.position + 1024 + min(32 * count, 2**24), len(self.content))
            letters = self.content[self.position : stop + 1].ljust(stop + 1 - self.position)
            blank = np.frombuffer(letters, np.uint8) <= ord(" ")
            ends = np.flatnonzero(blank[1:] & ~blank[:-1])[:count]
            if len(ends) < count and stop == len(self.content):
                raise ValueError("an array ends early")
            count -= len(ends)
            self.position = stop if count else self.position + int(ends[-1]) + 1
        return self.content[start : self.position]

    def _skip_strings(self, count: int) -> None:
        """In binary, the two highest bits tell whether a string's length has 1, 2, 4 or 8 bytes."""
        self.line()
        for _ in range(count):
            if self.is_binary:
                first = self._bytes(1)[0]
                length = bytes([first & 63]) + self._bytes((8 >> (first >> 6)) - 1)
                self._bytes(int.from_bytes(length))
            else:
                self.line()

    def array(self, kind: str, count: int, components: int = 1) -> np.ndarray | None:
        """(count * components,), or None for what is no number. Its metadata are skipped.

        Text keeps all its digits, whatever size of number the file declares.
        """
        kind, count, values = kind.lower(), count * components, None
        if kind in ("string", "utf8_string"):
            self._skip_strings(count)
        elif kind == "variant":
            for _ in range(count + 1):
                self.line()
        elif kind not in (*_TYPES, "bit"):
            raise ValueError(f"there is no type {show(kind)}")
        elif not self.is_binary:
            dtype, text = np.dtype(_TYPES.get(kind, "u1")), self._words(count)
            # Some programs write whole numbers as 1.0.
            is_whole = dtype.kind != "f" and b"." not in text
            values = numbers_in(text, int if is_whole else float)
            values = values if dtype.kind == "f" else values.astype(int, copy=False)
        elif kind == "bit":
            self.line()
            values = np.unpackbits(np.frombuffer(self._bytes(-(-count // 8)), np.uint8))[:count]
        else:
            self.line()
            dtype = np.dtype(_TYPES[kind])
            content = self._bytes(count * dtype.itemsize)
            values = np.frombuffer(content, dtype.newbyteorder(">")).astype(dtype)
        if self.peek() == "METADATA":
            self._skip_metadata(components)
        return values

    def numbers(self, kind: str, count: int, components: int = 1) -> np.ndarray:
        if (values := self.array(kind, count, components)) is None:
            raise ValueError(f"it has a {kind} where a number belongs")
        return values

    def _skip_metadata(self, components: int) -> None:
        """They end with an empty line, but a component without a name is one too."""
        self.word()
        self.line()
        while line := self.line():
            for _ in range(components * (line.upper() == b"COMPONENT_NAMES")):
                self.line()
