"""Layers of PETSc options: the command line over the study over our defaults."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def default_options(defaults: Mapping[str, object], prefix: str = "") -> Iterator[None]:
    """Put into PETSc's database, for the block, those options that are not there already."""
    database = PETSc.Options()
    present = database.getAll()  # unlike `in`, this does not mark an option as used
    added = [prefix + name for name in defaults if prefix + name not in present]
    for name in added:
        value = defaults[name.removeprefix(prefix)]
        database[name] = None if value is True else value  # a viewer takes "true" for a file
    try:
        yield
    finally:
        for name in added:
            del database[name]


def given_options(*starts: str) -> dict[str, str | None]:
    """The options in the database whose names begin with one of `starts`."""
    return {k: v for k, v in PETSc.Options().getAll().items() if k.startswith(starts)}
