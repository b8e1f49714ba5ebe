"""Whether this Python has the libraries that a run needs, found out without importing them."""

import re
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec

from wrom_hpc.errors import WromError

# Up to 2025.10, `geometric_dimension` and `cellname` are methods.
OLDEST_FIREDRAKE = (2026, 4)


def version_of(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:  # put on the path by a module file, without metadata
        return "unknown"


def firedrake_release() -> tuple[int, ...] | None:
    """The first two numbers of Firedrake's version; None if it has none."""
    match = re.match(r"(\d+)\.(\d+)", version_of("firedrake"))
    return tuple(map(int, match.groups())) if match else None


def require_stack() -> None:
    """Say how to get the offline libraries if one is missing or too old."""
    missing = [name for name in ("firedrake", "petsc4py", "slepc4py") if find_spec(name) is None]
    if missing:
        raise WromError(
            f"this needs Firedrake with SLEPc, and this Python lacks {', '.join(missing)}. "
            "Run `wrom install-stack` to install them here (about 15 minutes the first time)."
        )
    if (firedrake_release() or OLDEST_FIREDRAKE) < OLDEST_FIREDRAKE:
        raise WromError(
            f"Firedrake {version_of('firedrake')} is too old: this needs "
            f"{'.'.join(map(str, OLDEST_FIREDRAKE))} or later. Load a newer one, or run "
            "`wrom install-stack --force` in a new environment."
        )


def require_real_doubles(scalar_type: type) -> None:
    """Refuse any other `PETSc.ScalarType`: PETSc works on the memory of our float64 arrays."""
    if (name := scalar_type().dtype.name) != "float64":
        kind = "complex numbers" if name.startswith("complex") else "another precision"
        raise WromError(
            f"this PETSc is built for {kind} ({name}), and a run needs real numbers in double "
            "precision. Load such a Firedrake, or run `wrom install-stack --force` in a new "
            "environment."
        )


if __name__ == "__main__":
    try:
        require_stack()
    except WromError as error:
        raise SystemExit(f"wrom-hpc: {error}") from None
