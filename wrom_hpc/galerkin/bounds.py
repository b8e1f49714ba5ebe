"""The error bound: at the training points for the greedy, and for a finished model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wrom_hpc.errors import WromError
from wrom_hpc.full.affine import AffineModel
from wrom_hpc.full.noise import EPS
from wrom_hpc.galerkin.gram import Gram
from wrom_hpc.galerkin.projection import Projection
from wrom_hpc.galerkin.residual import ACCURACY, Certification, ResidualTable
from wrom_hpc.galerkin.sketched_table import MANY_TERMS, SketchedTable
from wrom_hpc.online.bound import ResidualBound
from wrom_hpc.online.certificate import Certificate
from wrom_hpc.online.data import ModelData
from wrom_hpc.reduction.greedy import TIE
from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.reduction.span import Rows
from wrom_hpc.runtime.supervisor import Supervisor
from wrom_hpc.runtime.work import State
from wrom_hpc.solvers.riesz import DualNorm

_ROUGH_TIE = 2e-3  # for dual norms by multigrid, which differ a little with the partition
_GAP = 1e-3  # of the coercivity constant, where the constraints' bound has none
_BLOCK = 8
_MOST_BYTES = 2e9  # of a rank, for the vectors behind a POD's stable table


class Bounds:
    """The `Errors` of the paper's greedy. The residuals' `table` grows with the basis."""

    def __init__(self, full: AffineModel) -> None:
        self._full, self._projection = full, Projection(full)
        self._basis = Rows(np.empty((0, full.space.size)))
        # Exact enough that the partition does not decide between points.
        self.table = ResidualTable(full, full.operator.dual_norm(0.1 * _ROUGH_TIE))
        self.tie = TIE if self.table.dual.exact else _ROUGH_TIE

    def state(self) -> State:
        return self.table.state()

    def restore(self, state: State) -> None:
        self.table.restore(state)

    def __call__(self, snapshots: Snapshots, modes: np.ndarray, points: np.ndarray) -> np.ndarray:
        self._basis.append(modes[self._basis.size :] @ snapshots.span.vectors)
        self._projection.update(self._basis.vectors)
        self.table.update(self._basis.vectors)
        certificate = self.table.certificate(len(modes), final=False)
        coercivity = self._full.operator.energy.coercivity

        def share(part: slice) -> np.ndarray:
            thetas, loads, coordinates = self._projection.solve(points[part])
            alphas = coercivity(thetas)
            if coercivity.constraints is not None:  # a gap between them is no reason to stop
                alphas = np.where(alphas > 0, alphas, _GAP * coercivity.constant)
            bounds = certificate.measure(thetas, loads, coordinates)[0] / alphas
            bounds[alphas <= 0] = np.inf
            return np.column_stack([bounds, np.linalg.norm(coordinates, axis=1)])

        table = self._full.space.team.spread(share, len(points))
        for index in np.flatnonzero(~np.isfinite(table).all(axis=1)):
            raise WromError(
                f"the error bound is not finite at the point {points[index].tolist()}: "
                "the problem's coercivity has no positive lower bound there"
            )
        return table.T


def certified(
    full: AffineModel,
    basis: np.ndarray,
    model: ModelData,
    table: ResidualTable | None,
    supervisor: Supervisor,
) -> ModelData:
    """With a bound, from the greedy's `table` if there is one."""
    if table is None:
        dual = full.operator.dual_norm(ACCURACY)
        certificate = _certificate(full, basis, model, dual, supervisor)
    else:
        dual, certificate = table.dual, _closed(table, basis)
    return with_bound(
        full, model, replace(certificate, rounding=_rounding(full, basis, dual)), dual
    )


def _certificate(
    full: AffineModel, basis: np.ndarray, model: ModelData, dual: DualNorm, supervisor: Supervisor
) -> Certificate:
    """The quick table if it has digits enough; or the stable one if it fits; or a sketch."""
    count = len(full.lifting.loads) + len(basis) * full.operator.terms.count
    if count < MANY_TERMS and not dual.exact and len(basis):
        supervisor.finish("gram", gram := Gram(full, basis, dual), phase="certificate")
        if certificate := gram.certificate(model):
            return certificate
    stored = 16 * count * full.space.matrix.getSize()[0] / full.space.team.comm.size
    if count < MANY_TERMS and stored <= _MOST_BYTES:
        supervisor.finish("certificate", certification := Certification(full, basis, dual))
        return _closed(certification.table, basis)
    supervisor.progress.say(
        f"a whole table of the residual's {count:,} terms would be too costly, so the bound rests "
        "on a random sketch, which errs at any one point with a probability under 1e-22"
    )
    supervisor.finish("sketch", sketch := SketchedTable(full, basis, dual), phase="certificate")
    return sketch.certificate()


def _closed(table: ResidualTable, basis: np.ndarray) -> Certificate:
    table.update(basis)
    table.close()
    return table.certificate(len(basis))


def with_bound(
    full: AffineModel, model: ModelData, certificate: Certificate, dual: DualNorm
) -> ModelData:
    """Collective."""
    rows = [output.functionals() for output in full.outputs.values()]
    norms = dual.norms(np.concatenate([full.lifting.loads[:0], *rows]))
    pairs = zip(
        full.outputs.items(), np.split(norms, np.cumsum([*map(len, rows)], dtype=int)), strict=False
    )
    outputs = {name: each.with_norms(model.outputs[name], own) for (name, each), own in pairs}
    bound = ResidualBound(certificate, full.operator.energy.coercivity)
    return replace(model, outputs=outputs, estimator=bound)


def _rounding(full: AffineModel, basis: np.ndarray, dual: DualNorm) -> np.ndarray:
    """The dual norms of eps |A_q| |v|, which grow with the condition number; see `Noise`.

    It counts the liftings with their levels, so it also covers a plain solve of the problem. No
    other part of a bound depends on the origin.
    """
    terms = full.operator.terms
    blocks = (range(terms.count)[start : start + _BLOCK] for start in range(0, terms.count, _BLOCK))
    weights = np.concatenate([dual.norms(terms.magnitudes(block)) for block in blocks])
    sources = dual.norms(np.abs(full.lifting.loads[: full.coefficients.source.count]))
    # The loads are assembled from the liftings less their levels, which may be the larger.
    liftings = np.maximum(np.abs(full.lifting.vectors), np.abs(full.lifting.varying))
    lifted, modes = (terms.peaks(rows) * weights for rows in (liftings, basis))
    return EPS * np.concatenate([sources, lifted.T.ravel(), modes.ravel()])
