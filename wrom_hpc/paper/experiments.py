"""The paper's three cases, the training sets of its table, and what each figure compares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom_hpc.study import Study, load_study

SIZE = 20
TOLERANCE = 1e-11


@dataclass(frozen=True)
class Case:
    """A thermal block of `side` x `side` blocks, each with Beta(shape, shape) on [1, 3]."""

    side: int
    shape: int

    def __str__(self) -> str:
        return f"K = {self.side**2}, Beta({self.shape}, {self.shape})"


@dataclass(frozen=True)
class Method:
    """A training rule with its count, and the greedy's weight; None for POD.

    `signed` orders the modes by signed eigenvalue, as the paper does, not by magnitude.
    """

    name: str
    rule: str
    count: tuple[str, int]
    weight: str | None = None
    signed: bool = False

    def study(self, case: Case, cells: int) -> Study:
        reduction: dict[str, Any] = {"size": SIZE}
        if self.weight is not None:
            reduction |= {"method": "greedy", "weight": self.weight}
        beta = {"distribution": "beta", "alpha": case.shape, "beta": case.shape, "bounds": [1, 3]}
        return load_study(
            {
                "problem": {"kind": "thermal-block", "blocks": [case.side] * 2, "cells": cells},
                "parameters": {"default": beta},
                "training": {"rule": self.rule, self.count[0]: self.count[1]},
                "reduction": reduction,
                "solver": {"tolerance": TOLERANCE},
            }
        )


@dataclass(frozen=True)
class TableColumn:
    """The POD variants of one column of the paper's table."""

    standard: Method
    monte_carlo: Method
    uniform_monte_carlo: Method
    legendre: Method
    jacobi: Method


def _column(samples: int, uniform_samples: int, points: int) -> TableColumn:
    return TableColumn(
        Method("standard POD", "uniform", ("samples", samples)),
        Method("Monte-Carlo POD", "monte-carlo", ("samples", samples)),
        Method("uniform Monte-Carlo POD", "uniform-monte-carlo", ("samples", uniform_samples)),
        Method("Gauss-Legendre POD", "gauss-legendre", ("points", points)),
        Method("Gauss-Jacobi POD", "gauss-jacobi", ("points", points)),
    )


def _greedy(samples: int) -> tuple[Method, Method, Method]:
    count = ("samples", samples)
    return (
        Method("standard greedy", "uniform", count, "none"),
        Method("weighted greedy, uniform", "uniform", count, "sqrt-density"),
        Method("weighted greedy, distribution", "monte-carlo", count, "sqrt-density"),
    )


CASES = LOW, HIGH, CONCENTRATED = Case(2, 10), Case(3, 10), Case(3, 75)
SMALL, LARGE, NINE = _column(100, 100, 4), _column(500, 500, 5), _column(500, 2000, 2)
CLENSHAW_SMALL = Method("Clenshaw-Curtis POD", "clenshaw-curtis", ("points", 6))
CLENSHAW_LARGE = Method("Clenshaw-Curtis POD", "clenshaw-curtis", ("points", 7))
GREEDY_LOW, GREEDY_NINE = _greedy(1000), _greedy(2000)
GREEDY_GRID = Method("weighted greedy, equispaced", "equispaced", ("points", 6), "sqrt-density")
SPARSE_JACOBI = Method("sparse Gauss-Jacobi POD", "gauss-jacobi", ("level", 2))
SPARSE_LEGENDRE = Method("sparse Gauss-Legendre POD", "gauss-legendre", ("level", 2))
SIGNED_LEGENDRE = Method(
    "the same, by signed eigenvalue", "gauss-legendre", ("level", 2), signed=True
)
FULL_JACOBI = Method("3-point Gauss-Jacobi POD", "gauss-jacobi", ("points", 3))

Panel = tuple[Case, tuple[Method, ...]]


def _nine(*methods: Method) -> tuple[Panel, Panel]:
    return (HIGH, methods), (CONCENTRATED, methods)


def _sampled(column: TableColumn) -> tuple[Method, ...]:
    return column.standard, column.uniform_monte_carlo, column.monte_carlo


FIGURES: dict[str, tuple[Panel, Panel]] = {
    "figure-03": ((LOW, _sampled(SMALL)), (LOW, _sampled(LARGE))),
    "figure-04": (
        (LOW, (CLENSHAW_SMALL, SMALL.legendre, SMALL.jacobi)),
        (LOW, (CLENSHAW_LARGE, LARGE.legendre, LARGE.jacobi)),
    ),
    "figure-05": (
        (LOW, (*GREEDY_LOW, GREEDY_GRID)),
        (LOW, (GREEDY_LOW[0], GREEDY_LOW[2], LARGE.standard, LARGE.jacobi)),
    ),
    "figure-06": _nine(*_sampled(NINE)),
    "figure-07": _nine(NINE.legendre, NINE.jacobi),
    "figure-08": _nine(NINE.jacobi, SPARSE_JACOBI),
    "figure-09": _nine(NINE.standard, NINE.monte_carlo, NINE.jacobi),
    "figure-10": _nine(*GREEDY_NINE),
    "figure-11": _nine(GREEDY_NINE[0], GREEDY_NINE[2], NINE.standard, NINE.monte_carlo),
    "extra-full-gauss-jacobi": _nine(NINE.jacobi, SPARSE_JACOBI, FULL_JACOBI),
    "extra-sparse-gauss-legendre": _nine(NINE.legendre, SPARSE_LEGENDRE, SIGNED_LEGENDRE),
}


def methods_of(case: Case) -> list[Method]:
    """Every method that some figure shows for this case, once."""
    panels = [panel for figure in FIGURES.values() for panel in figure]
    return list(dict.fromkeys(m for shown, methods in panels if shown == case for m in methods))


@dataclass(frozen=True)
class Curve:
    """A method's two errors at N = 1, 2, ...; fewer than SIZE if its snapshots span no more."""

    training_size: int
    mean_square_error: np.ndarray
    mean_energy_error: np.ndarray


Curves = dict[tuple[Case, Method], Curve]
