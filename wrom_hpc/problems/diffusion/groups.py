"""From the groups that a diffusion study names to the cells and facets of its mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshes.domain import Boundary, Domain
from wrom_hpc.reading.text import show
from wrom_hpc.runtime.collective import collectively
from wrom_hpc.study.diffusion import Diffusion, Material


@dataclass(frozen=True)
class Region:
    """What the study key `key` gives for some `cells`; `placed` if a box has chosen them."""

    key: str
    value: Material
    cells: np.ndarray
    placed: bool = False


def regions_of(
    value: Material | Mapping[str, Material], domain: Domain, where: str, key: str
) -> list[Region]:
    """One for each group of the table `key`, or one for the whole mesh."""
    if not isinstance(value, Mapping):
        return [Region(key, value, np.arange(domain.mesh.cell_set.total_size))]
    tags: dict[int, str] = {}
    for group in value:
        tag = domain.region(group, f"{where}.{key}")
        if tags.setdefault(tag, group) != group:
            raise InputError(
                f"{where}.{key}: {show(tags[tag])} and {show(group)} are the same group; keep one"
            )
    return [
        Region(
            f"{key}.{name}",
            value[name],
            domain.regions[tag],
            (domain.dimension, tag) in domain.placed,
        )
        for tag, name in tags.items()
    ]


def covering(regions: list[Region], domain: Domain, where: str) -> list[Region]:
    """The regions with each cell in exactly one. A box takes its cells from the file's groups."""
    if boxes := [each.cells for each in regions if each.placed]:
        boxed = np.concatenate(boxes)
        regions = [
            r if r.placed else replace(r, cells=np.setdiff1d(r.cells, boxed)) for r in regions
        ]
    comm, own = domain.mesh.comm, domain.mesh.cell_set.size
    owner = np.full(domain.mesh.cell_set.total_size, -1)
    with collectively(comm):
        for index, region in enumerate(regions):
            if (other := owner[region.cells].max(initial=-1)) >= 0:
                first, second = (show(p.key.partition(".")[2]) for p in (regions[other], region))
                raise InputError(
                    f"{where}: the groups {first} and {second} of {domain.label} overlap, and a "
                    "cell takes only one conductivity; use groups that share no cell"
                )
            owner[region.cells] = index
    if bare := comm.allreduce(int((owner[:own] < 0).sum())):
        local = [tag for tag, cells in domain.regions.items() if (owner[cells] < 0).any()]
        tags = sorted(set().union(*comm.allgather(local)))
        raise InputError(
            f"{where}: {bare} cells of {domain.label} have no conductivity, in the cell "
            f"group{'s' * (len(tags) > 1)} {', '.join(map(domain.describe, tags[:12]))}; "
            f"add a line such as {tags[0]} = 1.0"
        )
    return regions


def boundaries_of(table: Diffusion, domain: Domain, where: str) -> dict[str, Boundary]:
    """The facet group of each key of the three boundary tables."""
    boundaries: dict[str, Boundary] = {}
    seen: dict[tuple[str, int | str], str] = {}
    for kind in ("dirichlet", "flux", "convection"):
        for group in getattr(table, kind):
            boundary = boundaries[group] = domain.boundary(group, f"{where}.{kind}")
            if other := seen.get((kind, boundary.tag)) or seen.get(("dirichlet", boundary.tag)):
                raise InputError(
                    f"{where}.{kind}.{group}: problem.{other} is on the same boundary; keep one"
                )
            seen[kind, boundary.tag] = f"{kind}.{group}"
    return boundaries
