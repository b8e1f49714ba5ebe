"""Running the Python file of a study with kind = "python"."""

from __future__ import annotations

import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from wrom_hpc.errors import InputError, WromError
from wrom_hpc.problems.affine import AffineProblem
from wrom_hpc.reading.text import listing, show, suggestion
from wrom_hpc.runtime.collective import on_root

# Not "__main__", so that the file can also be a script that calls wrom_hpc.run.
_MODULE_NAME = "wrom_hpc_problem"


def call_problem_file(table: Any, comm: Any, label: str) -> AffineProblem:
    """The result of `function(comm, **options)` in the file of `table`. Collective."""
    path = table.file
    module = ModuleType(_MODULE_NAME)
    module.__file__ = str(path)
    sys.modules[_MODULE_NAME] = module
    with _users_code(path):
        source = on_root(comm, path.read_bytes)
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    function = _function(module, table.function, f"{label}: problem.function: {path.name}")
    try:
        inspect.signature(function).bind(comm, **table.options)
    except TypeError as error:
        raise InputError(
            f"{label}: problem.options: {table.function}{inspect.signature(function)} in "
            f"{path.name} is called as {table.function}(comm, **options), but: {error}"
        ) from None
    with _users_code(path):
        problem = function(comm, **table.options)
    if not isinstance(problem, AffineProblem):
        raise InputError(
            f"{path}: {table.function} must return a wrom_hpc.AffineProblem, "
            f"not {type(problem).__name__}"
        )
    return problem


def _function(module: ModuleType, name: str, where: str) -> Any:
    function = getattr(module, name, None)
    if callable(function):
        return function
    own = [
        key
        for key, value in vars(module).items()
        if inspect.isfunction(value) and value.__module__ == _MODULE_NAME
    ]
    hint = suggestion(name, own) or (
        f"; it has {listing(own)}" if own else f"; write def {name}(comm): ..."
    )
    raise InputError(f"{where} has no function {show(name)}{hint}")


@contextmanager
def _users_code(path: Path) -> Iterator[None]:
    """Let the code import its neighbours, and report its failure by the line in `path`."""
    sys.path.insert(0, str(path.parent))
    try:
        yield
    except WromError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        message = str(error)
        if isinstance(error, SyntaxError) and error.filename == str(path):
            lines, message = [error.lineno], error.msg
        place = f"{path}: line {lines[-1]}" if lines else str(path)
        raise InputError(f"{place}: {type(error).__name__}: {message}") from error
    finally:
        sys.path.remove(str(path.parent))
