"""Keeping the results of a finished run when its folder grows into another study. On one rank."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

from wrom_hpc.files import partial_path, sync, writing
from wrom_hpc.folder.ownership import in_the_way, written_results

EARLIER = "earlier"


def check_room(folder: Path) -> None:
    if os.path.lexists(folder / EARLIER) and not (folder / EARLIER).is_dir():
        raise in_the_way(folder, EARLIER)


def keep_results(folder: Path) -> Path:
    """Link them into the next free `earlier/N`, or copy them where there are no links."""
    parent = folder / EARLIER
    with writing(parent):
        parent.mkdir(exist_ok=True)
        taken = [int(each.name) for each in parent.iterdir() if each.name.isdecimal()]
        target = parent / str(max(taken, default=0) + 1)
        if (partial := partial_path(target)).is_dir():
            shutil.rmtree(partial)
        for name in written_results(folder):
            (partial / name).parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(folder / name, partial / name)
            except OSError:
                shutil.copyfile(folder / name, partial / name)
                sync(partial / name)
        partial.rename(target)
        sync(parent)
    return target
