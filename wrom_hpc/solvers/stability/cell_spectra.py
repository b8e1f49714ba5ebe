"""Bounds of each term against the mean operator, from the cells' own small matrices.

If lower_q A(mean) <= A_q <= upper_q A(mean) on a cell, then so is any sum of the terms there,
and the least over the cells bounds the whole operator. Cells that are alike form a region.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from wrom_hpc.problems.discretisation import CELL_KINDS, Discretisation
from wrom_hpc.runtime.collective import largest

_MOST_REGIONS = 256
_ROUND_OFF = 1e-12
_ALIKE = 1e-5
# A region is cut here between its ends. Half would often fall on a value, at round-off's mercy.
_CUT = 0.4937


def cell_regions(
    discretisation: Discretisation, mean_theta: np.ndarray, thetas: np.ndarray
) -> np.ndarray | None:
    """The lower and upper ends of each term in each region, (R, 2, Q). Collective.

    None if the mean operator does not dominate the terms cell by cell. `thetas` are typical.
    """
    if not discretisation.is_cellwise:
        return None
    sizes = np.abs(thetas).max(axis=0) + 1e-300
    tables = [_distinct_ends(discretisation, kind, mean_theta, sizes) for kind in CELL_KINDS]
    table, comm = np.concatenate(tables), discretisation.terms.comm
    if not comm.allreduce(bool(np.isfinite(table).all()), op=MPI.LAND):
        return None
    return _merged(table, thetas.std(axis=0) + 1e-3 * np.abs(mean_theta), comm)


def _distinct_ends(
    discretisation: Discretisation, kind: str, mean_theta: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The distinct ends (rows, 2, Q) among this rank's cells, for one kind of integral.

    They are compared in single precision, times the `sizes` of their coefficients.
    """
    kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def pieces(terms: Any) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """Each term, the number of cells, those on which it is not zero, and its matrices there."""
        for q in terms:
            if q in kept:
                yield q, len(mean), *kept.pop(q)
            elif (blocks := discretisation.cell_matrices(kind, q)) is not None:
                cells = np.flatnonzero(blocks.any(axis=(1, 2)))
                yield q, len(blocks), cells, blocks[cells]

    mean, comm = np.zeros((0, 0, 0)), discretisation.terms.comm
    for q, count, cells, blocks in pieces(np.flatnonzero(mean_theta).tolist()):
        mean = mean if len(mean) else np.zeros((count, *blocks.shape[1:]))
        mean[cells] += mean_theta[q] * blocks
        stored = len(cells) + sum(len(each[0]) for each in kept.values())
        if comm.allreduce(stored <= 3 * count, op=MPI.LAND):
            kept[q] = cells, blocks
    table, rows = np.zeros((1, 2, len(mean_theta))), np.zeros(len(mean), dtype=np.int64)
    for q, _, cells, blocks in pieces(range(len(mean_theta))):
        if not len(mean):
            return np.full(table.shape, np.inf)
        found = _outward(_ends(blocks, mean[cells]) * sizes[q])
        ends, codes = np.unique(found.view(np.int64), return_inverse=True)
        pairs, new = np.unique(rows[cells] * len(ends) + codes.ravel(), return_inverse=True)
        added = table[pairs // max(len(ends), 1)]
        added[:, :, q] = ends.view(np.float32).reshape(-1, 2)[pairs % max(len(ends), 1)]
        added[:, :, q] /= sizes[q]
        rows[cells] = len(table) + new
        used, rows = np.unique(rows, return_inverse=True)
        table = np.concatenate([table, added])[used]
    return table[table.any(axis=(1, 2))]


def _outward(ends: np.ndarray) -> np.ndarray:
    """The ends (cells, 2) in single precision, rounded away from each other."""
    with np.errstate(invalid="ignore"):
        return (ends + np.abs(ends) * [-2e-7, 2e-7]).astype(np.float32)


def _ends(blocks: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The extreme eigenvalues (cells, 2) of `blocks` against `mean`; infinite if unbounded."""
    traces = np.einsum("cii->c", mean)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(traces > 0, np.einsum("cii->c", blocks) / traces, np.inf)
        misfit = np.abs(blocks - ratios[:, None, None] * mean).max(axis=(1, 2), initial=0.0)
    ends = np.column_stack([ratios, ratios])
    # Nothing follows unless the mean itself is semidefinite.
    shifted = mean + _ROUND_OFF * traces[:, None, None] * np.eye(mean.shape[1])
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return np.full(ends.shape, np.inf)
    other = np.flatnonzero((traces > 0) & (misfit > 1e-14 * np.abs(ratios) * traces))
    sizes, axes = np.linalg.eigh(mean[other])
    real = sizes > _ROUND_OFF * sizes[:, -1:]
    turned = axes.transpose(0, 2, 1) @ blocks[other] @ axes
    scales = real / np.sqrt(np.where(real, sizes, 1.0))
    pencil = turned * scales[:, :, None] * scales[:, None, :]
    # The null space gets the mean eigenvalue, which moves neither end.
    diagonals = np.einsum("cii->ci", pencil)
    diagonals += ~real * (diagonals.sum(axis=1) / real.sum(axis=1))[:, None]
    values = np.linalg.eigvalsh(pencil)[:, [0, -1]]
    values[np.abs(values) < _ROUND_OFF * np.abs(values).max(axis=1, keepdims=True)] = 0.0
    magnitudes = np.abs(turned).max(axis=2)
    leaks = (magnitudes * ~real).max(axis=1) > 1e-9 * magnitudes.max(axis=1)
    values[leaks] = np.inf
    ends[other] = values
    return ends


def _merged(table: np.ndarray, weights: np.ndarray, comm: Any) -> np.ndarray:
    """Boxes around all ranks' rows, by cutting the widest again and again. Collective."""
    flat, weights = table.reshape(len(table), 2 * len(weights)), np.tile(weights, 2)

    def region(rows: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        own = flat[rows]
        low, high = largest(comm, [(-own).max(0, initial=-np.inf), own.max(0, initial=-np.inf)])
        return float(((high + low) * weights).max()), rows, -low, high

    regions = [region(np.arange(len(flat)))]
    while len(regions) < _MOST_REGIONS:
        widest = max(range(len(regions)), key=lambda index: np.float32(regions[index][0]))
        if regions[widest][0] <= _ALIKE:
            break
        _, rows, low, high = regions.pop(widest)
        axis = np.argmax((high - low) * weights)
        below = flat[rows, axis] <= low[axis] + _CUT * (high[axis] - low[axis])
        regions += [region(rows[below]), region(rows[~below])]
    count = table.shape[2]
    return np.array([[low[:count], high[count:]] for _, _, low, high in regions])
