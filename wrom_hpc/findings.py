"""Reasons not to trust a result, which a run collects and stores with its model."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from wrom_hpc.errors import WromWarning

_COLLECTED: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


def doubt(sentence: str) -> None:
    """Warn now, and keep the sentence for the run in progress. It names the key that mends it."""
    collected = _COLLECTED.get()
    if collected is not None and sentence not in collected:
        collected.append(sentence)
    warnings.warn(sentence, WromWarning, stacklevel=3)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Yield the list that receives this process's doubts during the block."""
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)
