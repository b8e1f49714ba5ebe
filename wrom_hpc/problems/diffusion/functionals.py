"""The outputs of a diffusion problem: integrals, means and point values."""

from collections.abc import Sequence
from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI

from wrom_hpc.coefficients.shapes import shape_slopes, shape_values
from wrom_hpc.coefficients.sites import Sites
from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import Domain
from wrom_hpc.meshfiles.geometry import Plane
from wrom_hpc.reading.text import show_point
from wrom_hpc.runtime.collective import bounding_box
from wrom_hpc.study.diffusion import Output

# How far outside a cell a point may lie, as a share of the cell's size.
_REACH = 1e-6
_NEWTON_STEPS = 12


def functional(output: Output, domain: Domain, space: Any, cells: Sites, where: str) -> Any:
    """An output as a Cofunction on `space`; `cells` has one site in each cell. Collective."""
    if output.at is not None:
        return _point_value(output.at, domain, space, f"{where}.at")
    v = firedrake.TestFunction(space)
    if output.boundary is not None:
        form = domain.boundary(output.boundary, f"{where}.boundary").integral(
            firedrake.Constant(1.0) * v
        )
    else:
        members = np.arange(domain.mesh.cell_set.size)
        if output.region is not None:
            members = domain.regions[domain.region(output.region, f"{where}.region")]
        form = cells.function([(cells.owned(cells.of_cells(members)), 1.0)]) * v * firedrake.dx
    result = firedrake.assemble(form)
    if output.kind == "mean":
        # The basis functions sum to one, so the entries sum to the measure.
        measure = space.comm.allreduce(result.dat.data_ro.sum())
        result.dat.data[:] /= measure
    return result


def _point_value(given: Sequence[float], domain: Domain, space: Any, where: str) -> Any:
    point = np.array(domain.own_axes(given, where, "coordinates"))
    comm, coordinates = space.comm, domain.mesh.coordinates
    vertices = coordinates.dat.data_ro_with_halos
    geometry = coordinates.function_space().finat_element
    corners = coordinates.cell_node_map().values
    near = np.arange(len(corners))
    for axis, position in enumerate(point):
        values = vertices[corners[near], axis]
        low, high = values.min(axis=1), values.max(axis=1)
        near = near[np.abs(2 * position - low - high) <= (1 + 2 * _REACH) * (high - low)]
    found = [(*_pull_back(point, vertices[corners[cell]], geometry), cell) for cell in near]
    outside, reference, cell = min(found, key=lambda each: each[0], default=(np.inf, None, None))
    outside, owner = comm.allreduce((outside, comm.rank), op=MPI.MINLOC)
    lower, upper = bounding_box(comm, domain.in_file(vertices))
    if len(given) > len(point):
        off = (domain.legend.plane or Plane()).embedded(point[None])[0] - given
        outside = max(outside, np.abs(off).max() / (upper - lower).max())
    if outside > _REACH:
        raise InputError(
            f"{where}: {show_point(given)} is in no cell of {domain.label}, which spans "
            f"{show_point(lower)} to {show_point(upper)}; move the point inside"
        )
    result = firedrake.Cofunction(space.dual())
    numbers = space.dof_dset.lgmap.indices  # collective on first use
    with result.dat.vec as vector:
        if comm.rank == owner and reference is not None:
            shapes = shape_values(space.finat_element, reference[None])[0]
            vector.setValues(numbers[space.cell_node_map().values[cell]], shapes)
        vector.assemble()
    return result


def _pull_back(point: np.ndarray, corners: np.ndarray, geometry: Any) -> tuple[float, np.ndarray]:
    """How far `point` is outside a cell, and its reference coordinates, by Newton's method."""
    dimension = len(point)
    reference = np.full(dimension, 1 / (dimension + 1))
    corners = corners - point
    for _ in range(_NEWTON_STEPS):
        shapes = shape_values(geometry, reference[None])[0]
        slopes = shape_slopes(geometry, reference[None])[0]
        step = np.linalg.lstsq((slopes @ corners).T, shapes @ corners, rcond=None)[0]
        reference = reference - step
        if np.abs(step).max() < 1e-10:
            return max(0.0, -float(shapes.min())), reference
    return np.inf, reference
