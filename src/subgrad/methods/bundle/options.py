"""The method's options."""

from dataclasses import dataclass

from subgrad.errors import ModelError
from subgrad.methods.bundle.cutting import CUTS_AT_ONCE
from subgrad.model.data import whole_number

_CUTS_PER_VARIABLE, _SPARE_CUTS = 2, 50  # for each term
_LEAST_CUTS, _MOST_CUTS = 20, 1500
_MOST_ENTRIES = 10**7


@dataclass(frozen=True)
class BundleOptions:
    """By default the model's structure settles both."""

    max_cuts: int | None = None  # the most cuts that the compiled master problem keeps
    exact_atoms: bool | None = None  # whether the master problem keeps the atoms exact

    def __post_init__(self) -> None:
        if self.max_cuts is not None:
            whole_number(self.max_cuts, "the option max_cuts", least=10)
        if self.exact_atoms not in (None, True, False):
            raise ModelError(f"exact_atoms must be True, False or None, not {self.exact_atoms!r}")

    def capacity(self, n: int, terms: int, rows: int) -> int:
        """`max_cuts`, or its default."""
        if self.max_cuts is not None:
            return int(self.max_cuts)
        others = _CUTS_PER_VARIABLE * min(rows - terms, n + CUTS_AT_ONCE)
        wanted = (_CUTS_PER_VARIABLE * n + _SPARE_CUTS) * terms + others
        return max(min(wanted, _MOST_CUTS, _MOST_ENTRIES // n), _LEAST_CUTS)
