"""The data lines of *Node and *Element, and Abaqus's types of elements."""

import re
from dataclasses import dataclass

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.legend import legible
from wrom_hpc.meshfiles.readers.abaqus.cards import Card, quoted
from wrom_hpc.meshfiles.shapes import LINE, SHAPES, Shape, unsupported

# A dimension, and the names of types, in which the group is the number of nodes.
_FAMILIES = (
    (3, r"(?:(?:DCC|DC|AC|EMC|EC|QEC|C|F|Q)3D|D?SC|CSS)(\d+)"),
    (2, r"(?:(?:DCC|DC|AC|EMC|FC)2D|(?:DCC|DC|AC|CG|C)AX|CPEG|CPE|CPS|DS|S|STRI)(\d)"),
    (2, r"(?:SFM|M|R)3D(\d)"),
    (1, r"(?:T[23]D|(?:DCC|DC|AC)1D|R2D|RAX|RB[23]D)(\d)"),
)
# Beams and axisymmetric shells count their order, and so have a node more.
_BY_ORDER = re.compile(r"(?:(?P<beam>(?:B|PIPE|ELBOW)[23])|(?:DS|S|SFM|SFMG|M|MG)AX)([123])")
_BODILESS = ("MASS", "HEATCAP", "ROTARYI", "SPRING", "DASHPOT", "CONN", "DCOUP", "GAP", "DGAP")


@dataclass(frozen=True)
class ElementType:
    """`spare` nodes may follow its own: the one that orients a beam."""

    name: str
    shape: Shape
    nodes: int
    spare: int = 0

    @property
    def is_rigid(self) -> bool:
        return self.name.startswith("R")


def element_type(card: Card) -> ElementType | None:
    """None for springs, masses and the like, which have no extent."""
    if (name := legible(card.required("TYPE")).upper()).startswith(_BODILESS):
        return None
    if match := _BY_ORDER.match(name):
        return ElementType(name, LINE, 2 + (match[2] == "2"), int(bool(match["beam"])))
    for dimension, pattern in _FAMILIES:
        if match := re.match(pattern, name):
            nodes = int(match[1])
            for shape in SHAPES[::-1]:  # 15 nodes make a prism
                if shape.dimension == dimension and nodes in (shape.corners, *shape.second_order):
                    return ElementType(name, shape, nodes)
    raise unsupported(f"elements of the type {quoted(name)}")


def node_table(card: Card) -> np.ndarray:
    """Rows of a number and three coordinates. Those that a line leaves out are 0."""
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise InputError("its nodes are not in Cartesian coordinates; write them so")
    if (table := card.table(float)) is not None:
        return np.pad(table, [(0, 0), (0, 3)])[:, :4]
    return np.array([[*map(card.number, row[:4]), 0, 0, 0][:4] for row in card.rows if row])


def element_table(card: Card, kind: ElementType) -> np.ndarray:
    """Rows of a number and the nodes. An element may go on over several lines."""
    width = 1 + kind.nodes
    for joined in False, True:
        if (table := card.table(int, joined)) is not None and table.shape[1] == width:
            return table
    rows, row = [], list[str]()
    for line in card.rows:
        row = row + line
        if len(row) > width + kind.spare or (len(row) >= width and "" in row[:width]):
            raise InputError(
                f"element {card.number(row[0]):.0f} does not have the {kind.nodes} nodes of a "
                f"{kind.name}; correct its line, or the type"
            )
        if len(row) >= width:
            rows.append([*map(card.number, row[:width])])
            row = []
    if row:
        raise ValueError(f"its last {kind.name} lacks some of its {kind.nodes} nodes")
    return np.array(rows).astype(int).reshape(-1, width)
