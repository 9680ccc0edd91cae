"""The method's one option."""

from dataclasses import dataclass

from subgrad.methods.bundle.rows import Rows
from subgrad.methods.bundle.sampler import CUTS_AT_ONCE
from subgrad.model.data import whole_number

_MOST_CUTS, _MOST_ENTRIES = 1500, 10**7


@dataclass(frozen=True)
class BundleOptions:
    """max_cuts: the most cuts to keep. By default 2n + 50 for each term, within 80 MB."""

    max_cuts: int | None = None

    def __post_init__(self) -> None:
        if self.max_cuts is not None:
            whole_number(self.max_cuts, "the option max_cuts", least=10)

    def capacity(self, rows: Rows, n: int) -> int:
        """`max_cuts`, or its default for these rows of n variables."""
        if self.max_cuts is not None:
            return int(self.max_cuts)
        terms = len(rows.term_starts)
        others = min(rows.size - terms, n + CUTS_AT_ONCE)
        return max(min((2 * n + 50) * terms + 2 * others, _MOST_CUTS, _MOST_ENTRIES // n), 20)
