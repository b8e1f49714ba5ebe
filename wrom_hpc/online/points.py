"""Parameter points as users give them: arrays, mappings or data frames."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from wrom_hpc.errors import InputError, WromWarning
from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.reading.text import listing, suggestion
from wrom_hpc.sampling import ParameterSpace
from wrom_hpc.sampling.remoteness import remoteness

CHUNK = 4096


def _labels(points: Any) -> list[Any] | None:
    if isinstance(points, np.ndarray | np.void):
        return points.dtype.names and list(points.dtype.names)  # type: ignore[return-value]
    if hasattr(points, "keys"):
        return list(points.keys())
    return list(points.columns) if hasattr(points, "columns") else None


def _by_name(points: Any, names: Sequence[str]) -> Any:
    """The columns in the order of `names`. A frame without those names goes by position."""
    if (labels := _labels(points)) is None:
        return points
    if missing := [name for name in names if name not in labels]:
        meant = {name.casefold(): name for name in names} | {name: name for name in names}
        guessed = (meant.get(label) or meant.get(str(label).casefold()) for label in labels)
        in_place = all(a in (None, b) for a, b in zip(guessed, names, strict=False))
        if in_place and len(labels) == len(names) and not isinstance(points, Mapping | np.ndarray):
            return points
        given = list(map(str, labels))
        raise InputError(
            f"the points lack {listing(missing)}; they have {listing(given) or 'nothing'}"
            f"{suggestion(missing[0], set(given).difference(names))}"
        )
    columns = [np.asarray(points[name]) for name in names]
    for name, column in zip(names, columns, strict=True):
        if column.dtype.kind not in "fiu" or column.ndim > 1:
            raise InputError(
                f"the points have {name} of type {column.dtype} and shape {column.shape}; give one "
                "real number, or one column of them"
            )
    if len(lengths := {len(column) for column in columns if column.ndim}) > 1:
        raise InputError(f"the points' columns have different lengths: {sorted(lengths)}")
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def as_array(points: Any, names: Sequence[str]) -> np.ndarray:
    """(M, K), or (K,) for one point."""
    count, points = len(names), _by_name(points, names)
    wanted = (
        f"give real numbers of shape (M, {count}), or ({count},) for one point, "
        f"in the order {', '.join(names)}"
    )
    try:
        array = np.asarray(points)
    except ValueError as error:
        raise InputError(f"the points have rows of different lengths; {wanted}") from error
    if array.dtype.kind not in "fiu":
        raise InputError(f"the points are of type {array.dtype}; {wanted}")
    if array.ndim not in (1, 2) or array.shape[-1] != count:
        raise InputError(f"the points have shape {array.shape}; {wanted}")
    return array


def _beyond(batch: np.ndarray, box: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """For each chunk with points outside the box (2, K), its end and their indices."""
    for start in range(0, len(batch), CHUNK):
        chunk = batch[start : start + CHUNK]
        if not (inside := (chunk >= box[0]) & (chunk <= box[1])).all():
            yield start + len(chunk), start + np.flatnonzero(~inside.all(axis=1))


def _outside(batch: np.ndarray, space: ParameterSpace) -> str:
    """Words for the points outside the bounds, if there are any. Refuses what is not finite."""
    bounds, count, example = space.lenient_bounds, 0, ""
    for _, rows in _beyond(batch, bounds):
        chunk, count = batch[rows], count + len(rows)
        for row, column in np.argwhere(~np.isfinite(chunk))[:1]:
            raise InputError(
                f"the point at index {rows[row]} has {space.names[column]} = "
                f"{chunk[row, column]}; every value must be finite, not NaN or infinite"
            )
        column = np.argmax((chunk[0] < bounds[0]) | (chunk[0] > bounds[1]))
        example = example or (
            f"{space.names[column]} = {chunk[0, column]:.12g} is not in "
            f"[{space.lower[column]:.12g}, {space.upper[column]:.12g}]"
        )
    return example and f"{count} of {len(batch)} points outside the parameters' bounds ({example})"


def _remote(batch: np.ndarray, space: ParameterSpace) -> str:
    """Words for the points inside the bounds but far from the law, if there are any.

    The test costs more than a solve, so it ends with the first chunk that fails it.
    """
    law = remoteness(space)
    for end, rows in _beyond(batch, law.near):
        chunk = batch[rows].astype(float, copy=False)
        lower, upper = space.lenient_bounds
        chunk = chunk[((chunk >= lower) & (chunk <= upper)).all(axis=1)]
        chunk = chunk.clip(space.lower, space.upper)
        if len(found := chunk[law.of(chunk)]):
            return (
                f"{'at least ' * (end < len(batch))}{len(found)} of {len(batch)} points far from "
                f"all that their distribution draws ({describe_point(space.names, found[0])})"
            )
    return ""


def check_values(batch: np.ndarray, space: ParameterSpace) -> None:
    """Refuse what is not finite; warn once about points outside the bounds or far from the law."""
    if causes := [cause for cause in (_outside(batch, space), _remote(batch, space)) if cause]:
        warnings.warn(
            f"{', and '.join(causes)}: the model was not trained there, and may be less accurate",
            WromWarning,
            stacklevel=4,
        )
