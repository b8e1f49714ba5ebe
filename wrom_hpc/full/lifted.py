"""What all full models share: an affine operator for norm and solvers, liftings, and outputs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from wrom_hpc.algebra.lanes import LANES
from wrom_hpc.algebra.vectors import dots, multiply
from wrom_hpc.full.far_rounding import rounding_share, unusual_draws
from wrom_hpc.full.lifting import Lifting, lift
from wrom_hpc.full.noise import Noise
from wrom_hpc.full.outputs import FullOutput, FullStates, full_outputs
from wrom_hpc.online.data import ModelData
from wrom_hpc.problems.discretisation import Discretisation
from wrom_hpc.problems.formulation import Formulation
from wrom_hpc.reduction.full_model import Solved
from wrom_hpc.reduction.space import Space
from wrom_hpc.runtime.collective import on_root, total
from wrom_hpc.runtime.garbage import free_memory
from wrom_hpc.runtime.team import Team
from wrom_hpc.runtime.work import State
from wrom_hpc.sampling import ParameterSpace
from wrom_hpc.solvers.energy import Energy
from wrom_hpc.solvers.nonsymmetric import NonsymmetricOperator
from wrom_hpc.solvers.operator import Operator
from wrom_hpc.solvers.symmetric import SymmetricOperator
from wrom_hpc.solvers.systems import Systems


class LiftedModel(ABC):
    """A `FullModel` for u(y) = sum_l gamma_l(y) g_l + u_0(y). All calls are collective."""

    failure = ""
    _together = 8  # exact solves

    def __init__(
        self, operator: Operator, lifting: Lifting, outputs: Mapping[str, FullOutput]
    ) -> None:
        self.operator, self.lifting, self.outputs = operator, lifting, outputs
        self.discretisation, energy = operator.discretisation, operator.energy
        self.parameters, self.coefficients = energy.parameters, lifting.coefficients
        self.space = Space(
            operator.team, self.discretisation.keys, operator.terms.free, energy.norm
        )
        if lifting.noise:  # which is an energy norm
            probe = self.space.probes(1)
            square = dots(operator.comm, probe, multiply(energy.mean_matrix, probe))[0]
            ratio = float(self.space.norms(probe)[0] / np.sqrt(square))
            self.space = replace(self.space, noise=3 * lifting.noise * ratio)

    @classmethod
    def of(
        cls, problem: Formulation, parameters: ParameterSpace, team: Team, proving: bool
    ) -> Self:
        """Assemble a problem. `proving`: an error bound will be asked for."""
        discretisation = Discretisation(problem, parameters.names)
        free_memory(team.comm)
        team.require_same_layout(discretisation.keys)
        kind = SymmetricOperator if discretisation.is_symmetric else NonsymmetricOperator
        lifting = lift(operator := kind(Energy(discretisation, parameters, team, proving)))
        return cls(operator, lifting, full_outputs(operator, lifting))

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.outputs)

    @abstractmethod
    def systems(self, points: np.ndarray, labels: Sequence[str] = ()) -> Systems:
        """The linear systems at points (B, K)."""

    def solve(
        self,
        points: np.ndarray,
        solutions: np.ndarray,
        tolerance: float,
        labels: Sequence[str],
        confirm: bool = False,
    ) -> np.ndarray:
        errors = np.zeros(len(points))
        for start in range(0, len(points), LANES):  # the systems are of mesh size
            part = slice(start, start + LANES)
            given = solutions[part], tolerance, labels[part], points[part], confirm
            errors[part] = self.operator.solve(self.systems(points[part], labels[part]), *given)
        return errors

    def _exact_systems(self, points: np.ndarray, labels: Sequence[str]) -> Systems:
        return self.systems(points, labels)

    def _exactly(
        self, points: np.ndarray, solutions: np.ndarray, tolerance: float, labels: Sequence[str]
    ) -> tuple[Systems, np.ndarray]:
        """Systems whose matrices give the energy norms, and the solutions' errors."""
        systems = self._exact_systems(points, labels)
        return systems, self.operator.solve(systems, solutions, tolerance, labels, points, True)

    def solve_exactly(
        self, points: np.ndarray, solutions: np.ndarray, tolerance: float, labels: Sequence[str]
    ) -> Iterator[tuple[slice, Solved]]:
        for start in range(0, len(points), self._together):
            part = slice(start, start + self._together)
            systems, errors = self._exactly(points[part], solutions[part], tolerance, labels[part])
            noises = self.space.noise * np.sqrt(systems.betas / systems.alphas)
            images = partial(self.operator.multiply, systems)
            yield part, Solved(errors, noises, images, partial(self._projected, systems))

    def _projected(self, systems: Systems, basis: np.ndarray) -> np.ndarray:
        matrices = (systems.matrix(theta) for theta in systems.thetas)
        return np.array([self.space.products(basis, multiply(each, basis)) for each in matrices])

    def frame(self, points: np.ndarray) -> State:
        """The liftings follow the parameters' distribution, which a later run may change."""
        own, space = self.lifting, self.parameters
        arrays = {"gammas": own.coefficients.lifting(points), "offsets": own.offsets}
        values = {"parameters": space.to_data(), "correlation": space.copula.pairs}
        return State(values, arrays, {"liftings": own.varying})

    def contrasts(self, points: np.ndarray) -> np.ndarray:
        return self.operator.contrasts(self.coefficients.operator(points))

    def _tested(self, points: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        """That of `FullStates`."""
        return np.zeros((len(points), len(self.outputs)))

    def values(self, points: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        solved = total(self.operator.comm, np.isnan(solutions).any(axis=1) * 1.0) == 0
        values = np.full((len(points), len(self.outputs)), np.nan)
        if solved.any():
            own = (points, solutions) if solved.all() else (points[solved], solutions[solved])
            states = FullStates(own[0], own[1], self._tested(*own))
            for column, output in zip(values.T, self.outputs.values(), strict=True):
                column[solved] = output.values(states)
        return values

    def output_vectors(self) -> np.ndarray:
        """(S, n): each output's derivative by u_0, at the mean parameter."""
        rows = [output.vector * self.space.free for output in self.outputs.values()]
        return np.reshape(rows, (len(rows), self.space.size))

    def _energy_matrix(self, point: np.ndarray, solution: np.ndarray) -> Any:
        """That of the energy norm about a u_0, until the next call; None outside the domains."""
        return self.operator.matrix(self.coefficients.operator(point[None])[0])

    def _far_rounding(self, basis: np.ndarray, model: ModelData, swing: float) -> float:
        draws = on_root(self.space.team.world, lambda: unusual_draws(model, self.contrasts))
        shares = [0.0]
        for point, coordinates in zip(*draws, strict=True):
            if (matrix := self._energy_matrix(point, solution := coordinates @ basis)) is not None:
                shares.append(rounding_share(matrix, self.space.free, solution, swing))
        return max(shares)

    def with_noise(self, basis: np.ndarray, model: ModelData, tolerance: float) -> ModelData:
        """The model with its `resolution` and `scales`, and round-off's share of its solutions."""
        noise = Noise(self.operator, self.lifting, basis, model, tolerance)
        pairs = zip(self.outputs.values(), model.values(model.typical_point())[0], strict=True)
        own, scales = np.reshape([output.noise(noise, value) for output, value in pairs], (-1, 2)).T
        norms = self.operator.dual_norms(self.output_vectors())
        share = max(noise.share, self._far_rounding(basis, model, noise.swing))
        found = own + noise.norm * norms, noise.of_solvers * norms, scales, share
        resolution, of_solvers, scales, share = self.space.team.agree(found)
        metadata = model.metadata | {
            "solver_noise": of_solvers.tolist(),
            "round_off": min(share, 1.0),
        }
        return replace(model, resolution=resolution, scales=scales, metadata=metadata)

    def interpolation_load(self, point: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """The residual of the exact terms less that of the interpolated ones."""
        interpolated = self.coefficients.source(point[None])[0] @ self.discretisation.sources
        return self.discretisation.exact_source(point) - interpolated

    def work(self) -> tuple[Counter[str], int]:
        """The systems that each route has solved, and all their iterations."""
        ladder = self.operator.ladder
        return ladder.solves.copy(), ladder.iterations
