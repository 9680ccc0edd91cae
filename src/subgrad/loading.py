"""Importing the heavy modules quickly."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would scan Numba's and SciPy's new objects in vain."""
    was_enabled = gc.isenabled()
    # Only the thread that will resume it may pause it, or it could stay paused for good.
    if was_enabled:
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
