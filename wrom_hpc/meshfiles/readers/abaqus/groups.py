"""From the sets and surfaces of an input file to the groups that a study names.

A bare name is that of the assembly's set or surface. If the assembly has none, it stands for those
of all instances together. "INSTANCE.NAME" is always one instance's own.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.access import opened
from wrom_hpc.meshfiles.contents import Contents, MeshSource
from wrom_hpc.meshfiles.readers.abaqus.assembly import MODEL, Scope, check_end, scoped
from wrom_hpc.meshfiles.readers.abaqus.cards import Card, cards_of
from wrom_hpc.meshfiles.readers.abaqus.model import Key, Model, Set
from wrom_hpc.meshfiles.readers.abaqus.surfaces import Surface, surfaces_of
from wrom_hpc.meshfiles.readers.abaqus.ties import JOINING, Joints, joints_of
from wrom_hpc.meshfiles.shapes import shape_of
from wrom_hpc.meshfiles.sides import Sides, among, keys_of
from wrom_hpc.scrambling import set_keys

# Abaqus keeps these names apart, but a study has one key for all. The first, the most exact, wins.
_SURFACE, _ELEMENTS, _INSTANCE, _NODES, _UNUSABLE = range(5)
# Whole files have a few nodes that are in no element, such as the centres of arcs.
_SPARE_NODES, _SPARE_SHARE = 10, 0.01


@dataclass(frozen=True, eq=False)
class _Definition:
    """What a set or a surface holds of one dimension: blocks of corners, or of nodes (n, 1)."""

    scope: Scope
    name: str
    dimension: int
    rank: int
    blocks: list[np.ndarray] = field(default_factory=list)
    unusable: str = ""
    is_open: bool = False


def read_abaqus(source: MeshSource) -> Contents:
    with opened(source.path) as stream:
        cards, head = cards_of(source.path), stream.read(4096)
    if any(card.keyword.startswith(("KEYWORD", "ELEMENT_")) for card in cards):
        raise InputError("it is an LS-DYNA deck, which is not supported; export it for Abaqus")
    check_end(cards, head)
    model, mesh = Model(list(scoped(cards))), Contents(joining=JOINING)
    _check_last_card(model, cards[-1], mesh)
    if len(model.numbers):
        mesh.add_nodes(model.points, model.numbers)
    surfaces = surfaces_of(model) if model.dimension > 1 else {}
    joints = joints_of(model, surfaces)
    for each in model.elements:
        mesh.add(each.kind.shape, joints.renumbered(each.nodes))
    if model.dimension < 2 or not mesh.points:
        return mesh
    if model.dimension == 2 and any("AX" in each.kind.name for each in model.elements):
        mesh.doubts.append(
            "its elements are axisymmetric, but are taken as plane; unless you have, "
            "multiply problem.conductivity and all other data by the radius x"
        )
    if joints.ignored:
        mesh.doubts.append(
            f"{joints.in_words}, so nothing flows that way; in problem.mesh, join the parts "
            + JOINING
        )
        mesh.joining += f" ({joints.in_words})"
    strays = _Strays(model, joints, mesh)
    for name, aliases, definitions in _named(list(_definitions(model, surfaces, joints))):
        _add_group(mesh, name, aliases, definitions, joints, strays)
    return mesh


def _check_last_card(model: Model, last: Card, mesh: Contents) -> None:
    """A flat file has no mark of its end. Nodes that are left over tell that more was to come."""
    if last.keyword not in ("NODE", "ELEMENT"):
        return
    used = np.concatenate([model.numbers[:0], *(each.nodes.ravel() for each in model.elements)])
    spare = np.count_nonzero(~np.isin(model.numbers, used))
    if spare and not last.text.rstrip(" \t").endswith("\n"):
        raise ValueError("its last line has no end, and some nodes are in no element")
    if spare > max(_SPARE_NODES, _SPARE_SHARE * len(model.numbers)):
        mesh.doubts.append(
            f"it ends with its {last.title}, but {spare} of its nodes are in no element; if it was "
            "cut short, copy problem.mesh again, and otherwise remove those nodes"
        )


def _definitions(
    model: Model, surfaces: dict[Key, Surface], joints: Joints
) -> Iterator[_Definition]:
    boundary, open_surfaces = model.dimension - 1, set(map(id, joints.open_surfaces))

    def of_elements(scope: Scope, name: str, rank: int, members: np.ndarray) -> list[_Definition]:
        blocks = defaultdict(list)
        for shape, corners in model.chosen(members):
            blocks[shape.dimension].append(corners)
        return [_Definition(scope, name, own, rank, each) for own, each in blocks.items()]

    for name, each in _spelled_alike(model.sets["ELSET"]):
        yield from of_elements(each.scope, name, _ELEMENTS, each.members)
    for scope in model.scopes.values():
        if scope.placement:
            yield from of_elements(MODEL, scope.name, _INSTANCE, model.elements_of(scope))
    for own in surfaces.values():
        rank = _UNUSABLE if own.unusable else _NODES if own.nodes else _SURFACE
        blocks, is_open = own.nodes or own.facets, id(own) in open_surfaces
        yield _Definition(own.scope, own.name, boundary, rank, blocks, own.unusable, is_open)
    for name, each in _spelled_alike(model.sets["NSET"]):
        yield _Definition(each.scope, name, boundary, _NODES, [each.members[:, None]])


def _spelled_alike(sets: dict[Key, Set]) -> Iterator[tuple[str, Set]]:
    """The public sets. Names that differ only in case are spelled as the first of them."""
    spellings: dict[str, str] = {}
    for (_, key), each in sets.items():
        if each.is_public:
            yield spellings.setdefault(key, each.name), each


def _named(definitions: list[_Definition]) -> Iterator[tuple[str, list[str], list[_Definition]]]:
    """Each group's name, its further names, and what it is made of."""

    def best(candidates: list[_Definition]) -> list[_Definition]:
        rank = min(each.rank for each in candidates)
        return [each for each in candidates if each.rank == rank]

    alike: dict[tuple[int, str], dict[str, list[_Definition]]] = defaultdict(dict)
    for each in definitions:
        alike[each.dimension, each.name].setdefault(each.scope.name, []).append(each)
    for (dimension, name), by_scope in alike.items():
        bare = best(by_scope.get("") or [each for own in by_scope.values() for each in own])
        qualified = {
            full: best(own)
            for scope, own in by_scope.items()
            if scope and (dimension, full := f"{scope}.{name}") not in alike
        }
        yield name, [full for full, own in qualified.items() if own == bare], bare
        yield from ((full, [], own) for full, own in qualified.items() if own != bare)


