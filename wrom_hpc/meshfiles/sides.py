"""The sides of a mesh's cells, by node number: the outer ones, and those that nodes cover."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from wrom_hpc.meshfiles.shapes import Shape
from wrom_hpc.meshfiles.splitting import has_repeats, split_faces
from wrom_hpc.scrambling import set_keys


def among(values: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """`np.isin` for sorted candidates, in a time that does not grow with their number."""
    if not len(ordered):
        return np.zeros(values.shape, dtype=bool)
    return ordered.take(np.searchsorted(ordered, values), mode="clip") == values


def spans(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The ranges from each start to its stop, joined."""
    counts = stops - starts
    return np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)


def rows_by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each of the whole numbers that occur, in rising order, with its places."""
    order = np.argsort(values, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(values[order])) + 1) if len(order) else ():
        yield int(values[rows[0]]), rows


def by_width(blocks: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Facets in one block for each number of corners. A collapsed face becomes its triangle."""
    found = defaultdict(list)
    for facets in blocks:
        if facets.shape[1] == 4 and (collapsed := has_repeats(facets)).any():
            found[3].append(split_faces(facets[collapsed]))
            facets = facets[~collapsed]
        found[facets.shape[1]].append(facets)
    return [np.concatenate(parts) for _, parts in sorted(found.items())]


def keys_of(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """The sorted keys of some facets."""
    return np.sort(np.concatenate([np.zeros(0, dtype=np.uint64), *map(set_keys, blocks)]))


class Sides:
    """Those of blocks of cells (m, corners). Each answer is prepared once, on first use."""

    def __init__(self, cells: Iterable[tuple[Shape, np.ndarray]]) -> None:
        self._cells = list(cells)

    def _all(self) -> list[np.ndarray]:
        return by_width(rows[:, side] for shape, rows in self._cells for side in shape.sides)

    @cached_property
    def _keys(self) -> np.ndarray:
        blocks = self._all()
        return keys_of(blocks + [split_faces(each) for each in blocks if each.shape[1] == 4])

    def include(self, facets: np.ndarray) -> np.ndarray:
        """Which of some facets are sides, or the triangles that a side is split into."""
        found = among(set_keys(facets), self._keys)
        if facets.shape[1] == 4:
            for row in np.flatnonzero(~found & has_repeats(facets)):
                found[row] = self.include(split_faces(facets[row, None])).all()
        return found

    @cached_property
    def outer(self) -> list[np.ndarray]:
        """The sides that belong to one cell only, `by_width`, in the order of their first nodes."""
        blocks = []
        for sides in self._all():
            _, first, counts = np.unique(set_keys(sides), return_index=True, return_counts=True)
            blocks.append(sides[first[counts == 1]])
        if len(blocks) > 1:  # a quadrilateral may meet the two triangles that it will be split into
            keys = [set_keys(split_faces(block)) for block in blocks]
            blocks = [
                each[~np.isin(keys[k][: len(each)], keys[1 - k])] for k, each in enumerate(blocks)
            ]
        return [np.asfortranarray(each[np.argsort(each[:, 0])]) for each in blocks]

    @cached_property
    def _outer_keys(self) -> np.ndarray:
        return keys_of(self.outer)

    def outer_among(self, blocks: Iterable[np.ndarray]) -> list[np.ndarray]:
        return [each[among(set_keys(each), self._outer_keys)] for each in by_width(blocks)]

    def covered_by(self, nodes: np.ndarray) -> list[np.ndarray]:
        """The outer sides that have all their corners among some nodes."""
        nodes, blocks = np.unique(nodes), []
        for sides in self.outer:
            firsts = sides[:, 0]
            near = sides[spans(firsts.searchsorted(nodes), firsts.searchsorted(nodes, "right"))]
            blocks.append(near[among(near, nodes).all(axis=1)])
        return [each for each in blocks if len(each)]
