"""Naming a formula that the mesh's rule cannot see, or sees wrongly.

Finer meshes may miss a narrow feature just as well, so the mesh error says nothing of it.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal

import numpy as np

from wrom_hpc.coefficients.cubature import Cubature, Integrands
from wrom_hpc.coefficients.patches import Patches, Rule, Shape
from wrom_hpc.findings import doubt
from wrom_hpc.reading.expressions import COORDINATES, Expression
from wrom_hpc.reading.text import show_point
from wrom_hpc.runtime.collective import total

# A cell is seen wrongly if the rule errs by the first share of its own integral; below that, the
# finer meshes measure the error. Such cells are named if they err by the second share of the whole,
# and so are any whose errors add up to that.
_WRONG, _MATTERS = 0.05, 0.01
_IN_A_TAIL = 0.3  # what an error counts for at rare values of the parameters
# A cubature that ends early is unsettled if two rules differ by the first share of its integral, or
# if intervals leave room for the second. They overstate an error some hundred times.
_DISAGREEMENT, _HIDDEN = 0.02, 3.0
# The cubature's tolerances, for the decision and for the figures; and its pieces.
_TOLERANCES, _BUDGET = (3e-3, 1e-4), 2**16
# A conductivity vanishes at a corner where it is this share of its value at the others.
_VANISHING = 1e-6

_SUM, _PRODUCT = (ast.Add, ast.Sub), (ast.Mult, ast.Div)

Kind = Literal["amount", "level", "conductivity"]


@dataclass(frozen=True)
class Watched:
    """The formula of a study key, and the rule that takes it.

    A `level`, such as a temperature, is judged by how it varies. A `conductivity` is also judged by
    its reciprocal, which is what a thin barrier has much of. A part of a formula has the
    text of the `switches` that were taken out of it: see `switched_parts`.
    """

    key: str
    formula: Expression
    rule: Callable[[Shape], Rule]
    kind: Kind = "amount"
    switches: str = ""

    def adds_to(self, other: Watched) -> bool:
        """Whether they are sources, or fluxes, of different groups, and in the same units."""
        tables = {each.key.partition(".")[0] for each in (self, other)}
        is_alike = self.switches == other.switches
        return self.key != other.key and is_alike and tables in ({"source"}, {"flux"})


@dataclass(frozen=True)
class BlindSpot:
    """What is wrong with a key, in `words`, and what `share` of its integral that is."""

    key: str
    share: float
    words: str
    mend: str


@dataclass(frozen=True)
class Examined:
    """A formula at one draw: the integral of its `size`, and what is wrong with it, if anything.

    `tail` has words for a draw of rare values.
    """

    watched: Watched
    size: float
    spot: BlindSpot | None
    tail: str

    def is_judged_by(self, other: Examined) -> bool:
        """A source that has left its group, or at a rare draw the mesh, counts by what is left."""
        is_own = bool(self.tail) and self.watched == other.watched and self.watched.kind == "amount"
        return not other.tail and (is_own or self.watched.adds_to(other.watched))


def _in_space(node: ast.expr) -> bool:
    return any(isinstance(each, ast.Name) and each.id in COORDINATES for each in ast.walk(node))


def _operands(node: ast.expr) -> list[ast.expr]:
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [each for each in children if isinstance(each, ast.expr)]


def shaping_parts(formula: Expression) -> Iterator[Expression]:
    """What stands in a function, a power or a divisor that has a coordinate."""

    def within(node: ast.expr, is_shaping: bool) -> Iterator[Expression]:
        operands, op = _operands(node), getattr(node, "op", None)
        is_whole = isinstance(node, ast.Call) or isinstance(op, ast.Pow)
        for each in operands:
            is_part = is_whole or (isinstance(op, ast.Div) and each is operands[1])
            shapes = is_shaping or (is_part and _in_space(node if is_whole else each))
            if is_part and shapes:
                yield Expression(ast.unparse(each))
            yield from within(each, shapes)

    return within(formula.tree, False)


def switched_parts(
    watched: Watched, solution: str, draws: Sequence[Mapping[str, Any]]
) -> Iterator[Watched]:
    """The shapes in space that a switch multiplies or is compared with, each on its own.

    A switch is a part that has the solution, whose values are not yet known, or one of the
    parameters that is zero at all `draws`. So  max(0, u - b(x)) * s(x)  has the amount s and the
    level b, whatever u turns it on. What is merely added to the rest shows in the whole formula.
    """

    @cache
    def switches(node: ast.expr) -> bool:
        if _in_space(node):
            return any(map(switches, _operands(node)))
        part = Expression(ast.unparse(node))
        return solution in part.names or (bool(part.names) and not any(map(part.evaluate, draws)))

    def split(node: ast.expr, is_sum: bool) -> tuple[ast.expr, list[ast.expr]]:
        """A sum or a product without its switches, and those."""
        if not switches(node):
            return node, []
        if isinstance(node, ast.BinOp) and isinstance(node.op, _SUM if is_sum else _PRODUCT):
            (left, first), (right, second) = split(node.left, is_sum), split(node.right, is_sum)
            return ast.BinOp(left, node.op, right), first + second
        return ast.Constant(float(not is_sum)), [node]

    def parts(node: ast.expr) -> Iterator[Watched]:
        is_sum = isinstance(getattr(node, "op", None), _SUM)
        rest, taken = split(node, is_sum)
        shapes = [] if is_sum and node is watched.formula.tree else [rest]
        if taken == [node]:  # a function or a power
            taken = [*filter(switches, _operands(node))]
            shapes, is_sum = [each for each in _operands(node) if each not in taken], True
        for shape in filter(_in_space, shapes):
            formula, others = Expression(ast.unparse(shape)), ", ".join(map(ast.unparse, taken))
            yield replace(
                watched, formula=formula, kind="level" if is_sum else "amount", switches=others
            )
        for each in taken:
            yield from parts(each)

    if switches(watched.formula.tree):
        yield from parts(watched.formula.tree)


def _worst_place(patches: Patches, amounts: np.ndarray, comm: Any) -> str:
    """The middle of the patch with the largest amount; of several, the same on any partition."""
    top = max(comm.allgather(amounts.max(initial=0.0)))
    middles = patches.points[patches.vertices[amounts >= 0.999 * top]].mean(axis=1)
    return show_point(min(filter(None, comm.allgather(min(middles.tolist(), default=[])))))


def unsettled(key: str, cubature: Cubature) -> BlindSpot | None:
    """If the cubature has run out of pieces, as for a thin curved sheet in 3-D. Collective."""
    errors = cubature.hidden()
    if total(cubature.comm, errors.sum(axis=1)).max() <= _DISAGREEMENT:
        return None
    errors = np.maximum(errors * _DISAGREEMENT / _HIDDEN, cubature.disagreement())
    if (share := total(cubature.comm, errors.sum(axis=1)).max()) <= _DISAGREEMENT:
        return None
    place = _worst_place(cubature.rough, errors.max(axis=0), cubature.comm)
    pieces = cubature.comm.allreduce(len(cubature.pieces))
    return BlindSpot(
        key,
        share,
        f"near {place} it is so thin that {pieces:,} pieces of cells do not settle its integral",
        "give the feature cells of its own in problem.mesh",
    )


def _missed(watched: Watched, cubature: Cubature, what: str) -> BlindSpot | None:
    if not cubature.count:
        return None
    patches, comm = cubature.rough, cubature.comm
    levels, rule = cubature.levels * patches.volumes, watched.rule(patches.shape)
    seen = cubature.moments_by(rule, 0)[:, 0, 0] * patches.shares - levels
    for tolerance in _TOLERANCES:
        cubature.refine(tolerance, _BUDGET)
        true, (scale,) = cubature.moments(0)[:, 0, 0] * patches.shares - levels, cubature.scales
        errors = seen - true
        if abs(total(comm, errors.sum())) <= _MATTERS * scale:
            errors *= np.abs(errors) > _WRONG * np.abs(true)
        net, gross = total(comm, [errors.sum(), np.abs(errors).sum()])
        if gross <= _MATTERS * scale:
            return unsettled(watched.key, cubature)
    # Errors of both signs would hide each other in the figures; then only the greater kind counts.
    counted = errors != 0 if abs(net) > gross / 2 else errors * (net or 1.0) > 0
    got, whole = total(comm, [seen[counted].sum(), true[counted].sum()])
    place = _worst_place(patches, np.abs(errors) * counted, comm)
    return BlindSpot(
        watched.key,
        gross / scale,
        f"near {place} it gets {got:.3g} of {what} of {whole:.3g}"
        + " in the cells that it sees worst" * bool(abs(whole) < scale * 0.9)
        + ", in a part that the solution or a parameter may switch on" * bool(watched.switches),
        "raise problem.refine, or refine problem.mesh there",
    )


def examined(
    watched: Watched,
    patches: Patches,
    outer: np.ndarray,
    comm: Any,
    values: Mapping[str, Any],
    tail: str,
) -> Examined:
    """For one value of each name: a number, or the values at the vertices. Collective.

    `outer` is true for the vertices on the mesh's boundary.
    """
    formula, is_level = watched.formula, watched.kind == "level"
    cubature = Cubature(patches, Integrands([formula], values), comm, is_level)
    spot = _missed(watched, cubature, "a bump" if is_level else "an integral")
    size = float(cubature.scales[0])
    if spot or watched.kind != "conductivity":
        return Examined(watched, size, spot, tail)
    # Where it vanishes, as on the axis of a round body, the reciprocal has no integral.
    corners = formula.evaluate(values)[patches.vertices]
    is_zero = corners <= _VANISHING * corners.max(axis=1, keepdims=True)
    on_axis = (is_zero & outer[patches.vertices]).any(axis=1)
    resistance = Integrands([Expression(f"1 / ({formula.text})")], values)
    patches = patches[~on_axis] if on_axis.any() else patches
    cubature = Cubature(patches, resistance, comm, False)
    spot = _missed(watched, cubature, "a resistance, the integral of its reciprocal,")
    return Examined(watched, size, spot, tail)


def that_matter(found: Sequence[Examined]) -> list[BlindSpot]:
    """The first of each key."""
    spots: dict[str, BlindSpot] = {}
    for each in found:
        if spot := each.spot:
            sizes = [other.size for other in found if each.is_judged_by(other)]
            weight = each.size / max([each.size, *sizes]) * (_IN_A_TAIL if each.tail else 1.0)
            spot = replace(spot, share=weight * spot.share, words=spot.words + each.tail)
        if spot and spot.share > _MATTERS:
            spots.setdefault(spot.key, spot)
    return [*spots.values()]


def doubt_blind_spots(spots: Sequence[BlindSpot]) -> None:
    """One sentence, with the figures of the worst."""
    if not spots:
        return
    worst = max(spots, key=lambda spot: np.float32(spot.share))
    others = dict.fromkeys(f"problem.{spot.key}" for spot in spots if spot.key != worst.key)
    doubt(
        f"the mesh is too coarse for a narrow feature of a formula: {worst.words}; {worst.mend}, "
        f"or widen the feature in problem.{worst.key}"
        + (f". The same goes for {', '.join(others)}" if others else "")
    )
