"""What a reader takes from a mesh file of any format, before anything is checked."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from wrom_hpc.meshfiles.shapes import Shape, shape_of, unsupported

# The tag of what is in no group, as in Gmsh's files.
UNTAGGED = 0
# Groups that have only a name get tags from here on, which no message shows.
FIRST_HIDDEN_TAG = 1_000_000_000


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
        names: of the groups, by (dimension, tag).
        node_sets: node numbers, by the tag of the outer facets that they cover.
        outer_only: the tags of facet groups whose inner facets do not count.
        undecided: by dimension, why its groups are not known, and the key that settles it.
        doubts: what the file holds that is lost.
    """

    node_numbers: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    elements: dict[Shape, list[tuple[np.ndarray, np.ndarray]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    second_order: list[tuple[Shape, np.ndarray]] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[int, np.ndarray] = field(default_factory=dict)
    outer_only: set[int] = field(default_factory=set)
    undecided: dict[int, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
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

    def add_node_set(self, name: str, nodes: np.ndarray) -> None:
        """To be called last. A group of facets with the same name is the more exact, and stays."""
        dimension = self.dimension - 1
        if name not in (own for (d, _), own in self.names.items() if d == dimension):
            self.node_sets[self.named(dimension, name)] = nodes

    def tags_of(self, dimension: int, values: np.ndarray) -> np.ndarray:
        """The tags for a file's whole numbers. A negative one becomes a name, such as "-6"."""
        tags = np.where(values < 2**31 - 1, values, UNTAGGED).astype(int)  # DOLFIN's "unset"
        for value in np.unique(tags[tags < 0]).tolist():
            tags[tags == value] = self.named(dimension, str(value))
        return tags
