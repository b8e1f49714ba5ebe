"""What makes two runs the same, and how they differ in words."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

from wrom_hpc.study import Study

# The keys that decide which snapshots are made, and those that only the results do.
_SNAPSHOT_KEYS = (
    "problem", "parameters", "correlation", "training", "solver.tolerance", "reduction.method",
    "reduction.weight", "reduction.accuracy",
)  # fmt: skip
# The keys that touch only the outputs, and those that leave the terms and the liftings alone.
_OUTPUT_KEYS = ("problem.outputs.", "problem.boundaries.", "problem.regions.")
_HARMLESS_KEYS = (*_OUTPUT_KEYS, "training.", "reduction.", "solver.")
OWN_OUTPUTS = "problem.outputs.*"  # stands for a change of those in users' own forms
OF_OUTPUTS = frozenset(["set of outputs", "output"])  # parts of a fingerprint
_RESULT_KEYS = ("reduction", "validation", "statistics")


def flattened(data: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(data, dict):
        for name, value in data.items():
            yield from flattened(value, f"{key}.{name}" if key else name)
    else:
        yield key, data


def _select(study: dict[str, Any], prefixes: tuple[str, ...]) -> dict[str, Any]:
    starts = tuple(f"{prefix}." for prefix in prefixes)
    return {key: value for key, value in flattened(study) if f"{key}.".startswith(starts)}


def identity_of(study: Study) -> dict[str, Any]:
    """What the snapshots depend on. A file counts by its content, so a study may be moved."""
    identity = _select(study.to_data(), _SNAPSHOT_KEYS)
    for key, path in study.input_files().items():
        with path.open("rb") as file:
            identity[key] = (
                f"a file with SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
            )
    identity.pop("problem.file", None)  # Python code is judged by what it assembles
    if not identity.get("problem.refine"):  # as in the folders from before that key
        identity.pop("problem.refine", None)
    return identity


def changes_equations(key: str, stored: dict[str, Any]) -> bool:
    """Whether a folder's solves are of no use once that key differs. A new group changes none."""
    if key.startswith(("problem.boundaries.", "problem.regions.")):
        return key in stored
    is_free = key.startswith(("problem.outputs.", "problem.interpolation.")) or (
        key.startswith("problem.fields.") and key.endswith(".cutoff")
    )
    return key.startswith("problem.") and not is_free


def touches_only_outputs(keys: Sequence[str]) -> bool:
    return all(key.startswith(_OUTPUT_KEYS) for key in keys)


def moves_terms(keys: Sequence[str]) -> bool:
    return not all(key.startswith(_HARMLESS_KEYS) for key in keys)


def differences(stored: dict[str, Any], asked: dict[str, Any], keys: list[str]) -> str:
    def shown(value: Any) -> str:
        return "unset" if value is None else json.dumps(value)

    texts = [
        f"{key} is {shown(stored.get(key))} there, {shown(asked.get(key))} now" for key in keys
    ]
    return "; ".join(texts[:4]) + (f"; and {len(texts) - 4} more" if len(texts) > 4 else "")


def losses(stored: dict[str, Any], asked: dict[str, Any], summary: dict[str, Any]) -> list[str]:
    """The keys by which `asked` would replace a finished result with a lesser one."""
    validated, meshes = stored["validation.samples"] > 0, "validation.mesh_samples"
    lesser = {
        "reduction.size": asked.get("reduction.size", math.inf) < summary["basis_size"],
        "reduction.tolerance": asked.get("reduction.tolerance", 0)
        > stored.get("reduction.tolerance", 0),
        "reduction.certify": asked["reduction.certify"] < stored["reduction.certify"],
        "reduction.duals": {*stored.get("reduction.duals", ())}
        - {*asked.get("reduction.duals", ())},
        "validation.samples": asked["validation.samples"] < stored["validation.samples"],
        meshes: asked.get(meshes, 0 if meshes in stored else math.inf)
        < summary.get("mesh_samples", 0),
        "validation.seed": validated and asked["validation.seed"] != stored["validation.seed"],
    }
    return [key for key, is_lesser in lesser.items() if is_lesser]


def result_keys(study: dict[str, Any]) -> dict[str, Any]:
    return _select(study, _RESULT_KEYS)


def command_digest(study: Study, identity: dict[str, Any], petsc_arguments: Sequence[str]) -> str:
    """The same for a command that is repeated, on any ranks."""
    keys = _select(study.to_data(), ("solver", *_RESULT_KEYS)) | identity
    return hashlib.sha256(json.dumps([keys, petsc_arguments], sort_keys=True).encode()).hexdigest()


def agree(stored: Any, found: Any) -> bool:
    """Of fingerprints. Their lists of numbers vary with the partition, by round-off."""
    if not isinstance(stored, list):
        return bool(stored == found)
    return len(stored) == len(found) and all(
        abs(old - new) <= 1e-7 * scale for (old, scale), (new, _) in zip(stored, found, strict=True)
    )
