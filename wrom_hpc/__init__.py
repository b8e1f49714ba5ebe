"""Weighted reduced order models for elliptic PDEs with random inputs.

What is listed in `__all__` is the public API; all else is private. Importing it starts neither
MPI nor PETSc, and `load` never does.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wrom_hpc.errors import InputError, Interrupted, WromError, WromWarning
from wrom_hpc.version import __version__

if TYPE_CHECKING:
    from wrom_hpc.offline.api import load_basis, run
    from wrom_hpc.online.model import ReducedModel, load
    from wrom_hpc.problems.affine import AffineProblem

__all__ = [
    "AffineProblem",
    "InputError",
    "Interrupted",
    "ReducedModel",
    "WromError",
    "WromWarning",
    "__version__",
    "load",
    "load_basis",
    "run",
]

# Imported on first use, so that `wrom run` can set the BLAS threads before NumPy starts them.
_HOMES = {
    "AffineProblem": "problems.affine",
    "ReducedModel": "online.model",
    "load": "online.model",
    "load_basis": "offline.api",
    "run": "offline.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'wrom_hpc' has no attribute {name!r}")
    return getattr(import_module(f"wrom_hpc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
