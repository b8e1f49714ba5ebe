"""A growing orthonormal set of distributed vectors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from wrom_hpc.reduction.space import Space

# A Gram matrix resolves only this range of squared lengths; smaller ones wait for another pass.
_GRAM_RANGE = 1e-9
_PASSES = 8
_NOTHING = 1e-150  # an allowance whose square underflows belongs to a row of zeros
_BLOCK = 32
# Rows of address space: at least the first, and more while they take under the second in bytes.
_RESERVED, _RESERVED_BYTES = 192, 2**30
# How far from orthonormal the images' own error may leave a dual span.
_MISFIT = 1e-9


def _subtract(rows: np.ndarray, factors: np.ndarray, vectors: np.ndarray) -> None:
    """rows -= factors @ vectors, without a temporary of their size."""
    if factors.size and rows.size:
        blas.dgemm(-1.0, vectors.T, factors.T, 1.0, rows.T, overwrite_c=True)


class Rows:
    """An array (size, n) that grows by rows, without ever existing twice."""

    def __init__(self, rows: np.ndarray) -> None:
        self._store, self.size = rows, len(rows)

    @property
    def vectors(self) -> np.ndarray:
        return self._store[: self.size]

    def append(self, new: np.ndarray) -> None:
        size = self.size + len(new)
        if not self.size:  # pages cost nothing until they are written
            length = self._store.shape[1]
            cheap = min(4 * _RESERVED, _RESERVED_BYTES // (8 * length + 8))
            self._store = np.empty((max(size, _RESERVED, cheap), length))
        if size > len(self._store):
            shape = (size + _BLOCK, self._store.shape[1])
            try:
                self._store.resize(shape)  # remaps the pages, so that they never exist twice
            except ValueError:  # a caller still holds a view
                grown = np.empty(shape)
                grown[: self.size] = self.vectors
                self._store = grown
        self._store[self.size : size] = new
        self.size = size


def _real_directions(lengths: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """What makes nearly orthonormal rows quite so, from the eigenpairs of their Gram matrix."""
    if lengths[0] > 0.25:
        return (directions / np.sqrt(lengths)) @ directions.T
    real = lengths > 0.25  # the others were round-off that lay in the span
    return (directions[:, real] / np.sqrt(lengths[real])).T


class Span(Rows):
    """`vectors` that are orthonormal in the problem's inner product. All calls are collective."""

    def __init__(self, space: Space, vectors: np.ndarray | None = None) -> None:
        super().__init__(np.empty((0, space.size)) if vectors is None else vectors)
        self._norm, self._products, self._agree = space.images, space.products, space.team.agree

    def _eigen(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._agree(np.linalg.eigh((gram + gram.T) / 2))

    def _long_directions(self, gram: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, bool]:
        """Unit combinations of rows that exceed 1 / `scale`, and whether those are all of them."""
        lengths, directions = self._eigen(gram * np.outer(scale, scale))
        kept = np.flatnonzero(lengths > max(1.0, _GRAM_RANGE * lengths[-1]))[::-1]
        mixing = (directions[:, kept] / np.sqrt(lengths[kept])).T * scale
        return mixing, _GRAM_RANGE * lengths[-1] <= 1.0

    def _orthonormalised(self, candidates: np.ndarray) -> np.ndarray:
        """The second Gram-Schmidt pass, for rows that the first left nearly orthonormal."""
        images = self._norm(candidates)
        overlap = self._products(images, self.vectors)
        lengths, directions = self._eigen(self._products(images, candidates) - overlap @ overlap.T)
        _subtract(candidates, overlap, self.vectors)
        mixing = _real_directions(lengths, directions)
        return np.matmul(mixing, candidates, out=images[: len(mixing)])

    def extend(
        self, rows: np.ndarray, allowances: np.ndarray, images: np.ndarray | None = None
    ) -> np.ndarray:
        """Grow until each of `rows` (B, n) lies within its allowance of the span.

        Returns their coordinates, (B, size). `rows` is overwritten. This is block Gram-Schmidt
        with reorthogonalisation, so the work is in matrix products and reductions are few.
        `images` is the inner product's matrix times the rows, if the caller has that already. It is
        overwritten too.
        """
        rows, coordinates = np.ascontiguousarray(rows), np.zeros((len(rows), self.size))
        scale = np.divide(1.0, allowances, out=np.zeros(len(rows)), where=allowances > _NOTHING)
        for turn in range(_PASSES):
            images = self._norm(rows, images) if turn or images is None else images
            if self.size:
                overlap = self._products(images, self.vectors)
                coordinates += overlap
                _subtract(rows, overlap, self.vectors)
                self._norm(rows, images)
            mixing, is_all = self._long_directions(self._products(images, rows), scale)
            if not len(mixing):
                break
            new = self._orthonormalised(mixing @ rows)
            self.append(new)
            along = self._products(images, new)
            coordinates = np.hstack([coordinates, along])
            if is_all and len(new) == len(mixing):
                break
            _subtract(rows, along, new)
        return coordinates


class DualSpan(Span):
    """Functionals that are orthonormal in a dual norm.

    To `apply` that norm's matrix costs a solve, so the vectors' images are kept beside them.
    """

    def __init__(
        self,
        space: Space,
        apply: Callable[[np.ndarray], np.ndarray],
        vectors: np.ndarray | None = None,
    ) -> None:
        super().__init__(space, vectors)
        self._apply, self._images = apply, Rows(np.empty((0, space.size)))

    def absorb(self, rows: np.ndarray, allowance: float) -> tuple[np.ndarray, np.ndarray]:
        """As `extend`, with an allowance relative to each row's norm. Also returns those norms."""
        while (known := self._images.size) < self.size:  # after a checkpoint
            self._images.append(self._apply(self.vectors[known : known + _BLOCK]))
        rows, coordinates = np.ascontiguousarray(rows), np.zeros((len(rows), self.size))
        for turn in range(_PASSES):
            for _ in range(2):
                coordinates += (overlap := self._products(rows, self._images.vectors))
                _subtract(rows, overlap, self.vectors)
            gram = self._products(images := self._apply(rows), rows)
            if not turn:
                norms = np.sqrt(np.square(coordinates).sum(axis=1) + np.abs(np.diag(gram)))
                scale = np.divide(1 / allowance, norms, out=np.zeros(len(rows)), where=norms > 0)
            mixing, is_all = self._long_directions(gram, scale)
            if not len(mixing):
                break
            new, images = self._orthonormal_pairs(mixing @ rows, mixing @ images)
            self.append(new)
            self._images.append(images)
            coordinates = np.hstack([coordinates, along := self._products(rows, images)])
            if is_all and len(new) == len(mixing):
                break
            _subtract(rows, along, new)
        return coordinates, norms

    def _orthonormal_pairs(self, new: np.ndarray, images: np.ndarray) -> list[np.ndarray]:
        """The second Gram-Schmidt pass. Images that cancellation has spoilt are made anew."""
        overlap, gram = self._products(new, self._images.vectors), self._products(images, new)
        misfits = np.hstack([gram - gram.T, overlap - self._products(images, self.vectors)])
        _subtract(new, overlap, self.vectors)
        if self._agree(np.abs(misfits).max() > _MISFIT):
            images = self._apply(new)
        else:
            _subtract(images, overlap, self._images.vectors)
        mixing = _real_directions(*self._eigen(self._products(images, new)))
        return [mixing @ new, mixing @ images]
