"""The basis functions of Lagrange elements of degree 1 and 2, on their reference cell."""

from typing import Any

import numpy as np


def shape_values(element: Any, points: np.ndarray) -> np.ndarray:
    """(P, m), at points (P, dimension)."""
    if element.cell.is_simplex():
        return next(iter(element.fiat_equivalent.tabulate(0, points).values())).T
    # FIAT cannot tabulate on hexahedra. Each node is the centre of its vertex, edge, face or cell.
    corners = np.array(element.cell.vertices)
    nodes = {
        dofs[0]: corners[list(element.cell.topology[d][entity])].mean(axis=0)
        for d, entities in element.entity_dofs().items()
        for entity, dofs in entities.items()
        if dofs
    }
    levels, values = np.unique([*nodes.values()]), np.empty((len(points), len(nodes)))
    for dof, node in nodes.items():
        pairs = zip(points.T, node, strict=True)
        factors = [(x - a) / (at - a) for x, at in pairs for a in levels if a != at]
        values[:, dof] = np.prod(factors, axis=0)
    return values


def shape_slopes(element: Any, points: np.ndarray) -> np.ndarray:
    """(P, dimension, m). They are quadratic along each axis, so central differences are exact."""
    dimension = points.shape[1]
    steps = np.multiply.outer([0.5, -0.5], np.eye(dimension))
    values = shape_values(element, (points[:, None] + steps[:, None]).reshape(-1, dimension))
    ahead, behind = values.reshape(2, len(points), dimension, -1)
    return ahead - behind
