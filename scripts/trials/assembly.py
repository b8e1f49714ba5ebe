"""Sums over the quadrature points of a scikit-fem basis, quick enough for thousands of solves."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


class Pattern:
    """The entries of a basis's matrices, by columns. A matrix is the array of their values."""

    def __init__(self, basis):
        self.size = basis.N
        self._keys = np.unique(self._keys_of(basis))
        self.columns, self.rows = np.divmod(self._keys, self.size)

    def _keys_of(self, basis):
        dofs = basis.element_dofs.T.astype(np.int64)
        return (dofs[:, :, None] + self.size * dofs[:, None, :]).ravel()

    def places(self, basis):
        return self._keys.searchsorted(self._keys_of(basis))

    def times(self, matrix, vector):
        return np.bincount(self.rows, matrix * vector[self.columns], self.size)

    def flows(self, stiffness, solution):
        """That product in differences, so that a stiff part's round-off meets no level."""
        steps = solution[self.columns] - solution[self.rows]
        return np.bincount(self.rows, stiffness * steps, self.size)


class Block:
    """The rows and columns of the dofs that are `free`."""

    def __init__(self, pattern, free):
        self._kept, numbers = free[pattern.rows] & free[pattern.columns], np.cumsum(free) - 1
        rows, columns = numbers[pattern.rows[self._kept]], numbers[pattern.columns[self._kept]]
        starts = columns.searchsorted(np.arange(free.sum() + 1))
        self._layout = rows.astype(np.int32), starts.astype(np.int32)

    def factor(self, matrix):
        """Pivots stay on the diagonal, so those of a symmetric matrix show its inertia."""
        return splu(
            sparse.csc_matrix((matrix[self._kept], *self._layout)),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )


class Rule:
    """A basis's E cells or facets with Q points each. Coefficients broadcast to (E, Q)."""

    def __init__(self, basis, pattern):
        self._pattern, self._places = pattern, pattern.places(basis)
        self._dofs, self._weights = basis.element_dofs.T, basis.dx
        self._values = np.stack([np.asarray(each[0]) for each in basis.basis], axis=1)
        self._gradients = np.stack([each[0].grad for each in basis.basis], axis=2)
        self.points = np.asarray(basis.global_coordinates())

    def _matrix(self, local):
        return np.bincount(self._places, local.ravel(), len(self._pattern.rows))

    def value(self, solution):
        return (solution[self._dofs][:, None] @ self._values)[:, 0]

    def gradient(self, solution):
        return (solution[self._dofs][:, None] @ self._gradients)[:, :, 0]

    def load(self, density):
        local = self._values @ (density * self._weights)[..., None]
        return np.bincount(self._dofs.ravel(), local.ravel(), self._pattern.size)

    def mass(self, density):
        tested = self._values * (density * self._weights)[:, None]
        return self._matrix(tested @ self._values.swapaxes(1, 2))

    def stiffness(self, conductivity):
        """`conductivity` may have an axis of space in front."""
        tested = self._gradients * (conductivity * self._weights)[..., None, :]
        return self._matrix((tested @ self._gradients.swapaxes(2, 3)).sum(axis=0))

    def _along(self, vector):
        return (self._gradients * (vector * self._weights)[:, :, None]).sum(axis=0)

    def advection(self, velocity):
        """(velocity . grad u) v."""
        return self._matrix(self._values @ self._along(velocity).swapaxes(1, 2))

    def drift(self, vector):
        """u (vector . grad v)."""
        return self._matrix(self._along(vector) @ self._values.swapaxes(1, 2))
