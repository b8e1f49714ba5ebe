"""Constraints between parts. A tie of two surfaces that are meshed alike joins their nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from wrom_hpc.meshfiles.geometry import search_tree
from wrom_hpc.meshfiles.readers.abaqus.assembly import Scope
from wrom_hpc.meshfiles.readers.abaqus.cards import Card, quoted
from wrom_hpc.meshfiles.readers.abaqus.model import Key, Model
from wrom_hpc.meshfiles.readers.abaqus.surfaces import Surface
from wrom_hpc.meshfiles.sides import among, by_width, keys_of
from wrom_hpc.scrambling import set_keys

JOINING = "in Abaqus/CAE with Instance > Merge/Cut, or mesh both sides alike and *Tie them"
# Nodes coincide within this share of their shortest edge, which covers rounded coordinates.
_NEAR = 1e-3
_PAIRS = ("TIE", "CONTACTPAIR")
_IGNORED = (
    "EQUATION", "MPC", "CONTACT", "COUPLING", "KINEMATICCOUPLING", "DISTRIBUTINGCOUPLING",
    "SHELLTOSOLIDCOUPLING", "EMBEDDEDELEMENT", "FASTENER", "GAP",
)  # fmt: skip
_LISTED = 5


@dataclass
class Joints:
    """What the file's constraints come to.

    Attributes:
        old, new: the numbers of the nodes that are joined, sorted, and those that they get.
        ignored: the constraints that are not applied, for a message.
        open_surfaces: those of the ties and contact pairs among them.
    """

    old: np.ndarray
    new: np.ndarray
    ignored: list[str] = field(default_factory=list)
    open_surfaces: list[Surface] = field(default_factory=list)

    def renumbered(self, nodes: np.ndarray) -> np.ndarray:
        if not len(self.old):
            return nodes
        replacement = self.new.take(self.old.searchsorted(nodes), mode="clip")
        return np.where(among(nodes, self.old), replacement, nodes)

    @property
    def in_words(self) -> str:
        distinct = list(dict.fromkeys(self.ignored))
        more = f" and {len(distinct) - _LISTED} more" * (len(distinct) > _LISTED)
        return (
            f"its {', '.join(distinct[:_LISTED])}{more} {'are' if distinct[1:] else 'is'} ignored"
        )


def joints_of(model: Model, surfaces: dict[Key, Surface]) -> Joints:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs, ignored, open_surfaces = [np.zeros((0, 2), dtype=int)], [], list[Surface]()
    for scope, card in model.cards:
        if card.keyword in _IGNORED:
            ignored.append(card.title)
        for row in filter(None, card.rows) if card.keyword in _PAIRS else ():
            sides = [model.find(surfaces, word, scope) for word in [*row, row[0]][:2]]
            is_tie = card.keyword == "TIE" or "TIED" in card.options
            is_tie &= "NOTEMPERATURE" not in card.options
            if is_tie and (found := _tied_nodes(model, scope, card, *sides)) is not None:
                pairs.append(found)
                continue
            name = card.options.get("NAME")
            title = f"{card.title} {quoted(name) if name else 'of ' + quoted(row[0])}"
            ignored.append(title + " (whose two surfaces are not meshed alike)" * is_tie)
            open_surfaces += filter(None, sides)
    old, links = np.unique(np.concatenate(pairs), return_inverse=True)
    graph = coo_array((np.ones(links.size // 2), tuple(links.reshape(-1, 2).T)), (len(old),) * 2)
    cluster = connected_components(graph, directed=False)[1] if len(old) else old
    return Joints(
        old, old[np.unique(cluster, return_index=True)[1]][cluster], ignored, open_surfaces
    )


def _tied_nodes(
    model: Model, scope: Scope, card: Card, secondary: Surface | None, main: Surface | None
) -> np.ndarray | None:
    """Pairs (n, 2) of the nodes that a tie joins. None unless the facets that meet are the same.

    Joining only those nodes that happen to coincide would leave slits between them.
    """
    if secondary is None or main is None or secondary is main:
        return None
    own, other = (list(_facets(model, each)) for each in (secondary, main))
    if chosen := card.options.get("TIEDNSET"):
        members = np.unique(model.members("NSET", f'"{chosen}"', scope))
        own = [rows for each in own if len(rows := each[among(each, members).all(axis=1)])]
    if not own or not other:
        return None
    (nodes, reach), (targets, _) = (_nodes_and_edges(model, each) for each in (own, other))
    distances, nearest = search_tree(_places(model, targets)).query(_places(model, nodes))
    images = np.where(distances <= _NEAR * reach, targets[nearest], -1)
    mapped = [images[nodes.searchsorted(each)] for each in own]
    own_keys, other_keys = keys_of(mapped), keys_of(other)
    meets = [among(set_keys(each), other_keys) for each in mapped]
    rest = [each[~met] for each, met in zip(own, meets, strict=True)]
    if not any(map(np.any, meets)) or _face_each_other(
        model, rest, [each[~among(set_keys(each), own_keys)] for each in other]
    ):
        return None
    joined = np.concatenate([each[met].ravel() for each, met in zip(own, meets, strict=True)])
    return np.c_[joined, images[nodes.searchsorted(joined)]]


def _facets(model: Model, surface: Surface) -> Iterator[np.ndarray]:
    covered = model.sides.covered_by(np.concatenate(surface.nodes)) if surface.nodes else []
    for each in by_width([*surface.facets, *covered]) if not surface.unusable else ():
        if len(each := each[among(each, model.numbers).all(axis=1)]):
            yield each


def _places(model: Model, nodes: np.ndarray) -> np.ndarray:
    return model.points[model.numbers.searchsorted(nodes)]


def _nodes_and_edges(model: Model, blocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of some facets, and the length of the shortest edge at each."""
    nodes = np.unique(np.concatenate([each.ravel() for each in blocks]))
    shortest = np.full(len(nodes), np.inf)
    for facets in blocks:
        places = _places(model, facets)
        lengths = np.linalg.norm(places - np.roll(places, 1, axis=1), axis=2)
        np.minimum.at(shortest, nodes.searchsorted(facets), lengths.min(axis=1, keepdims=True))
    return nodes, shortest


def _face_each_other(model: Model, first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    """Whether the centre of a facet is nearer to that of one of the others than its own edges."""

    def discs(blocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        centres, radii = [], []
        for corners in (_places(model, each) for each in blocks):
            centres.append(corners.mean(axis=1))
            rim = (corners + np.roll(corners, 1, axis=1)) / 2 if corners.shape[1] > 2 else corners
            radii.append(np.linalg.norm(rim - centres[-1][:, None], axis=2).min(axis=1))
        return np.concatenate(centres), np.concatenate(radii)

    own, other = discs(first), discs(second)
    return len(own[0]) * len(other[0]) > 0 and any(
        (search_tree(targets).query(centres)[0] < radii).any()
        for (centres, radii), (targets, _) in ((own, other), (other, own))
    )
