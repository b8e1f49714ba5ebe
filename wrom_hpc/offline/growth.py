"""Carrying a folder's solves over to a study that has grown. All is collective.

Only the equations and the mesh must be the same. Other nodes or weights leave the snapshots as they
are. Other distributions move the mean parameter, and with it the liftings and the norm, so the
snapshots are made whole and taken apart anew.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wrom_hpc.folder.checkpoint_folders import all_checkpoints, of_stage, remove_checkpoint
from wrom_hpc.folder.checkpoints import Store
from wrom_hpc.folder.directory import FORMAT_VERSION, RunDirectory
from wrom_hpc.folder.identity import (
    OF_OUTPUTS,
    OWN_OUTPUTS,
    agree,
    moves_terms,
    touches_only_outputs,
)
from wrom_hpc.offline.reductor import Reductor
from wrom_hpc.offline.stored_snapshots import still_hold, taken_over
from wrom_hpc.reduction.snapshots import Snapshots
from wrom_hpc.runtime.collective import on_root
from wrom_hpc.runtime.work import State
from wrom_hpc.sampling import ParameterSpace, TrainingSet
from wrom_hpc.sampling.coupling import coupled

# The parts that are taken at draws of the distribution, or whose terms follow it.
_OF_DRAWS = {"set of parameters", "Dirichlet data", "operator", "load", "inner product"}
_STAGES, _NODES = ("snapshots", "greedy"), "nodes"
_DRAWN = ("monte-carlo", "sobol")  # rules whose nodes are draws of the distribution


def changed_parts(directory: RunDirectory, marks: dict[str, Any]) -> list[str]:
    """Those of the fingerprint. On the first rank."""
    stored = directory.recorded()[1]
    return [name for name in stored if not agree(stored[name], marks.get(name))]


def grow(
    directory: RunDirectory, store: Store, reductor: Reductor[Any], marks: dict[str, Any]
) -> None:
    """`marks` is the fingerprint of today's problem. After a kill, the same call does the rest."""
    world, progress = reductor.full.space.team.world, reductor.supervisor.progress
    with progress.phase("checkpoint"):
        if keys := on_root(world, partial(_changes, directory, marks)):
            _carry_over(directory, store, reductor, marks, keys)
        if (nodes := _stored_nodes(store, reductor, reductor.full.parameters)) is not None:
            reductor.train_on(TrainingSet(nodes, reductor.training_set.weights))


def _changes(directory: RunDirectory, marks: dict[str, Any]) -> list[str]:
    """The keys by which the study has grown. Users' own forms tell of outputs only by `marks`."""
    if directory.is_forced or directory.recorded()[0] != FORMAT_VERSION:
        return []
    parts, keys = changed_parts(directory, marks), directory.changes
    free = OF_OUTPUTS | (_OF_DRAWS if moves_terms(keys) else set())
    for part in (each for each in parts if each not in free):
        raise directory.other_problem(part)
    directory.changes = keys or [OWN_OUTPUTS] * bool(parts)
    return directory.changes


def _newest(store: Store, reductor: Reductor[Any]) -> State | None:
    own = reductor.stage
    stages = (reductor.supervisor.prefix + each for each in sorted(_STAGES, key=own.__ne__))
    return next(filter(None, map(store.load, stages)), None)


def _carry_over(
    directory: RunDirectory,
    store: Store,
    reductor: Reductor[Any],
    marks: dict[str, Any],
    keys: list[str],
) -> None:
    world, problem = reductor.full.space.team.world, reductor.study.problem
    say = reductor.supervisor.progress.say
    state = nodes = None
    if not touches_only_outputs(keys) and (state := _newest(store, reductor)):
        nodes = _coupled_nodes(store, reductor, state)
        snapshots, holds = _carried(reductor, state, keys, is_new=moves_terms(keys))
        if not holds and (problem is None or problem.kind == "python"):
            raise directory.other_problem("operator, load or boundary value")
        state = snapshots.state()
        say(
            f"the study has grown, and keeps the folder's {len(snapshots.points):,} snapshots"
            if len(snapshots.points)
            else "the study has grown, and its solves start from the folder's snapshots"
        )
    if kept := on_root(world, partial(directory.renew, marks, keys)):
        say(f"the results so far are kept in {kept}")
    if nodes:
        store.save(_NODES, nodes)
    if state:
        store.save(reductor.stage, state)
    stages = [_NODES, reductor.stage]
    for adjoint in reductor.adjoints():
        stages.append(stage := adjoint.supervisor.prefix + adjoint.stage)
        if own := _newest(store, adjoint):
            store.save(stage, _carried(adjoint, own, keys, is_new=True)[0].state())
    on_root(world, partial(_conclude, directory, marks, stages))


def _carried(
    reductor: Reductor[Any], state: State, keys: list[str], is_new: bool
) -> tuple[Snapshots, bool]:
    """Today's snapshots, and whether the stored ones solve today's equations, if those are new."""
    snapshots = Snapshots(reductor.full, reductor.snapshots.tolerance)
    stored = state.values.get("tolerance", np.inf)
    holds = True
    if is_new:
        taken_over(snapshots, state)
        holds = still_hold(snapshots, max(stored, snapshots.tolerance))
    else:
        snapshots.restore(state)
    if not holds or ("solver.tolerance" in keys and stored > snapshots.tolerance):
        snapshots.forget_points()
    return snapshots, holds


def _conclude(directory: RunDirectory, marks: dict[str, Any], stages: list[str]) -> None:
    """All other work rests on the earlier outputs, draws or basis."""
    newest = [path for stage in stages for path in of_stage(directory.checkpoints, stage)[-1:]]
    for path in all_checkpoints(directory.checkpoints):
        if path not in newest:
            remove_checkpoint(path)
    directory.renew(marks)


def _space_of(state: State) -> ParameterSpace:
    return ParameterSpace.from_data(state.values["parameters"], state.values["correlation"])


def _rule_of(reductor: Reductor[Any]) -> list[Any]:
    return [reductor.study.training.rule, reductor.study.training.seed]


def _stored_nodes(
    store: Store, reductor: Reductor[Any], space: ParameterSpace
) -> np.ndarray | None:
    """The rule's nodes for that distribution, if earlier solves stand in for some of them."""
    if (state := store.load(_NODES)) is None:
        return None
    if state.values["rule"] != _rule_of(reductor) or _space_of(state) != space:
        return None
    nodes = reductor.study.training.build(space, weighted=False).nodes.copy()
    own = state.arrays["nodes"][: len(nodes)]
    nodes[: len(own)] = own
    return nodes


def _coupled_nodes(store: Store, reductor: Reductor[Any], state: State) -> State | None:
    """Where every node takes a solve, the draws of the old distribution serve the new one too."""
    new, training = reductor.full.parameters, reductor.study.training
    if reductor.skips_nodes or training.rule not in _DRAWN or "parameters" not in state.values:
        return None
    if (old := _space_of(state)) == new or old.names != new.names:
        return None
    if (before := _stored_nodes(store, reductor, old)) is None:
        before = training.build(old, weighted=False).nodes
    solved = {*map(bytes, state.arrays["points"])}
    nodes, rows = reductor.training_set.nodes.copy(), [bytes(each) in solved for each in before]
    nodes[rows] = reductor.full.space.team.agree(
        coupled(before[rows], old, new, training.seed or 0)
    )
    frame = reductor.full.frame(nodes[:0])
    return replace(
        frame,
        values=frame.values | {"rule": _rule_of(reductor)},
        arrays={"nodes": nodes},
        vectors={},
    )
