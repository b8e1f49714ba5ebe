"""A growing orthonormal set of distributed vectors, and the problem projected onto it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import blas

from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.online import dense
from wrom_hpc.runtime.collective import total
from wrom_hpc.solvers.truth import Truth

# A Gram matrix resolves only this range of squared lengths; smaller ones wait for another pass.
_GRAM_RANGE = 1e-9
_PASSES = 8
_NOTHING = 1e-150  # an allowance whose square underflows belongs to a row of zeros
_BLOCK = 32
_RESERVED = 192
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
            self._store = np.empty((max(size, _RESERVED), self._store.shape[1]))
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

    def __init__(self, truth: Truth, vectors: np.ndarray | None = None) -> None:
        super().__init__(np.empty((0, truth.size)) if vectors is None else vectors)
        self._norm = partial(multiply, truth.norm)
        self._comm, self._agree = truth.comm, truth.team.agree

    def _products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return total(self._comm, left @ right.T)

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
        return _real_directions(lengths, directions) @ candidates

    def extend(
        self, rows: np.ndarray, allowances: np.ndarray, images: np.ndarray | None = None
    ) -> np.ndarray:
        """Grow until each of `rows` (B, n) lies within its allowance of the span.

        Returns their coordinates, (B, size). `rows` is overwritten. This is block Gram-Schmidt
        with reorthogonalisation, so the work is in matrix products and reductions are few.
        `images` is the inner product's matrix times the rows, if the caller has that already.
        """
        rows, coordinates = np.ascontiguousarray(rows), np.zeros((len(rows), self.size))
        scale = np.divide(1.0, allowances, out=np.zeros(len(rows)), where=allowances > _NOTHING)
        for turn in range(_PASSES):
            images = self._norm(rows) if turn or images is None else images
            if self.size:
                overlap = self._products(images, self.vectors)
                coordinates += overlap
                _subtract(rows, overlap, self.vectors)
                images = self._norm(rows)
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
        truth: Truth,
        apply: Callable[[np.ndarray], np.ndarray],
        vectors: np.ndarray | None = None,
    ) -> None:
        super().__init__(truth, vectors)
        self._apply, self._images = apply, Rows(np.empty((0, truth.size)))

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


class Galerkin:
    """The affine terms on the leading vectors of a span, also tested against `tests` if given."""

    def __init__(self, truth: Truth, tests: np.ndarray | None = None) -> None:
        self._truth = truth
        self._tests = np.empty((0, truth.size)) if tests is None else tests
        count = truth.terms.count
        self.operator = np.zeros((count, 0, 0))
        self.load = np.zeros((len(truth.loads), 0))
        self._tested_operator = np.zeros((count, len(self._tests), 0))
        self._tested_load = total(truth.comm, truth.loads @ self._tests.T)

    @property
    def size(self) -> int:
        return self.operator.shape[1]

    def update(self, vectors: np.ndarray) -> None:
        """Take in those rows of `vectors` that are new since the last call. Collective."""
        truth = self._truth
        while (old := self.size) < len(vectors):
            size = min(old + _BLOCK, len(vectors))
            new = vectors[old:size]
            columns, tested = truth.terms.project(new, vectors[:size], self._tests)
            turned, rows = truth.discretisation.turned, columns
            square = columns[~turned, old:]
            columns[~turned, old:] = (square + square.transpose(0, 2, 1)) / 2
            if turned.any():
                (rows,) = truth.discretisation.transposed.project(new, vectors[:size], only=turned)
                rows[~turned] = columns[~turned]
            self.operator = np.pad(self.operator, [(0, 0), (0, len(new)), (0, len(new))])
            self.operator[:, :, old:] = columns
            self.operator[:, old:] = rows.transpose(0, 2, 1)
            self._tested_operator = np.concatenate([self._tested_operator, tested], axis=2)
            self.load = np.hstack([self.load, total(truth.comm, truth.loads @ new.T)])

    def solve(self, thetas: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Coordinates, (M, size), of the Galerkin solutions for these coefficients. Local."""
        symmetric = self._truth.discretisation.is_symmetric
        return dense.solve(self.operator, self.load, thetas, loads, symmetric)

    def approximate(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The Galerkin solutions at `points` as distributed vectors, (M, n). Local."""
        coefficients = self._truth.coefficients
        coordinates = self.solve(coefficients.operator(points), coefficients.load(points))
        return coordinates @ vectors[: self.size]

    def energies(self, loads: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The energy norms, (M,), of Galerkin solutions; with advection, their norms. Local."""
        if not self._truth.discretisation.is_symmetric:
            return np.linalg.norm(coordinates, axis=1)
        return np.sqrt(np.abs(np.einsum("mn,mn->m", loads @ self.load, coordinates)))

    def tested_residuals(
        self, thetas: np.ndarray, loads: np.ndarray, coordinates: np.ndarray
    ) -> np.ndarray:
        """The residuals applied to each test vector, (M, tests). Local."""
        images = np.tensordot(coordinates, self._tested_operator, axes=(1, 2))
        return loads @ self._tested_load - np.einsum("mq,mqj->mj", thetas, images)
