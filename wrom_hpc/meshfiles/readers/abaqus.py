"""Abaqus input files: flat, or with parts and instances. Element sets, node sets and surfaces."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.meshfiles.shapes import SHAPES, Shape, unsupported
from wrom_hpc.reading.text import show

_FAMILIES = (
    (3, r"(?:DCC|DC|AC|EMC|C|F)3D(\d+)"),
    (2, r"(?:(?:DCC|DC|AC)2D|(?:DCC|DC|C)AX|CPEG|CPE|CPS|DS|S|STRI|(?:SFM|M|R)3D)(27|\d)"),
    (1, r"(?:T[23]D|(?:DCC|DC)1D|R2D)(\d)"),
)
_BEAMS = {"B21": 2, "B22": 3, "B23": 2, "B31": 2, "B32": 3, "B33": 2}
_BODILESS = ("MASS", "HEATCAP", "ROTARYI", "SPRING", "DASHPOT", "CONN", "DCOUP", "GAP")
# These make nodes or elements that the file does not list, or move those that it does.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_INCLUDE = re.compile(r"^[ \t]*\*include[ \t]*,[ \t]*input[ \t]*=([^\n,]*)[^\n]*", re.I | re.M)
_KEYWORD = re.compile(r"^[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[^\n*]*=))*[^\n]*)", re.M)
_DEEPEST = 8
# An instance's numbers are those of its part plus a multiple of this.
_STRIDE = 10**10


@dataclass(frozen=True)
class _Card:
    keyword: str
    options: dict[str, str]
    data: str

    def rows(self) -> list[list[str]]:
        lines = (re.findall(r'"[^"]*"|[^,\s]+', line) for line in self.data.splitlines())
        return [[word.strip('"') for word in line] for line in lines if line]

    def numbers(self, kind: type) -> np.ndarray:
        return np.fromstring(self.data.upper().replace("D", "E").replace(",", " "), kind, sep=" ")


def _text(path: Path, included: list[Path], depth: int = 0) -> str:
    def expand(match: re.Match[str]) -> str:
        other = path.parent / match[1].strip().strip('"')
        if depth == _DEEPEST or not other.is_file():
            trouble = "includes itself" if other.is_file() else "is missing; put it beside it"
            raise InputError(f"the file {show(other.name)}, which it includes, {trouble}")
        included.append(other)
        return _text(other, included, depth + 1)

    text = path.read_text(encoding="utf-8-sig", errors="replace")
    return _INCLUDE.sub(expand, re.sub(r"^[ \t]*\*\*[^\n]*\n?", "", text, flags=re.M))


def included_files(source: MeshSource) -> list[Path]:
    _text(source.path, included := list[Path]())
    return included


def _cards(text: str) -> Iterator[_Card]:
    parts = _KEYWORD.split(text)
    for head, data in zip(parts[1::2], parts[2::2], strict=True):
        keyword, *items = head.split(",")
        pairs = (item.partition("=") for item in items)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield _Card(keyword.replace(" ", "").upper(), options, data)


def _element(name: str) -> tuple[Shape, int]:
    kind = (1, _BEAMS[name[:3]]) if name[:3] in _BEAMS else None
    for dimension, pattern in _FAMILIES:
        if match := re.match(pattern, name):
            kind = dimension, int(match[1])
    for shape in SHAPES[::-1]:  # 15 nodes make a prism
        if kind and kind[0] == shape.dimension and kind[1] in (shape.corners, *shape.second_order):
            return shape, kind[1]
    raise unsupported(f"elements of the type {show(name)}")


def _placed(points: np.ndarray, placement: list[list[str]]) -> np.ndarray:
    """An instance's nodes: shifted by the first line, and turned about the second's axis."""
    from scipy.spatial.transform import Rotation

    shift, turn = (np.array(row, dtype=float) for row in [*placement, [], []][:2])
    points = points + np.pad(shift, (0, 3 - len(shift)))
    if len(turn):
        axis = (turn[3:6] - turn[:3]) / np.linalg.norm(turn[3:6] - turn[:3])
        points = Rotation.from_rotvec(turn[6] * axis, True).apply(points - turn[:3]) + turn[:3]
    return points


@dataclass
class _Model:
    """Sets are kept by keyword and upper-case name, as "INSTANCE.NAME" within an instance."""

    mesh: Contents = field(default_factory=Contents)
    blocks: list[tuple[Shape, np.ndarray]] = field(default_factory=list)
    sets: dict[tuple[str, str], list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    titles: dict[tuple[str, str], str] = field(default_factory=dict)
    surfaces: list[tuple[str, np.ndarray, str]] = field(default_factory=list)
    offsets: dict[str, int] = field(default_factory=lambda: {"": 0})

    def _members(self, kind: str, word: str, instance: str) -> np.ndarray:
        owner, _, last = word.upper().rpartition(".")
        if last.isdigit():
            return np.array([int(last) + self.offsets[owner or instance]])
        for name in (f"{instance}.{word.upper()}", word.upper()):
            if (kind, name) in self.sets:
                return np.concatenate(self.sets[kind, name])
        raise InputError(f"it uses the set {show(word)} before defining it")

    def keep(self, kind: str, card: _Card, instance: str, members: np.ndarray) -> None:
        if name := card.options.get(kind):
            key = kind, f"{instance}.{name}".removeprefix(".").upper()
            self.sets[key].append(members)
            if "INTERNAL" not in card.options:
                self.titles.setdefault(key, name)

    def take(self, card: _Card, instance: str = "", placement: _Card | None = None) -> None:
        kind, offset, rows = card.keyword, self.offsets[instance], card.rows
        if kind in _GENERATORS or (kind == "SYSTEM" and rows()) or "INPUT" in card.options:
            if kind in (*_GENERATORS, "SYSTEM", "NODE", "ELEMENT"):
                raise InputError(f"its *{kind} does not list its result; write it out in full")
        elif kind == "NODE" and card.data.strip():
            if card.options.get("SYSTEM", "R").upper() != "R":
                raise InputError("its nodes are not in Cartesian coordinates; write them so")
            table = _node_table(card)
            numbers, points = table[:, 0].astype(int) + offset, table[:, 1:4]
            self.mesh.add_nodes(_placed(points, placement.rows()) if placement else points, numbers)
            self.keep("NSET", card, instance, numbers)
        elif kind == "ELEMENT" and not (name := card.options["TYPE"].upper()).startswith(_BODILESS):
            shape, nodes = _element(name)
            if "AX" in name:
                self.mesh.doubts.append(
                    "its elements are axisymmetric, but are taken as plane; unless you have, "
                    "multiply problem.conductivity and all other data by the radius x"
                )
            self.blocks.append((shape, table := card.numbers(int).reshape(-1, 1 + nodes) + offset))
            self.keep("ELSET", card, instance, table[:, 0])
        elif kind == "ELEMENT":
            self.keep("ELSET", card, instance, np.zeros(0, dtype=int))
        elif kind in ("NSET", "ELSET"):
            self.keep(kind, card, instance, self._listed(card, instance))
        elif kind == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for word, side, *_ in ([*row, ""] for row in rows()):
                members = self._members("ELSET", word, instance)
                self.surfaces.append((card.options["NAME"], members, side.upper()))
        elif kind == "SURFACE" and card.options["TYPE"].upper() == "NODE":
            alias = _Card("NSET", {"NSET": card.options["NAME"]}, "")
            for word, *_ in rows():
                self.keep("NSET", alias, instance, self._members("NSET", word, instance))

    def _listed(self, card: _Card, instance: str) -> np.ndarray:
        owner, parts = card.options.get("INSTANCE", instance).upper(), [np.zeros(0, dtype=int)]
        if card.keyword == "NSET" and "ELSET" in card.options:
            members = self._members("ELSET", card.options["ELSET"], owner)
            parts += [table[np.isin(table[:, 0], members), 1:].ravel() for _, table in self.blocks]
        elif "GENERATE" in card.options:
            for first, last, step, *_ in ([*map(int, row), 1] for row in card.rows()):
                parts.append(np.arange(first, last + 1, step) + self.offsets[owner])
        elif not re.search(r"[^\d\s,]", card.data):
            parts.append(card.numbers(int) + self.offsets[owner] if card.rows() else parts[0])
        else:
            parts += [self._members(card.keyword, w, owner) for row in card.rows() for w in row]
        return np.concatenate(parts)

    def groups(self, kind: str) -> dict[str, np.ndarray]:
        """The sets by name. Those that have one name in several instances are joined."""
        joined, spellings = defaultdict[str, list[np.ndarray]](list), dict[str, str]()
        for key, title in self.titles.items():
            if key[0] == kind:
                joined[spellings.setdefault(title.upper(), title)] += self.sets[key]
        return {title: np.concatenate(parts) for title, parts in joined.items()}


def _node_table(card: _Card) -> np.ndarray:
    """Rows of a number and three coordinates, of which a line may leave out the last."""
    lines = card.data.strip().splitlines()
    values, width = card.numbers(float), len(_Card("", {}, lines[0]).rows()[0])
    if len(values) == width * len(lines) and width >= 3:
        return np.pad(values.reshape(-1, width), [(0, 0), (0, 1)])[:, :4]
    rows = _Card("", {}, card.data.upper().replace("D", "E")).rows()
    return np.array([[*row, 0, 0][:4] for row in rows], dtype=float)


def _assembled(cards: Iterator[_Card]) -> _Model:
    model, parts = _Model(), dict[str, list[_Card]]()
    for card in cards:
        if card.keyword not in ("PART", "INSTANCE"):
            model.take(card)
            continue
        name, own = card.options["NAME"].upper(), []
        while (inner := next(cards, None)) and inner.keyword != f"END{card.keyword}":
            own.append(inner)
        if card.keyword == "PART":
            parts[name] = own
            continue
        model.offsets[name] = _STRIDE * len(model.offsets)
        own = parts[card.options["PART"].upper()] + own
        for inner in own:
            model.take(inner, name, card)
        tables = [
            table[:, 0] for _, table in model.blocks if table[:, 0].min() > model.offsets[name]
        ]
        if tables:
            whole = _Card("ELSET", {"ELSET": card.options["NAME"]}, "")
            model.keep("ELSET", whole, "", np.concatenate(tables))
    if len(model.offsets) == 1:  # parts without an assembly
        for name, own in parts.items():
            model.offsets[name] = _STRIDE * len(model.offsets)
            for inner in own:
                model.take(inner, name)
    return model


def read_abaqus(source: MeshSource) -> Contents:
    model = _assembled(_cards(_text(source.path, [])))
    mesh = model.mesh
    for shape, table in model.blocks:
        mesh.add(shape, table[:, 1:])
    dimension = mesh.dimension

    def chosen(members: np.ndarray) -> Iterator[tuple[Shape, np.ndarray]]:
        for shape, table in model.blocks:
            if len(rows := table[np.isin(table[:, 0], members), 1 : 1 + shape.corners]):
                yield shape, rows

    for name, members in model.groups("ELSET").items():
        for shape, rows in chosen(members):
            mesh.add(shape, rows, mesh.named(shape.dimension, name))
    for name, members, side in model.surfaces:
        tag = mesh.named(dimension - 1, name)
        for shape, rows in chosen(members):
            if shape.dimension < dimension:
                mesh.add(shape, rows, tag)
            elif side[1:].isdigit():
                mesh.add_sides(shape, rows, [int(side[1:]) - 1], tag)
            elif not side:
                mesh.add_sides(shape, rows, range(len(shape.sides)), tag)
                mesh.outer_only.add(tag)
    for name, members in model.groups("NSET").items():
        mesh.add_node_set(name, members)
    return mesh
