"""The parts of a graph that need not be evaluated at every place for every parameter point.

What depends on the place alone is kept. A sum of such functions, each times a function of the
parameters, becomes one matrix product. No product is multiplied out, which could cancel digits.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from wrom_hpc.online.quadrature.graph import Graph

_PLACE, _PARAMETER, _OTHER = 1, 2, 4
_LEAST_TERMS = 3  # of a sum that is worth a table

# By the node of a factor that is the same everywhere, the node of the function that it multiplies.
_Sum = dict[int, int]


class Hoisted:
    """Of the nodes that `roots` need. Its results are further `leaves` for `Graph.evaluate`."""

    def __init__(
        self,
        graph: Graph,
        roots: Sequence[int],
        places: Mapping[str, np.ndarray],
        parameters: Collection[str],
    ) -> None:
        """`places` are the leaves that never change, all of one shape."""
        self._graph = own = graph.copy()
        self._one = own.add("number", 1)
        kinds, sums = list[int](), dict[int, _Sum]()
        for index, (operation, *operands) in enumerate(graph.nodes):
            kind = 0
            if operation == "leaf":
                name = operands[0]
                kind = _PLACE if name in places else _PARAMETER if name in parameters else _OTHER
            for each in graph.operands(index):
                kind |= kinds[each]
            kinds.append(kind)
            if kind == _PLACE:
                sums[index] = {self._one: index}
            elif not kind & ~_PARAMETER:
                sums[index] = {index: self._one}
            elif not kind & _OTHER and (found := self._sum(operation, *map(sums.get, operands))):
                sums[index] = found

        self._fixed: dict[int, np.ndarray] = {}
        self._tables: dict[int, tuple[list[int], np.ndarray]] = {}
        shape = np.broadcast_shapes(*(each.shape for each in places.values()))
        seen, waiting = set[int](), list(roots)
        while waiting:
            if (index := waiting.pop()) in seen or not kinds[index] & _PLACE:
                continue
            seen.add(index)
            if kinds[index] == _PLACE:
                (self._fixed[index],) = own.evaluate([index], places)
            elif len(terms := sums.get(index, {})) >= _LEAST_TERMS:
                table = np.empty((len(terms), *shape))
                for row, node in zip(table, terms.values(), strict=True):
                    row[:] = own.evaluate([node], places)[0]
                self._tables[index] = list(terms), table.reshape(len(terms), -1)
            else:
                waiting += graph.operands(index)

    def _sum(self, operation: str, *operands: _Sum | None) -> _Sum | None:
        if len(operands) != 2 or operands[0] is None or operands[1] is None:
            return None
        left, right = operands[0], operands[1]
        if operation == "add":
            shared = {n: self._graph.add("add", left[n], right[n]) for n in left if n in right}
            return left | right | shared
        if operation in ("multiply", "divide") and len(left) == len(right) == 1:
            pairs = zip(*left.items(), *right.items(), strict=True)
            factor, function = (self._graph.add(operation, *pair) for pair in pairs)
            return {factor: function}
        return None

    def at(self, values: Mapping[str, Any], shaped: Any) -> dict[Any, np.ndarray]:
        """For parameter values (B,). `shaped` makes a leaf of factors (K, B) and a table (K, M)."""
        found: dict[Any, np.ndarray] = dict(self._fixed)
        with np.errstate(all="ignore"):
            for index, (factors, table) in self._tables.items():
                rows = np.array(np.broadcast_arrays(*self._graph.evaluate(factors, values)))
                found[index] = shaped(rows.reshape(len(table), -1), table)
        return found
