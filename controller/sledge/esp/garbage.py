"""Pause Python's cycle collector while a step makes very many objects that form no cycles."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collection_paused() -> Iterator[None]:
    """Only for steps that never wait, since the pause applies to every thread.

    Each full collection scans all of the problem's nodes and frees nothing. Together they would
    take a tenth of a large solve.
    """
    if not gc.isenabled():  # whoever turned it off will turn it on
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
