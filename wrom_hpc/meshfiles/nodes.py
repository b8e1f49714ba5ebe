"""The coordinates of a file's nodes, by the numbers that the file gives them."""

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.contents import Contents
from wrom_hpc.meshfiles.sides import among


class Nodes:
    """`numbers` are sorted. Of a number that occurs twice, the first node counts."""

    def __init__(self, mesh: Contents) -> None:
        numbers, self._points = np.concatenate(mesh.node_numbers), np.concatenate(mesh.points)
        self._order = np.argsort(numbers, kind="stable")
        self.numbers = numbers[self._order]

    def at(self, wanted: np.ndarray) -> np.ndarray:
        """The coordinates, with a last axis of 3, for numbers in an array of any shape."""
        places = np.searchsorted(self.numbers, wanted)
        if not len(self.numbers) or (self.numbers.take(places, mode="clip") != wanted).any():
            missing = wanted[~among(wanted, self.numbers)]
            raise InputError(
                f"an element refers to node {missing[0]}, which the file lacks; write it anew"
            )
        found = self._points[self._order[places]]
        if not np.isfinite(found).all():
            raise InputError("the coordinates of a node are not finite; write the file anew")
        return found