class _Strays:
    """The elements of one dimension less that are no sides of cells, such as a rigid tool."""

    def __init__(self, model: Model, joints: Joints, mesh: Contents) -> None:
        sides, rigid = Sides(mesh.cells()), list[np.ndarray]()
        others: dict[str, list[np.ndarray]] = defaultdict(list)
        for each in model.elements:
            if each.kind.shape.dimension == model.dimension - 1:
                corners = joints.renumbered(each.corners)
                if len(corners := corners[~sides.include(corners)]):
                    (rigid if each.kind.is_rigid else others[each.kind.name]).append(corners)
        self.rigid = keys_of(rigid)
        self.others = keys_of(each for own in others.values() for each in own)
        if others:
            mesh.doubts.append(
                f"{len(self.others)} of its elements of the type {', '.join(others)} are no sides "
                "of cells, and are left out; if they conduct, give a problem.mesh with cells there"
            )


def _add_group(
    mesh: Contents,
    name: str,
    aliases: list[str],
    definitions: list[_Definition],
    joints: Joints,
    strays: _Strays,
) -> None:
    first = definitions[0]
    group = first.dimension, mesh.named(first.dimension, name)
    mesh.aliases[group] = aliases
    mesh.named_gaps += [group[1]] * any(each.is_open for each in definitions)
    blocks = [joints.renumbered(block) for each in definitions for block in each.blocks]
    if first.rank == _UNUSABLE:
        mesh.unusable[group] = first.unusable
    elif first.rank == _NODES:
        mesh.node_sets[group[1]] = np.concatenate(blocks).ravel()
    elif first.dimension < mesh.dimension and any(
        among(set_keys(each), strays.others).any() for each in blocks
    ):
        mesh.unusable[group] = "a group of elements that are not all sides of cells"
    else:
        if first.dimension < mesh.dimension and len(strays.rigid):
            blocks = [each[~among(set_keys(each), strays.rigid)] for each in blocks]
            if not any(map(len, blocks)):
                mesh.unusable[group] = "a group of rigid elements"
        for each in blocks:
            mesh.add(shape_of(first.dimension, each.shape[1]), each, group[1])
