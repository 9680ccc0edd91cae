"""Keeping a run's result in a file, so that little is lost if its process is killed."""

import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any

from subgrad.errors import ModelError
from subgrad.evaluate.watch import Watch
from subgrad.solve.result import Result

_SHARE = 0.04  # of the run's time, for all saves but the last
_FIRST_COST = 0.002  # seconds, until a save has been timed


class Checkpoint:
    """The clock decides when to save, and so saving must not change the run."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"checkpoint must be the path of a file, not {path!r:.60}")
        self._path = target = Path(path).resolve()  # an oracle may change the working folder
        if target.is_dir():
            raise ModelError(f"checkpoint must be the path of a file, and {target} is a folder")
        if not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
            raise ModelError(f"cannot keep a checkpoint: {target.parent} is not a writable folder")
        self._spent, self._cost, self._has_warned = 0.0, _FIRST_COST, False

    def is_due(self, elapsed: float) -> bool:
        return self._spent + self._cost <= _SHARE * elapsed

    def save(self, result: Callable[[], Result]) -> None:
        """A full disk must not cost the run, so it gets a warning."""
        began = perf_counter()
        try:
            result().save(self._path, cuts=True)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(f"the checkpoint was not saved: {error}", stacklevel=2)
        self._cost = perf_counter() - began
        self._spent += self._cost


@contextmanager
def stopping_at_signals(watch: Watch, has_begun: Callable[[], bool]) -> Iterator[None]:
    """Let SIGTERM and Ctrl-C end the run where its cuts are whole: in a call, or between steps.

    A second signal does not wait. Afterwards SIGTERM does what it would have done.
    """
    process, received = os.getpid(), set[int]()
    earlier = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    if earlier[signal.SIGINT] is not signal.default_int_handler:
        del earlier[signal.SIGINT]
    if earlier[signal.SIGTERM] in (signal.SIG_IGN, None):
        del earlier[signal.SIGTERM]
    if threading.current_thread() is not threading.main_thread():
        earlier.clear()

    def handle(number: int, _: Any) -> None:
        if os.getpid() != process:  # a worker that was forked during the run
            signal.signal(number, earlier[signal.Signals(number)])
            signal.raise_signal(number)
            return
        is_repeated, watch.is_stopped = number in received, True
        received.add(number)
        if is_repeated or watch.is_calling or not has_begun():
            raise KeyboardInterrupt

    for number in earlier:
        signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        if signal.SIGTERM in received:
            signal.raise_signal(signal.SIGTERM)
