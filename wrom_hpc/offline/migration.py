"""Bringing the work in a folder of an earlier release up to date. No other module knows of them.

| run.json | its snapshots |
| --- | --- |
| 1 | keep the level; formulas and fields are expanded in the user's own origin and axes |
| 1, 2 | have an interpolant of every formula that is not affine, relative to its largest value |
| 1 to 3 | have a quadrature of degree 5 for advection, also on quadratic hexahedra |
| 1 to 4 | come without their points (state.json 1 and 2) |

Where the old vectors solve today's problem, the run goes on from where it was. Otherwise they are
the start of today's span, from which its solves need few iterations, or none.

Importing this starts no PETSc, since a folder is claimed before that.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from wrom_hpc.folder.checkpoint_folders import all_checkpoints, of_stage, remove_checkpoint
from wrom_hpc.folder.directory import FORMAT_VERSION, RunDirectory
from wrom_hpc.folder.identity import OF_OUTPUTS, OWN_OUTPUTS, agree, flattened, touches_only_outputs
from wrom_hpc.folder.recognition import json_object
from wrom_hpc.runtime.collective import on_root
from wrom_hpc.runtime.work import State
from wrom_hpc.study.diffusion import Interpolation

if TYPE_CHECKING:
    from wrom_hpc.folder.checkpoints import Store
    from wrom_hpc.offline.reductor import Reductor

_BASES = ("snapshots", "greedy")  # the stages that hold solves


def as_recorded(identity: dict[str, Any], version: int) -> dict[str, Any]:
    """Before version 3, the keys of the interpolation were recorded whether given or not."""
    if version < 3 and identity.get("problem.kind") == "diffusion":
        return dict(flattened(Interpolation().model_dump(), "problem.interpolation")) | identity
    return identity


def migrate(
    directory: RunDirectory, store: Store, reductor: Reductor[Any], marks: dict[str, Any]
) -> None:
    """`marks` is the fingerprint of today's problem. After a kill, the same call does the rest."""
    full, world, study = reductor.full, reductor.full.space.team.world, reductor.study
    version, stored = on_root(world, directory.recorded)
    if version == FORMAT_VERSION:
        return
    changed = {name for name in marks if not agree(stored.get(name), marks[name])}
    is_users = study.problem is None or study.problem.kind == "python"
    if changed - OF_OUTPUTS and (is_users or next(iter(marks)) in changed):
        return  # another problem, or mesh, which `record` refuses or replaces
    has_level = len(full.lifting.vectors) > len(full.discretisation.boundary_values)
    changed |= {"level"} if version == 1 and has_level else set()
    if is_users and changed:
        directory.changes.append(OWN_OUTPUTS)
    keys = on_root(world, lambda: directory.changes)
    changed |= set() if touches_only_outputs(keys) else {"study"}
    with reductor.supervisor.progress.phase("checkpoint"):
        _migrate_solves(store, reductor, changed - OF_OUTPUTS)
        for adjoint in reductor.adjoints():
            _migrate_solves(store, adjoint, changed)
    # The rest is of the old outputs and the old quadrature.
    stale = bool(changed or full.discretisation.problem.nonaffine)
    on_root(world, partial(_conclude, directory, marks, stale))


def _conclude(directory: RunDirectory, marks: dict[str, Any], stale: bool) -> None:
    """Keep each stage's newest checkpoint, if today's run can use it."""
    for path in all_checkpoints(directory.checkpoints):
        stage = path.name.rpartition("-")[0]
        has_points = "points" in json_object(path / "state.json").get("arrays", ())
        is_usable = has_points if stage.endswith(_BASES) else not stale
        if not (is_usable and path == of_stage(directory.checkpoints, stage)[-1]):
            remove_checkpoint(path)
    directory.renew(marks)


