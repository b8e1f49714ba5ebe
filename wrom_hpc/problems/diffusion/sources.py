"""The source in the cells: what is given, a decay  -rate * u,  and what is left pointwise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wrom_hpc.coefficients.formulas import Piece
from wrom_hpc.meshes.domain import QUADRATURE_DEGREE
from wrom_hpc.problems.diffusion.groups import Region
from wrom_hpc.problems.diffusion.parts import Part, given, times_u
from wrom_hpc.problems.diffusion.weak_form import WeakForm, pieces_of
from wrom_hpc.reading.linear import given_and_rate


@dataclass(frozen=True)
class Source:
    """The parts that are not pointwise: one of the load, and one of the operator if any decays.

    Attributes:
        fastest: for each own cell, a bound of the rate over all parameters.
        keys: those of the formulas that use the solution only for a decay.
    """

    given: Part
    decay: Part | None
    fastest: np.ndarray
    keys: frozenset[str]


def source_of(weak: WeakForm, regions: Sequence[Region]) -> Source:
    """Collective."""
    formulas, loads, rates = weak.formulas, list[Piece](), list[Piece]()
    for piece in pieces_of(regions):
        if not formulas.uses_solution(piece.formula):
            loads.append(piece)
        elif parts := _with_decay(weak, piece):
            loads.append(parts[0])
            rates.append(parts[1])
        else:
            weak.pointwise.add_inflow(piece)
    # One rule for both, so that a level of 293 K cancels in  rate * (293 - T).
    sites, inside, measure = weak.in_cells([*loads, *rates], _least_degree(weak))
    loads, rates = inside[: len(loads)], inside[len(loads) :]
    highest = np.zeros(sites.space.node_set.total_size)
    for piece in inside:
        formulas.require(sites, piece, "any")
    for piece in rates:
        highest[piece.rows] += formulas.enclosure(sites, piece).high
    return Source(
        Part(formulas.at_sites(sites, loads), given, measure),
        Part(formulas.at_sites(sites, rates), times_u, measure) if rates else None,
        highest[sites.space.cell_node_map().values].max(axis=1),
        frozenset(piece.key for piece in rates),
    )


def _least_degree(weak: WeakForm) -> int:
    return QUADRATURE_DEGREE if weak.table.velocity else 2


def _with_decay(weak: WeakForm, piece: Piece) -> list[Piece]:
    """What is given and the rate, if that is affine and never negative; else nothing."""
    formulas = weak.formulas
    parts = [
        replace(piece, formula=each)
        for each in given_and_rate(piece.formula, formulas.solution) or ()
    ]
    if not parts:
        return []
    sites, (load, rate), _ = weak.in_cells(parts, _least_degree(weak))
    # The quadrature is more accurate than an interpolated load, but cannot be stabilised.
    affine = [rate] if weak.table.velocity else [rate, load]
    if any(formulas.separated(sites, each).rest for each in affine):
        return []
    bounds = formulas.enclosure(sites, rate)
    doubtful = not np.all((bounds.low >= 0) & np.isfinite(bounds.high))
    return [] if formulas.comm.allreduce(int(doubtful)) else parts
