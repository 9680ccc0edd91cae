"""Noticing that an error has stopped falling."""

import numpy as np

# An error has made progress once it is below this share of its least value so far.
_PROGRESS = 0.7


class Stagnation:
    """`idle` counts the records since an error last fell by a good part."""

    def __init__(self, share: float = _PROGRESS) -> None:
        self._share, self._least, self.idle = share, np.inf, 0

    def record(self, error: float, weight: int = 1) -> None:
        self.idle += weight
        if error < self._share * self._least:
            self._least, self.idle = error, 0