def _migrate_solves(store: Store, reductor: Reductor[Any], changed: set[str]) -> None:
    """Unless something has `changed`, the affine terms and the liftings are the old ones."""
    prefix, space = reductor.supervisor.prefix, reductor.full.space
    for stage in *_BASES, "certificate":
        if (state := store.load(prefix + stage)) is None or "points" in state.arrays:
            continue
        if "representatives" in (vectors := dict(state.vectors)):  # of an exact dual norm
            vectors["functionals"] = space.images(vectors.pop("representatives"))
            state = replace(state, vectors=vectors)
        state = replace(state, values={"dual_norm": 0.0} | state.values)
        if stage == "certificate":
            store.save(prefix + stage, state)
        elif "coordinates" in state.arrays and "study" not in changed:
            store.save(prefix + stage, _with_points(reductor, state))
        elif not changed and not reductor.full.discretisation.problem.nonaffine:
            store.save(prefix + stage, _continued(reductor, state))
        else:
            reductor.predictor = reductor.new_predictor()  # even if the study does not recycle
            store.save(
                prefix + reductor.stage,
                _as_start(reductor, vectors.get("span", vectors.get("basis")))[0],
            )


def _snapshots(reductor: Reductor[Any], span: np.ndarray, solves: int) -> State:
    """Without points. It serves a pass over the training set, or a greedy, that has not begun."""
    nothing = np.zeros((0, 0))
    values = {"solves": solves, "predictor": {}, "dual_norm": 0.0, "next": 0}
    values |= {"chosen": [], "useful": [], "estimates": []}
    arrays = {
        "points": reductor.recipe.points[:0],
        "coordinates": nothing,
        "failed": np.zeros(0, bool),
    }
    arrays |= dict.fromkeys(["positive", "negative", "table", "modes"], nothing) | {
        "norms": np.zeros(0)
    }
    done = reductor.recipe.weights == 0
    done[0] &= reductor.study.reduction.method == "pod"
    return State(values, arrays | {"done": done}, {"span": span})


def _continued(reductor: Reductor[Any], old: State) -> State:
    """An affine run, whose span is a greedy's basis."""
    vectors = dict(old.vectors)
    span = vectors.pop("span" if "span" in vectors else "basis")
    new = _snapshots(reductor, span, 0)
    predictor = {key: old.values[key] for key in ("frozen_at", "caution") if key in old.values}
    if predictor.get("frozen_at") == 0:  # it did not recycle
        del predictor["frozen_at"]
    arrays = new.arrays | {"modes": np.eye(len(span) * ("chosen" in old.values))} | old.arrays
    return State(
        new.values | old.values | {"predictor": predictor}, arrays, vectors | {"span": span}
    )


def _as_start(reductor: Reductor[Any], vectors: Any) -> tuple[State, np.ndarray]:
    """A span that holds these vectors and any change of the level; and their coordinates in it."""
    from wrom_hpc.offline.stored_snapshots import absorbed
    from wrom_hpc.reduction.span import Span

    full, span = reductor.full, Span(reductor.full.space)
    level = full.lifting.vectors[len(full.discretisation.boundary_values) :]
    coordinates = absorbed(span, full, np.vstack([vectors, level]))
    return _snapshots(reductor, span.vectors, 0), coordinates[: len(vectors)]


def _with_points(reductor: Reductor[Any], old: State) -> State:
    """A run with a quadrature, which solved its nodes in a known order and kept each solution."""
    from wrom_hpc.offline.stored_snapshots import still_hold
    from wrom_hpc.reduction.snapshots import Snapshots

    count = old.values["solves"]
    order = np.random.default_rng(0).permutation(np.flatnonzero(reductor.recipe.weights))
    points = reductor.recipe.points[
        order if reductor.study.reduction.method == "pod" else [0, *order]
    ][:count]
    failed = np.isin(np.arange(count), old.values.get("failed", []))
    new, mixing = _as_start(reductor, old.vectors["span"])
    coordinates = old.arrays["coordinates"] @ mixing

    arrays = {"points": points, "coordinates": coordinates, "failed": failed}
    whole = State(new.values | {"solves": count}, new.arrays | arrays, new.vectors)
    tolerance = reductor.study.solver.tolerance
    (snapshots := Snapshots(reductor.full, tolerance)).restore(whole)
    return whole if still_hold(snapshots, tolerance) else new
