"""Running all of the paper's experiments."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from wrom_hpc.errors import InputError
from wrom_hpc.files import all_or_none, writable_folder, write_text
from wrom_hpc.paper.conclusions import verdicts
from wrom_hpc.paper.curves import error_curves
from wrom_hpc.paper.experiments import CASES, Curves, methods_of
from wrom_hpc.paper.figures import file_names, write_figures
from wrom_hpc.runtime.collective import on_root
from wrom_hpc.runtime.progress import Progress
from wrom_hpc.runtime.team import Team

_VERDICTS = "conclusions.txt"
# Up to here a mesh is too small to be worth splitting, so the ranks share out the methods.
_SMALL_CELLS = 120


def _prepare(directory: Path) -> None:
    for name in (*file_names(), _VERDICTS):
        if os.path.lexists(directory / name):
            raise InputError(f"{directory / name} exists; remove it, or choose another folder")
    writable_folder(directory)


def reproduce(directory: Path, cells: int, samples: int, world: Any) -> str:
    """Write the figures to `directory`, and return the verdicts on the conclusions. Collective."""
    on_root(world, lambda: _prepare(directory))
    team = Team(world, world.size if cells <= _SMALL_CELLS else 1)
    progress = Progress(world.rank == 0)
    curves: Curves = {}
    for number, case in enumerate(CASES, start=1):
        methods = methods_of(case)
        progress.say(f"case {number} of {len(CASES)}, {case}: {len(methods)} methods")
        mine = [methods[index] for index in team.mine(len(methods))]
        found = error_curves(case, mine, cells, samples, team.comm) if mine else {}
        for share in world.allgather(found):
            curves.update({(case, method): curve for method, curve in share.items()})
    text = verdicts(curves)

    def write() -> None:
        _prepare(directory)
        with all_or_none([directory / name for name in file_names()]):
            write_figures(directory, curves)
            write_text(directory / _VERDICTS, text)

    on_root(world, write)
    return text
