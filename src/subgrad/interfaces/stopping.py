"""Telling Ctrl-C from a callback's request to stop. Both end a run as `interrupted`."""

from collections.abc import Callable
from typing import Any

from subgrad.methods.status import Status
from subgrad.solve.history import Progress
from subgrad.solve.result import Result


class StopWatcher:
    """Give `callback` to the solve in place of the user's."""

    def __init__(self, callback: Callable[[Progress], Any] | None) -> None:
        self._given: Any = callback
        self._has_asked = False
        self.callback = self._call if callable(callback) else callback

    def pass_on_interrupt(self, result: Result, attached: Any = None) -> None:
        """Raise the Ctrl-C that ended the run, if one did, so that the caller's loop ends too."""
        if result.status is Status.INTERRUPTED and not self._has_asked:
            interrupt: Any = KeyboardInterrupt()
            interrupt.result = result if attached is None else attached
            raise interrupt

    def _call(self, progress: Progress) -> bool:
        self._has_asked = bool(self._given(progress))
        return self._has_asked
