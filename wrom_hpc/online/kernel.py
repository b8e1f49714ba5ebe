"""The functions of kernel.c; each is None where it cannot be compiled."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from wrom_hpc.native import load_library


def _function(name: str, sizes: int, arrays: int) -> Callable[..., int] | None:
    library = load_library(Path(__file__).with_name("kernel.c"))
    if library is None:
        return None
    array = np.ctypeslib.ndpointer(np.float64, flags="C_CONTIGUOUS")
    function = getattr(library, name)
    function.argtypes = [ctypes.c_int64] * sizes + [array] * arrays
    function.restype = ctypes.c_int64
    return function


@cache
def compiled_solver() -> Callable[..., int] | None:
    return _function("solve_batch", 3, 3)


@cache
def compiled_residuals() -> Callable[..., int] | None:
    return _function("measure_residuals", 6, 6)


@cache
def compiled_packed_solver() -> Callable[..., int] | None:
    return _function("solve_packed", 2, 2)


@cache
def compiled_general_solver() -> Callable[..., int] | None:
    return _function("solve_general", 3, 3)
