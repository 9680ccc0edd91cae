"""A progress bar for long reads."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

_QUIET_SECONDS = 1.0


@contextmanager
def progress_bar(label: str, total: int | None, unit: str = "B") -> Iterator[Callable[[int], None]]:
    """Give a function that takes the amount done so far.

    The bar is drawn only if standard error is a terminal, and only once the work has lasted.
    """
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    started, bar = monotonic(), None

    def report(done: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif is_terminal and monotonic() - started >= _QUIET_SECONDS:
            from tqdm import tqdm

            bar = tqdm(
                desc=label, total=total, initial=done, unit=unit, unit_scale=True, leave=False
            )

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()
