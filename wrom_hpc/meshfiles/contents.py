"""What a reader takes from a mesh file of any format, before anything is checked."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from wrom_hpc.meshfiles.legend import FIRST_HIDDEN_TAG, JOINING, UNTAGGED, Group
from wrom_hpc.meshfiles.shapes import Shape, shape_of, unsupported

__all__ = ["FIRST_HIDDEN_TAG", "UNTAGGED", "Contents", "MeshSource"]

# Labels of PETSc hold 32-bit integers.
_LARGEST_TAG = 2**31 - 2


@dataclass(frozen=True)
class MeshSource:
    """A mesh file, with the study's keys that say where its groups are."""

    path: Path
    cell_tags: str | None = None
    facet_tags: str | None = None
    facet_file: Path | None = None


@dataclass
class Contents:
    """A file's nodes and elements, in the blocks in which they came.

    Attributes:
        node_numbers, points: blocks (n,) and (n, 3).
        elements: blocks of corners (m, corners), by node number, with their tags (m,). An
            element of several groups comes once for each.
        second_order: blocks of all the nodes of elements that have more than corners.
        names: of the groups, as `legend.decoded` gives them.
        aliases: further names by which a study may call a group.
        node_sets: node numbers, by the tag of the outer facets that they cover.
        unusable: what each group is that a study cannot use, such as "a rigid body".
        undecided: by dimension, why its groups are not known, and the key that settles it.
        doubts: what the file holds that is lost.
        joining: how to join parts, in the words of the program that writes such files.
        named_gaps: the tags of facet groups of which a doubt says that they are not joined.
    """

    node_numbers: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    elements: dict[Shape, list[tuple[np.ndarray, np.ndarray]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    second_order: list[tuple[Shape, np.ndarray]] = field(default_factory=list)
    names: dict[Group, str] = field(default_factory=dict)
    aliases: dict[Group, list[str]] = field(default_factory=dict)
    node_sets: dict[int, np.ndarray] = field(default_factory=dict)
    unusable: dict[Group, str] = field(default_factory=dict)
    undecided: dict[int, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    joining: str = JOINING
    named_gaps: list[int] = field(default_factory=list)
    _hidden: dict[tuple[int, str], int] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return max((shape.dimension for shape in self.elements), default=0)

    def add_nodes(self, points: np.ndarray, numbers: ArrayLike | None = None) -> None:
        """Nodes with up to three coordinates. Without `numbers` they count from 0."""
        self.points.append(np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])]))
        self.node_numbers.append(np.arange(len(points)) if numbers is None else np.asarray(numbers))

    def add(self, shape: Shape, nodes: np.ndarray, tags: ArrayLike = UNTAGGED) -> None:
        """Elements (m, nodes), with one tag or one each."""
        if not len(nodes):
            return
        nodes = nodes.astype(int, copy=False)
        if nodes.shape[1] in shape.second_order:
            self.second_order.append((shape, nodes))
        elif nodes.shape[1] != shape.corners:
            raise unsupported(f"{shape.plural} of {nodes.shape[1]} nodes")
        tags = np.broadcast_to(np.asarray(tags, dtype=int), len(nodes))
        self.elements[shape].append((nodes[:, : shape.corners], tags))

    def add_sides(self, shape: Shape, nodes: np.ndarray, sides: Iterable[int], tag: int) -> None:
        """The same sides of some elements, as a group of facets."""
        for corners in map(shape.sides.__getitem__, sides):
            self.add(shape_of(shape.dimension - 1, len(corners)), nodes[:, corners], tag)

    def named(self, dimension: int, name: str) -> int:
        """The tag of a group that the file knows by its name alone."""
        tag = self._hidden.setdefault((dimension, name), FIRST_HIDDEN_TAG + len(self._hidden))
        self.names[dimension, tag] = name
        return tag

    def numbered(self, dimension: int, number: int, name: str = "") -> int:
        """The tag of a group that the file declares under a number, which may be any: even 0."""
        if 0 < number <= _LARGEST_TAG:
            tag = number
        else:
            tag = self.named(dimension, str(number))
            self.aliases[dimension, tag] = [str(number)] * bool(name)
        if name:
            self.names[dimension, tag] = name
        return tag

    def add_node_sets(self, sets: Iterable[tuple[str, np.ndarray]]) -> None:
        """To be called last. A group of facets with the same name is the more exact, and stays."""
        dimension = self.dimension - 1
        taken = {name for (own, _), name in self.names.items() if own == dimension}
        for name, nodes in sets:
            if name not in taken:
                self.node_sets[self.named(dimension, name)] = nodes
                taken.add(name)

    def cells(self) -> list[tuple[Shape, np.ndarray]]:
        """The corners of the elements of the highest dimension, in a block for each shape."""
        return [
            (shape, np.concatenate([corners for corners, _ in blocks]))
            for shape, blocks in self.elements.items()
            if shape.dimension == self.dimension
        ]

    def tags_of(self, dimension: int, values: np.ndarray) -> np.ndarray:
        """The tags for a file's whole numbers. A negative one becomes a name, such as "-6"."""
        tags = np.where(values <= _LARGEST_TAG, values, UNTAGGED).astype(int)  # DOLFIN's "unset"
        for value in np.unique(tags[tags < 0]).tolist():
            tags[tags == value] = self.named(dimension, str(value))
        return tags
