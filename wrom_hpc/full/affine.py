"""The full models of problems whose operator is a sum of affine terms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from wrom_hpc.algebra.vectors import multiply
from wrom_hpc.full.lifted import LiftedModel
from wrom_hpc.full.lifting import Lifting
from wrom_hpc.online.coefficients import AffineCoefficients, Coefficients
from wrom_hpc.solvers.systems import Systems


class AffineModel(LiftedModel):
    @cached_property
    def _projections(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By its identity, each basis that was measured, with the terms on it."""
        return {}

    def systems(self, points: np.ndarray, labels: Sequence[str] = ()) -> Systems:
        thetas = self.coefficients.operator(points)
        loads = self.coefficients.load(points, thetas) @ self.lifting.loads
        return Systems(thetas, loads, *self.operator.energy.ends(thetas), self.operator.matrix)

    def _projected(self, systems: Systems, basis: np.ndarray) -> np.ndarray:
        if id(basis) not in self._projections:
            blocks = np.split(basis, range(self.space.block, len(basis), self.space.block))
            columns = [self.operator.terms.project(block, basis)[0] for block in blocks]
            self._projections[id(basis)] = basis, np.concatenate(columns, axis=2)
        return np.tensordot(systems.thetas, self._projections[id(basis)][1], 1)

    def adjoint(self, output: str) -> AffineModel:
        """The problem with the transposed operator, an output as its load, and no boundary data."""
        sources, factors = self.outputs[output].adjoint_load()
        own = AffineCoefficients(
            self.coefficients.operator, factors, Coefficients(factors.names, ())
        )
        lifting = Lifting(own, sources, sources[:0], np.zeros(0), np.zeros(0))
        return AffineModel(self.operator.transposed, lifting, {})


class InterpolatedModel(AffineModel):
    """Its terms only approximate the problem, whose exact forms are assembled to check a model."""

    _together = 1
    _projected = LiftedModel._projected

    def _exact_systems(self, points: np.ndarray, labels: Sequence[str]) -> Systems:
        PETSc.garbage_cleanup(self.space.matrix.comm)  # the matrices of the point before
        matrix, load = self.discretisation.exact(points[0], self.lifting.at(points)[0])
        thetas = self.coefficients.operator(points)
        ends = self.operator.energy.ends(thetas)
        return Systems(thetas, load[None], *ends, lambda _: matrix, "foreign")

    def interpolation_load(self, point: np.ndarray, solution: np.ndarray) -> np.ndarray:
        exact, interpolated = (
            systems.loads[0] - multiply(systems.matrix(systems.thetas[0]), solution[None])[0]
            for systems in (self._exact_systems(point[None], ()), self.systems(point[None]))
        )
        return exact - interpolated
