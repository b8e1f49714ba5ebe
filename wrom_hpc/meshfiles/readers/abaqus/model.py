"""The nodes, elements and sets of an input file, by numbers that differ between instances."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.access import numbers_in
from wrom_hpc.meshfiles.readers.abaqus.assembly import MODEL, STRIDE, Scope, from_system
from wrom_hpc.meshfiles.readers.abaqus.cards import Card, folded, quoted
from wrom_hpc.meshfiles.readers.abaqus.tables import (
    ElementType,
    element_table,
    element_type,
    node_table,
)
from wrom_hpc.meshfiles.shapes import LINE, Shape
from wrom_hpc.meshfiles.sides import Sides, among

# These make nodes or elements that the file does not list, or move those that it does.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "PARAMETERSHAPEVARIATION")
_NONE = np.zeros(0, dtype=int)

# The offset of a scope, and a folded name.
Key = tuple[int, str]
Item = TypeVar("Item")


@dataclass(frozen=True)
class Elements:
    """All those of one type, in the order of their `numbers`, with their `nodes` (m, nodes)."""

    kind: ElementType
    numbers: np.ndarray
    nodes: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : self.kind.shape.corners]


@dataclass
class Set:
    """Nodes or elements. Only a set that `is_public` makes a group."""

    scope: Scope
    name: str
    is_public: bool = False
    parts: list[np.ndarray] = field(default_factory=list)

    @property
    def members(self) -> np.ndarray:
        if len(self.parts) != 1:
            self.parts = [np.unique(np.concatenate([_NONE, *self.parts]))]
        return self.parts[0]


class Model:
    """First all nodes and elements are read, since a set may come before its members.

    Attributes:
        numbers, points: of the nodes, sorted. Of a node that is defined twice, the last counts.
        sets: by "NSET" or "ELSET".
    """

    def __init__(self, cards: list[tuple[Scope, Card]]) -> None:
        self.cards = cards
        self.scopes = {folded(scope.name): scope for scope, _ in cards} | {"": MODEL}
        self.sets: dict[str, dict[Key, Set]] = {"NSET": {}, "ELSET": {}}
        nodes, tables, defined = [(_NONE, np.zeros((0, 3)))], defaultdict(list), {}
        systems: dict[int, Card] = {}
        for place, (scope, card) in enumerate(cards):
            if card.keyword in _GENERATORS:
                raise InputError(f"its {card.title} does not list its result; write it out in full")
            if card.keyword == "SYSTEM":
                systems[scope.offset] = card
            elif card.keyword == "NODE" and card.data:
                table = node_table(card)
                defined[place] = table[:, 0].astype(int) + scope.offset
                points = from_system(table[:, 1:], systems.get(scope.offset))
                nodes.append((defined[place], scope.placed(points)))
            elif card.keyword == "ELEMENT" and (kind := element_type(card)) and card.data:
                tables[kind].append(table := element_table(card, kind) + scope.offset)
                defined[place] = table[:, 0]
        numbers, points = (np.concatenate(each)[::-1] for each in zip(*nodes, strict=True))
        self.numbers, last = np.unique(numbers, return_index=True)
        self.points = points[last]
        self.elements = _ordered(tables)
        for place, (scope, card) in enumerate(cards):
            if card.keyword in ("NODE", "ELEMENT"):
                family = "NSET" if card.keyword == "NODE" else "ELSET"
                self._keep(family, scope, card, defined.get(place, _NONE))
            elif card.keyword in self.sets:
                card.required(card.keyword)
                self._keep(card.keyword, scope, card, self._listed(scope, card))

    @cached_property
    def dimension(self) -> int:
        return max((each.kind.shape.dimension for each in self.elements), default=0)

    @cached_property
    def sides(self) -> Sides:
        """Those of the cells, before any tie joins them."""
        cells = (each for each in self.elements if each.kind.shape.dimension == self.dimension)
        return Sides((each.kind.shape, each.corners) for each in cells)

    @cached_property
    def _element_numbers(self) -> np.ndarray:
        return np.sort(np.concatenate([_NONE, *(each.numbers for each in self.elements)]))

    def _range(self, family: str, scope: Scope, first: int, last: int) -> np.ndarray:
        """The nodes or elements that exist between two of a scope's numbers."""
        numbers = self.numbers if family == "NSET" else self._element_numbers
        ends = [scope.offset + min(max(each, 0), STRIDE) for each in (first, last + 1)]
        return numbers[slice(*numbers.searchsorted(ends))]

    def elements_of(self, scope: Scope) -> np.ndarray:
        return self._range("ELSET", scope, 0, STRIDE)

    def chosen(self, members: np.ndarray) -> Iterator[tuple[Shape, np.ndarray]]:
        """The corners of the elements with some numbers."""
        for each in self.elements:
            if len(own := members[among(members, each.numbers)]):
                yield each.kind.shape, each.corners[each.numbers.searchsorted(own)]

    def _readings(self, word: str, scope: Scope) -> Iterator[tuple[Scope, str]]:
        """The scopes and names that a word may mean. Its dots may be a name's own."""
        name = folded(word.replace('"', ""))
        yield from ((scope, name), (MODEL, name))
        dots = [match.start() for match in re.finditer(r"\.", name)]
        for start in 0, *(dot + 1 for dot in dots[:1]):  # the assembly's name may come first
            for dot in dots:
                if dot > start and (owner := self.scopes.get(name[start:dot])):
                    yield owner, name[dot + 1 :]

    def find(self, table: Mapping[Key, Item], word: str, scope: Scope) -> Item | None:
        keys = ((owner.offset, name) for owner, name in self._readings(word, scope))
        return next((table[key] for key in keys if key in table), None)

    def members(self, family: str, word: str, scope: Scope) -> np.ndarray:
        """The numbers for a number or for the name of a set, either perhaps after an instance."""
        if word.isdecimal():
            return np.array([int(word) + scope.offset])
        found = self.find(self.sets[family], word, scope)
        for owner, name in self._readings(word, scope):
            if name.isdecimal() and not (found and ('"' in word or found.scope is not owner)):
                return np.array([int(name) + owner.offset])
        if found is None:
            raise InputError(f"it uses the set {quoted(word)} before defining it")
        return found.members

    def _keep(self, family: str, scope: Scope, card: Card, members: np.ndarray) -> None:
        if name := card.options.get(family):
            own = self.sets[family].setdefault((scope.offset, folded(name)), Set(scope, name))
            own.parts.append(members)
            own.is_public |= "INTERNAL" not in card.options

    def _listed(self, scope: Scope, card: Card) -> np.ndarray:
        family, parts = card.keyword, [_NONE]
        if instance := card.options.get("INSTANCE"):
            if folded(instance) not in self.scopes:
                raise InputError(f"a set is on the instance {quoted(instance)}, which it lacks")
            scope = self.scopes[folded(instance)]
        if family == "NSET" and "ELSET" in card.options:
            name = f'"{card.required("ELSET")}"'
            parts += [each.ravel() for _, each in self.chosen(self.members("ELSET", name, scope))]
        elif "GENERATE" in card.options:
            for row in filter(None, card.rows):
                first, last, step = (int(card.number(each)) for each in [*row, "", ""][:3])
                own = self._range(family, scope, first, last or first)
                parts.append(own[(own - scope.offset - first) % (step or 1) == 0])
        elif not re.search(r"[^\d\s,]", card.data):
            return np.unique(numbers_in(card.data.replace(",", " "), int)) + scope.offset
        else:
            parts += [
                self.members(family, word, scope) for row in card.rows for word in row if word
            ]
        return np.unique(np.concatenate(parts))


def _ordered(tables: Mapping[ElementType, list[np.ndarray]]) -> list[Elements]:
    """Each element once, with its corners first."""
    found = []
    for kind, parts in tables.items():
        table = np.concatenate(parts)
        table = table[np.argsort(table[:, 0], kind="stable")]
        table = table[np.r_[True, (table[1:] != table[:-1]).any(axis=1)]]
        found.append(Elements(kind, np.ascontiguousarray(table[:, 0]), table[:, 1:]))
    numbers = np.sort(np.concatenate([_NONE, *(each.numbers for each in found)]))
    if len(twice := numbers[1:][numbers[1:] == numbers[:-1]]):
        raise InputError(
            f"it defines element {twice[0] % STRIDE} twice, in different ways; keep one, or give "
            "the other a number of its own"
        )
    for each in found:
        if each.kind.shape == LINE and each.kind.nodes == 3:
            # Abaqus lists an end, the middle and an end; meshio puts the middle last.
            corners = [own.corners.ravel() for own in found if own.kind.shape != LINE]
            turned = ~np.isin(each.nodes[:, 1], np.concatenate([_NONE, *corners]))
            each.nodes[turned] = each.nodes[turned][:, [0, 2, 1]]
    return found
