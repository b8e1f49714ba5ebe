"""A mesh with its groups of cells and of facets, found by tag or by name."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake
import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.reading.text import show, suggestion

CELL_LABEL, FACET_LABEL = "Cell Sets", "Face Sets"
# The tag of what is in no group, as in Gmsh's files.
UNTAGGED = 0
WHOLE_BOUNDARY = "on_boundary"
# This rule is exact for quadratic elements, and symmetric on every simplex. With an unsymmetric
# one the results would depend on the partition, which orders each cell's corners.
QUADRATURE_DEGREE = 5
_LISTED = 30


def known_tags(mesh: Any, label: str) -> list[int]:
    """The tags of cells or of facets, on any rank. Collective."""
    plex = mesh.topology_dm
    tags = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    local = [tag for tag in tags if plex.getStratumSize(label, tag)]
    return sorted(set().union(*mesh.comm.allgather(local)))


@dataclass(frozen=True)
class Boundary:
    """A group of facets, which may lie on the outside of the mesh, inside it, or both."""

    mesh: Any
    tag: int | str
    outer: bool
    inner: bool

    def integral(self, integrand: Any) -> Any:
        """The form of a continuous integrand over the group."""
        tag = "everywhere" if self.tag == WHOLE_BOUNDARY else self.tag
        options = {"domain": self.mesh, "degree": QUADRATURE_DEGREE}
        forms = []
        if self.outer:
            forms.append(integrand * firedrake.ds(tag, **options))
        if self.inner:
            forms.append(integrand("+") * firedrake.dS(tag, **options))
        return sum(forms[1:], forms[0])

    def nodes(self, space: Any) -> np.ndarray:
        """The nodes of `space` on the group, those of the halo too. Collective."""
        return firedrake.DirichletBC(space, 0, self.tag).nodes


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh from the file `label`. Everything is collective.

    `names` are those of its groups, by (dimension, tag); None if its format has none. `where`
    starts an error message.
    """

    mesh: Any
    label: str
    names: dict[tuple[int, int], str] | None

    @property
    def dimension(self) -> int:
        return self.mesh.geometric_dimension

    def _stratum(self, label: str, tag: int) -> np.ndarray:
        plex = self.mesh.topology_dm
        if not plex.hasLabel(label) or not plex.getStratumSize(label, tag):
            return np.zeros(0, dtype=int)
        return plex.getStratumIS(label, tag).indices

    @cached_property
    def regions(self) -> dict[int, np.ndarray]:
        """The cells of each group among those of this rank and its halo."""
        # The last point in the closure of a cell is the cell itself.
        points = self.mesh.cell_closure[:, -1]
        cell_of = np.argsort(points)
        regions = {}
        for tag in known_tags(self.mesh, CELL_LABEL):
            members = self._stratum(CELL_LABEL, tag)
            regions[tag] = cell_of[members[members < len(points)]]
        untagged = np.ones(len(points), dtype=bool)
        for tag, cells in regions.items():
            untagged[cells] &= tag == UNTAGGED
        if self.mesh.comm.allreduce(int(untagged.sum())):
            regions[UNTAGGED] = np.flatnonzero(untagged)
        return regions

    @cached_property
    def _facet_tags(self) -> list[int]:
        return known_tags(self.mesh, FACET_LABEL)

    def region(self, key: str, where: str) -> int:
        """The tag of the cell group that `key` names."""
        return self._find(key, self.dimension, where)

    def boundary(self, key: str, where: str) -> Boundary:
        """The facet group that `key` names."""
        if key == WHOLE_BOUNDARY and not self._matches(key, self.dimension - 1):
            return Boundary(self.mesh, WHOLE_BOUNDARY, outer=True, inner=False)
        tag = self._find(key, self.dimension - 1, where)
        start, stop = self.mesh.topology_dm.getHeightStratum(1)
        points = self._stratum(FACET_LABEL, tag)
        outer = np.isin(
            points[(start <= points) & (points < stop)], self._stratum("exterior_facets", 1)
        )
        counts = [self.mesh.comm.allreduce(int(each.sum())) for each in (outer, ~outer)]
        if not any(counts):
            raise InputError(f"{where}: the group {show(key)} of {self.label} has no facets")
        return Boundary(self.mesh, tag, *map(bool, counts))

    def describe(self, tag: int, dimension: int | None = None) -> str:
        """A group, of cells by default, for a message."""
        name = (self.names or {}).get((dimension or self.dimension, tag))
        if name is not None:
            return f"{show(name)} ({tag})"
        return f"{tag} (those in no group)" if tag == UNTAGGED else str(tag)

    def _known(self, dimension: int) -> list[int]:
        return list(self.regions) if dimension == self.dimension else self._facet_tags

    def _matches(self, key: str, dimension: int) -> list[int]:
        names, tags = self.names or {}, self._known(dimension)
        return [tag for tag in tags if key in (str(tag), names.get((dimension, tag)))]

    def _find(self, key: str, dimension: int, where: str) -> int:
        matches = self._matches(key, dimension)
        if len(matches) == 1:
            return matches[0]
        cells = dimension == self.dimension
        kind, other = ("cell", "boundary") if cells else ("boundary", "cell")
        known = [self.describe(tag, dimension) for tag in matches or self._known(dimension)]
        if len(known) > _LISTED:
            known[_LISTED:] = [f"{len(known) - _LISTED} more"]
        if matches:
            raise InputError(
                f"{where}: {show(key)} fits the {kind} groups {_series(known)} of {self.label}; "
                "use a tag or a name that fits only one"
            )
        if not cells:
            known.append(f"{show(WHOLE_BOUNDARY)} (all of it)")
        names = [name for (own, _), name in (self.names or {}).items() if own == dimension]
        if self._matches(key, 2 * self.dimension - 1 - dimension):
            hint = f"; {show(key)} is a {other} group"
        elif key in names:
            hint = f"; the file names {show(key)}, but has no element in it"
        elif self.names is None and not key.isdigit():
            hint = "; a checkpoint holds tags, but no names"
        else:
            hint = suggestion(key, names)
        raise InputError(
            f"{where}: no {kind} group {show(key)} in {self.label}; it has {_series(known)}{hint}"
        )


def _series(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
