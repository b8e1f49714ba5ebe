"""Galerkin projection of a full model's affine terms."""

from __future__ import annotations

import numpy as np

from wrom_hpc.full.lifted import LiftedModel
from wrom_hpc.online import dense
from wrom_hpc.online.affine import AffineSystem
from wrom_hpc.online.data import ModelData


class Projection:
    """The affine terms on a basis that grows, also tested against `tests` if given."""

    def __init__(self, full: LiftedModel, tests: np.ndarray | None = None) -> None:
        self._full, count = full, full.operator.terms.count
        self._tests = np.empty((0, full.space.size)) if tests is None else tests
        self.operator, self.load = np.zeros((count, 0, 0)), np.zeros((len(full.lifting.loads), 0))
        self._tested_operator = np.zeros((count, len(self._tests), 0))
        self._tested_load = full.space.products(full.lifting.loads, self._tests)

    @property
    def size(self) -> int:
        return self.operator.shape[1]

    def forget_tests(self) -> None:
        self._tests = np.empty((0, self._full.space.size))
        self._tested_operator, self._tested_load = self._tested_operator[:, :0], self.load[:, :0]

    def update(self, vectors: np.ndarray) -> None:
        """Take in those rows of `vectors` that are new since the last call. Collective."""
        full, differs = self._full, self._full.discretisation.nonsymmetric
        while (old := self.size) < len(vectors):
            size = min(old + full.space.block, len(vectors))
            new = vectors[old:size]
            columns, tested = full.operator.terms.project(new, vectors[:size], self._tests)
            rows, square = columns, columns[~differs, old:]
            columns[~differs, old:] = (square + square.transpose(0, 2, 1)) / 2
            if differs.any():
                (rows,) = full.operator.transposed.terms.project(new, vectors[:size], only=differs)
                rows[~differs] = columns[~differs]
            self.operator = np.pad(self.operator, [(0, 0), (0, len(new)), (0, len(new))])
            self.operator[:, :, old:] = columns
            self.operator[:, old:] = rows.transpose(0, 2, 1)
            self._tested_operator = np.concatenate([self._tested_operator, tested], axis=2)
            self.load = np.hstack([self.load, full.space.products(full.lifting.loads, new)])

    def solve(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients of operator and load, and the solutions or else zeros. Local."""
        thetas = self._full.coefficients.operator(points)
        loads = self._full.coefficients.load(points, thetas)
        symmetric = self._full.operator.is_symmetric
        return (
            thetas,
            loads,
            np.nan_to_num(dense.solve(self.operator, self.load, thetas, loads, symmetric)),
        )

    def tested_residuals(
        self, thetas: np.ndarray, loads: np.ndarray, coordinates: np.ndarray
    ) -> np.ndarray:
        """The residuals applied to each test vector, (M, tests). Local."""
        images = np.tensordot(coordinates, self._tested_operator, axes=(1, 2))
        return loads @ self._tested_load - np.einsum("mq,mqj->mj", thetas, images)


def project(full: LiftedModel, basis: np.ndarray) -> ModelData:
    """The model of the affine terms on `basis`, (N, n), as yet without a bound. Collective."""
    (projection := Projection(full)).update(basis)
    terms = projection.operator[: full.coefficients.operator.count]
    problem = full.discretisation.problem
    return ModelData(
        full.parameters,
        AffineSystem(full.coefficients, terms, projection.load, full.operator.is_symmetric),
        {name: output.project(basis) for name, output in full.outputs.items()},
        approximate=problem.exact is not None,
    )
