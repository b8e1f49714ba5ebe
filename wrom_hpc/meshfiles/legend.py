"""What a mesh file says beyond its numbers: the names of its groups, and what it leaves open."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

from wrom_hpc.meshfiles.geometry import Plane
from wrom_hpc.reading.text import show

# The tag of what is in no group, as in Gmsh's files.
UNTAGGED = 0
# Groups that have only a name get tags from here on, which no message shows.
FIRST_HIDDEN_TAG = 1_000_000_000
JOINING = "in your mesher, so that they share their nodes"

# A dimension and a tag.
Group = tuple[int, int]


@dataclass(frozen=True)
class OtherGroup:
    """A group of the file that holds neither cells nor their sides.

    Attributes:
        label: for a message.
        keys: by which a study might name it.
        kind: what it is, such as "a group of points".
        size: what it holds, such as "1 point at (3, 7)"; or nothing.
    """

    label: str
    keys: tuple[str, ...]
    kind: str
    size: str = ""


@dataclass(frozen=True)
class Legend:
    """What a file says about its mesh beyond the numbers.

    Attributes:
        names: of the groups; None if the format has none.
        plane: that of a 2-D mesh, unless it is z = 0.
        undecided, doubts, aliases, joining, named_gaps: as in `Contents`.
    """

    names: dict[Group, str] | None = None
    plane: Plane | None = None
    undecided: dict[int, str] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    aliases: dict[Group, list[str]] = field(default_factory=dict)
    others: tuple[OtherGroup, ...] = ()
    joining: str = JOINING
    named_gaps: tuple[int, ...] = ()

    def keys(self, dimension: int, tag: int) -> tuple[str, ...]:
        """All that a study may call a group."""
        name = (self.names or {}).get((dimension, tag))
        names = [] if name is None else [name]
        return str(tag), *names, *self.aliases.get((dimension, tag), ())

    def describe(self, dimension: int, tag: int) -> str:
        """A group, for a message."""
        if (name := (self.names or {}).get((dimension, tag))) is None:
            return f"{tag} (those in no group)" if tag == UNTAGGED else str(tag)
        if tag < FIRST_HIDDEN_TAG:
            return f"{show(name)} ({tag})"
        numbers = filter(str.isdigit, self.aliases.get((dimension, tag), ()))
        return show(name) + "".join(f" ({number})" for number in numbers)


def decoded(content: bytes) -> str:
    """A file's text. Unless it is UTF-8, its bytes are kept, so that names stay different."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("ascii", "surrogateescape")


def legible(name: str) -> str:
    """A `decoded` name that can be printed and typed.

    No format says which code page it has. High bytes among small letters, as in "Größe", are taken
    for Western ones, and others for GBK.
    """
    if not re.search("[\udc80-\udcff]", name):
        return name
    content = name.encode(errors="surrogateescape")
    is_western = re.search(rb"[a-z][\x80-\xff]|(?<![\x80-\xff])[\x80-\xff][a-z]", content)
    for code_page in ("utf-8", "cp1252", "gbk") if is_western else ("gbk", "cp1252"):
        with suppress(UnicodeDecodeError):
            return content.decode(code_page)
    return content.decode("ascii", "backslashreplace")


def spelled(
    names: dict[Group, str], aliases: dict[Group, list[str]]
) -> tuple[dict[Group, str], dict[Group, list[str]]]:
    """Both made `legible`. A name also goes by what a UTF-8 terminal shows of it."""
    further = {group: [*map(legible, own)] for group, own in aliases.items()}
    for group, name in names.items():
        if (shown := name.encode(errors="surrogateescape").decode(errors="replace")) != name:
            further.setdefault(group, []).append(shown)
    return {group: legible(name) for group, name in names.items()}, further
