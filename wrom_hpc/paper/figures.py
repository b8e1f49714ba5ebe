"""The paper's figures, each as a plot and as the CSV file of its numbers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wrom_hpc.files import atomic
from wrom_hpc.paper.experiments import FIGURES, SIZE, Curves, Panel
from wrom_hpc.reading.tables import write_csv
from wrom_hpc.sampling import ParameterSpace, distribution_from_data
from wrom_hpc.sampling.rules import smolyak, tensor

_MEASURES = {
    "mean_square_error": "mean square error",
    "mean_energy_error": "mean energy-norm error",
}
_MARKERS = "os^D"


def _save(stem: Path, figure: Figure, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic(stem.with_suffix(".png")) as partial:
        figure.savefig(partial, dpi=100)
    with atomic(stem.with_suffix(".csv")) as partial, partial.open("w", newline="") as file:
        write_csv(file, header, rows)


def _grids(stem: Path) -> None:
    uniform = distribution_from_data({"distribution": "uniform", "bounds": [-1, 1]})
    square = ParameterSpace(("y1", "y2"), (uniform, uniform))
    grids = {
        "Smolyak": smolyak("clenshaw-curtis", square, 5),
        "tensor": tensor("clenshaw-curtis", square, 33),
    }
    figure = Figure(figsize=(9, 4.7), layout="constrained")
    rows = []
    for axes, (name, grid) in zip(figure.subplots(1, 2), grids.items(), strict=True):
        axes.plot(*grid.nodes.T, ".", markersize=4)
        axes.set(title=f"{name} Clenshaw-Curtis rule, {len(grid.nodes):,} nodes", aspect="equal")
        rows += [[name, *row] for row in np.column_stack([grid.nodes, grid.weights]).tolist()]
    _save(stem, figure, ["rule", "y1", "y2", "weight"], rows)


def _comparison(stem: Path, panels: Sequence[Panel], curves: Curves) -> None:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    grid = figure.subplots(len(_MEASURES), len(panels), sharex=True, sharey="row")
    rows = []
    for column, side, (case, methods) in zip(grid.T, ("left", "right"), panels, strict=True):
        for method, marker in zip(methods, _MARKERS, strict=False):
            curve = curves[case, method]
            errors = np.array([getattr(curve, measure) for measure in _MEASURES])
            sizes = np.arange(1, errors.shape[1] + 1)
            label = f"{method.name} ({curve.training_size:,})"
            for axes, values in zip(column, errors, strict=True):
                axes.semilogy(sizes, values, marker=marker, markersize=4, mfc="none", label=label)
            about = [side, str(case), method.name, curve.training_size]
            rows += [[*about, n + 1, *values] for n, values in enumerate(errors.T.tolist())]
        column[0].set_title(str(case))
        column[-1].legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)
        column[-1].set(xlabel="basis size N", xticks=[1, *range(5, SIZE + 1, 5)])
    for row, label in zip(grid, _MEASURES.values(), strict=True):
        row[0].set_ylabel(label)
        for axes in row:
            axes.grid(alpha=0.3)
    _save(stem, figure, ["panel", "case", "method", "training_size", "N", *_MEASURES], rows)


def file_names() -> list[str]:
    return [f"{stem}.{suffix}" for stem in ("figure-01", *FIGURES) for suffix in ("png", "csv")]


def write_figures(directory: Path, curves: Curves) -> None:
    _grids(directory / "figure-01")
    for name, panels in FIGURES.items():
        _comparison(directory / name, panels, curves)
