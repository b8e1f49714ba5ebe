"""The plain arrays that make up a reduced model: what the offline phase hands over.

K parameters, Q operator terms, P load terms, L liftings, N modes, S outputs, V validation solves.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wrom_hpc.online.certificate import Certificate
from wrom_hpc.online.coefficients import AffineCoefficients
from wrom_hpc.online.duals import Dual
from wrom_hpc.online.quadrature.terms import Quadrature
from wrom_hpc.sampling import ParameterSpace


@dataclass(frozen=True, eq=False)
class Validation:
    """Full solves at fresh draws from the distribution, and the model's errors against them.

    points: (V, K).
    outputs: (V, S), of the full solves.
    errors, energy_errors: (V, N), in the problem's norm and the energy norm, at sizes 1 to N.
    floors: (V,). An error below this cannot be measured, so it counts in no effectivity.
    """

    points: np.ndarray
    outputs: np.ndarray
    errors: np.ndarray
    energy_errors: np.ndarray
    floors: np.ndarray


@dataclass(frozen=True, eq=False)
class Checks:
    """Other full solves: of extreme samples, and of validation draws where either side failed.

    points: (E, K).
    outputs: (E, S); NaN where the full problem has no stable solution.
    shares: (E,), the probability that each point stands for.
    """

    points: np.ndarray
    outputs: np.ndarray
    shares: np.ndarray

    def subset(self, rows: np.ndarray) -> "Checks":
        return Checks(self.points[rows], self.outputs[rows], self.shares[rows])

    def after(self, earlier: "Checks | None") -> "Checks":
        if earlier is None:
            return self
        pairs = zip(vars(earlier).values(), vars(self).values(), strict=True)
        return Checks(*map(np.concatenate, pairs))


@dataclass(frozen=True, eq=False)
class Fluxes:
    """The R outputs, at `indices` among all, that also depend on the parameters directly.

    Each is theta . `operator` c + (the load's coefficients) . `load`, with (R, Q, N) and (R, P).
    """

    indices: np.ndarray
    operator: np.ndarray
    load: np.ndarray


@dataclass(frozen=True, eq=False)
class ModelData:
    """The Galerkin projection of a problem.

    operator: (Q, N, N), with a row for each test function; `symmetric` or not.
    load: (P, N).
    outputs, lifting_outputs: (S, N) and (S, L), each output at the modes and at the liftings.
    approximate: whether terms are interpolated or summed by a quadrature, so no bound is proved.
    metadata: JSON data on how the model was built; no solve depends on it.
    resolution: (S,), the least deviation of each output that is more than numerical noise.
    scales: (S,), the size that the solution's range gives each output.
    warnings: the run's reasons not to trust the model.
    mesh_outputs: (meshes, draws, S), of full solves on the model's mesh and its refinements.
    mesh_extremes: the like, of extreme samples.
    quadrature: the terms that are not affine, which add to the others.
    duals: for the outputs that are corrected.
    """

    parameters: ParameterSpace
    coefficients: AffineCoefficients
    operator: np.ndarray
    load: np.ndarray
    output_names: tuple[str, ...]
    outputs: np.ndarray
    lifting_outputs: np.ndarray
    certificate: Certificate | None = None
    validation: Validation | None = None
    approximate: bool = False
    metadata: dict[str, Any] = field(default_factory=dict)
    resolution: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    fluxes: Fluxes | None = None
    mesh_outputs: np.ndarray | None = None
    quadrature: Quadrature | None = None
    symmetric: bool = True
    duals: tuple[Dual, ...] = ()
    checks: Checks | None = None
    mesh_extremes: np.ndarray | None = None
    scales: np.ndarray | None = None

    @property
    def asked(self) -> list[int]:
        """The outputs that the study names. A diffusion problem has its integral unasked."""
        study = self.metadata.get("study", {})
        named = {*((study.get("problem") or {}).get("outputs") or self.output_names)}
        named |= {*study.get("statistics", {}).get("thresholds", ())}
        named |= {*(self.output_names[dual.index] for dual in self.duals)}
        return [index for index, name in enumerate(self.output_names) if name in named]

    @property
    def bound_kind(self) -> str | None:
        """Whether the error bound is "rigorous" or an "indicator"; None without one."""
        if self.quadrature is not None:
            return None if self.quadrature.indicator is None else "indicator"
        if self.certificate is None:
            return None
        proved = self.certificate.coercivity.rigorous and not self.approximate
        return "rigorous" if proved else "indicator"


def affine_outputs(
    data: ModelData, theta: np.ndarray, load: np.ndarray, gammas: np.ndarray, reduced: np.ndarray
) -> np.ndarray:
    """(M, S), from the coefficients of the operator, the load, the liftings and the modes."""
    size = reduced.shape[1]
    values = reduced @ data.outputs[:, :size].T
    if gammas.size:
        values += gammas @ data.lifting_outputs.T
    if fluxes := data.fluxes:
        for index, terms, given in zip(fluxes.indices, fluxes.operator, fluxes.load, strict=True):
            own = np.einsum("mn,mn->m", theta @ terms[:, :size], reduced)
            values[:, index] = own + load @ given
    return values
