"""A mesh with its groups of cells and of facets, found by tag or by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import firedrake
import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshes.plex import CELL_LABEL, FACET_LABEL, mark_facets, stratum
from wrom_hpc.meshfiles.geometry import Plane
from wrom_hpc.meshfiles.legend import FIRST_HIDDEN_TAG, UNTAGGED, Legend
from wrom_hpc.reading.text import show, suggestion

WHOLE_BOUNDARY = "on_boundary"
# This rule is exact for quadratic elements, and symmetric on every simplex. With an unsymmetric
# one the results would depend on the partition, which orders each cell's corners.
QUADRATURE_DEGREE = 5
_LISTED = 30

Item = TypeVar("Item")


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

    def from_all_sides(self, integrand: Any) -> Any:
        """As `integral`, but an inner facet counts once for each of its cells."""
        whole = self.integral(integrand)
        if self.inner:
            whole += integrand("-") * firedrake.dS(self.tag, domain=self.mesh)
        return whole

    def nodes(self, space: Any) -> np.ndarray:
        """The nodes of `space` on the group, those of the halo too. Collective."""
        return firedrake.DirichletBC(space, 0, self.tag).nodes


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh from the file `label`. Everything is collective.

    `placed` are the groups that are made by position, by (dimension, tag). `where` starts an
    error message.
    """

    mesh: Any
    label: str
    legend: Legend
    placed: frozenset[tuple[int, int]] = frozenset()

    @property
    def dimension(self) -> int:
        return self.mesh.geometric_dimension

    def own_axes(self, values: Sequence[Item], where: str, what: str) -> list[Item]:
        """Those of the values that belong to the mesh's axes; a flat mesh also takes three."""
        if len(values) == 3 and self.dimension == 2:
            return [values[axis] for axis in (self.legend.plane or Plane()).axes]
        if len(values) != self.dimension:
            raise InputError(
                f"{where}: {len(values)} {what}, but {self.label} is {self.dimension}-D"
            )
        return list(values)

    def in_file(self, points: np.ndarray) -> np.ndarray:
        """Points (n, dimension) in the file's coordinates."""
        return points if self.legend.plane is None else self.legend.plane.embedded(points)

    @cached_property
    def cell_facets(self) -> np.ndarray:
        """The plex's points for each cell's facets, in Firedrake's order; with the halo's cells."""
        count = self.mesh.ufl_cell().num_facets
        return self.mesh.cell_closure[:, -1 - count : -1]

    def facets(self, tag: int | str) -> np.ndarray:
        """The plex's points for the facets of a group, on this rank and its halo."""
        if isinstance(tag, str):
            points = self._stratum("exterior_facets", 1)
        else:
            points = self._stratum(FACET_LABEL, tag)
        start, stop = self.mesh.topology_dm.getHeightStratum(1)
        return points[(start <= points) & (points < stop)]

    def _boundary(self, tag: int) -> Boundary | None:
        outer = np.isin(self.facets(tag), self.facets(WHOLE_BOUNDARY))
        counts = [self.mesh.comm.allreduce(int(each.sum())) for each in (outer, ~outer)]
        return Boundary(self.mesh, tag, *map(bool, counts)) if any(counts) else None

    def boundary_of(self, facets: np.ndarray) -> Boundary | None:
        """A new group without a name, or None for no facets."""
        tag = max([FIRST_HIDDEN_TAG, *self.facet_tags, *known_tags(self.mesh, FACET_LABEL)]) + 1
        mark_facets(self.mesh, {tag: facets})
        return self._boundary(tag)

    def _stratum(self, label: str, tag: int) -> np.ndarray:
        return stratum(self.mesh.topology_dm, label, tag)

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
    def facet_tags(self) -> list[int]:
        return known_tags(self.mesh, FACET_LABEL)

    def region(self, key: str, where: str) -> int:
        """The tag of the cell group that `key` names."""
        return self._find(key, self.dimension, where)

    def boundary(self, key: str, where: str) -> Boundary:
        """The facet group that `key` names."""
        if key == WHOLE_BOUNDARY and not self.matches(key, self.dimension - 1):
            return Boundary(self.mesh, WHOLE_BOUNDARY, outer=True, inner=False)
        tag = self._find(key, self.dimension - 1, where)
        if (boundary := self._boundary(tag)) is None:
            raise InputError(f"{where}: the group {show(key)} of {self.label} has no facets")
        return boundary

    def named_gaps(self) -> list[Boundary]:
        """The groups of which the reader has already said that they are not joined."""
        return list(filter(None, map(self._boundary, self.legend.named_gaps)))

    def describe(self, tag: int, dimension: int | None = None) -> str:
        """A group, of cells by default, for a message."""
        return self.legend.describe(dimension or self.dimension, tag)

    def _known(self, dimension: int) -> list[int]:
        return list(self.regions) if dimension == self.dimension else self.facet_tags

    def matches(self, key: str, dimension: int) -> list[int]:
        """The tags that a key may mean. A file's own group 0 goes before what is in no group."""
        tags = [tag for tag in self._known(dimension) if key in self.legend.keys(dimension, tag)]
        return [tag for tag in tags if tag != UNTAGGED] or tags

    def _find(self, key: str, dimension: int, where: str) -> int:
        matches = self.matches(key, dimension)
        others = [each for each in self.legend.others if key in each.keys]
        is_taken = bool(others) and dimension < self.dimension  # as by a point that is numbered 0
        if matches == [UNTAGGED] and (is_taken or dimension in self.legend.undecided):
            matches = []
        if len(matches) == 1:
            return matches[0]
        if not matches and not others and (reason := self.legend.undecided.get(dimension)):
            raise InputError(f"{where}: no group {show(key)} is known in {self.label}: {reason}")
        cells = dimension == self.dimension
        kind, other = ("cell", "boundary") if cells else ("boundary", "cell")
        tags = matches or self._known(dimension)
        if self.matches(str(UNTAGGED), dimension) != [UNTAGGED]:
            tags = [tag for tag in tags if tag != UNTAGGED]
        known = [self.describe(tag, dimension) for tag in tags]
        if len(known) > _LISTED:
            known[_LISTED:] = [f"{len(known) - _LISTED} more"]
        if matches:
            raise InputError(
                f"{where}: {show(key)} fits the {kind} groups {_series(known)} of {self.label}; "
                "use a tag or a name that fits only one"
            )
        if not cells:
            known.append(f"{show(WHOLE_BOUNDARY)} (all of it)")
        names = [name for (own, _), name in (self.legend.names or {}).items() if own == dimension]
        if others and not cells:
            hint = f"; {show(key)} is {others[0].kind}, which cannot carry a condition"
        elif self.matches(key, 2 * self.dimension - 1 - dimension):
            hint = f"; {show(key)} is a {other} group"
        elif others:
            hint = f"; {show(key)} is {others[0].kind}"
        elif key in names:
            hint = f"; the file names {show(key)}, but has no element in it"
        elif self.legend.names is None and not key.isdigit():
            hint = "; a checkpoint holds tags, but no names"
        else:
            hint = suggestion(key, names)
        if not hint and set(self._known(dimension)) <= {UNTAGGED}:
            hint = f"; [problem.{'regions' if cells else 'boundaries'}] makes groups by position"
        raise InputError(
            f"{where}: no {kind} group {show(key)} in {self.label}; it has {_series(known)}{hint}"
        )


def _series(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
