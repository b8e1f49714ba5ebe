"""The quadrature points of some cells or facets, with a space's functions tabulated there.

Firedrake's kernels only give sums over such points. An empirical quadrature chooses among them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import FIAT
import numpy as np
from scipy import sparse

from wrom_hpc.coefficients.shapes import shape_slopes, shape_values
from wrom_hpc.meshes.domain import QUADRATURE_DEGREE, WHOLE_BOUNDARY, Boundary, Domain


def as_rows(table: np.ndarray, nodes: np.ndarray, width: int) -> Any:
    """A sparse matrix with the rows of `table` (E, ..., m), in the columns `nodes` (E, m)."""
    columns = np.broadcast_to(np.expand_dims(nodes, tuple(range(1, table.ndim - 1))), table.shape)
    starts = np.arange(0, table.size + 1, table.shape[-1])
    return sparse.csr_array((table.ravel(), columns.ravel(), starts), (len(starts) - 1, width))


@dataclass(frozen=True)
class GaussPoints:
    """P points in each of E of this rank's own cells, or on a facet of each.

    Attributes:
        cells: (E,).
        facets: (E,), the plex's points for the facets; None in cells.
        weights: (E, P).
        shapes: (E, P, m), the space's basis functions.
        corners: (E, P, c), the linear ones.
        gradients: (E, P or 1, d, m); with 1 where they are constant. None on facets.
    """

    cells: np.ndarray
    facets: np.ndarray | None
    weights: np.ndarray
    shapes: np.ndarray
    corners: np.ndarray
    gradients: np.ndarray | None


def _rule(cell: Any, degree: int) -> tuple[np.ndarray, np.ndarray]:
    rule = FIAT.create_quadrature(cell, degree)
    return np.array(rule.get_points()), np.array(rule.get_weights())


def _geometry(space: Any, cells: np.ndarray) -> tuple[Any, np.ndarray]:
    """The coordinates' element, and the corners (E, c, d) about each cell's first one."""
    coordinates = space.mesh().coordinates
    corners = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values[cells]]
    return coordinates.function_space().finat_element, corners - corners[:, :1]


def in_cells(space: Any, cells: np.ndarray, degree: int) -> GaussPoints:
    """The rule of that degree in those of `cells` that this rank owns. Collective."""
    cells, element = cells[cells < space.mesh().cell_set.size], space.finat_element
    points, weights = _rule(element.cell, degree)
    geometry, corners = _geometry(space, cells)
    simplices = element.cell.is_simplex()
    jacobians = shape_slopes(geometry, points[:1] if simplices else points) @ corners[:, None]
    is_constant = simplices and space.ufl_element().degree() == 1
    slopes = shape_slopes(element, points[:1] if is_constant else points)
    tables = (np.ascontiguousarray(shape_values(each, points)) for each in (element, geometry))
    shapes, linear = (np.broadcast_to(each, (len(cells), *each.shape)) for each in tables)
    weights = weights * np.abs(np.linalg.det(jacobians))
    return GaussPoints(cells, None, weights, shapes, linear, np.linalg.inv(jacobians) @ slopes)


def on_facets(space: Any, domain: Domain, boundary: Boundary) -> GaussPoints:
    """Each of its two cells has half of an inner facet. Collective."""
    element, own = space.finat_element, domain.cell_facets[: space.mesh().cell_set.size]
    cells, sides = np.nonzero(np.isin(own, domain.facets(boundary.tag)))
    facets, flat = own[cells, sides], domain.dimension - 1
    points, weights = _rule(element.cell.construct_subelement(flat), QUADRATURE_DEGREE)
    geometry, corners = _geometry(space, cells)
    shapes, linear, tangents = [], [], []
    for side in range(own.shape[1]):
        place = element.cell.get_entity_transform(flat, side)
        inside = np.array([place(point) for point in points])
        axes = np.array([place(axis) for axis in np.eye(flat)]) - place(np.zeros(flat))
        shapes.append(shape_values(element, inside))
        linear.append(shape_values(geometry, inside))
        tangents.append(axes @ shape_slopes(geometry, inside))
    spans = np.array(tangents)[sides] @ corners[:, None]
    normals = spans[..., 0, :] if flat == 1 else np.cross(spans[..., 0, :], spans[..., 1, :])
    shares = np.where(np.isin(facets, domain.facets(WHOLE_BOUNDARY)), 1.0, 0.5)
    weights = weights * np.linalg.norm(normals, axis=-1) * shares[:, None]
    return GaussPoints(
        cells, facets, weights, np.array(shapes)[sides], np.array(linear)[sides], None
    )
