"""The keys that lessen a model's errors, the one that is their cause first."""

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.model_error import Comparison, noise_of, relative_error

# More modes can help much only if the snapshots span this many times those that are in use.
_SPARE = 1.5
# An error of solver.tolerance in the solution may change an output by so many times its resolution.
_ADMITTED = 100.0
_MOST_ROUNDING = 0.05  # of the solution, at worst


def is_ill_conditioned(data: ModelData) -> bool:
    return data.metadata.get("round_off", 0.0) > _MOST_ROUNDING


def after_round_off(data: ModelData, mend: str) -> str:
    """Round-off passes for an error of the model or of the mesh."""
    return "round-off may be the cause, so mend that first; else " * is_ill_conditioned(data) + mend


def finer_mesh(data: ModelData) -> str:
    problem = data.metadata.get("study", {}).get("problem") or {}
    keys = {"diffusion": "problem.refine", "thermal-block": "problem.cells"}
    if problem.get("kind") not in keys:
        return "give the problem a finer mesh"
    return f"raise {keys[problem['kind']]}" + " or problem.degree" * (problem["degree"] == 1)


def better_model(data: ModelData, misses_tolerance: bool = False) -> str:
    """A model that `misses_tolerance` after it was met at the nodes has too few of those."""
    if (
        accuracy := data.metadata.get("study", {}).get("reduction", {}).get("accuracy")
    ) is not None:
        return _why_short(data, accuracy)
    mend = _by_hand(data, misses_tolerance)
    if mend.startswith(("lower solver", "lower problem")):
        return mend
    has_cap = data.metadata.get("stop_reason", "size") == "size"
    return f"{mend}; or let the run find out, with reduction.accuracy = 0.01" + (
        " in place of reduction.size" * has_cap
    )


def _why_short(data: ModelData, accuracy: float) -> str:
    """Of a model that was built for an accuracy."""
    metadata = data.metadata
    reason, start = metadata.get("stop_reason"), f"reduction.accuracy = {accuracy:g} is not reached"
    if metadata.get("interpolation_dominates"):
        return f"{start} because of the interpolant, so lower problem.interpolation.tolerance"
    if reason == "accuracy":
        return "run the study with these quantiles and thresholds, or lower reduction.accuracy"
    mends = {
        "size": f"with {data.size} modes, the most allowed, so raise reduction.size",
        "mesh": "as the mesh error is over 100 times that, and so decides the result; to gain "
        f"anything, {finer_mesh(data)}",
        "rank": "as further snapshots add nothing, so lower solver.tolerance",
    }
    otherwise = (
        f"as the error falls too slowly with the modes, of which there are {data.size}; raise "
        "reduction.accuracy, or narrow the parameters' bounds"
    )
    return f"{start} {mends.get(str(reason), otherwise)}"


def _by_hand(data: ModelData, misses_tolerance: bool) -> str:
    metadata, size = data.metadata, data.size
    limit = {"size": "raise reduction.size", "tolerance": "lower reduction.tolerance"}
    reason = metadata.get("stop_reason", "size")
    snapshots = "lower solver.tolerance" if _is_as_good_as_snapshots(data) else _more_nodes(data)
    if reason not in limit or (misses_tolerance and reason == "tolerance"):
        mend = snapshots
    elif (
        metadata.get("method") == "pod" and metadata.get("snapshot_rank", 2 * size) < _SPARE * size
    ):
        mend = f"{snapshots}; and {limit[reason]} with it"
    else:
        mend = f"{limit[reason]}; if that does not help, {snapshots}"
    if metadata.get("interpolation_dominates"):
        return f"lower problem.interpolation.tolerance, which causes most of it; then {mend}"
    return mend


def _is_as_good_as_snapshots(data: ModelData) -> bool:
    """Whether every error is one that solver.tolerance admits, so that more nodes add no mode.

    A rare regime that no node has met shows in the outputs of the extreme samples.
    """
    tolerance = data.metadata.get("study", {}).get("solver", {}).get("tolerance", 0.0)
    if (error := relative_error(data)) is None or error > tolerance:
        return False
    comparison = Comparison.of(data)
    full, reduced = comparison.failures
    admitted = (comparison.rms(s) <= _ADMITTED * noise_of(data, s, 0.0) for s in data.asked)
    return all(admitted) and not (full != reduced).any()


def _more_nodes(data: ModelData) -> str:
    study = data.metadata.get("study", {})
    training, reduction = study.get("training", {}), study.get("reduction", {})
    key = next((k for k in ("samples", "level", "points") if training.get(k) is not None), "file")
    nodes = f'train on more nodes (training.{key}), or with training.rule = "monte-carlo"'
    if training.get("rule", "sobol") in ("monte-carlo", "sobol"):
        nodes = "raise training.samples"
    if reduction.get("method") == "greedy" and reduction.get("weight") != "none":
        nodes += ', or set reduction.weight = "none"'
    return nodes
