"""*Surface: sides of elements, nodes, and what is combined from other surfaces."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.readers.abaqus.assembly import Scope
from wrom_hpc.meshfiles.readers.abaqus.cards import Card, folded, quoted
from wrom_hpc.meshfiles.readers.abaqus.model import Key, Model
from wrom_hpc.meshfiles.shapes import Shape
from wrom_hpc.meshfiles.sides import among, by_width, keys_of
from wrom_hpc.scrambling import set_keys


@dataclass
class Surface:
    """Blocks of `facets` (m, corners), or of `nodes` (n, 1); or else what makes it `unusable`."""

    scope: Scope
    name: str
    facets: list[np.ndarray] = field(default_factory=list)
    nodes: list[np.ndarray] = field(default_factory=list)
    unusable: str = ""


def surfaces_of(model: Model) -> dict[Key, Surface]:
    """Those that are combined from others come last, wherever the file has them."""
    surfaces: dict[Key, Surface] = {}
    cards = [(scope, card) for scope, card in model.cards if card.keyword == "SURFACE"]
    for scope, card in sorted(cards, key=lambda pair: "COMBINE" in pair[1].options):
        name, kind = card.required("NAME"), card.options.get("TYPE", "ELEMENT").upper()
        surface = surfaces.setdefault((scope.offset, folded(name)), Surface(scope, name))
        if "COMBINE" in card.options:
            words = [word for row in card.rows for word in row if word]
            operands = [surface_called(model, surfaces, word, scope) for word in words]
            _combine(surface, card.required("COMBINE").upper(), operands)
        elif "CROP" in card.options:
            surface.unusable = "a cropped surface"
        elif "ELEMENT".startswith(kind):
            _add_sides(surface, model, card)
        elif "NODE".startswith(kind):
            surface.nodes += [model.members("NSET", r[0], scope)[:, None] for r in card.rows if r]
        else:
            surface.unusable = f"a surface of the type {quoted(kind)}"
    return surfaces


def surface_called(model: Model, surfaces: dict[Key, Surface], word: str, scope: Scope) -> Surface:
    if (surface := model.find(surfaces, word, scope)) is None:
        raise InputError(f"it uses the surface {quoted(word)}, which it does not define")
    return surface


def _add_sides(surface: Surface, model: Model, card: Card) -> None:
    """Without a side, the elements' free sides count; without elements, those of all."""
    by_side = defaultdict(list)
    for word, side, *_ in ([*row, "", ""] for row in card.rows or [[]]):
        if word:
            by_side[side.upper()].append(model.members("ELSET", word, surface.scope))
        elif surface.scope.name:
            by_side[side.upper()].append(model.elements_of(surface.scope))
        else:
            by_side[side.upper()] += [each.numbers for each in model.elements]
    for side, members in by_side.items():
        for shape, corners in model.chosen(np.concatenate([np.zeros(0, dtype=int), *members])):
            if shape.dimension == model.dimension:
                surface.facets += _sides(model, shape, corners, side, surface)
            elif shape.dimension == model.dimension - 1 and not side.startswith("E"):
                surface.facets.append(corners)
    if not surface.facets and not surface.unusable:
        surface.unusable = "a surface without sides of cells"


def _sides(
    model: Model, shape: Shape, corners: np.ndarray, side: str, surface: Surface
) -> list[np.ndarray]:
    if side in ("", "EDGE"):
        return model.sides.outer_among(corners[:, each] for each in shape.sides)
    if not side[1:].isdecimal():  # such as SPOS, the face of a shell
        return []
    if not 0 < int(side[1:]) <= len(shape.sides):
        raise InputError(
            f"its surface {quoted(surface.name)} has the side {int(side[1:])} of "
            f"{shape.plural}, which have only {len(shape.sides)}; correct it"
        )
    return [corners[:, shape.sides[int(side[1:]) - 1]]]


def _combine(surface: Surface, operation: str, operands: list[Surface]) -> None:
    if operation != "UNION" and (
        len(operands) != 2 or operation not in ("INTERSECTION", "DIFFERENCE")
    ):
        raise InputError(
            f"its surface {quoted(surface.name)} must be a UNION, or an INTERSECTION or a "
            "DIFFERENCE of two surfaces"
        )

    def combined(blocks: list[list[np.ndarray]]) -> list[np.ndarray]:
        if operation == "UNION":
            return [block for each in blocks for block in each]
        keys, keeps = keys_of(by_width(blocks[1])), operation == "INTERSECTION"
        return [each[among(set_keys(each), keys) == keeps] for each in by_width(blocks[0])]

    surface.facets = by_width(combined([each.facets for each in operands]))
    surface.nodes = by_width(combined([each.nodes for each in operands]))
    if unusable := [each.unusable for each in operands if each.unusable]:
        surface.unusable = f"made from {unusable[0]}"
