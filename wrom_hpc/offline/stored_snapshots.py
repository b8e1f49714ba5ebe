"""Snapshots from a checkpoint whose problem had other liftings and another norm. Collective."""

from __future__ import annotations

import numpy as np

from wrom_hpc.errors import WromError
from wrom_hpc.full.lifted import LiftedModel
from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.reduction.span import Span
from wrom_hpc.runtime.work import State

_PROBED = 8  # snapshots, which are solved again to see whether they still hold


def absorbed(span: Span, full: LiftedModel, vectors: np.ndarray) -> np.ndarray:
    """Extend a span by these vectors, and give their coordinates in it."""
    space, blocks = full.space, [np.zeros((0, 0))]
    for start in range(0, len(vectors), space.block):
        rows = vectors[start : start + space.block] * space.free
        blocks.append(span.extend(rows, 1e-12 * space.norms(rows)))
    return np.vstack([np.pad(each, [(0, 0), (0, span.size - each.shape[1])]) for each in blocks])


def taken_over(snapshots: Snapshots, state: State) -> None:
    """Fill empty `snapshots`. Of a state that does not tell its liftings, only the span is left."""
    full, old = snapshots.full, state.vectors["span"]
    assert isinstance(full, LiftedModel)
    absorbed(snapshots.span, full, old)
    snapshots.solves = state.values["solves"]
    if "liftings" not in state.vectors:
        return
    names = [each["name"] for each in state.values["parameters"]]
    if {*names} != {*full.parameters.names}:
        return
    points = state.arrays["points"][:, [*map(names.index, full.parameters.names)]]
    points, lifting = np.ascontiguousarray(points), full.lifting
    for start in range(0, len(points), full.space.block):
        part = slice(start, start + full.space.block)
        before, failed = state.arrays["gammas"][part], state.arrays["failed"][part]
        after = lifting.coefficients.lifting(points[part])
        # The levels cancel among themselves, before they meet anything small.
        levels = before @ state.arrays["offsets"] - after @ lifting.offsets
        rows = before @ state.vectors["liftings"] - after @ lifting.varying + levels[:, None]
        rows += state.arrays["coordinates"][part] @ old
        rows *= full.space.free * ~failed[:, None]
        snapshots.add(points[part], rows, np.zeros(len(rows)), failed)


def still_hold(snapshots: Snapshots, tolerance: float) -> bool:
    """Whether a few of them, from all over, solve the full problem to about that tolerance."""
    full, space, points = snapshots.full, snapshots.full.space, snapshots.points
    inside = ((points >= full.parameters.lower) & (points <= full.parameters.upper)).all(axis=1)
    if not len(rows := np.flatnonzero(inside & ~snapshots.failed)):
        snapshots.forget_points()  # no node will be any of them
        return True
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _PROBED).astype(int))]
    stored = snapshots.coordinates[rows] @ snapshots.span.vectors
    solutions, labels = stored.copy(), ["a stored node"] * len(rows)
    try:
        errors = space.team.together(
            lambda: full.solve(points[rows], solutions, tolerance, labels, True)
        )
    except WromError:
        return False
    sizes = np.sqrt(full.contrasts(points[rows])) * space.norms(stored)
    allowed = 10 * (np.fmax(errors, tolerance) * sizes + space.noise)
    return space.team.agree(bool((space.norms(solutions - stored) <= allowed).all()))
